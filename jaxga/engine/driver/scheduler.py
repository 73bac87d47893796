"""Puts the runs of some jobs into queues, and sets the workers going on them."""

import concurrent.futures
import contextlib
import importlib
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga.engine.driver.external_worker import ExternalWorker
from jaxga.engine.driver.job import Job, Share, blamed
from jaxga.engine.driver.launches import KernelWorker, preparations
from jaxga.engine.driver.queue import Queue
from jaxga.engine.driver.segments import SegmentWorker
from jaxga.engine.driver.stepper import Stepper
from jaxga.engine.driver.stepwise import StepWorker
from jaxga.engine.driver.stop import Stop
from jaxga.engine.plan import devices
from jaxga.engine.plan.plan import Group, Plan
from jaxga.objective.evaluator import Evaluator

_POLL_SECONDS = 0.1  # between looks at signals and checkpoints, while other threads work
_NAP_SECONDS = 0.001  # while the last runs are on loan to another worker


class _Assignment(NamedTuple):
    """What one program evolves: a share of one job, or with a kernel those of several."""

    shares: list[Share]
    devices: Sequence[Any]
    """Those that may take its runs."""
    workers: set[int]
    """The threads that have taken it up."""

    @property
    def job(self) -> Job:
        """The first, which has the same layout as the others."""
        return self.shares[0].job

    @property
    def runs(self) -> int:
        return sum(len(share.queue) for share in self.shares)

    @property
    def label(self) -> str | None:
        others = len(self.shares) - 1
        return f"{self.job.label}, or on one of {others} beside it" if others else self.job.label

    def worker(self, device: Any) -> KernelWorker | SegmentWorker:
        if self.job.plan.has_kernels:
            return KernelWorker(self.shares, device)
        return SegmentWorker(self.shares[0], device)


def tasks_of(jobs: Sequence[Job], runs: Sequence[np.ndarray]) -> list[_Assignment]:
    """Queues for those `runs` of each job that fall to this process."""
    tasks: dict[Any, _Assignment] = {}
    for job, own in zip(jobs, runs, strict=True):
        job.queues = []
        for group in job.plan.groups:
            for places, queue in _queues(job, group, own):
                task = tasks.setdefault(
                    (group.kernel or group, places[0]), _Assignment([], places, set())
                )
                task.shares.append(Share(job, group, queue))
                job.queues.append((group, queue))
    return list(tasks.values())


def _queues(job: Job, group: Group, share: np.ndarray) -> list[tuple[Sequence[Any], Queue]]:
    """A group's queues, each with the devices that may take its runs."""
    plan = job.plan
    saved = job.saved[plan.groups.index(group)]
    mine = np.zeros(plan.study.size, bool)
    mine[share] = True
    runs = (own := plan.runs(group))[mine[own]]
    if plan.on_cpu:
        workers = 1 if plan.is_stepwise else len(_thread_devices(plan.devices, on_cpu=True))
        return [(plan.devices, Queue(runs, saved, workers))]
    return [  # fixed shares, so that which runs lie together does not depend on the clock
        ([device], Queue(runs[index :: len(plan.devices)], saved, 1))
        for index, device in enumerate(plan.devices)
    ]


def _thread_devices(places: Sequence[Any], on_cpu: bool) -> list[Any]:
    """A device for each worker thread: on a CPU there is one for each core."""
    count = max(len(places), devices.cores()) if on_cpu else len(places)
    return [places[index % len(places)] for index in range(count)]


def work(
    tasks: list[_Assignment],
    stop: Stop,
    tend: Callable[[], None],
    evaluator: Callable[[Plan], Evaluator],
) -> None:
    """Empty the queues. The caller's thread works too, and calls `tend` between its steps.

    It takes all runs that Python steps, since signals arrive there and objectives may expect it.
    """
    stepwise = [task for task in tasks if task.job.plan.is_stepwise and task.runs]
    compiled = [task for task in tasks if not task.job.plan.is_stepwise and task.runs]
    threads: list[Any] = []
    for task in {task.devices[0]: task for task in compiled}.values():
        threads += _thread_devices(task.devices, task.job.plan.on_cpu)
    if all(task.job.plan.on_cpu for task in compiled) and len({*threads}) == 1:
        threads = threads[: sum(task.runs for task in compiled)]
    own = [] if stepwise else threads[:1]

    def guarded(fn: Callable[..., Any], *args: Any) -> None:
        try:
            fn(*args)
        except BaseException:
            stop.set()
            raise

    def in_caller() -> None:
        with contextlib.closing(ExternalWorker(stop, tend)) as external:
            for task in stepwise:
                if not (stop.is_due() and task is not stepwise[0]):
                    with blamed(task.job.label):
                        if task.job.plan.study.is_external:
                            external.work(task.job, task.shares[0].queue)
                        else:
                            StepWorker(*task.shares[0], evaluator(task.job.plan)).work(stop, tend)
                    task.job.release_if_done()
            external.finish()
        for device in own:
            _drain(compiled, device, stop, tend)
        while concurrent.futures.wait(others, _POLL_SECONDS).not_done:
            tend()

    with concurrent.futures.ThreadPoolExecutor(len(threads) + 1, "jaxga") as pool, _ahead(compiled):
        others = [
            pool.submit(guarded, _drain, compiled, device, stop, lambda: None)
            for device in threads[len(own) :]
        ]
        if "xarray" not in sys.modules and (stepwise or compiled):
            if not others:
                pool.submit(_prepare, (stepwise or compiled)[0])
            # The result needs it, and the other threads are compiling meanwhile.
            guarded(importlib.import_module, "xarray")
        guarded(in_caller)
    for future in others:
        future.result()


@contextlib.contextmanager
def _ahead(tasks: list[_Assignment]) -> Iterator[None]:
    """Load or compile programs while the workers run others. A fault will recur for a worker.

    Kernels get all cores. XLA loads one program at a time, and idle workers compile its others.
    """
    kernels = [task for task in tasks if task.job.plan.has_kernels]
    programs = {_program_of(task): task for task in tasks if not task.job.plan.has_kernels}
    pool = concurrent.futures.ThreadPoolExecutor(devices.cores() if kernels else 1, "jaxga")
    for task in kernels:
        for prepare in preparations(task.shares, task.devices[0]):
            pool.submit(prepare)
    for task in programs.values() if len(programs) > 1 else ():
        pool.submit(_prepare, task)
    try:
        yield
    finally:
        pool.shutdown(cancel_futures=True)


def _program_of(task: _Assignment) -> Hashable:
    program = task.shares[0].group.program
    code = task.job.plan.code
    return program.key, jax.tree.structure(task.shares[0].group.algorithms), code and code.key


def _prepare(task: _Assignment) -> None:
    """Compile ahead. Whatever goes wrong here will do so again for the worker."""
    if task.job.plan.study.is_external or task.job.plan.has_kernels:
        return
    if task.job.plan.is_stepwise:
        Stepper(task.job.plan, task.shares[0].group).compile()
    else:
        with task.job.plan.scope():
            SegmentWorker(task.shares[0], task.devices[0]).compile(wait=True)


def _drain(tasks: list[_Assignment], device: Any, stop: Stop, between: Callable[[], None]) -> None:
    """Take the first task that has runs, and whose program no other worker is compiling.

    One that no worker has taken up comes first, since each worker adds a fixed cost to it.
    """
    has_worked = False
    while not (stop.is_set or (has_worked and stop.is_due())):
        tasks = [task for task in tasks if task.runs and device in task.devices]
        waiting = [task for task in tasks if any(share.queue.waiting for share in task.shares)]
        waiting.sort(key=lambda task: bool(task.workers))
        if not tasks:
            return
        if not waiting:
            time.sleep(_NAP_SECONDS)  # another worker may yet give reserves back
            between()
        for task, wait in [
            *((task, False) for task in waiting),
            *((task, True) for task in waiting[:1]),
        ]:
            with blamed(task.label), task.job.plan.scope():
                worker = task.worker(device)
                if worker.prepare(wait):
                    task.workers.add(threading.get_ident())
                    try:
                        worker.work(stop, between)
                    finally:
                        if task.job.checkpoint:
                            worker.offer()
                    for share in task.shares:
                        share.job.release_if_done()
                    has_worked = True
                    break
