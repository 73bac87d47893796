"""The worker that steps runs from Python, and has their candidates evaluated in between."""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga.engine.compiled.account import Status
from jaxga.engine.compiled.lane import Arrays
from jaxga.engine.compiled.program import Evaluations
from jaxga.engine.driver.job import Job
from jaxga.engine.driver.queue import Queue
from jaxga.engine.driver.sheet import Sheet, extended
from jaxga.engine.driver.stepper import Stepper, prepare_steps
from jaxga.engine.driver.stop import Stop
from jaxga.engine.plan.plan import IDLE, Group
from jaxga.objective.evaluator import InThread
from jaxga.objective.host.caller import needs_tags
from jaxga.objective.points import Points, Tags
from jaxga.results.snapshots import Snapshot

_RUNS_AT_ONCE = 64
_RUNS_PER_WORKER = 2  # enough even if each run asks for one point at a time
_REPORT_SECONDS = 0.2


class StepWorker:
    """Each run moves on as soon as its own values are in, so a slow call holds up no other run."""

    def __init__(self, job: Job, group: Group, queue: Queue) -> None:
        self._job, self._group, self._queue = job, group, queue
        plan, shapes = job.plan, group.shapes
        self._steppers: list[Stepper] = []
        self._runs = np.full(0, IDLE)
        self._has_begun = np.zeros(0, bool)
        self._counts = np.zeros((0, 3), np.int64)
        """Each lane's status, generations and evaluations."""
        sizes = plan.study.problem.dim, 1 + plan.context.space.constraints, plan.study.dtype
        self._first = Sheet(shapes.first_count, *sizes)
        self._later = Sheet(shapes.candidates, *sizes)
        self._genes = np.zeros_like(self._first.rows)
        self._add_lanes(min(len(queue), _RUNS_AT_ONCE))
        self._needs_tags = needs_tags(plan.objective.function)
        self._reported_at, self._is_steady, self._has_waited = time.monotonic(), True, False
        self._error: BaseException | None = None
        self._is_main = threading.current_thread() is threading.main_thread()
        is_in_thread = isinstance(job.evaluator, InThread)
        self._may_listen = len(self._steppers) == 1 and is_in_thread and not job.watch
        # The objective runs under the user's settings, which are seldom other than the engine's.
        settings = plan.objective.settings
        self._users_settings = (
            contextlib.nullcontext if settings == settings.for_engine() else settings.applied
        )

    def work(self, stop: Stop, between: Callable[[], None]) -> None:
        """Until the queue and the lanes are empty, or it is time to stop."""
        prepare_steps(self._job, self._group)
        self._stop, watched, began = stop, self._job.watch is not None, time.monotonic()
        with self._job.plan.objective.settings.for_engine().applied():
            try:
                while self._change():
                    if watched or self._is_report_due():
                        if self._report():
                            between()
                        if stop.is_set:
                            break
                    if not self._has_waited:
                        self._wait()
                    self._has_waited = False
                    if stop.is_due() and (stop.is_set or self._has_tried(began)):
                        break
            finally:
                if self._is_steady:
                    with stop.held():
                        self._report_halfway()

    def _add_lanes(self, least: int) -> None:
        width, start = self._group.program.layout.lanes, len(self._runs)
        count = -(-least // width) * width
        for first in range(start, start + count, width):
            self._steppers.append(Stepper(self._job, self._group, slice(first, first + width)))
        self._runs = extended(self._runs, count, IDLE)
        self._has_begun, self._counts, self._genes = (
            extended(array, count) for array in (self._has_begun, self._counts, self._genes)
        )
        self._first.add_lanes(count)
        self._later.add_lanes(count)

    def _lanes_wanted(self) -> int:
        """How many more runs it takes to keep the workers busy, whose number may grow."""
        evaluator, lanes = self._job.evaluator, len(self._runs)
        missing = min(self._queue.waiting, _RUNS_PER_WORKER * evaluator.size - lanes, lanes)
        if missing <= 0 or (evaluator.backlog >= evaluator.size and not evaluator.keeps_batches):
            return 0
        return missing

    def _wait(self) -> None:
        with self._users_settings():
            self._job.evaluator.wait(self._stop.is_due)

    def _is_report_due(self) -> bool:
        return time.monotonic() >= self._reported_at + _REPORT_SECONDS

    def _listen(self, rows: Any, mask: Any, counts: Any, values: Any, failed: Any = None) -> bool:
        """Evaluate a generation from inside the compiled step, which is far quicker than to leave
        it and call it again. Whatever else is to be done makes it leave."""
        later, stop = self._later, self._stop
        later.rows[:], later.asked[:], self._counts[:] = rows, mask, counts
        has_ended = (self._has_begun != (self._counts[:, 0] == Status.RUNNING.value)).any()
        if has_ended or self._is_report_due() or stop.is_due():
            return False
        self._post(later, self._has_begun)
        self._has_waited = True
        try:
            stop.holds_signals = False
            self._wait()
            stop.holds_signals = self._is_main
        except BaseException as error:  # XLA would turn it into one of its own
            stop.holds_signals, self._error = self._is_main, error
            return False
        if not later.is_complete():
            return False
        values[...] = later.values.reshape(values.shape)
        if failed is not None:
            failed[...] = later.failed.reshape(failed.shape)
        self._has_waited = False
        return True

    def _has_tried(self, began: float) -> bool:
        """Compiling may use up the time, but should not leave the caller with no point at all."""
        has_value = (
            self._has_begun.any() or self._first.known.any() or self._job.results.finished.any()
        )
        return bool(has_value or time.monotonic() > began + self._stop.seconds)

    def _change(self) -> bool:
        """Move on every lane that can, and refill. Returns whether any has a run."""
        self._stop.holds_signals, self._is_steady = self._is_main, False
        try:
            while self._advance(self._first.ready(), self._later.ready()):
                pass
            while self._queue.waiting and (self._runs == IDLE).any():
                self._refill()
            if self._queue.waiting and (count := self._lanes_wanted()):
                self._add_lanes(count)
                self._refill()
        finally:
            self._stop.holds_signals = False
        self._is_steady = True
        if self._error is not None:
            raise self._error
        return self._runs.max() != IDLE

    def _advance(
        self, begins: np.ndarray | None, steps: np.ndarray | None, resumes: Any = None
    ) -> bool:
        """Returns whether a lane has asked for nothing, and so is ready again."""
        moves = (
            steps if begins is None and resumes is None else self._either(begins, steps, resumes)
        )
        if moves is None:
            return False
        later = self._later
        listens = (
            self._may_listen and begins is None and resumes is None and not self._first.open.any()
        )
        listens = listens and (moves == self._has_begun).all()
        for stepper in self._steppers:
            part = stepper.part
            if len(self._steppers) == 1 or moves[part].any():
                if begins is not None and begins[part].any():
                    stepper.packed = stepper(
                        "begin",
                        stepper.packed,
                        self._genes[part],
                        self._evaluations(self._first, stepper, begins),
                    )
                stepper.packed, rows, mask, counts = stepper(
                    "step",
                    stepper.packed,
                    self._evaluations(later, stepper, steps),
                    listener=self._listen if listens else None,
                )
                later.rows[part], later.asked[part], self._counts[part] = rows, mask, counts
        if self._has_waited:  # the listener has posted these candidates already
            return False
        if begins is not None:
            self._first.open &= ~begins
            self._has_begun |= begins
        ended = moves & (self._counts[:, 0] != Status.RUNNING.value)
        if ended.any():
            self._store(ended)
            self._runs, moves = np.where(ended, IDLE, self._runs), moves & ~ended
            self._has_begun &= ~ended
            later.open &= ~ended
        return self._submit(later, moves)

    def _either(self, *masks: np.ndarray | None) -> np.ndarray:
        return np.any([mask for mask in masks if mask is not None], axis=0)

    def _refill(self) -> None:
        idle = np.flatnonzero(self._runs == IDLE)
        runs, starts, resumes = self._runs.copy(), *np.zeros((2, len(self._runs)), bool)
        taken = self._queue.take(len(idle))
        runs[idle[: len(taken)]], starts[idle[: len(taken)]] = taken, True
        self._runs = runs
        for stepper in (stepper for stepper in self._steppers if starts[stepper.part].any()):
            part = stepper.part
            stepper.assign(runs[part])
            if self._queue.saved is not None:
                arrays = stepper.arrays()
                own = {name: arrays[name] for name in self._group.shapes.lane}
                lanes, slots = self._queue.restored(runs[part], np.flatnonzero(starts[part]), own)
                stepper.put(arrays | lanes)
                resumes[part][slots] = True
            self._genes[part], self._first.rows[part], self._first.asked[part] = stepper("first")
        self._has_begun |= resumes
        self._counts[starts] = Status.RUNNING.value, -1, 0
        self._submit(self._first, starts & ~resumes)
        again = resumes.any() and self._advance(None, None, resumes)
        while again or self._first.ready() is not None:
            again = self._advance(self._first.ready(), self._later.ready())

    def _submit(self, sheet: Sheet, lanes: np.ndarray) -> bool:
        self._post(sheet, lanes)
        return sheet.ready() is not None

    def _post(self, sheet: Sheet, lanes: np.ndarray) -> None:
        places = sheet.post(lanes)
        if self._job.evaluated and self._runs[0] != 0:  # they are of that run alone
            self._job.evaluated.clear()
        evaluator = self._job.evaluator
        while evaluator.keeps_batches and len(self._job.evaluated) > 1:
            self._job.evaluated.popitem()  # the other runs take only their first point alone
        if self._job.evaluated:
            places = sheet.fill_in(self._job.evaluated, places)
        if len(places):
            tags = self._tags(sheet, places) if self._needs_tags else None
            points = Points(sheet.flat_rows[places], tags, places, sheet)
            for part in self._by_run(points) if evaluator.keeps_batches else (points,):
                evaluator.submit(part)

    def _by_run(self, points: Points) -> list[Points]:
        """The batches of a vectorized, noisy objective, which are the same in any study."""
        assert points.tags is not None
        starts = np.diff(points.places // points.sheet.asked.shape[1]) != 0
        function, on_error = (
            self._job.plan.objective.function,
            self._job.plan.study.problem.on_error,
        )
        if function.returns_constraints or (function.constraints and on_error == "nan"):
            # The study's first point was taken alone, to count the constraints.
            starts |= points.tags.ordinal[:-1] == 1
        edges = [0, *(np.flatnonzero(starts) + 1), len(points)]
        return [points[start:end] for start, end in itertools.pairwise(edges)]

    def _tags(self, sheet: Sheet, places: np.ndarray) -> Tags:
        lane = places // sheet.asked.shape[1]
        runs = self._job.plan.inputs(self._group, self._runs)
        ordinal = self._counts[lane, 2] + sheet.asked.cumsum(axis=1).ravel()[places]
        return Tags(
            self._counts[lane, 1] + 1,
            np.asarray(runs.instance)[lane],
            np.asarray(runs.seed)[lane],
            ordinal,
        )

    def _evaluations(self, sheet: Sheet, stepper: Stepper, ready: np.ndarray | None) -> Evaluations:
        part = stepper.part
        failed = sheet.failed[part] if self._group.program.steps.counts_failures else None
        ready = np.zeros(len(self._runs), bool) if ready is None else ready
        return Evaluations(sheet.values[part], sheet.known[part], failed, ready[part])

    def _store(self, lanes: np.ndarray, packed: dict[Stepper, Arrays] | None = None) -> None:
        for stepper in self._steppers:
            if (own := lanes[stepper.part]).any():
                outputs = stepper("outputs", packed[stepper] if packed else stepper.packed)
                rows = {name: np.asarray(column)[own] for name, column in outputs.items()}
                if packed:
                    rows["status"] = np.zeros_like(rows["status"])
                self._job.results.store(self._runs[stepper.part][own], rows)

    def _report(self) -> bool:
        """Let the results and the checkpoint see the lanes. Returns whether any has begun."""
        with self._stop.held():
            self._store(self._has_begun)
            self._offer()
        self._reported_at = time.monotonic()
        return bool(self._has_begun.any())

    def _offer(self) -> None:
        for stepper in self._steppers if self._job.checkpoint else ():
            arrays, runs = (
                stepper.arrays(),
                np.where(self._has_begun, self._runs, IDLE)[stepper.part],
            )
            self._job.snapshots[self._group, stepper] = Snapshot(
                runs, {name: arrays[name] for name in self._group.shapes.lane}
            )

    def _report_halfway(self) -> None:
        """The results get the values of unfinished generations too. A checkpoint repeats those."""
        begins, steps = (
            sheet.open & sheet.known.any(axis=1) for sheet in (self._first, self._later)
        )
        if not (begins | self._has_begun).any():
            return
        self._offer()
        packed = {}
        for stepper in self._steppers:
            packed[stepper] = stepper(
                "step", stepper.packed, self._evaluations(self._later, stepper, steps)
            )[0]
            if begins[stepper.part].any():
                packed[stepper] = stepper(
                    "begin",
                    packed[stepper],
                    self._genes[stepper.part],
                    self._evaluations(self._first, stepper, begins),
                )
        self._store(begins | self._has_begun, packed)
