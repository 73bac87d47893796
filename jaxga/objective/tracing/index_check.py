"""Finds constant indices that are out of range, which JAX would clamp without an error."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxga._jax.compat import jaxprs

# In NumPy, the operations that an index goes through.
_RULES: dict[str, Callable[..., Any]] = {
    "squeeze": lambda a, dimensions, **_: a.squeeze(dimensions),
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(
        dimensions or range(a.ndim)
    ).reshape(new_sizes),
    "slice": lambda a, start_indices, limit_indices, strides, **_: a[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))
    ],
    "broadcast_in_dim": lambda a, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(a, tuple(set(range(len(shape))) - set(broadcast_dimensions))), shape
    ),
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "lt": lambda a, b, **_: a < b,
    "clamp": lambda low, a, high, **_: np.clip(a, low, high),
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "iota": lambda shape, dimension, **_: (
        np.indices(shape, sparse=True)[dimension] + np.zeros(shape, int)
    ),
}


def require_in_range(jaxpr: Any, arguments: Sequence[Any]) -> None:
    """Raise an `IndexError` for an index that is known to be out of range.

    `arguments` has the value of each argument that is known, and `None` for the others.
    """
    body, constants = jaxprs.opened(jaxpr)
    given = (
        *zip(body.constvars, constants, strict=False),
        *zip(body.invars, arguments, strict=False),
    )
    known = {
        variable: value
        for variable, value in given
        if _holds_indices(variable) and not isinstance(value, jax.core.Tracer | jax.Ref)
    }
    for equation in body.eqns:
        name = equation.primitive.name
        inputs = [a.val if jaxprs.is_literal(a) else known.get(a) for a in equation.invars]
        _check(equation, inputs)
        for called in _reachable(equation, inputs):
            require_in_range(called, inputs if name == "jit" else ())
        is_known = name in _RULES and all(value is not None for value in inputs)
        if is_known and _holds_indices(equation.outvars[0]):
            known[equation.outvars[0]] = _RULES[name](*map(np.asarray, inputs), **equation.params)


def _reachable(equation: jaxprs.Equation, inputs: list[Any]) -> list[Any]:
    """The jaxprs that it calls, without the branches and loops that are known not to run."""
    called = jaxprs.inner(equation)
    name = equation.primitive.name
    if name == "cond" and inputs[0] is not None:
        return [called[np.clip(inputs[0], 0, len(called) - 1)]]
    return [] if name == "scan" and not equation.params["length"] else called


def _holds_indices(variable: Any) -> bool:
    return jaxprs.kind_of(variable) in "iub"


def _check(equation: jaxprs.Equation, inputs: list[Any]) -> None:
    name = equation.primitive.name
    params = equation.params
    if name == "dynamic_slice":  # a longer slice may be meant to be moved, as `lax` documents
        indices = {a: i for a, i in enumerate(inputs[1:]) if params["slice_sizes"][a] == 1}
    elif name.startswith(("gather", "scatter")) and inputs[1] is not None:
        array = np.asarray(inputs[1])
        numbers = params["dimension_numbers"]
        if name == "gather":
            is_default = params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
            axes = numbers.start_index_map
        else:  # `segment_sum` and its like drop entries on purpose, but nobody drops a lone one
            is_default = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP and array.ndim == 1
            axes = numbers.scatter_dims_to_operand_dims
        indices = {axis: array[..., place] for place, axis in enumerate(axes) if is_default}
    else:
        return
    for axis, index in indices.items():
        size = jaxprs.shape_of(equation.invars[0])[axis]
        index = np.ravel(() if index is None else index)
        for wrong in index[(index < 0) | (index >= size)]:
            raise IndexError(
                f"index {wrong - size if wrong < 0 else wrong} is out of bounds for axis {axis} "
                f"with size {size}"
            )
