"""A genetic algorithm with elitist clearing (Pétrowski 1996)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga import draws, operators, parameters
from jaxga._jax.arrays import choose, take
from jaxga.algorithms.contract import Algorithm, Candidates
from jaxga.space import Space

_FINEST = 1e-3  # the least deviation of a mutation, as a share of the largest


class ClearingState(NamedTuple):
    """The first `winners` members are those that clearing has kept, the best first."""

    population: Array
    fitness: Array
    winners: Array


class Clearing(Algorithm):
    """Only the best few of each niche may breed, and they survive until they are beaten.

    The paper's GA has binary genes and proportional selection. This one has real genes, and
    tournaments, so that only the order of the values counts. Its `population` is the winners.

    Attributes:
        population_size: Children in a generation, and the most winners.
        radius: The radius of a niche (sigma), in a box whose sides are scaled to 1.
        capacity: Winners in each niche (kappa).
        tournament_size: Winners that compete to be a parent. With 1 they all have equal chances.
        eta: The distribution index of the simulated binary crossover.
        p_mut: Probability that a gene mutates.
        sigma: The largest deviation of a mutation, as a share of the radius.

    Example:
        >>> ga, sphere = jaxga.Clearing(population_size=20), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(ga, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    population_size: int = parameters.size(100, low=2)
    radius: float = parameters.real(0.1, above=0)
    capacity: int = parameters.integer(1, low=1)
    tournament_size: int = parameters.count(2)
    eta: float = parameters.real(20.0, low=0)
    p_mut: float = parameters.real(0.5, 0, 1)
    sigma: float = parameters.real(1.0, low=0)

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> ClearingState:
        return self._cleared(population, fitness, jnp.ones(len(fitness), bool), space)

    def ask(self, key: Array, state: ClearingState, space: Space) -> Candidates:
        select_key, cross_key, scale_key, mutate_key = draws.split(key, 4)
        size = self.population_size
        rounds = (self.tournament_size, self.cap("tournament_size"))
        parents = operators.tournament(
            select_key, state.fitness, 2 * size, *rounds, among=state.winners
        )
        a = take(state.population, parents[:size])
        b = take(state.population, parents[size:])
        # Each bit of a binary gene flips as often, so its mutations span all scales evenly.
        scale = _FINEST ** draws.uniform(scale_key, (size, 1), space.dtype)
        deviation = self.sigma * self.radius * scale * space.width
        children = operators.sbx(cross_key, a, b, self.eta)
        children = operators.gaussian_mutation(mutate_key, children, self.p_mut, deviation)
        return Candidates.all(space.clip(children))

    def tell(
        self, key: Array, state: ClearingState, candidates: Candidates, fitness: Array, space: Space
    ) -> ClearingState:
        x = jnp.vstack([state.population, candidates.x])
        f = jnp.append(state.fitness, fitness)
        exists = jnp.append(jnp.arange(self.population_size) < state.winners, candidates.mask)
        return choose(candidates.mask.any(), self._cleared(x, f, exists, space), state)

    def members(self, state: ClearingState) -> tuple[Array, Array]:
        wins = jnp.arange(self.population_size) < state.winners
        return jnp.where(wins[:, None], state.population, jnp.nan), jnp.where(
            wins, state.fitness, jnp.nan
        )

    def _cleared(self, x: Array, f: Array, exists: Array, space: Space) -> ClearingState:
        f = jnp.where(exists, f, jnp.nan)  # which sorts last, and so clears no other
        scaled = x / jnp.where(space.width > 0, space.width, 1)
        wins = exists & operators.clearing(scaled, f, self.radius, self.capacity)
        order = jnp.argsort(jnp.where(wins, f, jnp.nan))[: self.population_size]
        wins = take(wins, order)
        x = jnp.where(wins[:, None], take(x, order), space.low)
        return ClearingState(x, jnp.where(wins, take(f, order), jnp.inf), wins.sum(dtype=jnp.int32))
