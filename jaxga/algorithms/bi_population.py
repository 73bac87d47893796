"""The bi-population GA (bGA) of Tsutsui."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import parameters
from jaxga._jax.arrays import choose
from jaxga.algorithms import infusing, sub_ga
from jaxga.algorithms.contract import Algorithm, Candidates, Population
from jaxga.algorithms.sub_ga import StallWindow
from jaxga.operators import DiversityGrid
from jaxga.space import Space

_EXPLORE, _RESTART, _EXPLOIT, _REST = range(4)


class BiPopulationState(NamedTuple):
    explorer: Population
    exploiter: Population
    both: Array
    """True in the paper's EE state. In E0 the explorer runs alone."""
    progress: StallWindow
    restarts: Array
    credit: Array
    """The evaluations owed to the explorer; the exploiter runs while this is negative."""
    grid: DiversityGrid


class BiPopulation(Algorithm):
    """An explorer that restarts whenever it stalls, and an exploiter that refines the best so far.

    At a restart, the explorer's best members become the exploiter, unless a better exploiter is
    running. Each ask is one generation of one of the two, or a restart. Results gain the
    variable `restarts`, and list the explorer's members before the exploiter's.

    Attributes:
        population_size: The explorer's members (N).
        exploiter_size: The exploiter's members. `None` is N/2, and 0 leaves restarts alone.
        alpha: How far BLX-alpha reaches beyond the parents, as a share of their distance.
        p_mut: Probability that a gene is drawn from a stretched interval.
        stretch: How many times wider that interval is (M).
        restart: False gives the paper's baseline, a single population that never restarts.
        patience: The generations over which the explorer's gain is measured (K_h).
        min_gain: It restarts if its best value has gained no more than this (delta f).
        explorer_share: Its share of the evaluations while both run, up to restart `r1` (K_r).
        r1, r2: Between these restarts, that share falls in a line to `1 - explorer_share`.
        infusion: Whether a restart is "uniform", or avoids the "grid" cells explored so far.
        resolution: That grid's intervals per variable.

    Example:
        >>> bga, sphere = jaxga.BiPopulation(patience=20), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(bga, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    population_size: int = parameters.size(100, low=2)
    exploiter_size: int | None = parameters.size(None, low=0)
    alpha: float = parameters.real(0.5, low=0)
    p_mut: float = parameters.real(0.1, 0, 1)
    stretch: float = parameters.real(3.0, low=1)
    restart: bool = parameters.flag(True)
    patience: int = parameters.count(50)
    min_gain: float = parameters.real(0.1, low=0)
    explorer_share: float = parameters.real(0.7, 0, 1)
    r1: int = parameters.integer(5)
    r2: int = parameters.integer(6)
    infusion: str = parameters.choice("uniform", "grid")
    resolution: int = infusing.resolution()

    cpu_lanes = 1

    def validate(self) -> None:
        if self.exploiter_size == 1 or (self.exploiter_size or 0) > self.population_size:
            raise ValueError(
                f"exploiter_size={self.exploiter_size} does not fit: give 2 to "
                f"population_size={self.population_size}, or 0 for no exploiter"
            )
        if self.r1 >= self.r2:
            raise ValueError(f"r1={self.r1} is not below r2={self.r2}: raise r2")

    def init(
        self, key: Array, population: Array, fitness: Array, space: Space
    ) -> BiPopulationState:
        explorer = Population(population, fitness)
        return BiPopulationState(
            explorer,
            exploiter=Population(population[: self._exploiters], fitness[: self._exploiters]),
            both=jnp.array(False),
            progress=StallWindow.of(explorer, self.cap("patience")),
            restarts=jnp.int32(0),
            credit=jnp.zeros((), space.dtype),
            grid=infusing.empty_grid(space, self.infusion, self.resolution),
        )

    def ask(self, key: Array, state: BiPopulationState, space: Space) -> Candidates:
        def padded(x: Array) -> Candidates:
            room = self.population_size - len(x)
            x = jnp.concatenate([x, state.explorer.population[:room]])
            return Candidates(x, jnp.arange(len(x)) < len(x) - room)

        def breed(members: Population) -> Candidates:
            return padded(
                sub_ga.offspring(key, members.population, self.alpha, self.p_mut, self.stretch)
            )

        asked = jax.lax.switch(
            self._turn(state),
            [
                lambda: breed(state.explorer),
                lambda: padded(state.grid.draw(key, self.population_size)),
                lambda: breed(state.exploiter),
            ],
        )
        return asked._replace(x=space.clip(asked.x))

    def tell(
        self,
        key: Array,
        state: BiPopulationState,
        candidates: Candidates,
        fitness: Array,
        space: Space,
    ) -> BiPopulationState:
        turn = jnp.where(candidates.mask.any(), self._turn(state), _REST)
        steps = [self._explored, self._restarted, self._exploited, lambda state, *_: state]
        fitness = jnp.where(candidates.mask, fitness, jnp.inf)
        return jax.lax.switch(turn, steps, state, candidates, fitness)

    def watched(self, state: Any) -> dict[str, Array]:
        return super().watched(state) | infusing.watched(state.grid)

    def members(self, state: BiPopulationState) -> tuple[Array, Array]:
        exploiter = sub_ga.shown(state.exploiter, state.both)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), state.explorer, exploiter)

    def diagnostics(self, state: BiPopulationState) -> dict[str, Array]:
        return {"restarts": state.restarts}

    def _turn(self, state: BiPopulationState) -> Array:
        """The monitor's decision."""
        running = jnp.where(state.both & (state.credit < 0), _EXPLOIT, _EXPLORE)
        return jnp.where(state.progress.stalled & self.restart, _RESTART, running)

    def _explored(
        self, state: BiPopulationState, children: Candidates, fitness: Array
    ) -> BiPopulationState:
        explorer = sub_ga.survivors(state.explorer, children.x, fitness)
        overtaken = explorer.fitness.min() < state.exploiter.fitness.min(initial=jnp.inf)
        return state._replace(
            explorer=explorer,
            both=state.both & ~overtaken,
            progress=state.progress.after(explorer, self.patience, self.min_gain),
            credit=state.credit - (1 - self._g(state)) * children.mask.sum(),
            grid=state.grid.visited(explorer.population),
        )

    def _exploited(
        self, state: BiPopulationState, children: Candidates, fitness: Array
    ) -> BiPopulationState:
        born = sub_ga.brood_size(self._exploiters)
        return state._replace(
            exploiter=sub_ga.survivors(state.exploiter, children.x[:born], fitness[:born]),
            credit=state.credit + self._g(state) * children.mask.sum(),
        )

    def _restarted(
        self, state: BiPopulationState, newcomers: Candidates, fitness: Array
    ) -> BiPopulationState:
        best = sub_ga.fittest(*state.explorer, self._exploiters)
        explorer = state.explorer.replaced_by(newcomers, fitness)
        return state._replace(
            explorer=explorer,
            exploiter=choose(state.both, state.exploiter, best),
            both=jnp.array(self._exploiters > 0),
            progress=StallWindow.of(explorer, self.cap("patience")),
            restarts=state.restarts + 1,
            credit=jnp.where(state.both, state.credit, 0),
        )

    @property
    def _exploiters(self) -> int:
        half = max(self.population_size // 2, 2)
        return half if self.exploiter_size is None else self.exploiter_size

    def _g(self, state: BiPopulationState) -> Array:
        """The explorer's share of the evaluations (eq. 1)."""
        lateness = jnp.clip((state.restarts - self.r1) / (self.r2 - self.r1), 0, 1)
        share = self.explorer_share - (2 * self.explorer_share - 1) * lateness
        return share.astype(state.credit.dtype)
