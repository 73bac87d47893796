"""The one way in which a cached program calls back into Python: it asks its thread's listener.

XLA may go on in another thread at any point. Nobody listens there, and the program is told so.
"""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

Listener = Callable[..., bool]
"""Takes the question's arrays, then those to write the answer into. Returns whether it has."""

_thread = threading.local()
_Modes = ctypes.c_uint64 * 32  # room for the C type fenv_t


def ask(question: Sequence[Any], answer: Sequence[Any]) -> list[Any]:
    """In a traced program: arrays like those of `answer`, and last whether they were written."""
    likes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in (*answer, np.True_)]
    return buffer_callback(lambda _, out, *given: hear(_, *given, *out) or None, likes)(*question)


def hear(_: Any, *buffers: Any) -> tuple[()]:
    """What XLA calls. It rounds tiny numbers to zero, which the listener must not inherit."""
    listener, callers = getattr(_thread, "listening", (None, None))
    *arrays, is_answered = map(np.asarray, buffers)
    is_answered[...] = False
    if listener is not None:
        xlas = _float_modes()
        _c_math().fesetenv(callers)
        try:
            is_answered[...] = listener(*arrays)
        finally:
            _c_math().fesetenv(xlas)
    return ()


@contextlib.contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    earlier = getattr(_thread, "listening", (None, None))
    _thread.listening = (listener, _float_modes()) if listener and _c_math() else (None, None)
    try:
        yield
    finally:
        _thread.listening = earlier


def _float_modes() -> Any:
    modes = _Modes()
    _c_math().fegetenv(modes)
    return modes


@functools.cache
def _c_math() -> Any:
    """`None` where these functions are not to be had, and then nobody listens."""
    with contextlib.suppress(OSError, TypeError, AttributeError):
        library = ctypes.PyDLL(None)
        return library.fegetenv and library.fesetenv and library
    return None
