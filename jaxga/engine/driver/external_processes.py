"""Whole runs of an `External` optimiser, in jaxga's worker processes or in the user's executor."""

import contextlib
import dataclasses
import functools
import pickle
import queue
import threading
import time
from collections.abc import Callable
from typing import Any

import cloudpickle

from jaxga.engine.compiled.account import Status
from jaxga.engine.driver.external_run import ExternalRun, RunReport, evaluator_for
from jaxga.engine.plan.plan import Plan
from jaxga.objective.evaluator import POLL_SECONDS, Evaluator
from jaxga.objective.host.process import Process, flush
from jaxga.objective.host.remote import Failure
from jaxga.objective.objective import objective_of

# Each takes a core, and leaves any GPU to the study's own process.
_ENVIRONMENT = {"JAX_PLATFORMS": "cpu", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@dataclasses.dataclass
class Deadline:
    """By the wall clock, which other processes share. Threads also see it being brought forward."""

    moment: float

    def is_due(self) -> bool:
        return time.time() > self.moment


def parcel_of(plan: Plan) -> bytes:
    study = dataclasses.replace(plan.study, workers=None, checkpoint=None)
    try:
        return cloudpickle.dumps((study, plan.objective.traced is None))
    except Exception as error:
        raise TypeError(
            f"the External optimiser or the problem cannot be sent to a worker ({error}): "
            "open files and connections inside the functions, or leave workers out"
        ) from error


def in_executor(parcel: bytes, run: int, deadline: Deadline) -> RunReport | None:
    """What an executor calls. A run whose turn comes too late has no report."""
    if deadline.is_due():
        return None
    with contextlib.closing(evaluator_for(plan := _plan(parcel))) as evaluator:
        return ExternalRun(plan, run, evaluator, deadline.is_due).carried_out()


class ExternalProcesses:
    """Worker processes that report as they go, so a run keeps its best point if one is lost."""

    def __init__(self) -> None:
        self._idle: queue.SimpleQueue[Process] = queue.SimpleQueue()
        self._starting = threading.Lock()  # a process would inherit another's end of its pipe

    def carried_out(self, parcel: bytes, run: int, deadline: Deadline) -> RunReport | None:
        """Have a process make a run, and wait for it. Several threads may do so at once."""
        if deadline.is_due():
            return None
        try:
            worker = self._idle.get_nowait()
        except queue.Empty:
            with self._starting:
                worker = Process(_serve, _ENVIRONMENT)
        latest: Any = None
        with contextlib.ExitStack() as stack:
            stack.callback(worker.end)
            with contextlib.suppress(EOFError, OSError):
                worker.pipe.send((parcel, run))
                while not deadline.is_due() and (worker.process.is_alive() or worker.pipe.poll()):
                    if worker.pipe.poll(POLL_SECONDS):
                        latest = worker.pipe.recv()
                        if isinstance(latest, Failure):
                            break
                        if latest.outputs["status"] != Status.UNFINISHED:
                            stack.pop_all()
                            self._idle.put(worker)
                            return latest
            if isinstance(latest, Failure):
                raise latest.error()
            return latest if deadline.is_due() else _lost(latest, worker.cause_of_death())

    def close(self) -> None:
        while not self._idle.empty():
            self._idle.get().end()


def _lost(latest: RunReport | None, cause: str) -> RunReport:
    if latest is None:
        raise RuntimeError(f"{cause} before the External had a value: see why without workers")
    remark = f"lost a run, since {cause}. Such runs keep their best point, and have 'failed'"
    return RunReport(latest.outputs | {"status": Status.FAILED.value}, {"lost": remark})


def _serve(pipe: Any) -> None:
    """A worker's main function. An evaluator's own process serves all the runs of a study."""
    evaluators: dict[Plan, Evaluator] = {}

    def carried_out(plan: Plan, run: int, send: Callable[[RunReport], None]) -> RunReport:
        if plan not in evaluators:
            while evaluators:
                evaluators.popitem()[1].close()
            objective = plan.objective
            may_crash = objective.traced is None and objective.problem.on_error == "nan"
            evaluators[plan] = objective.isolated() if may_crash else evaluator_for(plan)
        return ExternalRun(plan, run, evaluators[plan], lambda: False, send).carried_out()

    while True:
        parcel, run = pipe.recv()
        try:
            report: Any = carried_out(_plan(parcel), run, pipe.send)
        except BaseException as error:
            report = Failure.of(error)
        flush()
        pipe.send(report)


@functools.lru_cache(maxsize=4)
def _plan(parcel: bytes) -> Plan:
    study, on_host = pickle.loads(parcel)
    return Plan.of(study, objective_of(study.problem, study.dtype, on_host))
