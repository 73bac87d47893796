"""Evaluates the points of descents, holds them to their budget, and keeps the best."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from jaxga.objective.equalities import equal_columns
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.points import Buffer, Points, Tags
from jaxga.objective.tally import Point, Tally
from jaxga.optimize.equal_values import Tolerance
from jaxga.optimize.gaps import Gaps
from jaxga.optimize.gateway import Task
from jaxga.optimize.log import EvaluationLog
from jaxga.optimize.scaling import Scaling
from jaxga.optimize.threads import one_blas_thread

_MOST_LOGGED = 2000  # values; JAX computes a larger Jacobian again more quickly than it is written


class Exhausted(Exception):
    """The budget or the time is spent, the target is reached, or the callback has said to stop."""


class Payer(Protocol):
    """What the budgets of one call's instances share."""

    task: Task
    scaling: Scaling
    has_gradients: bool
    log: EvaluationLog | None
    is_over: Callable[[], bool]

    def evaluator(self) -> Evaluator: ...

    def before_evaluation(self) -> None:
        """It may raise `Exhausted`."""


class Budget:
    """The evaluations of one instance outside the engine's search.

    Attributes:
        evals, limit: How many it has asked for, and how many it may have asked for in all. One that
            the log answers counts too, so that a resumed call takes the same steps.
        best: The best point that those have shown.
        tally: The account in which it enters them, unless the log does that.
    """

    def __init__(self, payer: Payer, instance: int, tally: Tally | None) -> None:
        self._payer = payer
        self._instance = instance
        self.tally = tally
        task = payer.task
        self._objective = payer.task.objective
        self.scaling = payer.scaling
        self.has_gradients = payer.has_gradients
        self.constraints = self._objective.constraints or 0
        self.is_fit = task.problem.residuals
        self.gaps = Gaps(task.problem)
        self._width = None if self.is_fit else 1 + self.constraints
        """The values of a point. Only the first that does not fail shows how many residuals."""
        self._heeds_target = True
        self.sign = task.sign
        self.target = None if task.target is None else self.sign * task.target
        self.eps = float(np.finfo(task.dtype).eps)
        self.tolerance = Tolerance(self.eps)
        self.evals = self.limit = 0
        self.best = Point(np.full(task.problem.dim, np.nan, task.dtype), math.nan)

    @functools.cached_property
    def slack(self) -> np.ndarray:
        """For each constraint, `equality_tol` if it is a side of an equality, or else infinity."""
        slack = np.full(self.constraints, math.inf)
        places = equal_columns(self._objective, self.best.row, self._instance)
        slack[places] = self._objective.problem.equality_tol
        return slack

    def has_reached(self, point: Point) -> bool:
        """Whether a point meets the call's target."""
        return self.target is not None and point.is_usable and point.f <= self.target

    @property
    def is_spent(self) -> bool:
        return self.evals >= self.limit or self.has_reached(self.best)

    def count(self, point: Point, failed: bool = False) -> None:
        """Take in an evaluation."""
        self.evals += 1
        if point.rank < self.best.rank:
            self.best = point
        if self.tally is not None:
            self.tally.add(point)
            self.tally.failures += failed

    def repeat(self, row: np.ndarray) -> None:
        """Evaluate a point again, though the log has it."""
        assert self._payer.log is not None
        points = self._points(row[None], None)
        self._payer.evaluator().complete(points)
        self._payer.log.record(points)
        self.evals += self.evals < self.limit

    @contextlib.contextmanager
    def spending(self, heeds_target: bool = True) -> Iterator[None]:
        """A block that may `evaluate`, and that ends early if the budget is `Exhausted`.

        To enter it takes as long as several evaluations.
        """
        self._heeds_target = heeds_target
        is_host = self._objective.traced is None  # which may need BLAS's threads itself
        with (
            self._payer.evaluator().settings.applied(),
            contextlib.nullcontext() if is_host else one_blas_thread(),
            contextlib.suppress(Exhausted),
        ):
            yield

    def evaluate(self, genes: np.ndarray) -> tuple[Point, np.ndarray, np.ndarray | None]:
        """The best of `(n, dim)` genes, their `(n, width)` values, and the first's Jacobian.

        A point's values are the objective's, then the constraints or the residuals.
        """
        room = self.limit - self.evals
        copies = 1 + self.has_gradients * genes.shape[1]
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
        if self.is_fit and math.isnan(self.best.f):
            self.gaps.note(values[~buffer.failed, 1:])
        if not (self.has_gradients and (width := self._width)):
            return best, values, None
        jacobian = buffer.values[0, width:].reshape(width, -1)
        jacobian[0] *= self.sign
        if (coding := self.scaling.coding) is not None:
            jacobian = np.where(np.isinf(jacobian), 0, jacobian) * coding.slopes(rows[0], np)
        return best, values, jacobian

    def _points(self, rows: np.ndarray, width: int | None) -> Points:
        tags = None
        if self._objective.function.has_instances:
            tags = Tags.blank(len(rows))._replace(instance=np.full(len(rows), self._instance))
        return Points.of(rows, tags, width)

    def _fill(self, points: Points) -> None:
        """Take from the log what it holds, and evaluate and log the rest."""
        payer = self._payer
        log = self._payer.log
        if log is not None:
            log.recall(points)
            points = points[~points.known]
        if not len(points):
            return
        payer.before_evaluation()
        try:
            payer.evaluator().complete(points, payer.is_over)
        finally:
            if log is not None and not (
                self._objective.traced and (points.buffer.width or 0) > _MOST_LOGGED
            ):
                log.record(points)

    def _count(self, rows: np.ndarray, values: np.ndarray, buffer: Buffer) -> Point:
        """Count the rows that have their values, and return the best of them."""
        best = Point(rows[0], math.nan)
        table = values[:, : 1 + self.constraints].tolist()
        for place in buffer.known.nonzero()[0].tolist():
            point = Point.of(rows[place], table[place][0], table[place][1:])
            self.count(point, bool(buffer.failed[place]))
            best = point if point.rank < best.rank else best
        return best
