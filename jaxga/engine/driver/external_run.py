"""One run of an `External` optimiser: the function that it minimises, and what it has found."""

import math
import sys
import threading
import time
import zlib
from collections.abc import Callable
from types import FrameType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jaxga._jax.cache.executables import calling_cpu
from jaxga.engine.compiled.account import Status
from jaxga.engine.plan.plan import Plan
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.host.caller import needs_tags
from jaxga.objective.points import Tags
from jaxga.objective.tally import Point, Tally
from jaxga.objective.tracing.evaluators import OneByOne

_PATIENCE = 100  # calls after the end, before an optimiser that swallows it is thrown out by force
_REPORT_SECONDS = 0.1
_SEEDS = 2**31 - 1


class _Ended(BaseException):
    """Out of `f`. Like Ctrl-C, it passes an optimiser's `except Exception`."""


class _EndedInThread(Exception):
    """Out of `f` in another thread, whose pool may pass on only ordinary exceptions."""


class RunReport(NamedTuple):
    outputs: dict[str, Any]
    """The run's entries in the result."""
    remarks: dict[str, str]
    """By kind, what the optimiser did wrong."""


def evaluator_for(plan: Plan) -> Evaluator:
    objective = plan.objective
    cpu = calling_cpu()
    if objective.traced is None or objective.problem.dynamic or objective.settings.checks_values:
        return objective.evaluator(cpu)
    return OneByOne(objective.traced, objective.settings, cpu)


class ExternalRun:
    """Calling it is the optimiser's `f`. Calls from several threads take turns.

    `send` gets the report so far with each better point, and else now and then.
    """

    def __init__(
        self,
        plan: Plan,
        run: int,
        evaluator: Evaluator,
        is_over: Callable[[], bool],
        send: Callable[[RunReport], None] | None = None,
    ) -> None:
        self._send = send
        self._sent_at = 0.0
        self._lock = threading.Lock()
        self._thread = threading.get_ident()
        self._plan = plan
        self._evaluator = evaluator
        self._is_over = is_over
        inputs = plan.inputs(plan.groups[0], np.array([run]))
        self._instance = np.int32(inputs.instance[0])
        self._words = inputs.seed[0]
        context: Any = plan.context.of_instance(self._instance)
        self._limits = context.limits
        self._changes = context.changes
        self._sign = float(context.sign)
        self._most = int(self._limits.max_evals)
        self._target = float(self._limits.levels[0])
        self._tally = Tally(context.space.dim, context.changes and int(context.changes.period))
        self._space: Any = plan.context.space
        self._has_tags = needs_tags(plan.objective.function)
        self._direct = None
        if isinstance(evaluator, OneByOne) and not plan.study.problem.dynamic:
            self._direct = evaluator.of_instance(self._instance)
        self._ending: Status | BaseException | None = None
        self._outside = self._nans = self._late_calls = 0

    def carried_out(self) -> RunReport:
        """It raises the objective's exceptions, and the optimiser's before its first point."""
        with self._evaluator.settings.applied():
            remarks = self._optimised()
            with self._lock:  # threads that the optimiser has left behind get no more values
                self._ending = Status.CONVERGED if self._ending is None else self._ending
                if self._ending in (Status.CONVERGED, Status.FAILED):
                    self._stay()
        if isinstance(self._ending, BaseException):
            raise self._ending
        if self._outside:
            remarks["outside"] = (
                "asked for points outside the bounds. They were moved onto the bounds, and the "
                "result's `out_of_bounds` counts them"
            )
        if self._nans:
            remarks["nan"] = "asked for points with NaN in them. Each counts as a failed evaluation"
        if self._late_calls > 1:
            remarks["late"] = "caught the exception that ends a run. Its later calls did not count"
        return RunReport(self.outputs(), remarks)

    def _optimised(self) -> dict[str, str]:
        """Call the optimiser, and give any remark on its failure."""
        algorithm: Any = self._plan.study.algorithm
        bounds = list(zip(self._space.low.tolist(), self._space.high.tolist(), strict=True))
        remarks = {}
        tracer = sys.gettrace()
        self._frame = sys._getframe()
        try:
            if self._space.guess is not None:
                self(self._space.guess)
            algorithm.fn(self, bounds, self._most - self._tally.evals, self._seed())
        except _Ended:
            pass
        except Exception as error:
            if self._ending is None:
                if self._tally.evals <= (self._space.guess is not None):
                    raise
                self._ending = Status.FAILED
                remarks["failed"] = (
                    f"raised {type(error).__name__}: {error}. Such runs keep their best point, "
                    "and have the status 'failed'"
                )
        finally:
            sys.settrace(tracer)
        return remarks

    def outputs(self) -> dict[str, Any]:
        status = self._ending if isinstance(self._ending, Status) else Status.UNFINISHED
        if status in (Status.CONVERGED, Status.MAX_EVALS) and math.isnan(self._tally.best.f):
            status = Status.ONLY_NAN
        tally = self._tally
        sign = self._sign
        hit_evals, hit_f = tally.first_hits(self._limits.levels)
        return {
            "best_f": sign * tally.best.f,
            "best_x": tally.best.row,
            "evals": tally.evals,
            "generations": 0,
            "history": sign * tally.best_at(self._limits.marks),
            "evals_to_target": hit_evals[0],
            "hit_evals": hit_evals[1:],
            "hit_f": sign * hit_f[1:],
            "failures": tally.failures + self._nans,
            "diagnostic/out_of_bounds": self._outside,
            "status": status.value,
            **self._tracking_errors(),
        }

    def _tracking_errors(self) -> dict[str, Any]:
        if self._changes is None or self._changes.optima is None:
            return {}
        tally = self._tally
        period = int(self._changes.period)
        optima = self._changes.optima[self._instance]
        errors = tally.offline_errors(np.append(self._limits.marks, tally.evals), optima)
        ends = np.arange(period, tally.evals + 1, period)
        gaps = tally.best_at(ends) - optima[: len(ends)]
        return {
            "series/error": errors[:-1],
            "offline_error": errors[-1],
            "error_before_change": gaps.mean() if len(ends) else math.nan,
        }

    def __call__(self, x: Any) -> float:
        with self._lock:
            if threading.get_ident() == self._thread:
                f = self._answer(x)
                return self._end() if f is None else f
            with self._evaluator.settings.applied():
                if (f := self._answer(x)) is None:
                    raise _EndedInThread("jaxga has ended this run")
                return f

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "an External's f keeps its account in one process, so it cannot be sent to another: "
            "let the optimiser use threads, or give the study workers="
        )

    def _answer(self, x: Any) -> float | None:
        """The value of a point, or `None` if the run has ended."""
        tally = self._tally
        if self._ending is None and tally.evals and self._is_over():
            self._ending = Status.UNFINISHED
        if self._ending is not None:
            return None
        try:
            row = self._row(x)
            f = math.nan if row is None else self._sign * self._value(row)
        except BaseException as error:  # ours to raise, whatever the optimiser makes of it
            self._ending = error
            return None
        tally.add(point := Point(tally.best.row if row is None else row, f))
        if self._send and (tally.best is point or time.time() > self._sent_at + _REPORT_SECONDS):
            self._send(RunReport(self.outputs(), {}))
            self._sent_at = time.time()
        if f <= self._target:
            self._ending = Status.TARGET
        elif tally.evals == self._most:
            self._ending = Status.MAX_EVALS
        return f

    def _stay(self) -> None:
        """On a moving problem, an optimiser that has quit stays at its best point to the end."""
        tally = self._tally
        row = self._tally.best.row
        if self._plan.study.problem.dynamic and not np.isnan(row).any():
            while tally.evals < self._most and not tally.best.f <= self._target:
                if self._is_over():
                    self._ending = Status.UNFINISHED
                    return
                tally.add(Point(row, self._sign * self._value(row)))

    def _row(self, x: Any) -> np.ndarray | None:
        """`None` for a point with NaN in it."""
        space = self._space
        coding = self._plan.context.coding
        asked = np.asarray(x, space.dtype)
        if asked.shape != space.low.shape:
            raise ValueError(
                f"the External optimiser called f with the shape {asked.shape}: "
                f"give it one point of {space.dim} numbers at a time"
            )
        genes = np.fmin(np.fmax(asked, space.low), space.high)
        if genes.tobytes() != asked.tobytes():
            if np.isnan(asked[space.low < space.high]).any():
                self._nans += 1
                return None
            self._outside += not np.array_equal(genes, asked)
        return genes if coding is None else coding.rows(genes, np).astype(space.dtype)

    def _value(self, row: np.ndarray) -> float:
        if self._direct:
            return float(self._direct(row)[0])
        tags = None
        if self._has_tags:
            own = 0, self._instance, self._words, self._tally.evals + 1
            tags = Tags(*(np.array([tag]) for tag in own))
        buffer = self._evaluator.evaluate(row[None], tags)
        self._tally.failures += int(buffer.failed[0])
        return float(buffer.values[0, 0].astype(row.dtype))

    def _seed(self) -> int:
        """It differs between the seeds of an instance, and but for chance between all runs."""
        problem = self._plan.study.problem
        offset = zlib.crc32(f"{problem.label.partition('-i')[0]} {problem.dim}".encode())
        return 1 + (int(self._words[0]) * 2**32 + int(self._words[1]) + offset) % _SEEDS

    def _end(self) -> NoReturn:
        """A bare `except` in a loop would never let go, so then its next line raises too."""

        def eject(frame: FrameType, event: str, _: Any) -> Any:
            if event == "line":
                raise _Ended
            return eject

        self._late_calls += 1
        if self._late_calls > _PATIENCE:
            frame: Any = sys._getframe(2)
            while frame is not None and frame is not self._frame:
                frame.f_trace = eject
                frame = frame.f_back
            sys.settrace(lambda *_: None)
        raise _Ended
