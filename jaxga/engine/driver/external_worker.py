"""The worker for an `External` optimiser, whose runs are Python from start to end."""

import concurrent.futures
import contextlib
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga import checks
from jaxga.engine.driver import external_processes
from jaxga.engine.driver.external_run import ExternalRun, RunReport, evaluator_for
from jaxga.engine.driver.job import Job
from jaxga.engine.driver.queue import Queue
from jaxga.engine.driver.stop import Stop
from jaxga.objective.evaluator import POLL_SECONDS

_BACKLOG = 64  # runs that an executor of unknown size is given at a time
_GRACE_SECONDS = 1  # for an executor's runs to end their evaluations
_GRACE_AT_DEADLINE = 30


class ExternalWorker:
    """Makes the runs of `External` jobs, in this thread or in workers that all the jobs share."""

    def __init__(self, stop: Stop, between: Callable[[], None]) -> None:
        self._stop = stop
        self._between = between
        self._out: dict[concurrent.futures.Future[RunReport | None], tuple[Job, int]] = {}
        self._deadline = external_processes.Deadline(time.time() + stop.seconds_left())
        self._opened = contextlib.ExitStack()
        self._in_processes: Callable[..., Any] | None = None
        self._said: set[tuple[int, str]] = set()

    def work(self, job: Job, queue: Queue) -> None:
        """Make the queue's runs, or hand them to the workers. `finish` waits for those."""
        if job.plan.study.workers in (None, 1):
            return self._in_thread(job, queue)
        submit = self._submit(job.plan.study.workers)
        parcel = external_processes.parcel_of(job.plan)
        while queue and not self._stop.is_due():
            if len(self._out) < _BACKLOG:
                run = int(queue.take(1)[0])
                self._out[submit(parcel, run, self._deadline)] = job, run
            else:
                self._collect()
        return None

    def finish(self) -> None:
        while self._out and not self._stop.is_due():
            self._collect()

    def close(self) -> None:
        """End the runs that are out, and keep what they have found."""
        self._deadline.moment = -math.inf
        with self._opened:
            begun = [future for future in self._out if not future.cancel()]
            grace = _GRACE_SECONDS if self._stop.seconds_left() else _GRACE_AT_DEADLINE
            for future in concurrent.futures.wait(begun, grace).done:
                if future.exception() is None:
                    self._store(*self._out[future], future.result())

    def _in_thread(self, job: Job, queue: Queue) -> None:
        with contextlib.closing(evaluator_for(job.plan)) as evaluator:
            while queue:
                number = int(queue.take(1)[0])
                run = ExternalRun(job.plan, number, evaluator, self._stop.is_due)
                try:
                    report = run.carried_out()
                except BaseException:
                    self._store(job, number, RunReport(run.outputs() | {"status": 0}, {}))
                    raise
                self._store(job, number, report)
                self._between()
                if self._stop.is_due():
                    break

    def _submit(self, workers: Any) -> Callable[..., concurrent.futures.Future[RunReport | None]]:
        if not isinstance(workers, int):
            return functools.partial(workers.submit, external_processes.in_executor)
        if self._in_processes is None:  # a thread looks after each process
            processes = self._opened.enter_context(
                contextlib.closing(external_processes.ExternalProcesses())
            )
            threads = concurrent.futures.ThreadPoolExecutor(workers, "jaxga")
            self._opened.enter_context(threads)
            self._in_processes = lambda *task: threads.submit(processes.carried_out, *task)
        return self._in_processes

    def _collect(self) -> None:
        first = concurrent.futures.FIRST_COMPLETED
        for future in concurrent.futures.wait(self._out, POLL_SECONDS, first).done:
            self._store(*self._out.pop(future), future.result())
        self._between()

    def _store(self, job: Job, run: int, report: RunReport | None) -> None:
        if report is None:
            return
        with self._stop.held():
            rows = {name: np.array([value]) for name, value in report.outputs.items()}
            job.results.store(np.array([run]), rows)
        algorithm: Any = job.plan.study.algorithm
        for kind, remark in report.remarks.items():
            if (id(algorithm), kind) not in self._said:
                self._said.add((id(algorithm), kind))
                checks.warn(f"on {job.plan.study.problem.label}, {algorithm.label} {remark}")
