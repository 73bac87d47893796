"""The search of `minimize`: `NicheSearch` and differential evolution in turns, on one budget.

Local searches lose to a population on functions that are rugged at every scale. A population shows
its worth only at the end of its schedule, so the two cannot race, and take whole turns instead.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import parameters
from jaxga._jax.arrays import choose
from jaxga.algorithms import rare
from jaxga.algorithms.contract import Algorithm, Candidates
from jaxga.algorithms.niche_search import cycle
from jaxga.algorithms.niche_search.archive import best_of
from jaxga.algorithms.niche_search.cycle import Phase
from jaxga.algorithms.niche_search.evolution import Evolution
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.algorithms.niche_search.local_search import LocalSearch
from jaxga.algorithms.niche_search.search import NicheSearch, suited_to
from jaxga.algorithms.niche_search.tactics import Tactic
from jaxga.algorithms.niche_search.values import finite, huge
from jaxga.space import Space

_NEVER = 2**30  # evaluations, of which the counters can hold twice as many
_MOST_VARIABLES = 100  # with more, no usual budget lasts to the evolution's turn
# All of these are tuned.
_LEAST_MOVE = 0.003  # of the box: a best point that has come so far shows that the search succeeds
_PATIENCE_SHARE = 0.15  # of the budget, for which the search may go without such a success
_PATIENCE_PER_SQUARE = 30  # at the least, since a covariance takes evaluations for each entry
_CONSTRAINED_PER_SQUARE = 300  # with constraints, a local search must also learn multipliers
_FIRST_PATIENCE = 2.4  # times that patience is the most that the first local search may take
_LEAST_FIRST = 7000  # evaluations, which a narrow, bent valley needs even in few variables
# A turn of the evolution, in evaluations for each variable.
_SHORTEST = 700
_LONGEST = 10_000
_SHARE_OF_REST = 0.9  # which leaves enough to finish its best point
# The search's next turn, as a multiple of the evolution's.
_AFTER_WIN = 0.2
_AFTER_LOSS = 2.0
_LEAST_STEP = 1e-6  # of the box, for the local search from the evolution's best point


class PortfolioState(NamedTuple):
    """The search stands still while the evolution is running, but for its best point.

    Attributes:
        spent, due: The evaluations so far, and those after which the evolution has its next turn.
        record: The best value before the evolution's latest turn.
        anchor: The best point when it last counted as a success.
    """

    search: cycle.CycleState
    evolution: Evolution
    spent: Array
    due: Array
    record: Array
    anchor: Array


class Portfolio(Algorithm):
    """`NicheSearch(greedy=True)` goes on while it succeeds, and then gives the evolution a turn.

    If the evolution ends on the best value, a local search finishes that point. Otherwise the local
    search that it has interrupted goes on. After a new record it soon has another turn.

    Attributes:
        budget: The evaluations of the run, which `for_budget` sets.
    """

    budget: int = parameters.integer(_NEVER, high=_NEVER)

    needs_box = False
    needs_fresh_noise = True
    cpu_lanes = NicheSearch.cpu_lanes

    def for_budget(self, max_evals: int | None, max_generations: int | None, dim: int) -> Self:
        return dataclasses.replace(self, budget=min(max_evals or _NEVER, _NEVER))

    def first_population(self, key: Array, space: Space) -> Array:
        return _SEARCH.first_population(key, space)

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> PortfolioState:
        search = _SEARCH.init(key, population, fitness, space)
        # In a loose space the evolution would never leave the largest magnitudes.
        due = jnp.int32(_NEVER) if space.loose else self._patience(space)
        evolution = Evolution.unstarted(len(search.starts.f), space)
        return PortfolioState(
            search, evolution, jnp.int32(len(fitness)), due, search.best_f, search.best_x
        )

    def ask(self, key: Array, state: PortfolioState, space: Space) -> Candidates:
        batch = len(state.search.starts.f)

        def trials() -> Candidates:
            x, mask, rates = state.evolution.trials(key, batch, space)
            return Candidates(x, mask, (jnp.zeros_like(x), rates))

        def samples() -> Candidates:
            x, mask, normal = _SEARCH.ask(key, state.search, space)
            return Candidates(x, mask, (normal, jnp.zeros((batch, 2), x.dtype)))

        return jax.lax.cond(state.evolution.is_running, trials, samples)

    def tell(
        self,
        key: Array,
        state: PortfolioState,
        candidates: Candidates,
        fitness: Array,
        space: Space,
    ) -> PortfolioState:
        with rare.deferring(_SEARCH):
            search = _SEARCH.tell(key, state.search, _samples(state, candidates), fitness, space)
        state = _told(state._replace(search=search), candidates, fitness, space)
        return self._postponed(state, space)

    def tell_constrained(
        self,
        key: Array,
        state: PortfolioState,
        candidates: Candidates,
        fitness: Array,
        objective: Array,
        constraints: Array,
        space: Space,
    ) -> PortfolioState:
        told = _samples(state, candidates), fitness, objective, constraints
        with rare.deferring(_SEARCH):
            search = _SEARCH.tell_constrained(key, state.search, *told, space)
        state = _told(state._replace(search=search), candidates, fitness, space)
        return self._postponed(state, space)

    def needs_rare_step(self, state: PortfolioState) -> Array:
        return _SEARCH.needs_rare_step(state.search) | self._turn_is_over(state)

    def rare_step(self, key: Array, state: PortfolioState, space: Space) -> PortfolioState:
        """The search's own, and any change of turns."""
        state = state._replace(search=_SEARCH.rare_step(key, state.search, space))
        is_over = self._turn_is_over(state)
        evolution = state.evolution
        starts = is_over & ~evolution.is_running
        ends = is_over & evolution.is_running

        search = state.search
        has_won = search.best_f < state.record - search.tolerances.at(search.best_f)
        pause = jnp.where(has_won, _AFTER_WIN, _AFTER_LOSS) * evolution.spent
        due = jnp.minimum(state.spent + pause.astype(jnp.int32), _NEVER)
        fresh = Evolution.unstarted(len(search.starts.f), space)
        return PortfolioState(
            _finishing(search, evolution, ends, space),
            choose(is_over, fresh._replace(horizon=starts * self._horizon(state)), evolution),
            state.spent,
            jnp.where(ends, due, state.due),
            jnp.where(starts, search.best_f, state.record),
            state.anchor,
        )

    def members(self, state: PortfolioState) -> tuple[Array, Array]:
        return _SEARCH.members(state.search)

    def diagnostics(self, state: PortfolioState) -> dict[str, Array]:
        return _SEARCH.diagnostics(state.search)

    def _patience(self, space: Space) -> Array:
        share = jnp.minimum(_PATIENCE_SHARE * self.budget, _LONGEST * space.dim).astype(jnp.int32)
        per_square = _CONSTRAINED_PER_SQUARE if space.constraints else _PATIENCE_PER_SQUARE
        return jnp.maximum(share, per_square * space.dim**2)

    def _postponed(self, state: PortfolioState, space: Space) -> PortfolioState:
        """The search keeps its turn for as long as its best point is on the move."""
        best = state.search.best_x
        has_moved = Frame.of(space).squared_distance(best, state.anchor) > _LEAST_MOVE**2
        patience = self._patience(space)
        later = jnp.maximum(state.due, state.spent + patience)
        # A first local search that takes so long is crawling along a ridge.
        first = jnp.maximum((_FIRST_PATIENCE * patience).astype(jnp.int32), _LEAST_FIRST)
        latest = jnp.where(state.search.tolerances.has_best, _NEVER, first)
        later = jnp.minimum(later, jnp.maximum(state.due, latest))
        return state._replace(
            due=jnp.where(has_moved, later, state.due),
            anchor=jnp.where(has_moved, best, state.anchor),
        )

    def _horizon(self, state: PortfolioState) -> Array:
        """The length of a turn of the evolution that began now."""
        rest = (_SHARE_OF_REST * (self.budget - state.spent)).astype(jnp.int32)
        return jnp.minimum(rest, _LONGEST * len(state.search.best_x))

    def _turn_is_over(self, state: PortfolioState) -> Array:
        search = state.search
        evolution = state.evolution
        has_room = self._horizon(state) >= _SHORTEST * len(search.best_x)
        has_ended = evolution.has_ended(search.tolerances.precision(evolution.f.min()))
        return jnp.where(evolution.is_running, has_ended, has_room & (state.spent >= state.due))


_SEARCH = NicheSearch(greedy=True)


def best_search_for(dim: int, noisy: bool) -> Algorithm:
    """The default algorithm for one best point. The evolution would trust a lucky noisy value."""
    if noisy or dim > _MOST_VARIABLES:
        return suited_to(dim, greedy=True)
    return Portfolio()


def _samples(state: PortfolioState, candidates: Candidates) -> Candidates:
    """The candidates as the search is told them: none exists in the evolution's turn."""
    return Candidates(
        candidates.x, candidates.mask & ~state.evolution.is_running, candidates.notes[0]
    )


def _told(
    state: PortfolioState, candidates: Candidates, fitness: Array, space: Space
) -> PortfolioState:
    """All of `tell` but the search's own."""
    search = state.search
    count = candidates.mask.sum(dtype=jnp.int32)

    def evolved() -> tuple[Evolution, tuple[Array, Array]]:
        f = finite(jnp.where(candidates.mask, fitness, jnp.inf))
        found = best_of(space.rounded(candidates.x), f)
        evolution = state.evolution.updated(candidates._replace(notes=candidates.notes[1]), f)
        return evolution, choose(found[1] < search.best_f, found, best)

    best = search.best_x, search.best_f
    evolves = state.evolution.is_running & (count > 0)
    evolution, (best_x, best_f) = jax.lax.cond(evolves, evolved, lambda: (state.evolution, best))
    return state._replace(
        search=search._replace(best_x=best_x, best_f=best_f),
        evolution=evolution,
        spent=jnp.minimum(state.spent + count, _NEVER),
    )


def _finishing(
    search: cycle.CycleState, evolution: Evolution, ends: Array, space: Space
) -> cycle.CycleState:
    """With a local search from the evolution's best point, if it `ends` on the best value."""
    frame = Frame.of(space)
    (x, f) = best_of(evolution.x, evolution.f)
    is_best = (f <= search.best_f + search.tolerances.at(f)) & (f < huge(f.dtype))
    step = jnp.sqrt(frame.squared_distance(evolution.x[0], evolution.x[1])).clip(_LEAST_STEP)
    restart = search.restart._replace(
        tactic=jnp.int32(Tactic.EXPLORE), patient=jnp.array(False), batches=jnp.int32(1)
    )
    local = LocalSearch.start(
        frame, space.rounded(x), f, step, restart.batches, restart.patient, diagonal=False
    )
    new = jnp.asarray(Phase.SEARCH), restart, local, jnp.int32(0)
    old = search.phase, search.restart, search.search, search.told
    phase, restart, local, told = choose(ends & is_best, new, old)
    return search._replace(phase=phase, restart=restart, search=local, told=told)
