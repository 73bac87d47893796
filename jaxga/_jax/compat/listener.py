"""Lets a compiled loop call a Python function, the listener, which its caller has set.

A host objective that is called in this way saves most of a generation's overhead, and runs about
five times as fast if it is cheap. It is the only callback that a stored program may have.

XLA may go on in another thread at any point. That thread has no listener, so the loop gets no
answer and returns to Python. The fallback never answers, and so returns after every generation.
"""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxga._jax.compat import falls_back_to

Listener = Callable[..., bool]
"""Takes the question's arrays, then those to write the answer into. Returns whether it has."""

_thread = threading.local()
_Modes = ctypes.c_uint64 * 32  # room for the C type fenv_t


@functools.cache
@falls_back_to(lambda: False)
def is_available() -> bool:
    """Whether `ask` puts a callback into a program."""
    jax.eval_shape(lambda x: _ask([x], [x]), np.zeros(1, np.float32))
    _float_modes()
    return True


def ask(question: Sequence[Any], answer: Sequence[Any]) -> list[Any]:
    """In a traced program: arrays like those of `answer`, and last whether they were written."""
    return _ask(question, answer) if is_available() else [*answer, np.False_]


def listening(listener: Listener | None) -> contextlib.AbstractContextManager[None]:
    """A block in which this thread's programs ask `listener`."""
    return _listening(listener if is_available() else None)


def hear(_: Any, *buffers: Any) -> tuple[()]:
    """The callback. XLA rounds subnormal numbers to zero, which the listener must not inherit."""
    listener, callers_modes = getattr(_thread, "listening", (None, None))
    *arrays, is_answered = map(np.asarray, buffers)
    is_answered[...] = False
    if listener is not None:
        xlas_modes = _float_modes()
        _c_math().fesetenv(callers_modes)
        try:
            is_answered[...] = listener(*arrays)
        finally:
            _c_math().fesetenv(xlas_modes)
    return ()


def _ask(question: Sequence[Any], answer: Sequence[Any]) -> list[Any]:
    from jax.experimental.buffer_callback import buffer_callback

    likes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in (*answer, np.True_)]
    return buffer_callback(lambda _, out, *given: hear(_, *given, *out) or None, likes)(*question)


@contextlib.contextmanager
def _listening(listener: Listener | None) -> Iterator[None]:
    earlier = getattr(_thread, "listening", (None, None))
    _thread.listening = listener, listener and _float_modes()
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
    """The C library, which reads and sets the floating-point modes of a thread."""
    return ctypes.PyDLL(None)
