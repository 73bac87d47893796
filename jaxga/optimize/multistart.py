"""Descents from many starts, before the engine's search, for as long as they succeed."""

import enum
import math
from typing import NamedTuple, Protocol

import numpy as np

from jaxga.objective.tally import Point
from jaxga.optimize.budget import Budget
from jaxga.optimize.descent import Descent
from jaxga.optimize.scaling import Scaling
from jaxga.optimize.verdict import End

_CONSENSUS = 8  # independent starts that end on one value, after which it is hardly a fluke
_PATIENCE = 40  # starts without a success, and three more for each variable
_FAMILIAR = 5  # visits to a basin
_ENDLESS = 10**9  # the patience while one has had fewer
_MODEL_EVALS = 20  # per variable, for quadratic models; after that gradients gain more
_MOST_MODELLED = 20  # variables, beyond which COBYQA's own steps take too long
_SURVEY_FROM = 50  # evaluations per variable: the least budget for a sample
_SURVEYED = 4  # its size, per variable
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
        in_all: No descent starts after this. None goes on beyond twice as much, or takes
            more than half of what the engine would have had.
        models: Whether the first descent begins with quadratic models.
        finishes: Whether one that is cut short while it holds the record may go on, up to half.
    """

    fruitless: float
    in_all: float
    models: bool = False
    finishes: bool = False


class Attempt(NamedTuple):
    """The start of a descent.

    Attributes:
        to_match: It may be abandoned once it cannot reach this value.
        record, evals: The budget's best point and its evaluations before it.
        models: Whether it begins with quadratic models.
    """

    start: Start
    genes: np.ndarray
    to_match: float
    record: Point
    evals: int
    from_guess: bool
    models: bool


class Finished(Protocol):
    """What the multistart needs to know of a descent."""

    @property
    def best(self) -> Point: ...

    @property
    def has_moved(self) -> bool: ...

    @property
    def is_stationary(self) -> bool: ...


class Multistart:
    """Starts descents one after another, and favours the kind of `Start` that succeeds.

    A success is a new record, or if all optima are wanted, the best value in a new place.
    """

    def __init__(
        self,
        allowance: Allowance,
        max_evals: int,
        seed: int,
        wants_all: bool,
        stop_after: int | None,
    ) -> None:
        self._max_evals = max_evals
        self._spent, self._wins = np.zeros((2, len(Start)))
        self._allowance = allowance
        self._wants_all = wants_all
        self._stop_after = stop_after
        self._rng = np.random.default_rng(seed)
        self.starts = self._afresh = 0
        self._last_success = 0, 0  # the evaluations and the starts by then
        self._unfinished: tuple[Descent, Attempt] | None = None
        self.ends: list[End] = []
        """Of the descents that went downhill to the best value so far."""

    @property
    def agreeing(self) -> int:
        return sum(end.is_independent for end in self.ends)

    @property
    def has_agreed(self) -> bool:
        return self._stop_after is not None and self.agreeing >= self._stop_after

    @property
    def leaves_a_share(self) -> bool:
        """Whether it is sure to leave the engine's search something to do."""
        return self._stop_after is None and self._allowance.in_all < 1

    def run(self, budget: Budget) -> None:
        """With SciPy's descents. `batched_fits` takes the same steps with its own."""
        most = budget.limit
        self.restrict(budget)
        with budget.spending():
            while attempt := self.next_attempt(budget):
                self._search(budget, attempt)
        if self._unfinished and self._allowance.finishes and budget.evals >= budget.limit:
            search, attempt = self._unfinished
            if (cut := search.best).is_usable and cut.rank <= budget.best.rank:
                budget.limit = min(most, max(budget.limit, self._max_evals // 2))
                with budget.spending():
                    search.follow_gradient(0.01)
                self.ends = [end for end in self.ends if end.point is not cut]
                self._note_end(budget, attempt, search)

    def restrict(self, budget: Budget) -> None:
        """Lower the budget's limit to the allowance."""
        in_all = self._allowance.in_all
        budget.limit = min(budget.limit, int(min(2 * in_all, (1 + in_all) / 2) * self._max_evals))

    def next_attempt(self, budget: Budget) -> Attempt | None:
        """`None` once it no longer pays."""
        if not self._goes_on(budget):
            return None
        record = budget.best
        evals = budget.evals
        scaling = budget.scaling
        is_first = not self.starts
        # While all descents end alike, there is nothing to hop among.
        is_rugged = self.agreeing < self._afresh and record.is_usable
        start = Start(int(np.argmin(self._spent / (1 + self._wins))))
        start = start if is_rugged and not self._wants_all else Start.AFRESH
        models = is_first and self._allowance.models and len(scaling.free) <= _MOST_MODELLED
        guess = genes = scaling.guess if is_first else None
        if genes is None:
            genes = self._surveyed(budget) if models else self._start(budget, start)
        # In a curved valley a descent looks hopeless long before it confirms the record.
        must_finish = start == Start.AFRESH and self._afresh < 2 * (self._stop_after or 0)
        to_match = record.f if record.is_usable and not must_finish else math.inf
        self.starts += 1
        return Attempt(start, genes, to_match, record, evals, guess is not None, models)

    def note_start(self, budget: Budget, attempt: Attempt, f: float) -> None:
        """Take the value at an attempt's start."""
        if attempt.start == Start.AFRESH:
            budget.tolerance.note_typical(f)

    def conclude(self, budget: Budget, attempt: Attempt, search: Finished) -> None:
        """Note where an attempt has ended, and whether that is a success."""
        is_new = self._note_end(budget, attempt, search)
        record = attempt.record
        best = budget.best
        has_gained = best.is_usable and not record.f - budget.tolerance(record.f) <= best.f
        if budget.constraints and record.is_usable:  # stalled ones can inch on without end
            has_gained &= search.is_stationary
        self._spent[attempt.start] += budget.evals - attempt.evals
        self._afresh += attempt.start == Start.AFRESH
        if has_gained or best.violation < record.violation / 2 or (self._wants_all and is_new):
            self._wins[attempt.start] += self.starts > 1
            self._last_success = budget.evals, self.starts

    def off_saddle(self, scaling: Scaling, end: Point) -> np.ndarray:
        """Genes just beside the end of a search from the guess.

        A guess often has zeros or equal values. Gradients keep such a symmetry, up to a saddle.
        """
        return self._nudged(scaling, end, _OFF_SADDLE)

    def _goes_on(self, budget: Budget) -> bool:
        (evals, starts) = self._last_success
        allowance = self._allowance
        patience = _PATIENCE + 3 * len(budget.scaling.free)
        if self._wants_all:  # the engine will look for the rest
            patience = min(patience, len(budget.scaling.free) + starts + 4)
            is_done = False
            if self.starts - starts >= patience and self._has_rare_end(budget.scaling):
                patience = _ENDLESS
        elif self._stop_after:
            patience = patience + 3 * self._stop_after
            is_done = self.has_agreed
        else:
            is_done = self.agreeing >= max(_CONSENSUS, 0.8 * self._afresh)
        return (
            not is_done
            and self.starts - starts < patience
            and budget.evals - evals < allowance.fruitless * self._max_evals
            and budget.evals < allowance.in_all * self._max_evals
        )

    def _has_rare_end(self, scaling: Scaling) -> bool:
        """Whether some best point has seldom been reached, so that others may never have been."""
        genes = scaling.genes([end.point for end in self.ends])
        visits = (np.sum(scaling.distances(own, genes) <= _SAME_PLACE) for own in genes[::-1])
        return any(count < _FAMILIAR for count in visits)

    def _search(self, budget: Budget, attempt: Attempt) -> None:
        search = Descent(budget, attempt.genes, attempt.to_match)
        from_guess = attempt.from_guess
        self._unfinished = search, attempt
        try:
            self.note_start(budget, attempt, search.begin().f)
            if attempt.models:
                evals = _MODEL_EVALS * len(budget.scaling.free)
                search.follow_models(0.1 if from_guess else 0.2, evals)
            step = 0.5 if budget.constraints else 0.01 if from_guess or attempt.models else 0.1
            search.follow_gradient(step)
            if from_guess and search.is_stationary:
                search = self._beside_saddle(search, step)
            self._unfinished = None
        finally:
            self.conclude(budget, attempt, search)

    def _beside_saddle(self, search: Descent, step: float) -> Descent:
        """The descent, or one from just beside its end if that gets lower."""
        budget = search.budget
        end = search.best
        beside = Descent(budget, self.off_saddle(budget.scaling, end), end.f)
        beside.follow_gradient(step)
        is_lower = beside.best.is_usable and beside.best.f < end.f - budget.tolerance(end.f)
        return beside if is_lower else search

    def _nudged(self, scaling: Scaling, point: Point, reach: float) -> np.ndarray:
        genes = scaling.variables.genes(point.row)
        noise = self._rng.standard_normal(len(genes))
        return scaling.clip(genes + reach * scaling.lengths(genes) * noise)

    def _surveyed(self, budget: Budget) -> np.ndarray:
        """A central point, or if the budget allows a first look around, the best of a sample.

        Unlike a descent's points, the sample's can go to several workers at once.
        """
        scaling = budget.scaling
        central = budget.scaling.central(self._rng)
        if self._max_evals <= _SURVEY_FROM * len(scaling.free):
            return central
        sample = [scaling.drawn(self._rng) for _ in range(_SURVEYED * len(scaling.free))]
        best = budget.evaluate(np.array([central, *sample]))[0]
        return scaling.variables.genes(best.row) if best.is_usable else central

    def _start(self, budget: Budget, start: Start) -> np.ndarray:
        scaling = budget.scaling
        rng = self._rng
        drawn = scaling.drawn(rng)
        if start == Start.AFRESH:
            return drawn
        if start == Start.NUDGE:
            return self._nudged(scaling, budget.best, 0.04 * 5 ** rng.random())
        genes = scaling.variables.genes(budget.best.row)
        own = scaling.free[rng.integers(len(scaling.free)) :][: rng.integers(1, 4)]
        genes[own] = drawn[own]
        return scaling.clip(genes)

    def _note_end(self, budget: Budget, attempt: Attempt, search: Finished) -> bool:
        """Note where a descent ended. Returns whether it is a best value in a new place."""
        point = search.best
        scaling = budget.scaling
        ceiling = budget.tolerance.ceiling(budget.best.f)
        self.ends = [end for end in self.ends if end.point.f <= ceiling]
        if not (search.has_moved and point.is_usable and point.f <= ceiling):
            return False
        # The hop that sets a record is the first to get there, and so owes it to no other.
        is_independent = attempt.start == Start.AFRESH or not self.ends
        self.ends.append(End(point, is_independent, search.is_stationary, attempt.from_guess))
        genes = scaling.genes([end.point for end in self.ends])
        return bool((scaling.distances(genes[-1], genes[:-1]) > _SAME_PLACE).all())
