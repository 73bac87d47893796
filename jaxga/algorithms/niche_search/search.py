"""A search for every optimum, which needs neither a niche radius nor their number."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import parameters
from jaxga.algorithms.contract import Algorithm, Candidates
from jaxga.algorithms.niche_search import cycle, magnitudes
from jaxga.algorithms.niche_search.archive import Archive, leader
from jaxga.algorithms.niche_search.cycle import Phase, State
from jaxga.algorithms.niche_search.descent import Descent, empty_generation
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.algorithms.niche_search.prices import Prices, Readings
from jaxga.algorithms.niche_search.scouts import Scouts, empty_grid
from jaxga.algorithms.niche_search.tactics import Episode, Ledger, Tactic
from jaxga.algorithms.niche_search.valleys import Screen, Trial
from jaxga.algorithms.niche_search.values import Yardstick, void
from jaxga.arrays import choose, take
from jaxga.space import Space

_FIRST_BATCHES = 6
_STEP_FROM_GUESS = 0.005
_FINALISTS = 4
_MOST_CORRELATED = 200


class NicheSearch(Algorithm):
    """Restarts of a covariance-adapting local search, steered by an archive of optima.

    Each episode sends out scouts, drops those that valley tests place in a known basin, and
    descends from the best one left. A descent is abandoned as soon as it heads for a known optimum
    or cannot become a wanted one. Scouts come from the grid diversity operator, or are bred from
    the archive.

    Its `population` is the wanted optima, in no order, and NaN in all other slots. A result also
    has the variables `converged` (whether a descent converged on the best value) and
    `archive_full` (whether a wanted optimum was left out for lack of room).

    Attributes:
        population_size: Points evaluated at a time. `None` is about 4 + 3 ln(dim), and at least 6.
        archive_size: The most optima that it can hold.
        margin: Local optima within this much of the best value are wanted too.
        greedy: Whether to spend most of the effort on improving the best optimum, as `minimize`
            does, rather than on finding the others.
    """

    population_size: int | None = parameters.size(None, low=4, high=1024)
    archive_size: int = parameters.size(512)
    margin: float = parameters.real(0.0, low=0)
    greedy: bool = parameters.flag(False)

    needs_box = False
    cpu_lanes = 1
    _diagonal: ClassVar[bool] = False

    def first_population(self, key: Array, space: Space) -> Array:
        count = _FIRST_BATCHES * self._size(space)
        if space.loose:
            return space.clip(magnitudes.sample(key, count, space.init_low, space.init_high))
        return space.sample(key, count)

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> State:
        frame, size, f = Frame.of(space), self._size(space), _finite(fitness)
        best_x, best_f = leader(space.rounded(population), f)
        nothing, no = jnp.full_like(best_f, void(f.dtype)), jnp.array(False)
        typical = take(jnp.sort(f), jnp.sum(f < nothing) // 2)
        noise = jnp.zeros_like(best_f) if space.noisy else None
        archive = Archive.empty(self.archive_size, best_x)
        episode = Episode.opening(archive)
        scouts = Scouts.around(best_x, best_f, size, episode.rounds)
        x, start_f, step = best_x, best_f, episode.step
        if space.guess is not None:
            guess = space.rounded(population[0]), f[0], jnp.full_like(step, _STEP_FROM_GUESS)
            x, start_f, step = choose(f[0] < nothing, guess, (x, start_f, step))
        batches = episode.batches * 2 if space.noisy else episode.batches
        return State(
            phase=jnp.asarray(Phase.DESCEND),
            yardstick=Yardstick(nothing, typical, jnp.asarray(self.margin, f.dtype), noise),
            archive=archive,
            grid=empty_grid(frame),
            ledger=Ledger(*jnp.zeros((2, len(Tactic)), f.dtype)),
            episode=episode,
            scouts=scouts,
            screen=Screen.fresh(scouts.f),
            descent=Descent.start(frame.around(x), x, start_f, step, batches, no, self._diagonal),
            generation=empty_generation(size, best_x),
            told=jnp.int32(0),
            settled=no,
            trial=Trial.fresh(no, best_f),
            best_x=best_x,
            best_f=best_f,
            reach=frame.reach_around(x),
            readings=Readings.none(size, space.constraints, best_f) if space.constraints else None,
            prices=Prices.none(space.constraints, step) if space.constraints else None,
        )

    def ask(self, key: Array, state: State, space: Space) -> Candidates:
        return cycle.batch(key, state, Frame.of(space))

    def tell(
        self, key: Array, state: State, candidates: Candidates, fitness: Array, space: Space
    ) -> State:
        f = _finite(jnp.where(candidates.mask, fitness, jnp.inf))
        found = leader(space.rounded(candidates.x), f)
        better = found[1] < state.best_f
        if space.noisy:  # once there is a measured mean, no single value counts
            better &= ~state.yardstick.has_best
        best_x, best_f = choose(better, found, (state.best_x, state.best_f))
        spent = state.ledger.spent + state.episode.own * candidates.mask.sum(dtype=f.dtype)
        state = state._replace(
            best_x=best_x, best_f=best_f, ledger=state.ledger._replace(spent=spent)
        )
        return cycle.advanced(key, state, candidates, f, Frame.of(space), self.greedy)

    def tell_constrained(
        self,
        key: Array,
        state: State,
        candidates: Candidates,
        fitness: Array,
        objective: Array,
        constraints: Array,
        space: Space,
    ) -> State:
        assert state.readings is not None
        readings = state.readings.with_batch(state.told, objective, constraints, candidates.mask)
        return self.tell(key, state._replace(readings=readings), candidates, fitness, space)

    def finalists(self, state: State, space: Space) -> Array:
        """The best few optima, and the point of the descent that is under way."""
        archive = state.archive
        _, slots = jax.lax.top_k(-archive.f, min(_FINALISTS, len(archive.f)))
        best = jnp.where(take(archive.used, slots)[:, None], take(archive.x, slots), jnp.nan)
        return jnp.vstack([best, state.descent.x, state.best_x])

    def members(self, state: State) -> tuple[Array, Array]:
        archive, yardstick = state.archive, state.yardstick._replace(best=state.best_f)
        top = yardstick.is_top(archive.f)
        shown = jnp.append(top | archive.settled & yardstick.is_wanted(archive.f), ~top.any())
        x, f = jnp.vstack([archive.x, state.best_x]), jnp.append(archive.f, state.best_f)
        shown &= f < void(f.dtype)
        f = jnp.where(f == -void(f.dtype), -jnp.inf, f)
        return jnp.where(shown[:, None], x, jnp.nan), jnp.where(shown, f, jnp.nan)

    def diagnostics(self, state: State) -> dict[str, Array]:
        archive, yardstick = state.archive, state.yardstick._replace(best=state.best_f)
        return {
            "converged": jnp.any(archive.settled & yardstick.is_top(archive.f)),
            "archive_full": yardstick.is_wanted(archive.lost),
        }

    def _size(self, space: Space) -> int:
        return self.population_size or max(6, 2 * round(2 + 1.5 * math.log(space.dim)))


class DiagonalNicheSearch(NicheSearch):
    """`NicheSearch` in time and memory that grow linearly with the number of variables.

    Its descents learn a scale for each variable, but not how the variables depend on each other.
    """

    _diagonal = True


def suited_to(dim: int, **settings: Any) -> NicheSearch:
    """A `NicheSearch`, or a diagonal one where no budget would suffice to learn a full matrix."""
    if dim <= _MOST_CORRELATED:
        return NicheSearch(**settings)
    # So few descents fit into a budget that a larger archive would only cost time.
    return DiagonalNicheSearch(**{"archive_size": 32, **settings})


def _finite(fitness: Array) -> Array:
    return jnp.clip(fitness, -void(fitness.dtype), void(fitness.dtype))
