"""Descents from many starts, before the search. They go on for as long as they succeed."""

import contextlib
import enum
import math
from typing import NamedTuple

import numpy as np

from jaxga.solve.budget import Halt, Meter, Point
from jaxga.solve.local_search import Descent
from jaxga.solve.scaling import Scaling

_CONSENSUS, _PATIENCE = 8, 40  # descents
_MODEL_EVALS, _MOST_MODELLED = 20, 20  # per variable, and variables
_SURVEY_FROM, _SURVEYED = 50, 4  # evaluations per variable
_SAME_PLACE, _OFF_SADDLE = 1e-3, 3e-3  # in the scaling's lengths


class Start(enum.IntEnum):
    AFRESH = 0
    """From anywhere, and so independently of the descents before."""
    NUDGE = 1
    """From near the best point, as in basin hopping (Wales and Doye, 1997)."""
    REDRAW = 2
    """From the best point, with a few neighbouring variables drawn anew."""


class Allowance(NamedTuple):
    """Shares of the budget.

    Attributes:
        fruitless: The opening ends once it has spent so much since its last success.
        in_all: No descent starts after this. None goes on beyond twice as much, or takes more than
            half of what the search would have had.
        models: Whether the first descent begins with quadratic models.
    """

    fruitless: float
    in_all: float
    models: bool = False


class End(NamedTuple):
    point: Point
    is_independent: bool
    is_stationary: bool


class Opening:
    """A success is a new record, or if all optima are wanted, the best value in a new place."""

    def __init__(
        self, allowance: Allowance, seed: int, wants_all: bool, stop_after: int | None
    ) -> None:
        self._allowance, self._wants_all, self._stop_after = allowance, wants_all, stop_after
        self._rng = np.random.default_rng(seed)
        self.descents = self._afresh = 0
        self._last_success = 0, 0  # the evaluations and the descents by then
        self.ends: list[End] = []
        """Of the descents that went downhill to the best value so far."""

    @property
    def agreeing(self) -> int:
        return sum(end.is_independent for end in self.ends)

    @property
    def has_agreed(self) -> bool:
        return self._stop_after is not None and self.agreeing >= self._stop_after

    def play(self, meter: Meter, budget: int) -> None:
        in_all = self._allowance.in_all
        meter.limit = min(meter.limit, int(min(2 * in_all, (1 + in_all) / 2) * budget))
        spent, wins = np.zeros((2, len(Start)))
        with meter.scope(), contextlib.suppress(Halt):
            while self._goes_on(meter, budget):
                # While all descents end alike, there is nothing to hop among.
                is_rugged = self.agreeing < self._afresh and meter.best.is_usable
                start = Start(int(np.argmin(spent / (1 + wins))))
                start = start if is_rugged and not self._wants_all else Start.AFRESH
                before, is_success = meter.evals, self._descend(meter, start, budget)
                spent[start] += meter.evals - before
                self._afresh += start == Start.AFRESH
                if is_success:
                    wins[start] += self.descents > 1
                    self._last_success = meter.evals, self.descents

    def _goes_on(self, meter: Meter, budget: int) -> bool:
        (evals, descents), allowance = self._last_success, self._allowance
        patience = _PATIENCE + 3 * len(meter.scaling.free)
        if self._wants_all:  # the search will look for the rest
            patience, is_done = min(patience, len(meter.scaling.free) + descents + 4), False
        elif self._stop_after:
            patience, is_done = patience + 3 * self._stop_after, self.has_agreed
        else:
            is_done = self.agreeing >= max(_CONSENSUS, 0.8 * self._afresh)
        return (
            not is_done
            and self.descents - descents < patience
            and meter.evals - evals < allowance.fruitless * budget
            and meter.evals < allowance.in_all * budget
        )

    def _descend(self, meter: Meter, start: Start, budget: int) -> bool:
        record, scaling, is_first = meter.best, meter.scaling, self.descents == 0
        models = is_first and self._allowance.models and len(scaling.free) <= _MOST_MODELLED
        from_guess = is_first and scaling.guess is not None
        if from_guess:
            genes = scaling.guess
        else:
            genes = self._surveyed(meter, budget) if models else self._start(meter, start)
        assert genes is not None
        # In a curved valley a descent looks hopeless long before it would confirm the record.
        is_witness = start == Start.AFRESH and self._afresh < 2 * (self._stop_after or 0)
        descent = Descent(
            meter, genes, record.f if record.is_usable and not is_witness else math.inf
        )
        self.descents += 1
        try:
            first = descent.begin()
            if start == Start.AFRESH:
                meter.note_usual(first.f)
            if models:
                descent.follow_models(0.1 if from_guess else 0.2, _MODEL_EVALS * len(scaling.free))
            step = 0.5 if meter.constraints else 0.01 if from_guess or models else 0.1
            descent.follow_slopes(step)
            if from_guess and descent.is_stationary:
                descent = self._off_saddle(descent, step)
        finally:
            is_new = self._file(meter, descent, start)
        best = meter.best
        has_gained = best.is_usable and not record.f - meter.tie(record.f) <= best.f
        if meter.constraints and record.is_usable:  # stalled descents can inch on without end
            has_gained &= descent.is_stationary
        return has_gained or best.violation < record.violation / 2 or (self._wants_all and is_new)

    def _off_saddle(self, descent: Descent, step: float) -> Descent:
        """The descent, or one from just beside its end if that gets lower.

        A guess often has zeros or equal values. The slopes keep such a symmetry, up to a saddle.
        """
        meter, end = descent.meter, descent.best
        beside = Descent(meter, self._nudged(meter.scaling, end, _OFF_SADDLE), end.f)
        beside.follow_slopes(step)
        is_lower = beside.best.is_usable and beside.best.f < end.f - meter.tie(end.f)
        return beside if is_lower else descent

    def _nudged(self, scaling: Scaling, point: Point, reach: float) -> np.ndarray:
        genes = scaling.variables.genes(point.row)
        noise = self._rng.standard_normal(len(genes))
        return scaling.clip(genes + reach * scaling.lengths(genes) * noise)

    def _surveyed(self, meter: Meter, budget: int) -> np.ndarray:
        """A central point, or if the budget allows a first look around, the best of a sample.

        Unlike a descent's points, the sample's can be evaluated by several workers at once.
        """
        scaling, central = meter.scaling, meter.scaling.central(self._rng)
        if budget <= _SURVEY_FROM * len(scaling.free):
            return central
        sample = [scaling.drawn(self._rng) for _ in range(_SURVEYED * len(scaling.free))]
        best = meter(np.array([central, *sample]))[0]
        return scaling.variables.genes(best.row) if best.is_usable else central

    def _start(self, meter: Meter, start: Start) -> np.ndarray:
        scaling, rng = meter.scaling, self._rng
        drawn = scaling.drawn(rng)
        if start == Start.AFRESH:
            return drawn
        if start == Start.NUDGE:
            return self._nudged(scaling, meter.best, 0.04 * 5 ** rng.random())
        genes = scaling.variables.genes(meter.best.row)
        own = scaling.free[rng.integers(len(scaling.free)) :][: rng.integers(1, 4)]
        genes[own] = drawn[own]
        return scaling.clip(genes)

    def _file(self, meter: Meter, descent: Descent, start: Start) -> bool:
        """Returns whether the descent has reached the best value in a new place."""
        level, point, scaling = meter.best.f + meter.tie(meter.best.f), descent.best, meter.scaling
        self.ends = [end for end in self.ends if end.point.f <= level]
        if not (descent.has_moved and point.is_usable and point.f <= level):
            return False
        # The hop that sets a record is the first to get there, and so owes it to no other.
        is_independent = start == Start.AFRESH or not self.ends
        self.ends.append(End(point, is_independent, descent.is_stationary))
        genes = scaling.variables.genes(np.array([end.point.row for end in self.ends]))
        return bool((scaling.distances(genes[-1], genes[:-1]) > _SAME_PLACE).all())
