"""Lets a user's NumPy arrays serve both float32 and float64 code.

JAX remembers an array's conversion for as long as any traced program holds it, whatever the
precision. An objective that reads a NumPy global would, once traced in one precision, be rounded
silently or crash in the other: in `run` after the user's own `jit`, and the other way round.
"""

import gc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxga.objective.fingerprint import arrays_read


def copied(tree: Any) -> Any:
    """A pytree with new NumPy arrays, of which JAX remembers nothing."""
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)


def call_detached(fn: Callable[[], Any]) -> Any:
    """`fn()`, in a trace that holds copies of the NumPy arrays that it reads."""
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)()
    leaves = core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, copied(traced.consts)))()
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def release_stale(fn: Callable[..., Any]) -> None:
    """If `fn` reads an array that is held in the other precision, make JAX let go of it."""
    if any(array.dtype.kind in "fiuc" and _is_stale(array) for array in arrays_read(fn)):
        jax.clear_caches()
        gc.collect()


def _is_stale(array: np.ndarray) -> bool:
    held = jax.make_jaxpr(lambda: array)().consts
    return any(c.dtype != jax.dtypes.canonicalize_dtype(array.dtype) for c in held)
