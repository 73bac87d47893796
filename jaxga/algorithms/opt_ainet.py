"""opt-aiNet (de Castro and Timmis 2002), the host of the grid operator in Salah and Hart (2015)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import draws, parameters
from jaxga._jax.arrays import put, repeated, running_count, stored, take
from jaxga.algorithms import infusing
from jaxga.algorithms.contract import Algorithm, Candidates
from jaxga.algorithms.feasibility import violation_of
from jaxga.operators import DiversityGrid
from jaxga.space import Space

_BATCH = 16
"""The cells that one ask clones. A whole network's worth of slots would be mostly masked."""

_SIDE = 10
"""Steps and radii are meant for a box of this side, and are scaled to the real one."""


class Network(NamedTuple):
    cells: Array
    fitness: Array
    """Both hold the network in their first `size` slots."""
    size: Array
    cloned: Array
    """How many cells have had their turn in this cycle."""
    extremes: Array
    """The best and the worst finite value when this cycle began."""
    gain: Array
    """What the cells have gained in this cycle, in all."""
    wanted: Array
    """The newcomers still to come before the next cycle."""
    last_size: Array
    """The size after the last suppression."""
    stable: Array
    """Whether that suppression left the size of the one before."""
    cycles: Array
    grid: DiversityGrid

    @property
    def alive(self) -> Array:
        return jnp.arange(len(self.fitness)) < self.size


class OptAiNet(Algorithm):
    """An immune network: hill climbers that thin out where they meet, and take in newcomers.

    In a cycle, the paper's generation, every cell is cloned and gives way to its best clone if
    that is better. When the mean value stalls, each cell with a better one nearby is suppressed,
    and newcomers join. So the network grows towards one cell per optimum. An ask clones up to 16
    cells, so a cycle takes several; results count them in the variable `cycles`.

    Attributes:
        population_size: The first cells.
        capacity: The most cells. Newcomers that do not fit are left out.
        clones: Clones of each cell in a cycle.
        beta: A clone's deviation is `exp(-f) / beta` tenths of each variable's range, where `f`
            is 1 for the best cell and 0 for the worst.
        radius: The distance within which a cell is suppressed, in tenths of the range.
        min_gain: The network has stalled if its mean value gains less than this in a cycle.
        newcomers: How many join after a suppression, as a share of the cells left.
        stop_when_stable: Whether to end once two suppressions in a row leave the same size.
        infusion: Whether newcomers avoid the "grid" cells visited so far, or are "uniform".
        resolution: That grid's intervals per variable.

    Example:
        >>> network, sphere = jaxga.OptAiNet(beta=10), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(network, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    population_size: int = parameters.size(20)
    capacity: int = parameters.size(256, low=2)
    clones: int = parameters.size(10)
    beta: float = parameters.real(100.0, above=0)
    radius: float = parameters.real(0.2, low=0)
    min_gain: float = parameters.real(1e-3, low=0)
    newcomers: float = parameters.real(0.4, low=0)
    stop_when_stable: bool = parameters.flag(False)
    infusion: str = parameters.choice("grid", "uniform")
    resolution: int = infusing.resolution()

    cpu_lanes = 1

    def validate(self) -> None:
        if self.population_size > self.capacity:
            raise ValueError(
                f"population_size={self.population_size} exceeds capacity={self.capacity}: "
                "raise the capacity"
            )

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> Network:
        room = self.capacity - len(fitness)
        zero = jnp.int32(0)
        network = Network(
            cells=jnp.pad(population, ((0, room), (0, 0))),
            fitness=jnp.pad(fitness, (0, room), constant_values=jnp.inf),
            size=jnp.int32(len(fitness)),
            cloned=zero,
            extremes=jnp.zeros(2, fitness.dtype),
            gain=jnp.zeros((), fitness.dtype),
            wanted=zero,
            last_size=zero,
            stable=jnp.array(False),
            cycles=zero,
            grid=infusing.empty_grid(space, self.infusion, self.resolution),
        )
        return _new_cycle(network, space)

    def ask(self, key: Array, state: Network, space: Space) -> Candidates:
        slots = _BATCH * self.clones
        x, count = jax.lax.cond(
            state.wanted > 0,
            lambda: (state.grid.draw(key, slots), state.wanted),
            lambda: (self._clones(key, state, space), (state.size - state.cloned) * self.clones),
        )
        finished = state.stable & self.stop_when_stable
        return Candidates(x, (jnp.arange(slots) < count) & ~finished)

    def tell(
        self, key: Array, state: Network, candidates: Candidates, fitness: Array, space: Space
    ) -> Network:
        fitness = jnp.where(candidates.mask, fitness, jnp.inf)
        state = jax.lax.cond(
            state.wanted > 0,
            lambda: _new_cycle(_joined(state, candidates, fitness), space),
            lambda: _selected(state, candidates, fitness),
        )
        return jax.lax.cond(
            state.cloned >= state.size, self._cycle_ended, lambda state, _: state, state, space
        )

    def watched(self, state: Any) -> dict[str, Array]:
        return super().watched(state) | infusing.watched(state.grid)

    def members(self, state: Network) -> tuple[Array, Array]:
        return (
            jnp.where(state.alive[:, None], state.cells, jnp.nan),
            jnp.where(state.alive, state.fitness, jnp.nan),
        )

    def diagnostics(self, state: Network) -> dict[str, Array]:
        return {"cycles": state.cycles}

    def _clones(self, key: Array, state: Network, space: Space) -> Array:
        batch = jnp.minimum(state.cloned + jnp.arange(_BATCH), state.size - 1)
        best, worst = state.extremes
        rescaled = (worst - take(state.fitness, batch)) / (worst - best)
        rescaled = jnp.where(worst > best, jnp.clip(rescaled, 0, 1), 1)
        sigma = stored(jnp.exp(-rescaled) / self.beta)[:, None, None] * space.width / _SIDE
        noise = draws.normal(key, (_BATCH, self.clones, space.dim))
        return space.clip(take(state.cells, batch)[:, None] + sigma * noise).reshape(-1, space.dim)

    def _cycle_ended(self, state: Network, space: Space) -> Network:
        stalled = state.gain < self.min_gain * state.size
        grid = state.grid.visited(state.cells, state.alive)
        state = state._replace(grid=grid, cycles=state.cycles + 1)
        state = jax.lax.cond(stalled, self._suppressed, lambda state, _: state, state, space)
        return _new_cycle(state, space)

    def _suppressed(self, state: Network, space: Space) -> Network:
        scaled = state.cells * (_SIDE / jnp.where(space.width > 0, space.width, jnp.inf))
        # A cell where the function is undefined marks no optimum, but the network needs one cell.
        useful = (state.fitness < jnp.inf) | (jnp.arange(self.capacity) == state.fitness.argmin())
        kept = state.alive & useful & ~_overshadowed(scaled, state.fitness, state.size, self.radius)
        place = running_count(kept) - 1
        size = kept.sum(dtype=jnp.int32)
        wanted = jnp.minimum(jnp.maximum(jnp.round(self.newcomers * size), 1), self.capacity - size)
        return state._replace(
            cells=put(state.cells, place, state.cells, where=kept),
            fitness=put(jnp.full_like(state.fitness, jnp.inf), place, state.fitness, where=kept),
            size=size,
            wanted=wanted.astype(jnp.int32),
            last_size=size,
            stable=size == state.last_size,
        )


def _selected(state: Network, clones: Candidates, fitness: Array) -> Network:
    """Each cell of the batch gives way to its best clone, if that is better."""
    batch = state.cloned + jnp.arange(_BATCH)
    families = fitness.reshape(_BATCH, -1)
    best = jnp.arange(_BATCH) * families.shape[1] + families.argmin(axis=1)
    before = take(state.fitness, jnp.minimum(batch, state.size - 1))
    after = take(fitness, best)
    better = after < before
    return state._replace(
        cells=put(state.cells, batch, take(clones.x, best), where=better),
        fitness=put(state.fitness, batch, after, where=better),
        cloned=state.cloned + _BATCH * clones.mask.any().astype(jnp.int32),
        gain=state.gain + jnp.sum(before - after, where=better),
    )


def _joined(state: Network, newcomers: Candidates, fitness: Array) -> Network:
    place = state.size + running_count(newcomers.mask) - 1
    count = newcomers.mask.sum(dtype=jnp.int32)
    return state._replace(
        cells=put(state.cells, place, newcomers.x, where=newcomers.mask),
        fitness=put(state.fitness, place, fitness, where=newcomers.mask),
        size=state.size + count,
        wanted=state.wanted - count,
    )


def _new_cycle(state: Network, space: Space) -> Network:
    finite = jnp.isfinite(state.fitness)  # unused slots are infinite
    if space.constraints:  # beside one infeasible cell, all feasible ones would look alike
        feasible = finite & (violation_of(state.fitness) == 0)
        finite = jnp.where(feasible.any(), feasible, finite)
    best = jnp.min(state.fitness, where=finite, initial=jnp.inf)
    worst = jnp.max(state.fitness, where=finite, initial=-jnp.inf)
    return state._replace(
        cloned=jnp.int32(0), extremes=jnp.stack([best, worst]), gain=jnp.zeros_like(state.gain)
    )


def _overshadowed(cells: Array, fitness: Array, size: Array, radius: float) -> Array:
    """Which cells have a better one within `radius`. Of two equals, the earlier is better."""
    index = jnp.arange(len(cells))

    def by_batch(number: Array, found: Array) -> Array:
        rivals = jnp.minimum(number * _BATCH + jnp.arange(_BATCH), size - 1)
        near = jnp.sum((take(cells, rivals)[:, None] - cells) ** 2, axis=-1) <= radius**2
        values = take(fitness, rivals)[:, None]
        better = (values < fitness) | ((values == fitness) & (rivals[:, None] < index))
        return found | (near & better).any(axis=0)

    return repeated(-(-size // _BATCH), by_batch, jnp.zeros(len(cells), bool))
