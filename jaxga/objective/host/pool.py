"""The evaluator that hands points to jaxga's own worker processes."""

import contextlib
import os
import pickle
import time
from collections.abc import Callable
from multiprocessing.connection import wait
from typing import Any

from jaxga.objective.evaluator import POLL_SECONDS
from jaxga.objective.host import remote
from jaxga.objective.host.process import Process, flush
from jaxga.objective.host.tasks import HostEvaluator
from jaxga.objective.points import Points
from jaxga.objective.settings import Settings
from jaxga.problem.function import Function

_MOST_STARTING = max(os.cpu_count() or 1, 8)  # the work may be done before more have started


class _Worker(Process):
    """A process that reports on each point as it is done, so the one that kills it is known."""

    def __init__(self) -> None:
        super().__init__(_serve, {})
        self.has_objective = self.is_ready = False
        self.task: Points | None = None
        self.since = 0.0


class InProcesses(HostEvaluator):
    """Evaluates in up to `size` worker processes, and replaces those that die or time out."""

    def __init__(
        self,
        function: Function,
        settings: Settings,
        on_error: str,
        size: int,
        timeout: float | None,
    ) -> None:
        super().__init__(function, settings, on_error)
        self.size = size
        self._timeout = timeout
        parcel = remote.Parcel(function, settings)
        with contextlib.closing(parcel):
            self._content = parcel.content()
        self._workers: list[_Worker] = []

    def wait(self, is_over: Callable[[], bool]) -> None:
        """Start workers as needed, hand out tasks, and collect the values that arrive meanwhile."""
        idle = [worker for worker in self._workers if worker.task is None]
        if len(self._workers) < self.size:
            tasks = len(self._waiting) if self.keeps_batches else self.backlog
            for _ in range(
                min(self.size - len(self._workers), min(tasks, _MOST_STARTING) - len(idle))
            ):
                self._workers.append(_Worker())
        out = [worker.task for worker in self._workers if worker.task is not None]
        for worker in idle:
            if worker.is_ready and self._waiting:
                out.append(task := self.next_task(self.size - len(out), out))
                worker.task = task
                worker.since = time.monotonic()
                # A signal inside `send` leaves a view of its buffer, of which Python complains.
                message = pickle.dumps(Points(task.rows, task.tags, task.places))
                with contextlib.suppress(OSError):  # if it has died, reading will tell
                    worker.pipe.send_bytes(message)
        wait([worker.pipe for worker in self._workers], POLL_SECONDS)
        for worker in list(self._workers):
            self._receive(worker)

    def close(self) -> None:
        super().close()
        while self._workers:
            self._workers.pop().end()

    def _receive(self, worker: _Worker) -> None:
        is_alive = worker.process.is_alive()  # its children may hold the pipe open after it
        while worker.pipe.poll():
            try:
                message = worker.pipe.recv()
                if not worker.has_objective:
                    worker.has_objective = True
                    worker.pipe.send_bytes(self._content)
                    continue
            except (EOFError, OSError):
                is_alive = False
                break
            if self._timeout and message.seconds > self._timeout:  # while nobody was watching
                self._time_out(worker)
                return
            self._record(worker, message)
        if not is_alive:
            self._discard(worker, RuntimeError(worker.cause_of_death()))
        elif worker.task and self._timeout and time.monotonic() > worker.since + self._timeout:
            self._time_out(worker)

    def _time_out(self, worker: _Worker) -> None:
        message = f"the objective took more than eval_timeout={self._timeout:g} seconds"
        self._discard(worker, TimeoutError(message))

    def _record(self, worker: _Worker, report: remote.Report) -> None:
        error = report.error()
        if worker.task is None:
            if error is not None:
                raise error
            worker.is_ready = True
            return
        points = worker.task
        done = len(report.values)
        worker.task = points[done:] if error is None and done < len(points) else None
        worker.since = time.monotonic()
        points.buffer.fill(points.places[:done], report.values)
        self.timed(report.seconds)
        if error is not None:
            self.settle(points, done, error)

    def _discard(self, worker: _Worker, error: Exception) -> None:
        self._workers.remove(worker)
        worker.end()
        if worker.task is not None:
            self.settle(worker.task, 0, error)
        elif not worker.is_ready:
            error.add_note("This was before its first point, while it loaded the objective")
            raise error


def _serve(pipe: Any) -> None:
    """A worker's main function: receive the objective, then evaluate one task after another."""
    pipe.send(None)
    try:
        caller, settings = remote.unpacked(pipe.recv_bytes(), is_ours=True)
    except TypeError as error:
        pipe.send(remote.Report((), 0, remote.Failure.of(error)))
        return
    pipe.send(remote.Report((), 0, None))
    while True:
        points = pipe.recv()
        step = len(points) if caller.function.vectorized else 1
        for start in range(0, len(points), step):
            report = remote.evaluated(caller, settings, points[start : start + step])
            flush()
            pipe.send(report)
            if report.failure:
                break
