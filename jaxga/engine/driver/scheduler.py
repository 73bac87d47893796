"""Sets a study's workers going, and looks after progress, checkpoints and signals meanwhile."""

import concurrent.futures
import contextlib
import functools
import importlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator

import jax
import loky
import numpy as np

from jaxga.engine.compiled.loop import Flight
from jaxga.engine.driver.cluster import Cluster
from jaxga.engine.driver.progress import Progress
from jaxga.engine.driver.queue import Queue
from jaxga.engine.driver.workers import HostWorker, Worker
from jaxga.engine.plan.plan import Plan
from jaxga.objective.fingerprint import digest
from jaxga.objective.host import Evaluate
from jaxga.results.checkpoint import Checkpoint
from jaxga.results.table import Results

_POLL_SECONDS = 0.1


def execute(
    plan: Plan,
    results: Results,
    evaluate: Evaluate,
    checkpoint: Checkpoint | None,
    progress: bool | None,
) -> None:
    """Fill `results`. However this ends, a checkpoint gets all that has been done."""
    cluster, stop = Cluster(), threading.Event()
    workers = _workers(plan, results, evaluate)

    def flights() -> list[Flight]:
        return [bank.flight for worker in workers for bank in worker.banks]

    with contextlib.ExitStack() as stack:
        saved = {}
        if checkpoint:
            saved = stack.enter_context(checkpoint.opened(cluster))
            stack.enter_context(_sigterm_as_exit())
            stack.callback(lambda: checkpoint.save(flights()))
        pending = np.flatnonzero(~results.finished)
        cluster.agree(
            "their study, or do not see the same checkpoint folder",
            lambda: digest([plan.study.description(), plan.seeds, pending]),
        )
        mine = np.zeros(plan.study.size, bool)
        mine[cluster.share(pending)] = True
        queues = [
            Queue(group, (runs := plan.runs(group))[mine[runs]], saved, len(workers))
            for group in plan.groups
        ]
        shown = progress if cluster.is_first else False
        bar = stack.enter_context(Progress(plan, results, mine | results.finished, shown))

        def tend() -> None:
            bar.update(flights)
            if checkpoint and checkpoint.due():
                checkpoint.save(flights())

        with cluster.in_step(stop, tend):
            _work(plan, workers, queues, stop, tend)
    cluster.exchange(results, pending)


def _workers(plan: Plan, results: Results, evaluate: Evaluate) -> list[Worker]:
    """A worker for each device, and on a CPU for each core."""
    devices = jax.local_devices()
    if plan.objective is None:
        return [HostWorker(plan, results, devices[0], evaluate)]
    count = max(len(devices), cores() if devices[0].platform == "cpu" else 1)
    return [Worker(plan, results, devices[index % len(devices)]) for index in range(count)]


@functools.cache
def cores() -> int:
    return loky.cpu_count()  # which heeds affinity masks and container quotas


def _work(
    plan: Plan,
    workers: list[Worker],
    queues: list[Queue],
    stop: threading.Event,
    tend: Callable[[], None],
) -> None:
    """The first worker takes this thread, where signals arrive and host objectives expect to be."""

    def drain(worker: Worker, between: Callable[[], None] = lambda: None) -> None:
        try:
            with plan.study.precision():
                for queue in filter(None, queues):
                    for _ in worker.work(queue):
                        if stop.is_set():
                            return
                        between()
        except BaseException:
            stop.set()
            raise

    with concurrent.futures.ThreadPoolExecutor(len(workers), "jaxga") as pool:
        try:
            others = [pool.submit(drain, worker) for worker in workers[1:]]
            importlib.import_module("xarray")  # the result needs it, and the others compile now
            drain(workers[0], tend)
            while concurrent.futures.wait(others, _POLL_SECONDS).not_done:
                tend()
        except BaseException:
            stop.set()
            raise
    for future in others:
        future.result()


@contextlib.contextmanager
def _sigterm_as_exit() -> Iterator[None]:
    """Let SIGTERM unwind the stack as Ctrl-C does, unless the program has its own handler."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
