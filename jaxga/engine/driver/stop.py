"""What ends a study early: a signal, a deadline, a callback, or a failure in another thread."""

import contextlib
import math
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from jaxga import checks

_GRACE_SECONDS = 10  # after SIGTERM; SLURM and Kubernetes send SIGKILL after 30
_RESCUE_SECONDS = 60  # a rescue may itself wait for the code that is stuck

Rescue = Callable[[BaseException], None]
_RESCUES: ContextVar[tuple[Rescue, ...]] = ContextVar("rescues", default=())


@contextlib.contextmanager
def rescued(rescue: Rescue) -> Iterator[None]:
    """Call `rescue` with the exception that ends this block, which then goes on.

    Where `Stop.enforced` has to end the process instead, it calls the rescues, innermost first.
    """
    token = _RESCUES.set((rescue, *_RESCUES.get()))
    try:
        yield
    except BaseException as error:
        rescue(error)
        raise
    finally:
        _RESCUES.reset(token)


class Stop:
    def __init__(self, max_seconds: float | None = None) -> None:
        """The time counts from now."""
        self.seconds = (
            math.inf if max_seconds is None else checks.real("max_seconds", max_seconds, low=0)
        )
        self.deadline = time.monotonic() + self.seconds
        self.is_set = False
        self.holds_signals = False
        """While the caller's thread is between two consistent states, a first signal waits."""
        self.callback: Callable[[], bool] | None = None
        """Sees the results every few generations, in the caller's thread. True stops the study."""
        self._signalled: BaseException | None = None

    def set(self) -> None:
        self.is_set = True

    def is_due(self) -> bool:
        return self.is_set or time.monotonic() > self.deadline

    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """A block that a first signal does not interrupt."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = self.holds_signals
        self.holds_signals = True
        try:
            yield
        finally:
            self.holds_signals = before

    @contextlib.contextmanager
    def on_signals(self) -> Iterator[None]:
        """Ctrl-C and SIGTERM unwind the stack, even if an objective swallows their exception.

        A handler of the program's own is left alone.
        """
        usual: dict[int, Any] = {
            signal.SIGINT: signal.default_int_handler,
            signal.SIGTERM: signal.SIG_DFL,
        }
        is_main = threading.current_thread() is threading.main_thread()
        taken = [
            number for number in usual if is_main and signal.getsignal(number) == usual[number]
        ]
        try:
            for number in taken:
                signal.signal(number, self._handle)
            yield
        finally:
            for number in taken:
                signal.signal(number, usual[number])
        self.raise_signal()

    def raise_signal(self) -> None:
        """Raise the exception of a signal that was held back or swallowed, if there was one."""
        if self._signalled is not None:
            raise self._signalled

    @contextlib.contextmanager
    def enforced(self, save: Callable[[], None]) -> Iterator[None]:
        """End the process if this block outlasts a SIGTERM, as in an endless compiled loop."""
        if (
            threading.current_thread() is not threading.main_thread()
            or signal.getsignal(signal.SIGTERM) != self._handle
        ):
            yield
            return
        reader, writer = socket.socketpair()
        writer.setblocking(False)
        done = threading.Event()
        earlier = signal.set_wakeup_fd(writer.fileno())
        rescues = _RESCUES.get()
        ending = threading.Lock()

        def end() -> None:
            ending.acquire()  # for good, so that the caller's thread does not rescue as well
            threading.Timer(_RESCUE_SECONDS, os._exit, [128 + signal.SIGTERM]).start()
            error = SystemExit(128 + signal.SIGTERM)
            for step in (lambda _: save(), *rescues, lambda _: sys.stdout.flush()):
                with contextlib.suppress(Exception):
                    step(error)
            os._exit(128 + signal.SIGTERM)

        def watch() -> None:
            with reader:
                while numbers := reader.recv(64):
                    if earlier != -1:  # an event loop's
                        with contextlib.suppress(OSError):
                            os.write(earlier, numbers)
                    if signal.SIGTERM in numbers and not done.wait(_GRACE_SECONDS):
                        end()

        threading.Thread(target=watch, name="jaxga-sigterm", daemon=True).start()
        try:
            yield
        finally:
            with ending:
                done.set()
            signal.set_wakeup_fd(earlier)
            writer.close()

    def _handle(self, number: int, frame: Any) -> None:
        may_wait = self.holds_signals and self._signalled is None
        self._signalled = (
            KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
        )
        self.set()
        if not may_wait:
            raise self._signalled
