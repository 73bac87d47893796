"""Checks that a trace computes what the user's function does.

JAX records one path through the code, and silently freezes its random draws and its state.
"""

import dis
import inspect
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._jax.compat import jaxprs
from jaxga._jax.keys import as_numpy
from jaxga.objective.captures import code_of
from jaxga.objective.tracing.traced import Traced, trace
from jaxga.problem.problem import Problem, function_of

VARIES = "it draws random numbers or changes between calls; for noise, see noisy=True"
_TRACER_ERRORS = jax.errors.JAXTypeError, jax.errors.JAXIndexError

# Loose enough for another order of operations, as a share of the largest value.
_TOLERANCE_64 = 1e-7
_TOLERANCE_32 = 1e-3


def _either(name: str) -> Callable[..., Any]:
    def call(values: Any, **options: Any) -> Any:
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
        return getattr(jnp if is_traced else np, name)(values, **options)

    return call


EITHER = types.SimpleNamespace(
    **{name: _either(name) for name in ("asarray", "concatenate", "stack")}
)
"""Acts as `jax.numpy` on tracers and as NumPy on all else, so plain numbers stay plain."""


def fault(
    problem: Problem,
    traced: Traced,
    again: Callable[[], Traced],
    plainly: Callable[[Any], Any],
    compiled: Callable[[], np.ndarray],
) -> str | None:
    """A description of how the trace differs from the function, or `None`.

    `again` repeats the trace. `plainly` calls the function on some points, which it makes into
    arrays with the function that it is given, and `compiled` gives the trace's values there.
    """
    if not same_contents(traced.jaxpr, again().jaxpr):
        return VARIES

    # Inside a trace, real JAX code gives tracers and compiles nothing. Plain code gives numbers.
    found: list[Any] = []

    def call(_: Any) -> None:
        values = EITHER.asarray(plainly(np.asarray))
        found.append(None if isinstance(values, jax.core.Tracer) else values)

    # To run JAX code compiles each operation, which is worth it if it may catch tracing's errors.
    catches = may_catch(problem)
    try:
        trace(call, [], after=traced)
        values = _eagerly(plainly, np.asarray) if catches and found[0] is None else found[0]
    except Exception as error:
        if is_out_of_range(error):
            raise
        return None  # it needs JAX's arrays, so there is nothing to compare with
    if values is None or agree(values, compiled()):
        return None
    if not (catches and agree(_eagerly(plainly, jnp.asarray), compiled())):
        return "its trace gives other values than it does itself"
    if problem.host is None:
        raise ValueError(
            f"{problem.label} gives other values on NumPy's arrays than on JAX's, perhaps since it "
            "catches an error: pass host=True for the first, or host=False for the second"
        )
    return None


def _eagerly(plainly: Callable[[Any], Any], as_array: Callable[[Any], Any]) -> np.ndarray:
    with jax.ensure_compile_time_eval():  # for `evolve`, which may be inside the caller's `jit`
        return np.asarray(plainly(as_array))


def may_catch(problem: Problem) -> bool:
    """Whether the user's code has an `except`, or a `contextlib.suppress`."""
    functions = [problem.fn, *(own.fn for own in function_of(problem).constraints)]
    waiting = code_of({"functions": functions})
    while waiting:
        code = waiting.pop()
        waiting += filter(inspect.iscode, code.co_consts)
        names = [own.opname for own in dis.get_instructions(code)]
        has_except = names.count("PUSH_EXC_INFO") > names.count("WITH_EXCEPT_START")
        if has_except or "suppress" in code.co_names:
            return True
    return False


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
