"""Differential evolution with crowding (Thomsen 2004)."""

import jax.numpy as jnp
from jax import Array

from jaxga import draws, operators, parameters
from jaxga._jax.arrays import take
from jaxga.algorithms import boundary
from jaxga.algorithms.contract import Algorithm, Candidates, Population
from jaxga.algorithms.de import binomial_crossover, donors
from jaxga.space import Space


class CrowdingDE(Algorithm):
    """DE/rand/1/bin in which a trial competes with the member nearest to it, not with its parent.

    The paper makes one trial at a time. Here a generation's trials come from the same population.

    Attributes:
        population_size: Members.
        mutation: The factor of the difference (F).
        recombination: Probability that a gene of the trial is the mutant's (CR).

    Example:
        >>> de, sphere = jaxga.CrowdingDE(population_size=20), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(de, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    population_size: int = parameters.size(100, low=4)
    mutation: float = parameters.real(0.5, 0, 2)
    recombination: float = parameters.real(0.9, 0, 1)

    needs_box = False

    def ask(self, key: Array, state: Population, space: Space) -> Candidates:
        donor_key, cross_key = draws.split(key)
        x = state.population
        size = self.population_size
        base, r_1, r_2 = (take(x, own) for own in donors(donor_key, size, [size] * 3))
        trials = binomial_crossover(
            cross_key, x, base + self.mutation * (r_1 - r_2), self.recombination
        )
        return Candidates.all(boundary.halfway(trials, x, space))

    def tell(
        self, key: Array, state: Population, candidates: Candidates, fitness: Array, space: Space
    ) -> Population:
        fitness = jnp.where(candidates.mask, fitness, jnp.inf)
        return Population(*operators.crowding(*state, candidates.x, fitness))
