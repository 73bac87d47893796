"""The saw-tooth GA (Koumousis and Katsaras 2006), a host that Salah and Hart (2015) suggest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import draws, operators, parameters
from jaxga._jax.arrays import choose, put, running_count, stored, take
from jaxga.algorithms import infusing
from jaxga.algorithms.contract import Algorithm, Candidates, Population
from jaxga.operators import DiversityGrid, chromosomes
from jaxga.space import Space


class SawToothState(NamedTuple):
    members: Population
    """In the first `size` slots; the fitness of the others is infinite."""
    size: Array
    phase: Array
    """Generations since the size was last at its largest."""
    grid: DiversityGrid


class SawTooth(Algorithm):
    """A generational GA whose population shrinks steadily, and is then refilled with newcomers.

    The size falls in a line from `population_size + amplitude` to `population_size - amplitude`
    in each period. The GA is a conventional one: tournaments, one-point crossover and bit flips on
    30 Gray-coded bits per variable. It always keeps its best member.

    Attributes:
        population_size: The mean size.
        amplitude: How far the size swings to either side. `None` is 90% of the mean size.
        period: Generations from one refill to the next.
        tournament_size: Entrants in the tournament for each parent.
        p_cross: Probability of crossover.
        p_mut: Probability that a bit flips. `None` is one flip per child on average.
        infusion: Whether newcomers avoid the "grid" cells visited so far, or are "uniform".
        resolution: That grid's intervals per variable.

    Example:
        >>> ga, sphere = jaxga.SawTooth(period=20), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(ga, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    population_size: int = parameters.size(50, low=2)
    amplitude: int | None = parameters.size(None, low=0)
    period: int = parameters.integer(10, low=2)
    tournament_size: int = parameters.count(3)
    p_cross: float = parameters.real(0.85, 0, 1)
    p_mut: float | None = parameters.real(None, 0, 1)
    infusion: str = parameters.choice("grid", "uniform")
    resolution: int = infusing.resolution()

    cpu_lanes = 1

    def validate(self) -> None:
        if self.population_size - self._amplitude < 2:
            raise ValueError(
                f"amplitude={self.amplitude} leaves fewer than two of "
                f"population_size={self.population_size}: lower it"
            )

    def first_population(self, key: Array, space: Space) -> Array:
        return space.sample(key, self.population_size + self._amplitude)

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> SawToothState:
        grid = infusing.empty_grid(space, self.infusion, self.resolution).visited(population)
        members = Population(population, fitness)
        return SawToothState(members, jnp.int32(len(fitness)), jnp.int32(0), grid)

    def ask(self, key: Array, state: SawToothState, space: Space) -> Candidates:
        breed_key, infuse_key = draws.split(key)
        children = self._children(breed_key, state, space)
        slots = len(children)
        phase = (state.phase + 1) % self.period

        def refilled() -> Array:
            newcomers = state.grid.draw(infuse_key, 2 * self._amplitude)
            return jnp.concatenate([children[: slots - len(newcomers)], newcomers])

        x = jax.lax.cond(phase == 0, refilled, lambda: children)
        return Candidates(x, jnp.arange(slots) < self._size(phase) - 1)

    def tell(
        self, key: Array, state: SawToothState, candidates: Candidates, fitness: Array, space: Space
    ) -> SawToothState:
        told = candidates.mask.any()
        best = state.members.fitness.argmin()
        # The best member takes the first slot, and the candidates that exist follow it.
        place = running_count(candidates.mask)
        size = 1 + candidates.mask.sum(dtype=jnp.int32)
        population, values = (jnp.broadcast_to(part[best], part.shape) for part in state.members)
        members = Population(
            put(population, place, candidates.x, where=candidates.mask),
            put(values.at[1:].set(jnp.inf), place, fitness, where=candidates.mask),
        )
        return SawToothState(
            choose(told, members, state.members),
            jnp.where(told, size, state.size),
            (state.phase + told) % self.period,
            state.grid.visited(members.population, told & (jnp.arange(len(values)) < size)),
        )

    def watched(self, state: Any) -> dict[str, Array]:
        return super().watched(state) | infusing.watched(state.grid)

    def members(self, state: SawToothState) -> tuple[Array, Array]:
        population, fitness = state.members
        alive = jnp.arange(len(fitness)) < state.size
        return jnp.where(alive[:, None], population, jnp.nan), jnp.where(alive, fitness, jnp.nan)

    def _children(self, key: Array, state: SawToothState, space: Space) -> Array:
        """One for every slot but the best member's."""
        select_key, cross_key, mutate_key = draws.split(key, 3)
        population, fitness = state.members
        count = len(fitness) - 1
        entrants = (self.tournament_size, self.cap("tournament_size"))
        parents = operators.tournament(select_key, fitness, 2 * count, *entrants, among=state.size)
        genes = stored(chromosomes.to_gray(chromosomes.encode(population, space.low, space.high)))
        a = take(genes, parents[:count])
        b = take(genes, parents[count:])
        genes = chromosomes.cross_joined(cross_key, a, b, self.p_cross)
        p_mut = 1 / (chromosomes.BITS * space.dim) if self.p_mut is None else self.p_mut
        genes = stored(chromosomes.mutation(mutate_key, genes, p_mut))
        return space.clip(chromosomes.decode(chromosomes.from_gray(genes), space.low, space.high))

    @property
    def _amplitude(self) -> int:
        if self.amplitude is not None:
            return self.amplitude
        return min(self.population_size * 9 // 10, self.population_size - 2)

    def _size(self, phase: Array) -> Array:
        largest = self.population_size + self._amplitude
        return largest + (-2 * self._amplitude * phase) // (self.period - 1)
