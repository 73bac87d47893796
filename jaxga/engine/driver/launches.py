"""The worker for a kernel: it launches a team for each run in flight, and stores what ends."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxga.engine.compiled.account import Status
from jaxga.engine.compiled.lane import Arrays, by_path
from jaxga.engine.compiled.whole_run import Turn
from jaxga.engine.driver import segments, trial
from jaxga.engine.driver.job import Share, blamed
from jaxga.engine.driver.stop import Stop
from jaxga.engine.kernels import records
from jaxga.engine.kernels.launcher import Launcher, Memory, compiled
from jaxga.engine.plan import devices, memory
from jaxga.engine.plan.lane_counts import ACCELERATOR_LANES
from jaxga.engine.plan.shapes import zeros
from jaxga.engine.results.snapshots import Snapshot

_USABLE_SHARE = 0.5  # of the free memory; the driver needs some for the threads' own arrays


def preparations(shares: Sequence[Share], device: Any) -> list[Callable[[], Any]]:
    """What a worker would otherwise wait for. Other threads may do these side by side."""
    (job, group, _) = shares[0]
    stand_in = devices.for_kernels(device)
    assert group.kernel is not None
    steps: list[Callable[[], Any]] = [functools.partial(compiled, group.kernel, stand_in)]
    if not trial.has_passed(job.plan, group.kernel, stand_in):
        steps.append(lambda: trial.reference(job.plan).compiled)
    return steps


class KernelWorker:
    """Evolves the runs of all the shares that have one kernel, on one device.

    Its arrays have an entry for each run in flight. A launch reads a run's lane at its `_places`,
    and writes it to other memory, where the lanes then lie in the order of those arrays.
    """

    def __init__(self, shares: Sequence[Share], device: Any) -> None:
        assert shares[0].group.kernel is not None
        self._shares = shares
        self._kernel = shares[0].group.kernel
        self._device = devices.for_kernels(device)
        self._most = self._most_lanes(devices.room_on(device))
        self._owners, self._runs, self._places = np.zeros((3, 0), int)
        self._turns = np.zeros(0, records.record(self._kernel.arguments[1]))
        self._unstored: np.ndarray | None = None
        """The outputs of the last launch, until those of the runs in flight are in the results."""
        self._length = 1
        self._stored_at = self._offered_at = time.monotonic()

    def prepare(self, wait: bool) -> bool:
        """Compile, and take the device's memory. Other threads compile too, so it always waits."""
        device = self._device
        (context, turn, lane) = self._kernel.arguments
        for job, group, _ in self._shares:
            with blamed(job.label):
                trial.require_passing(job.plan, group, device)
        contexts = [
            records.packed(by_path(share.job.plan.context), context) for share in self._shares
        ]
        self._launcher = Launcher(self._kernel, device, self._most)
        self._contexts = Memory.holding(device, np.concatenate(contexts))
        self._requests = Memory(device, records.record(turn), self._most)
        self._lanes = Memory(device, records.record(lane), self._most)
        return True

    def work(self, stop: Stop, between: Callable[[], None]) -> None:
        """Until the queues and the lanes are empty, or it is time to stop."""
        try:
            while len(self._runs) or any(share.queue.waiting for share in self._shares):
                with stop.held():
                    self._unstored = None  # the next launch has later ones
                    self._claim()
                    self._advance()
                between()
                if stop.is_due():
                    break
        finally:
            with stop.held():
                self._store_in_flight()

    def offer(self) -> None:
        """Let the checkpoints have the lanes as they are."""
        has_begun = ~self._turns[".is_new"]
        lanes = self._lanes_in_flight()
        for number, (job, group, _) in enumerate(self._shares):
            own = has_begun & (self._owners == number)
            job.snapshots[group, self] = Snapshot(self._runs[own], records.unpacked(lanes[own]))
        self._offered_at = time.monotonic()

    def _most_lanes(self, room: int) -> int:
        kernel = self._kernel
        layouts = [share.group.program.layout for share in self._shares]
        parts = *kernel.arguments[1:], *kernel.results
        size = kernel.scratch + sum(records.record(fields).itemsize for fields in parts)
        room = min(room, int(_USABLE_SHARE * self._device.free_bytes()))
        if size > room:
            raise memory.too_large("a single run", size, room)
        wanted = min(
            sum(layout.lanes for layout in layouts), max(ACCELERATOR_LANES, layouts[0].lanes)
        )
        return min(wanted, room // size)

    def _claim(self) -> None:
        """Give the room of the runs that have ended to others, new or from a checkpoint."""
        for number, (job, group, queue) in enumerate(self._shares):
            runs = queue.take(self._most - len(self._runs))
            if not len(runs):
                continue
            places = np.zeros(len(runs), int)
            is_new = np.ones(len(runs), bool)
            lanes, resumed = queue.restored(
                runs, np.arange(len(runs)), zeros(group.shapes.lane, len(runs))
            )
            if len(resumed):
                places = self._appended(lanes, len(runs))
                is_new[resumed] = False
            turns = by_path(Turn(job.plan.inputs(group, runs), is_new, 0))
            self._turns = _joined(self._turns, turns, self._kernel.arguments[1], len(runs))
            self._owners = np.append(self._owners, np.full(len(runs), number))
            self._runs = np.append(self._runs, runs)
            self._places = np.append(self._places, places)

    def _appended(self, lanes: Arrays, count: int) -> np.ndarray:
        """Put so many lanes behind those in flight, and give their places."""
        self._lanes.write(_joined(self._lanes_in_flight(), lanes, self._kernel.arguments[2], count))
        self._places = np.arange(len(self._runs))
        return len(self._runs) + np.arange(count)

    def _advance(self) -> None:
        count = len(self._runs)
        launcher = self._launcher
        self._turns[".length"] = self._length
        self._requests.write(self._turns)
        began = time.perf_counter()
        rows = self._owners, np.arange(count), self._places
        launcher([self._contexts, self._requests, self._lanes], rows)
        seconds = time.perf_counter() - began
        self._lanes, launcher.results[0] = launcher.results[0], self._lanes
        self._turns[".is_new"] = False
        outputs = launcher.results[1].read(count)
        goes_on = outputs["status"] == Status.RUNNING.value
        ended = self._owners[~goes_on], self._runs[~goes_on], outputs[~goes_on]
        self._owners, self._runs, self._turns = (
            column[goes_on] for column in (self._owners, self._runs, self._turns)
        )
        self._places = np.flatnonzero(goes_on)
        self._unstored = outputs
        self._store(*ended)
        # A run that goes on has taken all its generations. Without one, their cost is not known.
        if goes_on.any() or seconds > segments.SEGMENT_SECONDS:
            self._length = int(np.clip(self._length * segments.SEGMENT_SECONDS / seconds, 1, 2**30))
        if time.monotonic() >= self._stored_at + segments.SEGMENT_SECONDS:  # for the progress bar
            self._store_in_flight()
        checkpoint = self._shares[0].job.checkpoint
        if checkpoint and time.monotonic() >= self._offered_at + checkpoint.interval / 2:
            self.offer()

    def _store_in_flight(self) -> None:
        outputs = self._unstored
        self._unstored = None
        self._stored_at = time.monotonic()
        if outputs is not None:
            self._store(self._owners, self._runs, outputs[self._places])

    def _store(self, owners: np.ndarray, runs: np.ndarray, outputs: np.ndarray) -> None:
        for number in np.unique(owners):
            job = self._shares[number].job
            own = owners == number
            with blamed(job.label):
                job.results.store(
                    runs[own], records.unpacked(outputs if own.all() else outputs[own])
                )

    def _lanes_in_flight(self) -> np.ndarray:
        return self._lanes.read(self._places.max(initial=-1) + 1)[self._places]


def _joined(old: np.ndarray, arrays: Arrays, fields: records.Fields, count: int) -> np.ndarray:
    return np.concatenate([old, records.packed(arrays, fields, count)], dtype=old.dtype)
