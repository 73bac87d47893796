"""G3-PCX (Deb, Anand and Joshi 2002), which Ballester and Carter (2004) compare SPC with."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga import draws, operators, parameters
from jaxga._jax.arrays import nan_argmin, put, read_first, stored, take
from jaxga.algorithms.contract import Algorithm, Candidates
from jaxga.space import Space


class G3State(NamedTuple):
    population: Array
    fitness: Array
    best: Array
    """The best member's index, kept so that a generation never scans the population."""


class G3PCX(Algorithm):
    """A greedy steady-state GA: very fast on a single valley, and easily trapped among many.

    The best member and two random ones breed by parent-centric crossover. Two random members are
    then replaced by the best two among themselves and the children.

    Attributes:
        population_size: Members (N).
        offspring: Children in each generation (lambda).
        sigma_zeta: The children's spread along the line to their parents' centroid.
        sigma_eta: Their spread across that line.

    Example:
        >>> g3, sphere = jaxga.G3PCX(offspring=4), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(g3, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    population_size: int = parameters.size(100, low=3)
    offspring: int = parameters.size(2)
    sigma_zeta: float = parameters.real(0.1, low=0)
    sigma_eta: float = parameters.real(0.1, low=0)

    needs_box = False

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> G3State:
        return G3State(population, fitness, jnp.argmin(fitness).astype(jnp.int32))

    def ask(self, key: Array, state: G3State, space: Space) -> Candidates:
        parent_key, cross_key = draws.split(key)
        others = draws.distinct(parent_key, self.population_size - 1, 2)
        indices = jnp.append(state.best, others + (others >= state.best))
        parents = stored(take(state.population, indices))
        children = operators.pcx(
            cross_key, parents[0], parents[1:], self.offspring, self.sigma_zeta, self.sigma_eta
        )
        return Candidates.all(space.clip(children))

    def tell(
        self, key: Array, state: G3State, candidates: Candidates, fitness: Array, space: Space
    ) -> G3State:
        slots = draws.distinct(key, self.population_size, 2)
        told = candidates.mask.any()
        family = jnp.concatenate([candidates.x, take(state.population, slots)])
        values = jnp.append(
            jnp.where(candidates.mask, fitness, jnp.nan), take(state.fitness, slots)
        )
        winners = stored(_best_two(values))
        # Whatever reads the old arrays comes before the writes, or XLA would copy them whole.
        won, record = read_first((take(values, winners), take(state.fitness, state.best)))
        return G3State(
            put(state.population, slots, take(family, winners), where=told),
            put(state.fitness, slots, won, where=told),
            jnp.where(told & (won[0] <= record), slots[0], state.best),
        )


def _best_two(values: Array) -> Array:
    """The indices of the two lowest values. NaN never wins, not even against infinity."""
    first = nan_argmin(values)[1]
    rest = jnp.where(jnp.arange(len(values)) == first, jnp.nan, values)
    return jnp.stack([first, nan_argmin(rest)[1]])
