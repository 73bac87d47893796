"""Detects a process that was forked after JAX had started, where JAX would wait for ever.

The user then gets an error with the remedy. The fallback detects nothing, and leaves them with
JAX's own warning.
"""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxga._jax.compat import falls_back_to

_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags of a process
_MESSAGE = (
    "this process was forked after JAX had started in its parent, and JAX would hang in it: "
    'start processes with "spawn", as in multiprocessing.get_context("spawn").Pool() or '
    'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))'
)


class ForkError(RuntimeError):
    """JAX was needed in a process that lacks its threads."""


def require_unforked() -> None:
    """Raise where JAX would hang."""
    if _is_forked:
        raise ForkError(_MESSAGE)


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    """In a forked process, NumPy code runs as usual, and JAX raises before it can hang."""
    if not _is_forked:
        yield
        return
    with contextlib.ExitStack() as stack:
        _forbid_jax(stack)
        try:
            yield
        except Exception as error:
            if "Disallowed host-to-device transfer" in str(error):
                raise ForkError(_MESSAGE) from error
            raise


@falls_back_to(lambda stack: None)
def _forbid_jax(stack: contextlib.ExitStack) -> None:
    """Make transfers and compilations raise until the stack is closed."""
    jax = sys.modules["jax"]

    def refuse_compiling(event: str, *args: Any, **kwargs: Any) -> None:
        if "backend_compile" in event:
            raise ForkError(_MESSAGE)

    stack.enter_context(jax.transfer_guard_host_to_device("disallow_explicit"))
    unregister = jax.monitoring.unregister_scalar_listener
    jax.monitoring.register_scalar_listener(refuse_compiling)
    stack.callback(unregister, refuse_compiling)


@falls_back_to(lambda: False)
def _has_jax_started() -> bool:
    # JAX's own function for this takes a lock, which a forked child may inherit locked.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _lacks_xla_threads() -> bool:
    """Whether Linux shows a forked process without XLA's threads. Other systems cannot tell."""
    names = []
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        for thread in Path("/proc/self/task").iterdir():
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):  # it has just ended
                names.append((thread / "comm").read_bytes())
    except (OSError, ValueError, IndexError):
        return False
    has_threads = any(name.startswith(b"tf_XLA") for name in names)
    return bool(flags & _FORKED_WITHOUT_EXEC) and not has_threads


def _note_fork() -> None:
    global _is_forked
    _is_forked = _has_jax_started()


# The fork may precede this import.
_is_forked = _has_jax_started() and _lacks_xla_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
