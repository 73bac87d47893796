"""Local searches from many starts, before the engine's search, for as long as they succeed."""

import enum
import math
from typing import NamedTuple

import numpy as np

from jaxga.solve.budget import Budget
from jaxga.solve.local_search import LocalSearch
from jaxga.solve.point import End, Point
from jaxga.solve.scaling import Scaling

_CONSENSUS = 8  # independent starts that end on one value, after which it is hardly a fluke
_PATIENCE = 40  # starts without a success, and three more for each variable
_MODEL_EVALS = 20  # per variable, for quadratic models; after that gradients gain more
_MOST_MODELLED = 20  # variables, beyond which COBYQA's own steps take too long
_SURVEY_FROM, _SURVEYED = 50, 4  # evaluations per variable: the least budget for a sample, its size
# These are in the scaling's lengths.
_SAME_PLACE = 1e-3  # wide, since the ends have not been polished
_OFF_SADDLE = 3e-3  # far enough to break a symmetry, and still in the same basin


class Start(enum.IntEnum):
    AFRESH = 0
    """From anywhere, and so independently of those before."""
    NUDGE = 1
    """From near the best point, as in basin hopping (Wales and Doye, 1997)."""
    REDRAW = 2
    """From the best point, with a few neighbouring variables drawn anew."""


class Allowance(NamedTuple):
    """Shares of `max_evals`.

    Attributes:
        fruitless: The multistart ends once it has spent so much since its last success.
        in_all: No local search starts after this. None goes on beyond twice as much, or takes
            more than half of what the engine would have had.
        models: Whether the first local search begins with quadratic models.
        finishes: Whether one that is cut short while it holds the record may go on, up to half.
    """

    fruitless: float
    in_all: float
    models: bool = False
    finishes: bool = False


class Multistart:
    """Starts local searches one after another, and favours the kind of `Start` that succeeds.

    A success is a new record, or if all optima are wanted, the best value in a new place.
    """

    def __init__(
        self, allowance: Allowance, seed: int, wants_all: bool, stop_after: int | None
    ) -> None:
        self._allowance, self._wants_all, self._stop_after = allowance, wants_all, stop_after
        self._rng = np.random.default_rng(seed)
        self.starts = self._afresh = 0
        self._last_success = 0, 0  # the evaluations and the starts by then
        self._unfinished: tuple[LocalSearch, Start] | None = None
        self.ends: list[End] = []
        """Of the local searches that went downhill to the best value so far."""

    @property
    def agreeing(self) -> int:
        return sum(end.is_independent for end in self.ends)

    @property
    def has_agreed(self) -> bool:
        return self._stop_after is not None and self.agreeing >= self._stop_after

    def run(self, budget: Budget, max_evals: int) -> None:
        in_all = self._allowance.in_all
        most = budget.limit
        budget.limit = min(most, int(min(2 * in_all, (1 + in_all) / 2) * max_evals))
        self._search_while_it_pays(budget, max_evals)
        if self._unfinished and self._allowance.finishes and budget.evals >= budget.limit:
            search, start = self._unfinished
            if (cut := search.best).is_usable and cut.rank <= budget.best.rank:
                budget.limit = min(most, max(budget.limit, max_evals // 2))
                with budget.spending():
                    search.follow_gradient(0.01)
                self.ends = [end for end in self.ends if end.point is not cut]
                self._note_end(budget, search, start)

    def _search_while_it_pays(self, budget: Budget, max_evals: int) -> None:
        spent, wins = np.zeros((2, len(Start)))
        with budget.spending():
            while self._goes_on(budget, max_evals):
                # While all local searches end alike, there is nothing to hop among.
                is_rugged = self.agreeing < self._afresh and budget.best.is_usable
                start = Start(int(np.argmin(spent / (1 + wins))))
                start = start if is_rugged and not self._wants_all else Start.AFRESH
                before, is_success = budget.evals, self._search_from(budget, start, max_evals)
                spent[start] += budget.evals - before
                self._afresh += start == Start.AFRESH
                if is_success:
                    wins[start] += self.starts > 1
                    self._last_success = budget.evals, self.starts

    def _goes_on(self, budget: Budget, max_evals: int) -> bool:
        (evals, starts), allowance = self._last_success, self._allowance
        patience = _PATIENCE + 3 * len(budget.scaling.free)
        if self._wants_all:  # the engine will look for the rest
            patience, is_done = min(patience, len(budget.scaling.free) + starts + 4), False
        elif self._stop_after:
            patience, is_done = patience + 3 * self._stop_after, self.has_agreed
        else:
            is_done = self.agreeing >= max(_CONSENSUS, 0.8 * self._afresh)
        return (
            not is_done
            and self.starts - starts < patience
            and budget.evals - evals < allowance.fruitless * max_evals
            and budget.evals < allowance.in_all * max_evals
        )

    def _search_from(self, budget: Budget, start: Start, max_evals: int) -> bool:
        record, scaling, is_first = budget.best, budget.scaling, self.starts == 0
        models = is_first and self._allowance.models and len(scaling.free) <= _MOST_MODELLED
        from_guess = is_first and scaling.guess is not None
        if from_guess:
            genes = scaling.guess
        else:
            genes = self._surveyed(budget, max_evals) if models else self._start(budget, start)
        assert genes is not None
        # In a curved valley a local search looks hopeless long before it confirms the record.
        must_finish = start == Start.AFRESH and self._afresh < 2 * (self._stop_after or 0)
        search = LocalSearch(
            budget, genes, record.f if record.is_usable and not must_finish else math.inf
        )
        self.starts += 1
        self._unfinished = search, start
        try:
            first = search.begin()
            if start == Start.AFRESH:
                budget.tolerance.note_typical(first.f)
            if models:
                search.follow_models(0.1 if from_guess else 0.2, _MODEL_EVALS * len(scaling.free))
            step = 0.5 if budget.constraints else 0.01 if from_guess or models else 0.1
            search.follow_gradient(step)
            if from_guess and search.is_stationary:
                search = self._off_saddle(search, step)
            self._unfinished = None
        finally:
            is_new = self._note_end(budget, search, start)
        best = budget.best
        has_gained = best.is_usable and not record.f - budget.tolerance(record.f) <= best.f
        if budget.constraints and record.is_usable:  # stalled ones can inch on without end
            has_gained &= search.is_stationary
        return has_gained or best.violation < record.violation / 2 or (self._wants_all and is_new)

    def _off_saddle(self, search: LocalSearch, step: float) -> LocalSearch:
        """The local search, or one from just beside its end if that gets lower.

        A guess often has zeros or equal values. Gradients keep such a symmetry, up to a saddle.
        """
        budget, end = search.budget, search.best
        beside = LocalSearch(budget, self._nudged(budget.scaling, end, _OFF_SADDLE), end.f)
        beside.follow_gradient(step)
        is_lower = beside.best.is_usable and beside.best.f < end.f - budget.tolerance(end.f)
        return beside if is_lower else search

    def _nudged(self, scaling: Scaling, point: Point, reach: float) -> np.ndarray:
        genes = scaling.variables.genes(point.row)
        noise = self._rng.standard_normal(len(genes))
        return scaling.clip(genes + reach * scaling.lengths(genes) * noise)

    def _surveyed(self, budget: Budget, max_evals: int) -> np.ndarray:
        """A central point, or if the budget allows a first look around, the best of a sample.

        Unlike a local search's points, the sample's can go to several workers at once.
        """
        scaling, central = budget.scaling, budget.scaling.central(self._rng)
        if max_evals <= _SURVEY_FROM * len(scaling.free):
            return central
        sample = [scaling.drawn(self._rng) for _ in range(_SURVEYED * len(scaling.free))]
        best = budget.evaluate(np.array([central, *sample]))[0]
        return scaling.variables.genes(best.row) if best.is_usable else central

    def _start(self, budget: Budget, start: Start) -> np.ndarray:
        scaling, rng = budget.scaling, self._rng
        drawn = scaling.drawn(rng)
        if start == Start.AFRESH:
            return drawn
        if start == Start.NUDGE:
            return self._nudged(scaling, budget.best, 0.04 * 5 ** rng.random())
        genes = scaling.variables.genes(budget.best.row)
        own = scaling.free[rng.integers(len(scaling.free)) :][: rng.integers(1, 4)]
        genes[own] = drawn[own]
        return scaling.clip(genes)

    def _note_end(self, budget: Budget, search: LocalSearch, start: Start) -> bool:
        """Note where a local search ended. Returns whether it is a best value in a new place."""
        point, scaling = search.best, budget.scaling
        ceiling = budget.tolerance.ceiling(budget.best.f)
        self.ends = [end for end in self.ends if end.point.f <= ceiling]
        if not (search.has_moved and point.is_usable and point.f <= ceiling):
            return False
        # The hop that sets a record is the first to get there, and so owes it to no other.
        is_independent = start == Start.AFRESH or not self.ends
        from_guess = self.starts == 1 and scaling.guess is not None
        self.ends.append(End(point, is_independent, search.is_stationary, from_guess))
        genes = scaling.genes([end.point for end in self.ends])
        return bool((scaling.distances(genes[-1], genes[:-1]) > _SAME_PLACE).all())
