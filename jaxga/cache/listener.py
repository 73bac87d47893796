"""The one way in which a cached program calls back into Python: it asks its thread's listener.

XLA may go on in another thread at any point. Nobody listens there, and the program is told so.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

Listener = Callable[..., bool]
"""Takes the question's arrays, then those to write the answer into. Returns whether it has."""

_thread = threading.local()


def ask(question: Sequence[Any], answer: Sequence[Any]) -> list[Any]:
    """In a traced program: arrays like those of `answer`, and last whether they were written."""
    likes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in (*answer, np.True_)]
    return buffer_callback(lambda _, out, *given: hear(_, *given, *out) or None, likes)(*question)


def hear(_: Any, *buffers: Any) -> tuple[()]:
    """What XLA calls."""
    listener = getattr(_thread, "listener", None)
    *arrays, is_answered = map(np.asarray, buffers)
    is_answered[...] = listener is not None and listener(*arrays)
    return ()


@contextlib.contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    earlier, _thread.listener = getattr(_thread, "listener", None), listener
    try:
        yield
    finally:
        _thread.listener = earlier
