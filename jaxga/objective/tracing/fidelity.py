"""Checks that a trace computes what the user's function does.

JAX records one path through the code, and silently freezes its random draws and its state.
"""

import contextlib
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.compat import jaxprs
from jaxga.keys import as_numpy
from jaxga.objective.tracing.traced import Traced, trace

VARIES = "it draws random numbers or changes between calls; for noise, see noisy=True"
_TRACER_ERRORS = jax.errors.JAXTypeError, jax.errors.JAXIndexError
_ERROR_NAMES = frozenset(name for name in dir(jax.errors) if name.endswith("Error"))

# Loose enough for another order of operations, as a share of the largest value.
_TOLERANCE_64, _TOLERANCE_32 = 1e-7, 1e-3


def _either(name: str) -> Callable[..., Any]:
    def call(values: Any, **options: Any) -> Any:
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
        return getattr(jnp if is_traced else np, name)(values, **options)

    return call


EITHER = types.SimpleNamespace(
    **{name: _either(name) for name in ("asarray", "concatenate", "stack")}
)
"""Acts as `jax.numpy` on tracers and as NumPy on all else, so plain numbers stay plain."""


class _Caught(NamedTuple):
    """An exception that the user's code, or a library's, has swallowed."""

    where: tuple[str, int, type]
    is_about_tracers: bool


def fault(
    traced: Traced,
    again: Callable[[], Traced],
    plainly: Callable[[], Any],
    compiled: Callable[[], np.ndarray],
) -> str | None:
    """A description of how the trace differs from the function, or `None`.

    `again` repeats the trace, `plainly` calls the function on some NumPy points, and `compiled`
    gives the trace's values there.
    """
    with _caught_exceptions() as in_trace:
        second = again()
    if not same_contents(traced.jaxpr, second.jaxpr):
        return VARIES
    if any(caught.is_about_tracers for caught in in_trace):
        return "it catches the errors of JAX's tracing"

    # Inside a trace, real JAX code gives tracers and compiles nothing. Plain code gives numbers.
    found: list[Any] = []

    def call(_: Any) -> None:
        values = EITHER.asarray(plainly())
        found.append(None if isinstance(values, jax.core.Tracer) else values)

    try:
        with _caught_exceptions() as in_call:
            trace(call, [], after=traced)
        traced_catches, plain_catches = (
            {caught.where for caught in side} for side in (in_trace, in_call)
        )
        if plain_catches - traced_catches:  # it rejects NumPy's arrays, or just these points
            return None
        took_other_path = found[0] is None and traced_catches - plain_catches
        values = np.asarray(plainly()) if took_other_path else found[0]
    except Exception as error:
        if is_out_of_range(error):
            raise
        return None  # it needs JAX's arrays, so there is nothing to compare with
    if values is None or agree(values, compiled()):
        return None
    return "its trace gives other values than it does itself"


def is_about_tracers(error: BaseException) -> bool:
    """Whether it says that the code needs concrete numbers, or arrays that it can write to."""
    causes = error, error.__cause__, error.__context__
    is_assignment = isinstance(error, TypeError) and "JAX arrays are immutable" in str(error)
    return is_assignment or any(isinstance(cause, _TRACER_ERRORS) for cause in causes)


def is_out_of_range(error: Exception) -> bool:
    return type(error) is IndexError and "out of bounds" in str(error)


def agree(plain: np.ndarray, compiled: np.ndarray) -> bool:
    """Whether two sets of values, a row for each point, are equal but for rounding."""
    if plain.shape != compiled.shape:
        return False
    with np.errstate(all="ignore"):
        plain = plain.astype(compiled.dtype)
        scale = np.abs(plain).max(axis=0, where=np.isfinite(plain), initial=0)
        tolerance = _TOLERANCE_64 if compiled.dtype == np.float64 else _TOLERANCE_32
        is_close = (np.abs(plain - compiled) <= tolerance * scale) | (plain == compiled)
    return bool((is_close | (np.isnan(plain) & np.isnan(compiled))).all())


def same_contents(first: Any, second: Any) -> bool:
    """Whether two jaxprs have the same operations and numbers, as two of a pure function do."""
    if _operations(first) != _operations(second):
        return False
    a, b = (list(jaxprs.contents(jaxpr)) for jaxpr in (first, second))
    return len(a) == len(b) and all(
        x is y or _bytes(x) == _bytes(y) for x, y in zip(a, b, strict=True)
    )


def _operations(jaxpr: Any) -> list[Any]:
    """Each one's name and numeric parameters. Others, such as functions, differ in each trace."""
    return [
        (equation.primitive.name, *filter(_is_numeric, equation.params.values()))
        for equation in jaxprs.equations(jaxpr)
    ]


def _is_numeric(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_numeric, value))
    return type(value) in (int, float, bool)


def _bytes(value: Any) -> bytes:
    if isinstance(value, jax.core.Tracer):  # left in a jaxpr that a library keeps as a parameter
        return b""
    return as_numpy(value).tobytes()


@contextlib.contextmanager
def _caught_exceptions() -> Iterator[list[_Caught]]:
    """Notes the exceptions that are raised and caught in this block, but for JAX's and our own."""
    seen: dict[int, tuple[BaseException, types.FrameType, int]] = {}
    caught: list[_Caught] = []

    def on_event(frame: types.FrameType, event: str, details: Any) -> Any:
        if event == "exception" and not isinstance(details[1], StopIteration | GeneratorExit):
            seen[id(details[1])] = details[1].with_traceback(details[2]), frame, frame.f_lineno
        return on_event

    def on_call(frame: types.FrameType, event: str, details: Any) -> Any:
        frame.f_trace_lines = False
        return on_event if _is_foreign(frame) else None

    earlier = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield caught
    finally:
        sys.settrace(earlier)
    for error, frame, line in seen.values():
        catcher = error.__traceback__ and error.__traceback__.tb_frame
        # Code that names JAX's errors, as libraries do, knows what it catches.
        if catcher is frame and not _ERROR_NAMES & set(frame.f_code.co_names):
            caught.append(
                _Caught((frame.f_code.co_filename, line, type(error)), is_about_tracers(error))
            )


def _is_foreign(frame: types.FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return (
        package not in ("jax", "jaxlib", "jaxga", "numpy")
        and package not in sys.stdlib_module_names
    )
