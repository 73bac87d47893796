"""jaxga's own worker processes. Unlike an executor's, each can be watched, ended and replaced."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import psutil

from jaxga._jax.compat.workers import process_context, set_environment

_WATCH_SECONDS = 0.5  # how long a worker may outlive its study


class Process:
    """Calls `serve` with the other end of `pipe`. It ends when the study's process does."""

    def __init__(self, serve: Callable[[Any], None], environment: dict[str, str]) -> None:
        context = process_context()
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_main, args=(serve, theirs, os.getpid()))
        set_environment(self.process, environment)
        self.process.start()
        theirs.close()

    def cause_of_death(self) -> str:
        self.process.join(1)
        code = self.process.exitcode
        if code is not None and code < 0:
            with contextlib.suppress(ValueError):
                return f"a worker process was killed by {signal.Signals(-code).name}"
        return f"a worker process ended with the exit code {code}"

    def end(self) -> None:
        """Kill the process, and any that the objective has started."""
        family = []
        with contextlib.suppress(psutil.Error):
            family = [own := psutil.Process(self.process.pid), *own.children(recursive=True)]
        with contextlib.suppress(OSError, AttributeError):
            os.killpg(self.process.pid, signal.SIGKILL)
        for process in family:
            with contextlib.suppress(psutil.Error):
                process.kill()
        self.process.join()
        self.pipe.close()


def _main(serve: Callable[[Any], None], pipe: Any, parent: int) -> None:
    # JAX would otherwise take three quarters of a GPU's memory for each worker that uses it.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    _exit_with_parent(parent)
    with contextlib.suppress(EOFError, OSError):
        serve(pipe)


def flush() -> None:
    """Write out what the objective has printed, which would be lost when the worker is killed."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()


def _exit_with_parent(parent: int) -> None:
    """Leave Ctrl-C to the study's process, and end when that does."""
    if hasattr(os, "setsid"):
        os.setsid()  # so all that the objective starts can be ended too
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_watch_parent, args=(parent,), daemon=True).start()


def _watch_parent(parent: int) -> None:
    """Kill this worker and its children once the study's process has ended."""
    with contextlib.suppress(psutil.Error):
        study = psutil.Process(parent)
        while study.is_running() and study.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    if hasattr(os, "killpg"):
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)
