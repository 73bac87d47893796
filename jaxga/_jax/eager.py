"""Steps and operators that are called by hand, outside any `jit`."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxga._jax.target import compiling_for, for_accelerator

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_TRACED = jax.Array, np.ndarray, np.floating, float
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def relaxed(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`fn` with NumPy's broadcasting and mixed dtypes, however strict its caller has made JAX."""

    @functools.wraps(fn)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return fn(*args, **kwargs)

    return call


def compiled_once(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`relaxed(fn)`, under a `jit` of its own if its caller has none.

    JAX would otherwise compile each loop and branch in it anew at every call. Arrays and floats
    are traced. Whole numbers may set a shape, so each value has a program of its own.
    """

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def program(tree: Any, fixed: tuple[Any, ...], traced: list[Any]) -> Result:
        leaves = [a if b is None else b for a, b in zip(fixed, traced, strict=True)]
        args, kwargs = tree.unflatten(leaves)
        return fn(*args, **kwargs)

    @relaxed
    @functools.wraps(fn)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, tree = jax.tree.flatten((args, kwargs))
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            fixed = tuple(None if isinstance(leaf, _TRACED) else leaf for leaf in leaves)
            traced = [leaf if isinstance(leaf, _TRACED) else None for leaf in leaves]
            try:
                with compiling_for(for_accelerator()):
                    return program(tree, fixed, traced)
            except _UNTRACEABLE:
                pass  # such as a schedule in plain Python
        return fn(*args, **kwargs)

    return call
