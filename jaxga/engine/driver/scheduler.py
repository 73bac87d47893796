"""Sets the workers going on some studies, and looks after their checkpoints meanwhile."""

import concurrent.futures
import contextlib
import importlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxga.engine.driver.cluster import Cluster
from jaxga.engine.driver.job import Job
from jaxga.engine.driver.progress import ProgressBar
from jaxga.engine.driver.queue import Queue
from jaxga.engine.driver.segments import SegmentWorker
from jaxga.engine.driver.stepper import prepare_steps
from jaxga.engine.driver.stepwise import StepWorker
from jaxga.engine.driver.stop import Stop
from jaxga.engine.plan import devices
from jaxga.engine.plan.plan import Group
from jaxga.objective.digests import digest_of_data

_POLL_SECONDS, _NAP_SECONDS = 0.1, 0.001


class _Task(NamedTuple):
    job: Job
    group: Group
    queue: Queue
    devices: Sequence[Any]
    """Those that may take its runs."""


def execute(jobs: Sequence[Job], stop: Stop, progress: ProgressBar) -> None:
    """Fill the jobs' results. However this ends, their checkpoints get all that has been done."""
    cluster = Cluster()

    def save() -> None:
        with stop.held():
            for job in jobs:
                job.save()

    def tend() -> None:
        for job in jobs:
            if job.checkpoint and job.checkpoint.due():
                with stop.held(), blamed(job.label):
                    job.save()
            if job.watch and job.watch():
                stop.set()

    with stop.on_signals(), contextlib.ExitStack() as stack:
        tasks, pending = [], []
        for job in jobs:
            stack.callback(job.release)
            with blamed(job.label):
                tasks += _opened(job, cluster, stack)
                job.release()  # any processes that checked it would wait for its turn
                pending.append(np.flatnonzero(~job.results.finished))
        stack.callback(save)
        stack.enter_context(progress.shown(jobs, cluster.size, cluster.is_first))
        with stop.enforced(save), cluster.in_step(stop.set, tend):
            try:
                _work(tasks, stop, tend)
            finally:
                for (
                    job
                ) in jobs:  # this may wait for an objective, so SIGTERM must be able to end it
                    job.release()
    for job, runs in zip(jobs, pending, strict=True):
        cluster.exchange(job.results, runs)


def _opened(job: Job, cluster: Cluster, stack: contextlib.ExitStack) -> list[_Task]:
    """This process's share of the runs that the job's checkpoint does not hold as finished."""
    plan = job.plan
    saved = (
        stack.enter_context(job.checkpoint.opened(cluster, job.values_at)) if job.checkpoint else {}
    )
    pending = np.flatnonzero(~job.results.finished)
    cluster.agree(
        "their study, or do not see the same checkpoint folder",
        lambda: digest_of_data([plan.study.description(), plan.seeds, pending]),
    )
    mine = np.zeros(plan.study.size, bool)
    mine[cluster.share(pending)] = True
    tasks = []
    for group in plan.groups:
        runs = (own := plan.runs(group))[mine[own]]
        if plan.on_cpu:
            workers = 1 if plan.is_stepwise else len(_seats(plan.devices, on_cpu=True))
            tasks.append(_Task(job, group, Queue(runs, saved.get(group), workers), plan.devices))
        else:  # fixed shares, so that which runs lie together does not depend on the clock
            for index, device in enumerate(plan.devices):
                queue = Queue(runs[index :: len(plan.devices)], saved.get(group), 1)
                tasks.append(_Task(job, group, queue, [device]))
    job.queues = [(task.group, task.queue) for task in tasks]
    return tasks


def _seats(places: Sequence[Any], on_cpu: bool) -> list[Any]:
    """A device for each worker thread: on a CPU there is one for each core."""
    count = max(len(places), devices.cores()) if on_cpu else len(places)
    return [places[index % len(places)] for index in range(count)]


def _work(tasks: list[_Task], stop: Stop, tend: Callable[[], None]) -> None:
    """The caller's thread works too: signals arrive there, and host objectives expect it."""
    stepwise = [task for task in tasks if task.job.plan.is_stepwise and task.queue]
    compiled = [task for task in tasks if not task.job.plan.is_stepwise and task.queue]
    seats: list[Any] = []
    for plan in {task.job.plan.devices[0]: task.job.plan for task in compiled}.values():
        seats += _seats(plan.devices, plan.on_cpu)
    if all(task.job.plan.on_cpu for task in compiled) and len({*seats}) == 1:
        seats = seats[: sum(len(task.queue) for task in compiled)]
    own = [] if stepwise else seats[:1]

    def guarded(fn: Callable[..., Any], *args: Any) -> None:
        try:
            fn(*args)
        except BaseException:
            stop.set()
            raise

    def in_caller() -> None:
        for task in stepwise:
            if not (stop.is_due() and task is not stepwise[0]):
                with blamed(task.job.label):
                    StepWorker(task.job, task.group, task.queue).work(stop, tend)
                _release_if_done(task.job)
        for device in own:
            _drain(compiled, device, stop, tend)
        while concurrent.futures.wait(others, _POLL_SECONDS).not_done:
            tend()

    with concurrent.futures.ThreadPoolExecutor(len(seats) + 1, "jaxga") as pool:
        others = [
            pool.submit(guarded, _drain, compiled, seat, stop, lambda: None)
            for seat in seats[len(own) :]
        ]
        if "xarray" not in sys.modules and (stepwise or compiled):
            if not others:
                pool.submit(_prepare, (stepwise or compiled)[0])
            guarded(
                importlib.import_module, "xarray"
            )  # the result needs it, and others compile now
        guarded(in_caller)
    for future in others:
        future.result()


def _prepare(task: _Task) -> None:
    """Compile ahead. Whatever goes wrong here will do so again for the worker."""
    if task.job.plan.is_stepwise:
        prepare_steps(task.job, task.group)
    else:
        with task.job.plan.scope():
            program, example = task.job.plan.segment(task.group)
            program.compiled("segment", example, task.devices[0])


def _drain(tasks: list[_Task], device: Any, stop: Stop, between: Callable[[], None]) -> None:
    """Take the first task that has runs, and whose program no other worker is compiling."""
    has_worked = False
    while not (stop.is_set or (has_worked and stop.is_due())):
        tasks = [task for task in tasks if task.queue and device in task.devices]
        waiting = [task for task in tasks if task.queue.waiting]
        if not tasks:
            return
        if not waiting:
            time.sleep(_NAP_SECONDS)  # another worker may yet give reserves back
            between()
        for task, wait in [
            *((task, False) for task in waiting),
            *((task, True) for task in waiting[:1]),
        ]:
            with blamed(task.job.label), task.job.plan.scope():
                worker = SegmentWorker(task.job, task.group, task.queue, device)
                if worker.prepare(wait):
                    try:
                        worker.work(stop, between)
                    finally:
                        if task.job.checkpoint:
                            worker.offer()
                    _release_if_done(task.job)
                    has_worked = True
                    break


def _release_if_done(job: Job) -> None:
    if job.results.finished.all():
        job.release()
        job.snapshots.clear()


@contextlib.contextmanager
def blamed(label: str | None) -> Iterator[None]:
    """Tell an exception which of several studies it is from."""
    try:
        yield
    except Exception as error:
        if label is not None and not any(
            note.startswith(label[:8]) for note in getattr(error, "__notes__", ())
        ):
            error.add_note(label)
        raise
