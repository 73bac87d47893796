"""Python callbacks inside a traced objective, such as `jax.pure_callback`.

A compiled program would keep the first callbacks that it saw, and XLA calls them in a thread that
knows nothing of the study's precision. So a program calls whatever a numbered table holds at the
time, and numbers travel to and from it as bytes.
"""

import functools
import gc
import itertools
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._jax.compat import jaxprs
from jaxga.objective.settings import Settings

_tables: "weakref.WeakValueDictionary[int, Callbacks]" = weakref.WeakValueDictionary()
_lock = threading.Lock()


def free_numbers() -> None:
    """Collect the tables of earlier studies. A table with a new number needs a new program."""
    if _tables:
        gc.collect()


class Callbacks:
    """The callbacks of one trace. Its `number` is free for another once this object is gone."""

    def __init__(self) -> None:
        self.functions: list[Callable[..., Any]] = []
        self.number: int | None = None
        self.settings = Settings.current(jax.config.jax_enable_x64)  # type: ignore[attr-defined]

    def redirected(self, equation: jaxprs.Equation) -> jaxprs.Equation:
        """The equation with its callback, if it has one, looked up in this table at each call."""
        if (callback := jaxprs.callback_of(equation)) is None:
            return equation
        if self.number is None:
            with _lock:
                self.number = next(free for free in itertools.count() if free not in _tables)
                _tables[self.number] = self
        place = self.number, len(self.functions)
        self.functions.append(callback)
        if equation.primitive.name != "pure_callback":
            return jaxprs.with_callback(equation, _Registered(place))
        wanted = [atom.aval for atom in equation.outvars]
        call = functools.partial(_in_bytes, place, wanted, equation.params["vmap_method"])
        return jaxprs.computed_by(equation, call)


class _Registered:
    """Calls the function at a place in a table, under the settings of that table's study."""

    def __init__(self, place: tuple[int, int]) -> None:
        self.place = place

    def __call__(self, *args: Any, **options: Any) -> Any:
        table = _tables[self.place[0]]
        with table.settings.applied():
            return table.functions[self.place[1]](*args, **options)


def _in_bytes(
    place: tuple[int, int], wanted: list[Any], method: str | None, *args: Any
) -> list[Any]:
    """A `pure_callback` whose arrays travel as bytes, so that JAX cannot round them."""
    dtypes = [arg.dtype for arg in args]

    def call(*packed: Any) -> list[np.ndarray]:
        with _tables[place[0]].settings.applied():
            given = [np.array(p).view(t)[..., 0] for p, t in zip(packed, dtypes, strict=True)]
            results = _Registered(place)(*map(jax.device_put, given))
            return [
                _packed(np.asarray(r, like.dtype)) for r, like in zip(results, wanted, strict=True)
            ]

    shapes = [jax.ShapeDtypeStruct((*like.shape, like.dtype.itemsize), np.uint8) for like in wanted]
    results = jax.pure_callback(
        call,
        shapes,
        *(_packed(jnp.asarray(arg)) for arg in args),
        vmap_method=method or "sequential",
    )
    return [result.view(like.dtype)[..., 0] for result, like in zip(results, wanted, strict=True)]


def _packed(array: Any) -> Any:
    return array[..., None].copy().view(np.uint8)
