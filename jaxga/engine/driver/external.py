"""The worker for an `External` optimiser, whose runs are Python from start to end."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import os
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxga import checks
from jaxga.cache.executables import calling_cpu
from jaxga.engine.driver.external_run import ExternalRun, Report
from jaxga.engine.driver.job import Job
from jaxga.engine.driver.queue import Queue
from jaxga.engine.driver.stop import Stop
from jaxga.engine.plan.plan import Plan
from jaxga.objective.evaluator import POLL_SECONDS, Evaluator
from jaxga.objective.host.pool import exit_with_parent
from jaxga.objective.objective import objective_of
from jaxga.objective.tracing.evaluators import OneByOne

_BACKLOG = 64  # runs that an executor of unknown size is given at a time


class ExternalWorker:
    """Makes the runs of `External` jobs, in this thread or in workers that all the jobs share."""

    def __init__(self, stop: Stop, between: Callable[[], None]) -> None:
        self._stop, self._between = stop, between
        self._out: dict[concurrent.futures.Future[Report], tuple[Job, int]] = {}
        self._pool: Any = None
        self._said: set[tuple[int, str]] = set()

    def work(self, job: Job, queue: Queue) -> None:
        """Make the queue's runs, or hand them to the workers. `finish` waits for those."""
        if job.plan.study.workers in (None, 1):
            return self._in_thread(job, queue)
        executor, parcel = self._executor(job.plan.study.workers), _parcel(job.plan)
        while queue and not self._stop.is_due():
            if len(self._out) < _BACKLOG:
                run = int(queue.take(1)[0])
                self._out[executor.submit(_carried_out, parcel, run)] = job, run
            else:
                self._collect()
        return None

    def finish(self) -> None:
        while self._out and not self._stop.is_due():
            self._collect()

    def close(self) -> None:
        for future in self._out:
            future.cancel()
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)

    def _in_thread(self, job: Job, queue: Queue) -> None:
        with _evaluator(job.plan) as evaluator:
            while queue:
                number = int(queue.take(1)[0])
                run = ExternalRun(job.plan, number, evaluator, self._stop.is_due)
                try:
                    report = run.carried_out()
                except BaseException:
                    self._store(job, number, Report(run.outputs() | {"status": 0}, {}))
                    raise
                self._store(job, number, report)
                self._between()
                if self._stop.is_due():
                    break

    def _executor(self, workers: Any) -> Any:
        if isinstance(workers, int) and self._pool is None:
            import loky

            self._pool = loky.ProcessPoolExecutor(
                workers,
                initializer=exit_with_parent,
                initargs=(os.getpid(),),
                # Each takes a core, and leaves any GPU to the study's own process.
                env={"JAX_PLATFORMS": "cpu", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            )
        return self._pool if isinstance(workers, int) else workers

    def _collect(self) -> None:
        first = concurrent.futures.FIRST_COMPLETED
        for future in concurrent.futures.wait(self._out, POLL_SECONDS, first).done:
            self._store(*self._out.pop(future), future.result())
        self._between()

    def _store(self, job: Job, run: int, report: Report) -> None:
        with self._stop.held():
            rows = {name: np.array([value]) for name, value in report.outputs.items()}
            job.results.store(np.array([run]), rows)
        algorithm: Any = job.plan.study.algorithm
        for kind, remark in report.remarks.items():
            if (id(algorithm), kind) not in self._said:
                self._said.add((id(algorithm), kind))
                checks.warn(f"on {job.plan.study.problem.label}, {algorithm.label} {remark}")


@contextlib.contextmanager
def _evaluator(plan: Plan) -> Iterator[Evaluator]:
    objective, cpu = plan.objective, calling_cpu()
    if objective.traced is None or objective.problem.dynamic or objective.settings.checks_values:
        evaluator = objective.evaluator(cpu)
    else:
        evaluator = OneByOne(objective.traced, objective.settings, cpu)
    with contextlib.closing(evaluator), evaluator.settings.applied():
        yield evaluator


def _parcel(plan: Plan) -> bytes:
    import cloudpickle

    study = dataclasses.replace(plan.study, workers=None, checkpoint=None)
    try:
        return cloudpickle.dumps((study, plan.objective.traced is None))
    except Exception as error:
        raise TypeError(
            f"the External optimiser or the problem cannot be sent to a worker ({error}): "
            "open files and connections inside the functions, or leave workers out"
        ) from error


@functools.lru_cache(maxsize=4)
def _plan(parcel: bytes) -> Plan:
    study, on_host = pickle.loads(parcel)
    return Plan.of(study, objective_of(study.problem, study.dtype, on_host))


def _carried_out(parcel: bytes, run: int) -> Report:
    with _evaluator(plan := _plan(parcel)) as evaluator:
        return ExternalRun(plan, run, evaluator, lambda: False).carried_out()
