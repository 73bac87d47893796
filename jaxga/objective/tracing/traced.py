"""A function traced afresh, into code that can be compiled once and the data that it reads."""

import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxga.cache import fresh
from jaxga.compat import conversions, jaxprs
from jaxga.compat.lowered import count_callbacks, digest
from jaxga.objective.tracing import batching
from jaxga.objective.tracing.callbacks import Callbacks, free_numbers
from jaxga.objective.tracing.cost import Cost, cost_of
from jaxga.objective.tracing.indexing import require_in_range

_MOST_NUMBERS = 256  # beyond this, a function is mostly numbers, and better compiled with them


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    apply: Callable[..., Any]
    """`apply(data, *inputs)` is the function."""
    data: tuple[Any, ...]
    key: str
    """Equal only for equal `apply`, also under `vmap`, in any process."""
    revision: str | None
    """As in `Key`. It is set where no digest can be relied on, and `key` is then unique."""
    inputs: Any
    outputs: Any
    """Their shapes and dtypes."""
    cost: Cost
    jaxpr: Any
    callbacks: Callbacks | None
    attempt: str


def trace(
    fn: Callable[..., Any], arrays: Sequence[Any], *inputs: Any, after: Traced | None = None
) -> Traced:
    """Trace `fn(arrays, *inputs)`. The arrays join the data; of `inputs`, only the shapes count.

    A trace made `after` another is only to be compared with it, and so takes some short cuts.
    """
    inputs = jax.tree.map(_like, inputs)
    likes = [_like(array) for array in arrays]
    arrays = [_canonical(array) for array in arrays]
    callbacks, attempt = Callbacks(), after.attempt if after else None
    jaxpr, outputs, attempt = _detached(
        lambda: jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(likes, *inputs), attempt
    )
    require_in_range(jaxpr, arrays)
    if any("callback" in equation.params for equation in jaxprs.equations(jaxpr)):
        if after is None:
            free_numbers()
        jaxpr = jaxprs.rewritten(jaxpr, lambda constant: constant, callbacks.redirected)
    constants, spread = _gathered(list(jaxprs.data(jaxpr)))
    count, tree = len(arrays), jax.tree.structure(outputs)

    def apply(data: Sequence[Any], *inputs: Any) -> Any:
        leaves = jax.tree.leaves(inputs)
        return jax.tree.unflatten(
            tree, jaxprs.evaluate(jaxpr, spread(data[count:]), *data[:count], *leaves)
        )

    data = (*arrays, *constants)
    key = None if after else _key(apply, data, inputs, jaxpr, callbacks)
    revision = None if key else fresh.new_revision()
    return Traced(
        apply,
        data,
        str(key or revision),
        revision,
        inputs,
        outputs,
        cost_of(jaxpr),
        jaxpr,
        callbacks if callbacks.functions else None,
        attempt,
    )


def _like(array: Any) -> jax.ShapeDtypeStruct:
    if isinstance(array, jax.Array | jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct(array.shape, _dtype(array), weak_type=array.weak_type)
    is_plain = type(array) in (int, float, complex)
    return jax.ShapeDtypeStruct(np.shape(array), _dtype(np.asarray(array)), weak_type=is_plain)


def _dtype(array: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)


def _canonical(array: Any) -> Any:
    """In the study's precision, as a new object of which JAX remembers no conversion."""
    if isinstance(array, jax.Array) and array.dtype == _dtype(array):
        return array
    return np.asarray(array, _dtype(np.asarray(array))).view(np.ndarray)


def _detached(
    make: Callable[[], tuple[Any, Any]], earlier: str | None, is_first: bool = True
) -> tuple[Any, Any, str]:
    """A trace that holds its own copies of the NumPy arrays that it read, as they are now."""
    attempt, is_first = earlier or fresh.new_revision(), is_first and not earlier
    copies: dict[int, tuple[Any, np.ndarray]] = {}

    def copied(constant: Any) -> Any:
        if isinstance(constant, np.ndarray) and id(constant) not in copies:
            copies[id(constant)] = constant, np.array(constant)
        return copies[id(constant)][1] if id(constant) in copies else constant

    try:
        with fresh.tracing(attempt):
            jaxpr, outputs = make()
        is_suspect = is_first and any(
            isinstance(item, np.ndarray) and item.ndim for item in jaxprs.contents(jaxpr)
        )
    except TypeError as error:
        if not (is_first and "dtype" in str(error)):
            raise
        is_suspect = True
    if is_suspect:  # finding what JAX remembers takes a while, so it waits until there is a reason
        conversions.forget_all()
        return _detached(make, None, is_first=False)
    jaxpr = jaxprs.rewritten(jaxpr, copied, lambda equation: equation)
    conversions.forget(
        original for original, _ in copies.values() if type(original) is not np.ndarray
    )
    return jaxpr, outputs, attempt


def _gathered(found: list[Any]) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """Each array once, then the numbers as one vector; and what hands them out again in order."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    arrays = {id(item): item for item in found if not isinstance(item, core.Literal)}
    numbers = [
        i
        for i, item in enumerate(found)
        if isinstance(item, core.Literal) and getattr(item.aval, "dtype", None) == dtype
    ]
    places = {i: place for place, i in enumerate(numbers if len(numbers) <= _MOST_NUMBERS else ())}
    slots = {identity: slot for slot, identity in enumerate(arrays)}

    def spread(data: Sequence[Any]) -> Any:
        for index, item in enumerate(found):
            if index in places:
                yield jax.lax.index_in_dim(data[-1], places[index], keepdims=False)
            else:
                yield item.val if isinstance(item, core.Literal) else data[slots[id(item)]]

    return [*arrays.values(), np.array([found[index].val for index in places], dtype)], spread


def _key(
    apply: Callable[..., Any], data: Any, inputs: Any, jaxpr: Any, callbacks: Callbacks
) -> str | None:
    """A digest of the lowered code, or `None` if that would not tell all that a program does."""
    if batching.runs_users_rule(jaxpr):
        return None
    likes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in data]
    lowered = jax.jit(lambda *args: apply(*args), keep_unused=True).lower(likes, *inputs)
    equations = list(jaxprs.equations(jaxpr))
    prints = [str(e.params) for e in equations if e.primitive.name == "debug_print"]
    if count_callbacks(lowered.as_text()) > len(callbacks.functions) + len(prints):
        return None  # some callback is out of our reach
    parts = [digest(lowered), prints, callbacks.number]
    if batching.has_foreign_rule(jaxpr):
        wide = jax.tree.map(lambda a: jax.ShapeDtypeStruct((2, *a.shape), a.dtype), inputs)
        batched = jax.vmap(apply, (None, *[0] * len(inputs)))
        try:
            parts.append(digest(jax.jit(batched, keep_unused=True).lower(likes, *wide)))
        except Exception:  # it has no such rule, which matters only if a program needs one
            return None
        parts += [e.params["vmap_method"] for e in equations if "vmap_method" in e.params]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
