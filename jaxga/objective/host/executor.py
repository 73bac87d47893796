"""Evaluation in the user's `concurrent.futures` executor, whose size is found by trial."""

import collections
import concurrent.futures
import contextlib
import time
import uuid
from collections.abc import Callable, Hashable
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np

from jaxga.objective.evaluator import POLL_SECONDS
from jaxga.objective.host import remote
from jaxga.objective.host.caller import blame
from jaxga.objective.host.tasks import HostEvaluator
from jaxga.objective.points import Points
from jaxga.objective.settings import Settings
from jaxga.problem.function import Function

_TASKS_PER_SLOT = 2  # one runs and one waits, so that a slot does not idle between them
_REPORTS_PER_SLOT = 4  # a slot that is silent for so many rounds counts as gone
_PROBE_SECONDS = 0.1  # between probes of a full executor, which would slow down cheap tasks


class InExecutor(HostEvaluator):
    """A worker that lacks the objective asks for it, so each gets it once.

    An executor need not tell its size or which tasks are running, and its size may change. So an
    empty task, the probe, is queued behind the others. If it overtakes them all, a slot was free,
    and `size` doubles. Otherwise `size` is the number of slots that have lately reported.
    """

    def __init__(
        self, function: Function, settings: Settings, on_error: str, executor: Executor
    ) -> None:
        super().__init__(function, settings, on_error)
        self._executor = executor
        self._parcel = remote.Parcel(function, settings)
        self._running: dict[Future[remote.Report | None], Points] = {}
        self._slots: collections.deque[Hashable] = collections.deque()
        self._probe: Future[Any] | None = None
        self._ahead: list[Future[Any]] = []
        """The tasks that were out when the probe was sent."""
        self._probe_at = 0.0
        self._has_bounced = False
        self._suspects: list[Points] = []
        """Tasks that were running when a worker died. Each is tried again with no other out."""
        self._is_alone = False

    def wait(self, is_over: Callable[[], bool]) -> None:
        self._fill()
        futures = [*self._running, *([] if self._probe is None else [self._probe])]
        # Some executors have futures of their own, which `concurrent.futures.wait` does not take.
        if all(isinstance(future, Future) for future in futures):
            concurrent.futures.wait(futures, POLL_SECONDS, concurrent.futures.FIRST_COMPLETED)
        else:
            time.sleep(POLL_SECONDS / 50)
        is_probed = self._probe is not None and self._probe.done()
        for future in [future for future in self._running if future.done()]:
            self._take(future)
        if is_probed:
            self._resize()

    def close(self) -> None:
        super().close()
        self._parcel.close()
        for future in self._running:
            with contextlib.suppress(NotImplementedError):  # as Parsl's futures raise
                future.cancel()

    def _fill(self) -> None:
        self._is_alone &= bool(self._running)
        if self._suspects and not self._running:
            self._is_alone = True
            self._start(self._suspects.pop(), None)
        if self._suspects or self._is_alone:
            return
        most = self.size * (1 if self.function.vectorized else _TASKS_PER_SLOT)
        while self._waiting and (free := most - len(self._running)) > 0:
            # Until the first report, points are kept back for slots that are yet to be found.
            free = free if self._slots else self.backlog
            self._start(self.next_task(free, self._running.values()), None)
        is_due = self._probe is None and time.monotonic() >= self._probe_at
        if is_due and len(self._running) >= self.size:
            self._ahead = list(self._running)
            self._has_bounced = False
            self._probe = self._executor.submit(remote.probe, uuid.uuid4().hex)

    def _resize(self) -> None:
        self._probe = None
        running = sum(future in self._running for future in self._ahead)
        if running == len(self._ahead):
            self.size *= 2
        elif not self._has_bounced:  # a request for the objective says nothing about the size
            self.size = max(len(set(self._slots)), min(self.size, running + 1))
            self._probe_at = time.monotonic() + _PROBE_SECONDS

    def _start(self, points: Points, content: bytes | None) -> None:
        bare = Points(points.rows, points.tags, points.places)
        name = uuid.uuid4().hex  # Dask would run tasks with equal arguments only once
        future = self._executor.submit(remote.task, self._parcel.token, content, bare, name)
        self._running[future] = points

    def _take(self, future: Future[remote.Report | None]) -> None:
        points = self._running.pop(future)
        try:
            report = future.result()
        except Exception as error:
            self._lose(points, error)
            return
        if report is None:
            self._has_bounced = True
            self._start(points, self._parcel.content())
            return
        self._slots.append(report.slot)
        while len(self._slots) > _REPORTS_PER_SLOT * self.size:
            self._slots.popleft()
        done = len(report.values)
        points.buffer.fill(points.places[:done], report.values)
        self.timed(report.seconds / max(done, 1))
        self.settle(points, done, report.error())

    def _lose(self, points: Points, error: Exception) -> None:
        """A task's worker has died. Dask outlives that, while most executors are then broken."""
        if self._on_error == "raise" or type(error).__name__ != "KilledWorker":
            rows = np.concatenate([task.rows for task in (points, *self._running.values())])
            blame(error, self.function, rows)
            raise error
        if not self.function.vectorized and len(points) > 1:
            self._suspects += [points[index : index + 1] for index in range(len(points))]
        elif self._is_alone:
            self.settle(points, 0, error)
        else:
            self._suspects.append(points)
