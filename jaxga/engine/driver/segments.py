"""The worker for a JAX objective: it fills lanes, runs a compiled segment, and stores what ends."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxga._jax.cache.executables import Executable
from jaxga.engine.compiled.account import Status
from jaxga.engine.compiled.lane import Arrays
from jaxga.engine.compiled.layout import Layout
from jaxga.engine.compiled.loop import Request
from jaxga.engine.compiled.program import Program
from jaxga.engine.driver.job import Share
from jaxga.engine.driver.stop import Stop
from jaxga.engine.plan import devices, lane_counts, memory
from jaxga.engine.plan.context import most_evals
from jaxga.engine.plan.forecast import WORK_PER_GENE
from jaxga.engine.plan.plan import IDLE
from jaxga.engine.results.snapshots import Snapshot
from jaxga.objective.tracing.cost import Cost

SEGMENT_SECONDS = 0.1
_SURE_WORK_PER_SECOND = 1e9  # a third of what a core does
_WATCHED_GENERATIONS = 10
_REFILL_SHARE = 1 / 8  # of the lanes may lie idle before a segment stops for more runs
_FALLBACK_SECONDS = 30  # between copies of an accelerator's lanes, if no checkpoint wants them
# From a compiled function's second call on, JAX reports a lack of memory as a ValueError.
_MEMORY_ERRORS = jax.errors.JaxRuntimeError, ValueError


class SegmentWorker:
    """Evolves the runs of a share on one device."""

    _segment: Executable | None
    _runs: np.ndarray
    """The run in each lane."""
    _lanes: Arrays

    def __init__(self, share: Share, device: Any) -> None:
        self._job, self._group, self._queue = share
        self._device = device
        self._lay_out(self._group.program.layout)

    def compile(self, wait: bool) -> Executable | None:
        return self._program.compiled(Program.segment, self._example, self._device, wait)

    def prepare(self, wait: bool) -> bool:
        """Compile. Unless it may `wait`, it gives up if another worker is compiling the same."""
        while self._segment is None:
            try:
                self._segment = self.compile(wait)
                if self._segment is None:
                    return False
                if self._segment.peak_bytes > devices.room_on(self._device):
                    self._shrink(self._segment.peak_bytes)
            except _MEMORY_ERRORS as error:
                self._recover(error)
        return True

    def work(self, stop: Stop, between: Callable[[], None]) -> None:
        """Until the queue and the lanes are empty, or it is time to stop."""
        self._is_watched = stop.callback is not None
        self._length = self._first_length(min(SEGMENT_SECONDS, stop.seconds_left()))
        while self._queue.waiting or (self._runs != IDLE).any():
            self.prepare(wait=True)
            with stop.held():
                try:
                    self._advance()
                except _MEMORY_ERRORS as error:
                    self._recover(error)
                    continue
            between()
            if stop.is_due():
                break
            self._narrow()

    def offer(self) -> None:
        """Let the checkpoint have the lanes as they are."""
        if not self._lanes or any(
            getattr(leaf, "is_deleted", bool)() for leaf in self._lanes.values()
        ):
            return
        lanes = self._lanes
        if not self._layout.on_cpu:  # the next segment overwrites them, and need not wait for this
            lanes = jax.device_put(lanes, _host(self._device), may_alias=False)
        self._job.snapshots[self._group, self] = Snapshot(self._runs, lanes)
        self._offered_at = time.monotonic()

    @property
    def _layout(self) -> Layout:
        return self._program.layout

    @property
    def _cost(self) -> Cost:
        assert self._program.objective is not None
        return self._program.objective.cost

    def _lay_out(self, chosen: Layout) -> None:
        self._program, self._example = self._job.plan.segment(self._group, chosen)
        self._segment = None
        self._lanes = self._example[2]
        self._claimed = self._runs = np.full(chosen.lanes, IDLE)
        self._length = 1
        self._offered_at = time.monotonic()
        self._is_interrupted = False

    def _advance(self) -> None:
        """One segment, with the lanes' runs and some reserves."""
        runs, lanes, wanted = self._claim()
        if (runs == IDLE).all():
            return
        if self._layout.on_cpu or not self._is_interrupted:
            self._fewest = self._fewest_for(runs)
        queue = self._queue
        most = self._layout.reserves
        reserves = queue.lend(most if (runs != IDLE).all() else 0)
        rows = np.concatenate([runs, reserves, np.full(most - len(reserves), IDLE)])
        used, length, fewest = map(
            np.int32, (len(runs) + len(reserves), self._length, self._fewest)
        )
        request = Request(self._job.plan.inputs(self._group, rows), used, wanted, length, fewest)
        unused = reserves
        began = time.perf_counter()
        try:
            assert self._segment is not None
            lanes, *reply = self._segment(self._job.context_on(self._device), request, lanes)
            places, outputs, generations = jax.device_get(reply)
            unused = rows[places.max() + 1 : used]
        finally:
            queue.settle(reserves, unused)
        started = np.flatnonzero((rows != IDLE) & (np.arange(len(rows)) <= places.max()))
        self._job.results.store(rows[started], _rows(outputs, started))
        goes_on = outputs["status"] == Status.RUNNING.value
        self._is_interrupted = bool(goes_on[places].sum() >= fewest)
        self._lanes = lanes
        self._evals = outputs["evals"][places]
        self._claimed = self._runs = np.where(goes_on, rows, IDLE)[places]
        self._pace(int(generations), time.perf_counter() - began)
        checkpoint = self._job.checkpoint
        pause = checkpoint.interval / 2 if checkpoint else _FALLBACK_SECONDS
        if self._layout.on_cpu or time.monotonic() >= self._offered_at + pause:
            self.offer()

    def _claim(self) -> tuple[np.ndarray, Arrays, np.ndarray]:
        """Give idle lanes a run each. Returns the runs, the lanes, and which are yet to start."""
        runs = self._claimed = self._runs.copy()
        idle = np.flatnonzero(runs == IDLE)
        wanted = np.zeros(len(runs), bool)
        # On an accelerator, when a run starts must not depend on the clock: see `_narrow`.
        count = 0 if self._is_interrupted and not self._layout.on_cpu else len(idle)
        if self._layout.on_cpu and self._layout.block:  # idle lanes cost little: use every core
            count = min(count, max(self._queue.share - (len(runs) - len(idle)), 0))
        taken = self._queue.take(count)
        slots = idle[: len(taken)]
        runs[slots] = taken
        wanted[slots] = True
        lanes, resumed = self._queue.restored(runs, slots, self._lanes)
        wanted[resumed] = False
        is_donated = not self._layout.on_cpu
        if is_donated and any(isinstance(leaf, np.ndarray) for leaf in lanes.values()):
            lanes = jax.device_put(lanes, self._device, may_alias=False)
        return runs, lanes, wanted

    def _fewest_for(self, runs: np.ndarray) -> int:
        """With fewer runs going, the segment returns for more, or for narrower lanes."""
        going = int((runs != IDLE).sum())
        lanes = len(runs)
        if self._queue:
            return max(going - int((lanes if self._layout.on_cpu else going) * _REFILL_SHARE), 1)
        marks = [lanes // 4**power + 1 for power in range(1, 8) if going > lanes // 4**power]
        return 1 if self._layout.on_cpu else max(marks, default=1)

    def _first_length(self, seconds: float) -> int:
        """Generations that surely fit into this time, so that a short study takes one segment."""
        # On an accelerator a small generation takes as long as its launches, whatever its work.
        if self._is_watched or self._cost.is_a_guess or not self._layout.on_cpu:
            return 1
        work = self._cost.work + WORK_PER_GENE * self._job.plan.study.problem.dim
        points = self._layout.lanes * self._layout.candidates
        return int(max(seconds * _SURE_WORK_PER_SECOND / (work * points), 1))

    def _pace(self, generations: int, seconds: float) -> None:
        most = _WATCHED_GENERATIONS if self._is_watched else 2**30
        self._length = int(min(max(generations / seconds * SEGMENT_SECONDS, 1), most))

    def _narrow(self) -> None:
        """Give an accelerator's last runs fewer lanes. Another width may round differently, so this
        follows from the counts of runs and evaluations, and not from the time that they take."""
        going = self._runs != IDLE
        study = self._job.plan.study
        shapes = self._group.shapes
        if self._layout.on_cpu or self._queue or self._is_interrupted or not going.any():
            return
        left = (most_evals(study, shapes) - int(self._evals[going].min())) // shapes.candidates
        work = self._cost.work + WORK_PER_GENE * study.problem.dim
        narrower = lane_counts.for_tail(self._layout, int(going.sum()), left, work)
        if narrower != self._layout and study.lanes is None:
            self._move_to(narrower)

    def _recover(self, error: Exception) -> None:
        if not any(words in str(error) for words in ("RESOURCE_EXHAUSTED", "Out of memory")):
            raise error
        self._shrink(None, error)

    def _shrink(self, needed: int | None, cause: Exception | None = None) -> None:
        room = devices.room_on(self._device)
        smaller = self._layout
        # Each halving saves half of the larger part at best, so this does not go too far.
        for _ in range(math.ceil(math.log2(needed / room)) if needed else 1):
            smaller = lane_counts.halved(smaller, self._group.shapes, self._cost) or smaller
        if smaller == self._layout:
            size = needed or (self._segment.peak_bytes if self._segment else room)
            raise memory.too_large("one run, at one point at a time,", size, room) from cause
        self._job.results.notes["shrunk_to"] = {"lanes": smaller.lanes, "block": smaller.block}
        self._move_to(smaller)

    def _move_to(self, chosen: Layout) -> None:
        """Queue the runs again with their lanes, or with the last copy if the lanes are lost."""
        self.offer()
        copies = self._job.snapshots.get((self._group, self)), self._queue.saved
        latest = Snapshot.latest(copies, self._job.results.finished)
        self._queue.give_back(self._claimed[self._claimed != IDLE], latest)
        self._lay_out(chosen)


def _rows(arrays: Arrays, rows: Any) -> Arrays:
    return {name: np.asarray(array)[rows] for name, array in arrays.items()}


def _host(device: Any) -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return device
