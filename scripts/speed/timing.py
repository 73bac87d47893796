"""Times studies, each in a process of its own, so that it starts cold and its memory is its own."""

import contextlib
import functools
import multiprocessing
import os
import resource
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import psutil

CAN_PIN = hasattr(os, "sched_setaffinity")

_study = None


class Call(NamedTuple):
    seconds: float
    evals: int
    megabytes: float
    """The process's peak resident memory so far."""


class Timing(NamedTuple):
    cold: float
    """Seconds from the launch of the process to the first result."""
    first: Call
    later: list[Call]

    @property
    def warm(self):
        return statistics.median(call.seconds for call in self.later)

    @property
    def rate(self):
        return self.first.evals / self.warm

    @property
    def setup(self):
        """What the first call spends on compiling and on late imports."""
        return max(self.first.seconds - self.warm, 0)

    @property
    def megabytes(self):
        return self.later[-1].megabytes


def timed(studies, rounds=5):
    """The `Timing` of each named study. Their calls take turns, so that drift hits all alike.

    A study is a dict: `study` names a function of studies.py, `one_core` pins its process, and
    the rest goes to that function. Each starts with an empty cache, unless it names one.
    """
    with contextlib.ExitStack() as stack:
        pools, timings = {}, {}
        for name, settings in studies.items():
            launched, settings = time.perf_counter(), dict(settings)
            cache = settings.pop("cache", stack.enter_context(tempfile.TemporaryDirectory()))
            pools[name] = stack.enter_context(new_process(cache, settings.pop("source", None)))
            first = pools[name].submit(_first_call, **settings).result()
            timings[name] = Timing(time.perf_counter() - launched, first, [])
        for _ in range(rounds):
            for name, pool in pools.items():
                timings[name].later.append(pool.submit(_call).result())
    return timings


def new_process(cache, source=None):
    """An executor with one process, which has this cache and perhaps another checkout of jaxga."""
    spawn = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, spawn, _set_up, (os.getpid(), cache, source))


@functools.cache
def has_accelerator():
    # Another process looks, since JAX would reserve a GPU's memory for this one.
    look = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    return subprocess.check_output(look, text=True).strip() != "cpu"


def process_seconds(command, cache, folder=None):
    """From the launch of a command to its end."""
    began, settings = time.perf_counter(), os.environ | {"JAXGA_CACHE": cache}
    subprocess.run(command, env=settings, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def _set_up(parent, cache, source):
    os.environ["JAXGA_CACHE"] = cache
    if source is not None:
        sys.path.insert(0, source)
    _end_with(parent)


def _end_with(parent):
    """End this process and its children once the benchmark is gone, even if that was killed."""

    def watch():
        while os.getppid() == parent:
            time.sleep(0.5)
        _kill_children()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def end_on_signals():
    """Let SIGTERM and SIGHUP end this process's children too, and remove its folders."""

    def end(number, _):
        _kill_children()
        sys.exit(128 + number)

    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
        signal.signal(number, end)


def _kill_children():
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            child.kill()


def _first_call(study="jaxga_study", one_core=False, **settings):
    global _study
    if one_core:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import studies

    _study = getattr(studies, study)(**settings)
    return _call()


def _call():
    began = time.perf_counter()
    evals = int(_study())
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Call(seconds, evals, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024))
