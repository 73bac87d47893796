"""The real-coded GA that Chaquet and Carmona (2012) compare the GGA with."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga import draws, operators, parameters
from jaxga._jax.arrays import take
from jaxga.algorithms.contract import Algorithm, Candidates, Population
from jaxga.space import Space


class RealGAState(NamedTuple):
    members: Population
    generation: Array


def _schedule(name: str, value: Any) -> Any:
    if not callable(value):
        raise ValueError(f"{name}={value!r} is not a function: give an optax schedule, or None")
    return value


class RealGA(Algorithm):
    """A generational GA with intermediate crossover and Gaussian mutation that cools.

    Attributes:
        population_size: Members, all replaced in each generation.
        tournament_size: Entrants in the tournament for each parent.
        p_cross: Probability of crossover in a pair.
        p_mut: Probability that a gene mutates.
        sigma_initial: The mutation's first deviation, as a share of each variable's range.
        sigma_final: Its deviation from generation `g_linear` on.
        g_linear: Generations over which it falls in a straight line.
        schedule: Any optax schedule, from generation to deviation, in place of that line.

    Example:
        >>> ga, sphere = jaxga.RealGA(g_linear=100), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(ga, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    population_size: int = parameters.size(200, low=2)
    tournament_size: int = parameters.count(3)
    p_cross: float = parameters.real(0.8, 0, 1)
    p_mut: float = parameters.real(0.05, 0, 1)
    sigma_initial: float = parameters.real(0.3, low=0)
    sigma_final: float = parameters.real(1e-6, low=0)
    g_linear: int = parameters.integer(1000, low=1)
    schedule: Callable[[Array], Array] | None = parameters.static(None, _schedule)

    follows_change = True

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> RealGAState:
        return RealGAState(Population(population, fitness), jnp.int32(1))

    def ask(self, key: Array, state: RealGAState, space: Space) -> Candidates:
        select_key, cross_key, mutate_key = draws.split(key, 3)
        population, fitness = state.members
        pairs = (self.population_size + 1) // 2
        parents = operators.tournament(
            select_key, fitness, 2 * pairs, self.tournament_size, self.cap("tournament_size")
        )
        a = take(population, parents[:pairs])
        b = take(population, parents[pairs:])
        children = jnp.concatenate(operators.intermediate(cross_key, a, b, self.p_cross))
        sigma = self._sigma(state.generation) * space.width
        children = operators.gaussian_mutation(
            mutate_key, children[: self.population_size], self.p_mut, sigma
        )
        return Candidates.all(space.clip(children))

    def tell(
        self, key: Array, state: RealGAState, candidates: Candidates, fitness: Array, space: Space
    ) -> RealGAState:
        members = state.members.replaced_by(candidates, fitness)
        return RealGAState(members, state.generation + candidates.mask.any())

    def members(self, state: RealGAState) -> Population:
        return state.members

    def _sigma(self, generation: Array) -> Array:
        if self.schedule is not None:
            return self.schedule(generation)
        import optax  # slow to import, and most algorithms do without it

        # optax wants a static length, so the schedule has length 1 and time is scaled instead.
        line = optax.linear_schedule(self.sigma_initial, self.sigma_final, transition_steps=1)
        return line(generation / self.g_linear)
