"""The account that Python keeps of evaluations, wherever the compiled one does not see them."""

import array
import math
from typing import NamedTuple

import numpy as np


class Point(NamedTuple):
    """A row that has been evaluated. Its value `f` is in the sign that is minimised.

    Attributes:
        violation, maxcv: The sum and the largest of its constraints' violations.
        se: The standard error, if the value is a mean.
    """

    row: np.ndarray
    f: float
    violation: float = 0.0
    maxcv: float = 0.0
    se: float = math.nan

    @classmethod
    def of(cls, row: np.ndarray, f: float, constraints: list[float]) -> "Point":
        """A constraint that is NaN is violated without limit."""
        if not constraints:
            return cls(row, f)
        excess = [math.inf if math.isnan(own) else max(own, 0.0) for own in constraints]
        return cls(row, f, sum(min(own, 1e300) for own in excess), max(excess))

    @property
    def rank(self) -> tuple[float, float]:
        """A key to sort by: feasible points come first, and NaN last."""
        return (math.inf, math.inf) if math.isnan(self.f) else (self.violation, self.f)

    @property
    def is_usable(self) -> bool:
        """Whether it is feasible and has a value."""
        return self.violation == 0 and self.f < math.inf


class Tally:
    """The counts of one run, its best point, and each record with the evaluation that set it.

    With a `period`, the best point is forgotten after every so many evaluations.
    """

    def __init__(self, dim: int, period: int | None = None) -> None:
        self.evals = self.failures = 0
        self.best = Point(np.full(dim, np.nan), math.nan)
        self._period = period
        self._counts = array.array("q", [0])
        self._records = array.array("d", [math.nan])

    def add(self, point: Point) -> None:
        """Count an evaluation."""
        is_new_period = self._period and self.evals % self._period == 0
        self.evals += 1
        if is_new_period:
            self.best = self.best._replace(f=math.nan)
            self._record(self.evals, point.f)
        self.note(point)

    def note(self, point: Point) -> None:
        """Take a point into account without counting it."""
        if point.rank < self.best.rank:
            self.best = point
            if point.violation == 0:
                self._record(self.evals, point.f)

    def extend(self, evals: int, marks: np.ndarray, history: np.ndarray) -> None:
        """Count evaluations that another account has kept, with its best values at some `marks`."""
        before = self._records[-1]
        for mark, f in zip(marks.tolist(), np.fmin(history, before).tolist(), strict=True):
            if 0 < mark <= evals:
                self._record(self.evals + mark, f)
        self.evals += evals

    def best_at(self, marks: np.ndarray) -> np.ndarray:
        """The best feasible value after each of these numbers of evaluations."""
        return np.array(self._records)[self._places(marks)]

    def first_hits(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The evaluation that first reached each level and its value, or else 0 and NaN."""
        records = np.array(self._records)
        first = (records <= levels[:, None]).argmax(axis=1)
        return np.array(self._counts)[first], records[first]

    def offline_errors(self, marks: np.ndarray, optima: np.ndarray) -> np.ndarray:
        """Up to each mark, the mean excess of the best value over the optimum of its period."""
        assert self._period is not None
        counts = np.array(self._counts)[1:]
        marks = np.minimum(marks, self.evals)
        if not len(counts):
            return np.full(len(marks), np.nan)
        gaps = np.array(self._records)[1:] - optima[(counts - 1) // self._period]
        totals = np.append(0, np.cumsum(gaps[:-1] * np.diff(counts)))
        places = self._places(marks) - 1
        return (totals[places] + gaps[places] * (marks - counts[places] + 1)) / marks

    def _places(self, marks: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.array(self._counts), marks, "right") - 1

    def _record(self, evals: int, f: float) -> None:
        if evals and self._counts[-1] == evals:
            self._records[-1] = f
        else:
            self._counts.append(evals)
            self._records.append(f)
