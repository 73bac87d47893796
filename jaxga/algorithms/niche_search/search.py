"""A search for every optimum, which needs neither a niche radius nor their number."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import parameters
from jaxga._jax.arrays import choose, take
from jaxga.algorithms.contract import Algorithm, Candidates
from jaxga.algorithms.niche_search import cycle, magnitudes
from jaxga.algorithms.niche_search.archive import Archive, best_of
from jaxga.algorithms.niche_search.cycle import CycleState, Phase
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.algorithms.niche_search.lagrangian import Lagrangian, Readings
from jaxga.algorithms.niche_search.local_search import LocalSearch
from jaxga.algorithms.niche_search.starts import Starts, empty_grid
from jaxga.algorithms.niche_search.strategy import Generation
from jaxga.algorithms.niche_search.tactics import Credit, Restart, Tactic
from jaxga.algorithms.niche_search.valleys import Screening, ValleyTest
from jaxga.algorithms.niche_search.values import Tolerances, finite, huge
from jaxga.space import Space

_FIRST_BATCHES = 6  # tuned: the size of the first population
_NOISY_BATCHES = 2  # tuned: the batches in a generation with which a noisy run begins
_STEP_FROM_GUESS = 0.005  # tuned: short enough to stay in the basin of the user's starting point
_FINALISTS = 4  # tuned: the optima that enter a noisy run's final race
_MOST_CORRELATED = 200  # variables: for more, no usual budget suffices to learn a full covariance
_DIAGONAL_ARCHIVE = 32  # so few searches then fit into a budget that more slots only cost time


class NicheSearch(Algorithm):
    """Restarts of a covariance-adapting local search, steered by an archive of optima.

    Each restart samples starting points, drops those that hill-valley tests place in a known basin,
    and searches from the best one left. It is abandoned as soon as it heads for a known optimum or
    cannot reach a wanted one, which is one within `margin` of the best value. Starting points come
    from the grid diversity operator, or are bred from the archive.

    Its `population` is the wanted optima, in no order, and NaN in all other slots. A result also
    has the variables `converged` (whether a local search converged on the best value),
    `agreeing` (how many independent restarts led to it) and `archive_full` (whether a wanted
    optimum was left out for lack of room).

    Attributes:
        population_size: Points evaluated at a time. `None` is about 4 + 3 ln(dim), and at least 6.
        archive_size: The most optima that it can hold.
        margin: Local optima within this much of the best value are wanted too.
        greedy: Whether to spend most of the effort on improving the best optimum, as `minimize`
            does, rather than on finding the others.

    Example:
        >>> wells = jaxga.Problem(lambda x: ((x**2 - 1) ** 2).sum(), [(-5, 5)] * 2)
        >>> runs = jaxga.run(jaxga.NicheSearch(), wells, max_evals=1e4, keep_population=True)
        >>> runs.fitness.count().item()  # the four points with each variable at -1 or 1
        4
    """

    population_size: int | None = parameters.size(None, low=4, high=1024)
    archive_size: int = parameters.size(512)
    margin: float = parameters.real(0.0, low=0)
    greedy: bool = parameters.flag(False)

    needs_box = False
    needs_fresh_noise = True
    cpu_lanes = 1
    _diagonal: ClassVar[bool] = False

    def first_population(self, key: Array, space: Space) -> Array:
        count = _FIRST_BATCHES * self._size(space)
        if space.loose:
            return space.clip(magnitudes.sample(key, count, space.init_low, space.init_high))
        return space.sample(key, count)

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> CycleState:
        frame = Frame.of(space)
        size = self._size(space)
        f = finite(fitness)
        best_x, best_f = best_of(space.rounded(population), f)
        missing = jnp.full_like(best_f, huge(f.dtype))
        no = jnp.array(False)
        typical = take(jnp.sort(f), jnp.sum(f < missing) // 2)
        noise = jnp.zeros_like(best_f) if space.noisy else None
        archive = Archive.empty(self.archive_size, best_x)
        restart = Restart.first(archive)
        starts = Starts.around(best_x, best_f, size, restart.rounds)
        x = best_x
        start_f = best_f
        step = restart.step
        if space.guess is not None:
            guess = space.rounded(population[0]), f[0], jnp.full_like(step, _STEP_FROM_GUESS)
            x, start_f, step = choose(f[0] < missing, guess, (x, start_f, step))
        batches = restart.batches * _NOISY_BATCHES if space.noisy else restart.batches
        count = space.constraints
        return CycleState(
            phase=jnp.asarray(Phase.SEARCH),
            tolerances=Tolerances(missing, typical, jnp.asarray(self.margin, f.dtype), noise),
            archive=archive,
            grid=empty_grid(frame),
            credit=Credit(*jnp.zeros((2, len(Tactic)), f.dtype)),
            restart=restart,
            starts=starts,
            screening=Screening.fresh(starts.f),
            search=LocalSearch.start(
                frame.around(x), x, start_f, step, batches, no, self._diagonal
            ),
            generation=Generation.empty(size, best_x),
            told=jnp.int32(0),
            converged=no,
            test=ValleyTest.fresh(no, best_f),
            best_x=best_x,
            best_f=best_f,
            agreeing=jnp.int32(0),
            radius=frame.radius_around(x),
            evaluations=Readings.none(size, count, best_f) if count else None,
            lagrangian=Lagrangian.none(count, step) if count else None,
        )

    def ask(self, key: Array, state: CycleState, space: Space) -> Candidates:
        return cycle.batch(key, state, Frame.of(space))

    def tell(
        self, key: Array, state: CycleState, candidates: Candidates, fitness: Array, space: Space
    ) -> CycleState:
        f = finite(jnp.where(candidates.mask, fitness, jnp.inf))
        found = best_of(space.rounded(candidates.x), f)
        better = found[1] < state.best_f
        if space.noisy:  # once there is a measured mean, no single value counts
            better &= ~state.tolerances.has_best
        best_x, best_f = choose(better, found, (state.best_x, state.best_f))
        spent = state.credit.spent + state.restart.one_hot * candidates.mask.sum(dtype=f.dtype)
        state = state._replace(
            best_x=best_x, best_f=best_f, credit=state.credit._replace(spent=spent)
        )
        return cycle.advanced(state, candidates, f, Frame.of(space))

    def needs_rare_step(self, state: CycleState) -> Array:
        return cycle.is_between_batches(state)

    def rare_step(self, key: Array, state: CycleState, space: Space) -> CycleState:
        """All that reads or writes the whole archive."""
        return cycle.ready_for_batch(key, state, Frame.of(space), self.greedy)

    def tell_constrained(
        self,
        key: Array,
        state: CycleState,
        candidates: Candidates,
        fitness: Array,
        objective: Array,
        constraints: Array,
        space: Space,
    ) -> CycleState:
        assert state.evaluations is not None
        evaluations = state.evaluations.with_batch(
            state.told, objective, constraints, candidates.mask
        )
        return self.tell(key, state._replace(evaluations=evaluations), candidates, fitness, space)

    def finalists(self, state: CycleState, space: Space) -> Array:
        """The best few optima, and the point of the local search that is under way."""
        archive = state.archive
        _, slots = jax.lax.top_k(-archive.f, min(_FINALISTS, len(archive.f)))
        best = jnp.where(take(archive.used, slots)[:, None], take(archive.x, slots), jnp.nan)
        return jnp.vstack([best, state.search.x, state.best_x])

    def members(self, state: CycleState) -> tuple[Array, Array]:
        archive = state.archive
        tolerances = state.tolerances._replace(best=state.best_f)
        best = tolerances.is_best(archive.f)
        shown = jnp.append(best | archive.converged & tolerances.is_wanted(archive.f), ~best.any())
        x = jnp.vstack([archive.x, state.best_x])
        f = jnp.append(archive.f, state.best_f)
        shown &= f < huge(f.dtype)
        f = jnp.where(f == -huge(f.dtype), -jnp.inf, f)
        return jnp.where(shown[:, None], x, jnp.nan), jnp.where(shown, f, jnp.nan)

    def diagnostics(self, state: CycleState) -> dict[str, Array]:
        archive = state.archive
        tolerances = state.tolerances._replace(best=state.best_f)
        return {
            "converged": jnp.any(archive.converged & tolerances.is_best(archive.f)),
            "agreeing": state.agreeing * tolerances.is_best(state.tolerances.best),
            "archive_full": tolerances.is_wanted(archive.lost),
        }

    def watched(self, state: CycleState) -> dict[str, Array]:
        return super().watched(state) | {
            "step": state.search.strategy.step,
            "optima": state.archive.used.sum(),
            "visited": state.grid.visited_share,
        }

    def _size(self, space: Space) -> int:
        return self.population_size or max(6, 2 * round(2 + 1.5 * math.log(space.dim)))


class DiagonalNicheSearch(NicheSearch):
    """`NicheSearch` in time and memory that grow linearly with the number of variables.

    Its local searches learn a scale for each variable, but no correlations.
    """

    _diagonal = True


def suited_to(dim: int, **settings: Any) -> NicheSearch:
    """A `NicheSearch`, or a diagonal one if there are too many variables for a full covariance."""
    if dim <= _MOST_CORRELATED:
        return NicheSearch(**settings)
    return DiagonalNicheSearch(**{"archive_size": _DIAGONAL_ARCHIVE, **settings})
