"""The worker that steps runs from Python, and has their candidates evaluated in between."""

import contextlib
import functools
import itertools
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga.engine.compiled.account import Status
from jaxga.engine.compiled.program import Evaluations
from jaxga.engine.driver.buffers import LaneBuffer, extended
from jaxga.engine.driver.job import Job
from jaxga.engine.driver.queue import Queue
from jaxga.engine.driver.stepper import Stepper
from jaxga.engine.driver.stop import Stop
from jaxga.engine.plan.plan import IDLE, Group
from jaxga.engine.results.snapshots import Snapshot
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.host.caller import needs_tags
from jaxga.objective.objective import counts_by_call
from jaxga.objective.points import Points, Tags

_RUNS_AT_ONCE = 64  # to begin with, which keeps the workers of one machine busy
_RUNS_PER_WORKER = 2  # enough even if each run asks for one point at a time
_REPORT_SECONDS = 0.2  # between updates of the results, as often as the progress bar moves


class StepWorker:
    """Steps the runs of one queue. Each moves on as soon as its own values are in.

    Attributes:
        _first, _later: The lanes' first populations and later generations that wait for values.
        _is_steady: Whether the lanes and the buffers agree, so that they may be reported.
        _has_waited: Whether `_listen` has already waited for the candidates that are posted.
    """

    def __init__(self, job: Job, group: Group, queue: Queue, evaluator: Evaluator) -> None:
        self._job = job
        self._group = group
        self._queue = queue
        self._evaluator = evaluator
        plan = job.plan
        shapes = group.shapes
        self._steppers: list[tuple[slice, Stepper]] = []
        """Each with the part of this worker's lanes that it holds."""
        self._runs = np.full(0, IDLE)
        self._has_begun = np.zeros(0, bool)
        self._counts = np.zeros((0, 3), np.int64)
        """Each lane's status, generations and evaluations."""
        sizes = plan.study.problem.dim, 1 + plan.context.space.constraints, plan.study.dtype
        self._first = LaneBuffer(shapes.first_count, *sizes)
        self._later = LaneBuffer(shapes.candidates, *sizes)
        self._genes = np.zeros_like(self._first.rows)
        self._add_lanes(min(len(queue), _RUNS_AT_ONCE))
        self._needs_tags = needs_tags(plan.objective.function)
        self._reported_at = time.monotonic()
        self._is_steady = True
        self._has_waited = False
        self._error: BaseException | None = None
        self._is_main = threading.current_thread() is threading.main_thread()
        self._may_listen = len(self._steppers) == 1 and evaluator.is_in_thread
        # The objective runs under the user's settings, which are seldom other than the engine's.
        settings = plan.objective.settings
        self._users_settings = (
            contextlib.nullcontext if settings == settings.for_engine() else settings.applied
        )

    def work(self, stop: Stop, between: Callable[[], None]) -> None:
        """Until the queue and the lanes are empty, or it is time to stop."""
        self._steppers[0][1].compile()
        self._stop = stop
        watched = stop.callback is not None
        began = time.monotonic()
        self._may_listen &= not watched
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
        width = self._group.program.layout.lanes
        start = len(self._runs)
        count = -(-least // width) * width
        plan = self._job.plan
        context = self._job.context_on(self._job.plan.devices[0])
        for first in range(start, start + count, width):
            self._steppers.append(
                (slice(first, first + width), Stepper(plan, self._group, context))
            )
        self._runs = extended(self._runs, count, IDLE)
        self._has_begun, self._counts, self._genes = (
            extended(array, count) for array in (self._has_begun, self._counts, self._genes)
        )
        self._first.add_lanes(count)
        self._later.add_lanes(count)

    def _lanes_wanted(self) -> int:
        """How many more runs it takes to keep the workers busy, whose number may grow."""
        evaluator = self._evaluator
        lanes = len(self._runs)
        missing = min(self._queue.waiting, _RUNS_PER_WORKER * evaluator.size - lanes, lanes)
        if missing <= 0 or (evaluator.backlog >= evaluator.size and not evaluator.keeps_batches):
            return 0
        return missing

    def _wait(self) -> None:
        with self._users_settings():
            self._evaluator.wait(self._stop.is_due)

    def _is_report_due(self) -> bool:
        return time.monotonic() >= self._reported_at + _REPORT_SECONDS

    def _must_pause(self) -> bool:
        """An evaluator may know every point of a converged run, which then never waits."""
        return self._stop.is_due() or self._is_report_due()

    def _listen(self, rows: Any, mask: Any, counts: Any, values: Any, failed: Any = None) -> bool:
        """Evaluate a generation from inside the compiled step, which is quicker than leaving it.

        It returns false, and so ends the step, whenever anything else has to be done.
        """
        later = self._later
        stop = self._stop
        later.rows[:] = rows
        later.asked[:] = mask
        self._counts[:] = counts
        ended = np.count_nonzero(self._has_begun != (self._counts[:, 0] == Status.RUNNING.value))
        if ended or self._is_report_due() or stop.is_due():
            return False
        self._post(later, self._has_begun)
        self._has_waited = True
        try:
            stop.holds_signals = False
            self._wait()
            stop.holds_signals = self._is_main
        except BaseException as error:  # XLA would turn it into one of its own
            stop.holds_signals = self._is_main
            self._error = error
            return False
        if not later.is_complete():
            return False
        values[...] = later.values.reshape(values.shape)
        if failed is not None:
            failed[...] = later.failed.reshape(failed.shape)
        self._has_waited = False
        return True

    def _has_tried(self, began: float) -> bool:
        """Whether to heed the deadline. If compiling used up the time, it waits for one value."""
        has_value = (
            self._has_begun.any() or self._first.known.any() or self._job.results.finished.any()
        )
        return bool(has_value or time.monotonic() > began + self._stop.seconds)

    def _change(self) -> bool:
        """Move on every lane that can, and refill. Returns whether any has a run."""
        self._stop.holds_signals = self._is_main
        self._is_steady = False
        try:
            while self._advance(self._first.ready(), self._later.ready()):
                if self._must_pause():
                    break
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
        """Move on the lanes in these masks. Returns whether one has asked for no point at all."""
        masks = [mask for mask in (begins, steps, resumes) if mask is not None]
        if not masks:
            return False
        moves = functools.reduce(np.logical_or, masks)
        later = self._later
        is_plain_step = begins is None and resumes is None and not self._first.open.any()
        listens = self._may_listen and is_plain_step and (moves == self._has_begun).all()
        for part, stepper in self._steppers:
            if len(self._steppers) == 1 or moves[part].any():
                if begins is not None and begins[part].any():
                    stepper.begin(self._genes[part], self._evaluations(self._first, part, begins))
                later.rows[part], later.asked[part], self._counts[part] = stepper.step(
                    self._evaluations(later, part, steps), self._listen if listens else None
                )
        if self._has_waited:  # the listener has posted these candidates already
            return False
        if begins is not None:
            self._first.open &= ~begins
            self._has_begun |= begins
        ended = moves & (self._counts[:, 0] != Status.RUNNING.value)
        if ended.any():
            self._store(ended)
            self._runs = np.where(ended, IDLE, self._runs)
            moves = moves & ~ended
            self._has_begun &= ~ended
            later.open &= ~ended
        return self._submit(later, moves)

    def _refill(self) -> None:
        idle = np.flatnonzero(self._runs == IDLE)
        runs, starts, resumes = self._runs.copy(), *np.zeros((2, len(self._runs)), bool)
        taken = self._queue.take(len(idle))
        runs[idle[: len(taken)]] = taken
        starts[idle[: len(taken)]] = True
        self._runs = runs
        for part, stepper in self._steppers:
            if not starts[part].any():
                continue
            stepper.assign(runs[part])
            if self._queue.saved is not None:
                arrays = stepper.arrays()
                own = {name: arrays[name] for name in self._group.shapes.lane}
                lanes, slots = self._queue.restored(runs[part], np.flatnonzero(starts[part]), own)
                stepper.put(arrays | lanes)
                resumes[part][slots] = True
            self._genes[part], self._first.rows[part], self._first.asked[part] = stepper.first()
        self._has_begun |= resumes
        self._counts[starts] = Status.RUNNING.value, -1, 0
        self._submit(self._first, starts & ~resumes)
        again = resumes.any() and self._advance(None, None, resumes)
        while (again and not self._must_pause()) or self._first.ready() is not None:
            again = self._advance(self._first.ready(), self._later.ready())

    def _submit(self, buffer: LaneBuffer, lanes: np.ndarray) -> bool:
        self._post(buffer, lanes)
        return buffer.ready() is not None

    def _post(self, buffer: LaneBuffer, lanes: np.ndarray) -> None:
        """Hand the candidates of some lanes to the evaluator."""
        places = buffer.post(lanes)
        evaluator = self._evaluator
        prepaid = self._job.prepaid
        self._job.prepaid = None
        tags = self._tags(buffer, places) if self._needs_tags else None
        points = Points(buffer.flat_rows[places], tags, places, buffer)
        if prepaid and self._runs[0] == 0:
            # Of a batch that shares its noise, every run takes only the first point alone.
            for row, place in zip(
                prepaid.rows[: 1 if evaluator.keeps_batches else None], prepaid.places, strict=False
            ):
                if place < len(points) and np.array_equal(row, points.rows[place]):
                    paid = prepaid.buffer
                    buffer.fill([places[place]], [paid.values[place]], paid.failed[place])
            points = points[~points.known]
        if len(points):
            for part in self._by_run(points) if evaluator.keeps_batches else (points,):
                if part.tags is not None and self._job.plan.context.space.shares_noise:
                    part.tags = part.tags.with_shared_noise(np)
                evaluator.submit(part)

    def _by_run(self, points: Points) -> list[Points]:
        """The batches of a vectorized, noisy objective, which are the same in any study."""
        assert points.tags is not None
        starts = np.diff(points.places // points.buffer.count) != 0
        if counts_by_call(self._job.plan.study.problem):  # the study's first point was taken alone
            starts |= points.tags.ordinal[:-1] == 1
        edges = [0, *(np.flatnonzero(starts) + 1), len(points)]
        return [points[start:end] for start, end in itertools.pairwise(edges)]

    def _tags(self, buffer: LaneBuffer, places: np.ndarray) -> Tags:
        lane = places // buffer.count
        runs = self._job.plan.inputs(self._group, self._runs)
        ordinal = self._counts[lane, 2] + buffer.asked.cumsum(axis=1).ravel()[places]
        return Tags(
            self._counts[lane, 1] + 1,
            np.asarray(runs.instance)[lane],
            np.asarray(runs.seed)[lane],
            ordinal,
        )

    def _evaluations(self, buffer: LaneBuffer, part: slice, ready: Any) -> Evaluations:
        failed = buffer.lane_failed[part] if self._group.program.steps.counts_failures else None
        ready = np.zeros(len(self._runs), bool) if ready is None else ready
        return Evaluations(buffer.lane_values[part], buffer.lane_known[part], failed, ready[part])

    def _store(self, lanes: np.ndarray, may_finish: bool = True) -> None:
        """Put some lanes into the results."""
        for part, stepper in self._steppers:
            if (own := lanes[part]).any():
                rows = {name: column[own] for name, column in stepper.outputs().items()}
                rows["status"] *= may_finish
                self._job.results.store(self._runs[part][own], rows)

    def _report(self) -> bool:
        """Let the results and the checkpoint see the lanes. Returns whether any has begun."""
        with self._stop.held():
            self._store(self._has_begun)
            self._offer()
        self._reported_at = time.monotonic()
        return bool(self._has_begun.any())

    def _offer(self) -> None:
        """Let the checkpoint have the lanes as they are."""
        runs = np.where(self._has_begun, self._runs, IDLE)
        for part, stepper in self._steppers if self._job.checkpoint else ():
            arrays = stepper.arrays()
            lanes = {name: arrays[name] for name in self._group.shapes.lane}
            self._job.snapshots[self._group, stepper] = Snapshot(runs[part], lanes)

    def _report_halfway(self) -> None:
        """The results get the values of unfinished generations too. A checkpoint repeats those."""
        begins, steps = (
            buffer.open & buffer.lane_known.any(axis=1) for buffer in (self._first, self._later)
        )
        if not (begins | self._has_begun).any():
            return
        self._offer()
        for part, stepper in self._steppers:
            stepper.step(self._evaluations(self._later, part, steps))
            if begins[part].any():
                stepper.begin(self._genes[part], self._evaluations(self._first, part, begins))
        self._store(begins | self._has_begun, may_finish=False)
