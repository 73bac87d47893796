"""Differential evolution (Storn and Price 1997)."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxga import draws, parameters
from jaxga._jax.arrays import stored, take
from jaxga.algorithms import boundary
from jaxga.algorithms.contract import Algorithm, Candidates, Population
from jaxga.space import Space


class DE(Algorithm):
    """Each member meets a trial point, made with the scaled difference of two other members.

    It is SciPy's `differential_evolution` with `updating="deferred"`: all trials of a generation
    come from the same population, and a gene that leaves the bounds is drawn anew.

    Attributes:
        strategy: What the difference is added to: a random member with "rand1bin", and the best
            one with "best1bin".
        population_size: Members (NP). SciPy's `popsize` is this over the number of variables.
        mutation: The factor of the difference (F).
        dither: Each generation adds up to this much to `mutation`. SciPy's `mutation=(0.5, 1)` is
            `mutation=0.5, dither=0.5`.
        recombination: Probability that a gene of the trial is the mutant's (CR).

    Example:
        >>> de, sphere = jaxga.DE(population_size=20), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(de, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    strategy: str = parameters.choice("rand1bin", "best1bin")
    population_size: int = parameters.size(50, low=4)
    mutation: float = parameters.real(0.7, 0, 2)
    dither: float = parameters.real(0.0, 0, 2)
    recombination: float = parameters.real(0.9, 0, 1)

    needs_box = False

    def ask(self, key: Array, state: Population, space: Space) -> Candidates:
        donor_key, dither_key, cross_key, bound_key = draws.split(key, 4)
        x = state.population
        size = self.population_size
        if self.strategy == "rand1bin":
            base, r_1, r_2 = donors(donor_key, size, [size] * 3)
        else:
            r_1, r_2 = donors(donor_key, size, [size] * 2)
            base = stored(jnp.argmin(state.fitness, keepdims=True))
        factor = self.mutation + self.dither * draws.uniform(dither_key, (), space.dtype)
        mutants = take(x, base) + factor * (take(x, r_1) - take(x, r_2))
        trials = binomial_crossover(cross_key, x, mutants, self.recombination)
        return Candidates.all(boundary.redrawn(bound_key, trials, space))

    def tell(
        self, key: Array, state: Population, candidates: Candidates, fitness: Array, space: Space
    ) -> Population:
        return state.challenged_by(candidates, fitness)


def donors(key: Array, size: int, limits: Sequence[ArrayLike]) -> list[Array]:
    """For each of `size` members, an index below each of the ascending `limits`.

    A member's indices differ from its own and from one another.
    """
    left = jnp.stack(
        [jnp.asarray(limit, jnp.int32) - taken for taken, limit in enumerate(limits, 1)]
    )
    picks = [jnp.arange(size, dtype=jnp.int32), *draws.below(key, left[:, None], (len(left), size))]
    # Each pick was drawn among the values that the earlier ones left; step over those.
    for earlier in reversed(range(len(limits))):
        for later in range(earlier + 1, len(picks)):
            picks[later] += (picks[later] >= picks[earlier]).astype(jnp.int32)
    return stored(picks[1:])


def binomial_crossover(key: Array, parents: Array, mutants: Array, rate: ArrayLike) -> Array:
    """Each gene is the mutant's with probability `rate`, and one random gene is so for sure."""
    gene_key, sure_key = draws.split(key)
    size, dim = parents.shape
    sure = draws.below(sure_key, dim, (size, 1)) == jnp.arange(dim, dtype=jnp.int32)[None]
    return jnp.where(draws.bernoulli(gene_key, rate, (size, dim)) | sure, mutants, parents)
