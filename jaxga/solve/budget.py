"""Evaluates the points of local searches, holds them to their budget, and keeps the best."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from jaxga.engine.plan.plan import Plan
from jaxga.objective.equalities import equal_columns
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.log import EvaluationLog
from jaxga.objective.points import Buffer, Points, Tags
from jaxga.solve.point import Point
from jaxga.solve.scaling import Scaling
from jaxga.solve.threads import one_blas_thread
from jaxga.solve.tolerance import Tolerance

_MOST_LOGGED = 2000  # values; JAX computes a larger Jacobian again more quickly than it is written
_MOST_REPEATS, _JITTERS = 4, 10  # a logged value may lie so many of the repeats' ranges away


class Exhausted(Exception):
    """The budget or the time is spent, the target is reached, or the callback has said to stop."""


class Caller(Protocol):
    """What the budgets of one call's instances share."""

    plan: Plan
    scaling: Scaling
    has_gradients: bool
    log: EvaluationLog | None
    is_resuming: bool
    is_over: Callable[[], bool]

    def evaluator(self) -> Evaluator: ...

    def before_evaluation(self) -> None:
        """It may raise `Exhausted`."""


class Budget:
    """The evaluations of one instance outside the engine's search.

    Attributes:
        evals, limit: How many it has made, and how many it may have made in all.
        records: Each feasible value that was the best so far, after the number of its evaluation.
        doubts_log: Whether to repeat one logged evaluation, to see if the objective has changed.
    """

    def __init__(self, caller: Caller, instance: int) -> None:
        self._caller, self._instance = caller, instance
        study, self._objective = caller.plan.study, caller.plan.objective
        self.scaling, self.has_gradients = caller.scaling, caller.has_gradients
        self.constraints = self._objective.constraints or 0
        self.is_fit = study.problem.residuals
        self._width = None if self.is_fit else 1 + self.constraints
        """The values of a point. Only the first that does not fail shows how many residuals."""
        self._heeds_target = True
        self.sign = -1 if study.problem.maximize else 1
        self.target = None if study.target is None else self.sign * study.target
        self.eps = float(np.finfo(study.dtype).eps)
        self.tolerance = Tolerance(self.eps, is_wide=study.old_format is not None)
        self.evals = self.failures = self.limit = 0
        self.best = Point(np.full(study.problem.dim, np.nan, study.dtype), math.nan)
        self.records: list[tuple[int, float]] = []
        self.doubts_log = self._objective.traced is None and not (study.trust_objective or instance)

    @functools.cached_property
    def slack(self) -> np.ndarray:
        """For each constraint, `equality_tol` if it is a side of an equality, or else infinity."""
        slack = np.full(self.constraints, math.inf)
        if self._caller.plan.study.old_format is None:  # earlier local searches knew of none
            places = equal_columns(self._objective, self.best.row, self._instance)
            slack[places] = self._objective.problem.equality_tol
        return slack

    def has_reached(self, point: Point) -> bool:
        """Whether a point meets the call's target."""
        return self.target is not None and point.is_usable and point.f <= self.target

    @property
    def is_spent(self) -> bool:
        return self.evals >= self.limit or self.has_reached(self.best)

    def count(self, row: np.ndarray, f: float) -> None:
        """Take in an evaluation without constraints that was made elsewhere."""
        self.evals += 1
        if not (f >= self.best.f or math.isnan(f)):
            self.best = Point(row.copy(), f)
            self.records.append((self.evals, f))

    @contextlib.contextmanager
    def spending(self, heeds_target: bool = True) -> Iterator[None]:
        """A block that may `evaluate`, and that ends early if the budget is `Exhausted`.

        To enter it takes as long as several evaluations.
        """
        self._heeds_target = heeds_target
        is_host = self._objective.traced is None  # which may need BLAS's threads itself
        with (
            self._caller.evaluator().settings.applied(),
            contextlib.nullcontext() if is_host else one_blas_thread(),
            contextlib.suppress(Exhausted),
        ):
            yield

    def evaluate(self, genes: np.ndarray) -> tuple[Point, np.ndarray, np.ndarray | None]:
        """The best of `(n, dim)` genes, their `(n, width)` values, and the first's Jacobian.

        A point's values are the objective's, then the constraints or the residuals.
        """
        room, copies = self.limit - self.evals, 1 + self.has_gradients * genes.shape[1]
        if room <= 0 or (self._heeds_target and self.has_reached(self.best)):
            raise Exhausted
        rows = self.scaling.rows(genes[:room])
        points = self._points(rows, self._width and self._width * copies)
        buffer = points.buffer
        try:
            self._fill(points)
        finally:
            self._width = buffer.width and buffer.width // copies
            values = buffer.values[:, : self._width].copy()
            values[:, 0] *= self.sign
            best = self._count(rows, values, buffer)
        if len(rows) < len(genes) or not buffer.known.all():
            raise Exhausted
        if not (self.has_gradients and (width := self._width)):
            return best, values, None
        jacobian = buffer.values[0, width:].reshape(width, -1)
        jacobian[0] *= self.sign
        if (coding := self.scaling.coding) is not None:
            jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0) * coding.slopes(rows[0], np)
        return best, values, jacobian

    def _points(self, rows: np.ndarray, width: int | None) -> Points:
        tags = None
        if self._objective.function.has_instances:
            tags = Tags.blank(len(rows))._replace(instance=np.full(len(rows), self._instance))
        return Points.of(rows, tags, width)

    def _fill(self, points: Points) -> None:
        """Take from the log what it holds, and evaluate and log the rest."""
        caller, log = self._caller, self._caller.log
        if log:
            self._recall(log, points)
            points = points[~points.known]
        if not len(points):
            return
        caller.before_evaluation()
        try:
            caller.evaluator().complete(points, caller.is_over)
        finally:
            if log is not None and not (
                self._objective.traced and (points.buffer.width or 0) > _MOST_LOGGED
            ):
                log.record(points)

    def _recall(self, log: EvaluationLog, points: Points) -> None:
        buffer = points.buffer
        log.recall(points, wider_than=1)
        doubts = self.doubts_log and self._caller.is_resuming
        for place in np.flatnonzero(np.isfinite(buffer.values).all(axis=1))[:1] if doubts else ():
            self.doubts_log = False
            self._require_same(points.rows[place], buffer.values[place])

    def _require_same(self, row: np.ndarray, logged: np.ndarray) -> None:
        """Refuse a host objective that no longer gives a logged value, but for its own jitter."""
        study, count = self._caller.plan.study, 1 + self.constraints
        seen, old = np.empty((0, count)), logged[:count]
        for _ in range(_MOST_REPEATS):
            again = self._points(row[None], len(logged))
            self._caller.evaluator().complete(again)
            seen = np.vstack([seen, again.buffer.values[:, :count]])
            jitter = np.ptp(seen, axis=0)
            if np.allclose(seen[-1], old, self.eps**0.5, _JITTERS * np.nan_to_num(jitter)):
                return
            if len(seen) > 1 and not (jitter > 0).any():
                break
        raise ValueError(
            f"the checkpoint {study.checkpoint} holds evaluations that {study.problem.label} does "
            f"not repeat: it gives {seen[-1].tolist()} where it gave {old.tolist()}. If it has "
            "failed, repeat the call once it works. Otherwise choose another folder, or pass "
            "trust_objective=True if it computes what it did"
        )

    def _count(self, rows: np.ndarray, values: np.ndarray, buffer: Buffer) -> Point:
        """Count the rows that have their values, and return the best of them."""
        f, excess = values[:, 0].tolist(), None
        violations = [0.0] * len(f)
        if self.constraints:
            excess = np.where(np.isnan(values[:, 1:]), np.inf, np.maximum(values[:, 1:], 0))
            violations = excess.clip(max=1e300).sum(axis=1).tolist()  # a sum must stay finite
        best, least = Point(rows[0], math.nan), (math.inf, math.inf)
        for place in buffer.known.nonzero()[0].tolist():
            self.evals += 1
            if not math.isnan(f[place]) and (violations[place], f[place]) < least:
                maxcv = 0.0 if excess is None else float(excess[place].max())
                best = Point(rows[place], f[place], violations[place], maxcv)
                if (least := best.rank) < self.best.rank:
                    self.best = best
                    self.records += [(self.evals, best.f)] if best.violation == 0 else []
        self.failures += int(np.count_nonzero(buffer.failed))
        return best
