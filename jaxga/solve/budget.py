"""Counts every evaluation of the descents, holds them to their budget, and keeps the best."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxga.objective.equalities import equal_columns
from jaxga.solve.log import Journal
from jaxga.solve.scaling import Scaling
from jaxga.solve.source import Readings, Source


class Halt(Exception):
    """The budget or the time is spent, the target is reached, or the callback has had enough."""


class Point(NamedTuple):
    """A point that has been evaluated. Values are in the sign that is minimised."""

    row: np.ndarray
    f: float
    violation: float = 0.0
    maxcv: float = 0.0
    se: float = math.nan
    """The standard error, if the value is a mean."""

    @property
    def rank(self) -> tuple[float, float]:
        """Feasible points come first, and NaN last."""
        return (math.inf, math.inf) if math.isnan(self.f) else (self.violation, self.f)

    @property
    def is_usable(self) -> bool:
        return self.violation == 0 and self.f < math.inf


class Meter:
    """For one instance of a problem. `heed` is called before an evaluation, and may `Halt` it."""

    def __init__(
        self,
        source: Source,
        scaling: Scaling,
        instance: int,
        heed: Callable[[], None],
        is_over: Callable[[], bool],
    ) -> None:
        self.scaling, self._source, self._instance = scaling, source, instance
        self._heed, self._is_over = heed, is_over
        plan = source.job.plan
        self.scope = source.scope
        self.has_slopes = source.with_slopes is not None
        self.constraints = plan.objective.constraints or 0
        self.sign = -1 if plan.study.problem.maximize else 1
        self.target = None if plan.study.target is None else self.sign * plan.study.target
        self.eps = float(np.finfo(scaling.dtype).eps)
        self.evals = self.failures = self.limit = 0
        self.best = Point(np.full(len(scaling.low), np.nan, scaling.dtype), math.nan)
        self.records: list[tuple[int, float]] = []
        """Each feasible value that was the best so far, after its evaluation's number."""
        self.journal: Journal | None = None
        self.doubts_journal = False
        """Whether to repeat an evaluation, to see if the objective is still the journal's."""
        self._usual: list[float] = []
        self._typical = math.inf

    @functools.cached_property
    def tolerances(self) -> np.ndarray:
        """For each constraint, `equality_tol` if it is a side of an equality, or else infinity."""
        plan, tolerances = self._source.job.plan, np.full(self.constraints, math.inf)
        problem = plan.study.problem
        places = equal_columns(problem, plan.objective, self.best.row, self._instance)
        tolerances[places] = problem.equality_tol
        return tolerances

    def note_usual(self, f: float) -> None:
        """Take the value of a point that is nothing special as a hint of the objective's scale."""
        if math.isfinite(f) and len(self._usual) < 15:
            self._usual.append(f)
            self._typical = sorted(self._usual)[len(self._usual) // 4]  # many may be penalties

    def depth(self, f: float) -> float:
        """How far a value lies from the typical one."""
        return abs(self._typical - f)

    def tie(self, f: float) -> float:
        """Optima that differ by less are equally good, much as `NicheSearch` has it."""
        if not math.isfinite(f):
            return 0.0
        return self.eps**0.4 * min(self.depth(f), 1) + self.eps**0.75 * abs(f)

    def has_reached(self, point: Point) -> bool:
        return self.target is not None and point.is_usable and point.f <= self.target

    def __call__(self, genes: np.ndarray) -> tuple[Point, np.ndarray, np.ndarray | None]:
        """The best of `(n, dim)` genes, their `(n, width)` values, and any slopes of the first."""
        room, width = self.limit - self.evals, 1 + self.constraints
        if room <= 0 or self.has_reached(self.best):
            raise Halt
        rows = self.scaling.rows(genes[:room])
        readings = Readings.blank(len(rows), width * (1 + self.has_slopes * rows.shape[1]))
        try:
            self._read(rows, readings)
        finally:
            values = readings.numbers[:, :width]
            values[:, 0] *= self.sign
            leader = self._counted(rows, values, readings)
        if len(rows) < len(genes) or not readings.known.all():
            raise Halt
        if not self.has_slopes:
            return leader, values, None
        slopes = readings.numbers[0, width:].reshape(width, -1)
        slopes[0] *= self.sign
        coding = self.scaling.coding
        if coding is not None:
            slopes = np.nan_to_num(slopes, posinf=0, neginf=0) * coding.slopes(rows[0], np)
        return leader, values, slopes

    def _read(self, rows: np.ndarray, readings: Readings) -> None:
        journal, label = self.journal, f"{self._instance} {readings.numbers.shape[1]}"
        if journal is not None:
            self._recall(journal, label, rows, readings)
            if readings.known.all():
                return
        recalled = readings.known.copy()
        self._heed()
        try:
            self._source.read(rows, self._instance, readings, self._is_over)
        finally:
            if journal is not None:
                for place in np.flatnonzero(readings.known & ~recalled):
                    entry = np.append(readings.numbers[place], readings.failed[place])
                    journal.write(label, rows[place], entry)

    def _recall(self, journal: Journal, label: str, rows: np.ndarray, readings: Readings) -> None:
        for place, row in enumerate(rows):
            if (entry := journal.read(label, row)) is None:
                continue
            if self.doubts_journal and np.isfinite(entry).all():
                self.doubts_journal, again = False, Readings.blank(1, len(entry) - 1)
                self._source.read(row[None], self._instance, again, lambda: False)
                if not np.allclose(again.numbers[0], entry[:-1], rtol=self.eps**0.5, atol=0):
                    journal.forget()
                    continue
            readings.fill([place], entry[:-1], bool(entry[-1]))

    def _counted(self, rows: np.ndarray, values: np.ndarray, readings: Readings) -> Point:
        f, excess = values[:, 0].tolist(), None
        violations = [0.0] * len(f)
        if self.constraints:
            excess = np.where(np.isnan(values[:, 1:]), np.inf, np.maximum(values[:, 1:], 0))
            violations = excess.clip(max=1e300).sum(axis=1).tolist()
        leader, least = Point(rows[0], math.nan), (math.inf, math.inf)
        for place in readings.known.nonzero()[0].tolist():
            self.evals += 1
            if not math.isnan(f[place]) and (violations[place], f[place]) < least:
                maxcv = 0.0 if excess is None else float(excess[place].max())
                leader = Point(rows[place], f[place], violations[place], maxcv)
                if (least := leader.rank) < self.best.rank:
                    self.best = leader
                    self.records += [(self.evals, leader.f)] if leader.violation == 0 else []
        self.failures += int(np.count_nonzero(readings.failed))
        return leader
