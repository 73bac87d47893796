"""A function traced afresh, into code that can be compiled once and the data that it reads."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from jaxga._jax.cache import fresh
from jaxga._jax.compat import conversions, jaxprs
from jaxga._jax.compat.lowered import count_callbacks, digest
from jaxga.objective.tracing.callbacks import Callbacks, free_numbers
from jaxga.objective.tracing.cost import Cost, cost_of
from jaxga.objective.tracing.index_check import require_in_range

_MOST_NUMBERS = 256  # beyond this, a function is mostly numbers, and better compiled with them
_shared_scope: ContextVar[str | None] = ContextVar("shared_scope", default=None)


@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function as code and data. Other data of the same shapes need no new program."""

    apply: Callable[..., Any]
    """`apply(data, *inputs)` is the function."""
    data: tuple[Any, ...]
    """The arrays that it reads, and last a vector of its real numbers."""
    key: str
    """Equal only for equal `apply`, also under `vmap`, in any process."""
    revision: str | None
    """Set if no digest identifies the code. `key` is then unique to this trace."""
    inputs: Any
    outputs: Any
    """The shapes and dtypes of the inputs and the outputs."""
    cost: Cost
    jaxpr: Any
    callbacks: Callbacks | None
    scope: str
    """Its `fresh.tracing` scope. A second trace in it reuses the traces of inner functions."""


def trace(
    fn: Callable[..., Any], arrays: Sequence[Any], *inputs: Any, after: Traced | None = None
) -> Traced:
    """Trace `fn(arrays, *inputs)`. The arrays join the data; of `inputs`, only the shapes count.

    A trace made `after` another is only to be compared with it, so it gets no digest.
    """
    inputs = jax.tree.map(_like, inputs)
    likes = [_like(array) for array in arrays]
    arrays = [_canonical(array) for array in arrays]
    callbacks = Callbacks()
    scope = after.scope if after else None
    jaxpr, outputs, scope = detached(
        lambda: jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(likes, *inputs), scope
    )
    require_in_range(jaxpr, arrays)
    if any(map(jaxprs.callback_of, jaxprs.equations(jaxpr))):
        if after is None:
            free_numbers()
        jaxpr = jaxprs.rewritten(jaxpr, lambda constant: constant, callbacks.redirected)
    constants, spread = _gathered(list(jaxprs.data(jaxpr)))
    count = len(arrays)
    tree = jax.tree.structure(outputs)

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
        scope,
    )


def fresh_scope() -> str:
    """A scope in which JAX reuses no earlier trace, and no earlier conversion of an array."""
    conversions.forget()
    return fresh.new_revision()


@contextlib.contextmanager
def sharing(scope: str | None) -> Iterator[None]:
    """A block whose traces take this `fresh_scope`, which is for code that changes no array."""
    token = _shared_scope.set(scope)
    try:
        yield
    finally:
        _shared_scope.reset(token)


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


def detached(make: Callable[[], tuple[Any, Any]], scope: str | None) -> tuple[Any, Any, str]:
    """A trace that holds its own copies of the NumPy arrays that it read, as they are now.

    It also returns the trace's outputs and its scope, which is a new one unless one is given.
    """
    found = None
    scope = scope or _shared_scope.get()
    if scope is None:  # forgetting takes a while, so first see whether it is needed
        scope = fresh.new_revision()
        found = _unless_stale(make, scope)
        if found is None:
            scope = fresh_scope()
    with fresh.tracing(scope):
        jaxpr, outputs = found or make()
    originals: list[Any] = []
    copies: dict[int, np.ndarray] = {}

    def copied(constant: Any) -> Any:
        if isinstance(constant, np.ndarray) and id(constant) not in copies:
            copies[id(constant)] = np.array(constant)
            if type(constant) is not np.ndarray:
                originals.append(constant)
        return copies.get(id(constant), constant)

    jaxpr = jaxprs.rewritten(jaxpr, copied, lambda equation: equation)
    found = None
    if originals:
        conversions.forget(originals)
    return jaxpr, outputs, scope


def _unless_stale(make: Callable[[], tuple[Any, Any]], scope: str) -> tuple[Any, Any] | None:
    """The trace and its outputs, or `None` if JAX may have used an old conversion of an array."""
    try:
        with fresh.tracing(scope):
            jaxpr, outputs = make()
    except TypeError as error:
        if "dtype" not in str(error):  # a conversion in the other precision mixes dtypes
            raise
        return None
    has_arrays = any(isinstance(item, np.ndarray) and item.ndim for item in jaxprs.contents(jaxpr))
    return None if has_arrays else (jaxpr, outputs)


def _gathered(found: list[Any]) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """Each array once and then a vector of the numbers, with the function that undoes this."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    arrays = {id(item): item for item in found if not jaxprs.is_literal(item)}
    numbers = [
        i
        for i, item in enumerate(found)
        if jaxprs.is_literal(item) and getattr(item.aval, "dtype", None) == dtype
    ]
    places = {i: place for place, i in enumerate(numbers if len(numbers) <= _MOST_NUMBERS else ())}
    slots = {identity: slot for slot, identity in enumerate(arrays)}

    def spread(data: Sequence[Any]) -> Any:
        for index, item in enumerate(found):
            if index in places:
                yield jax.lax.index_in_dim(data[-1], places[index], keepdims=False)
            else:
                yield item.val if jaxprs.is_literal(item) else data[slots[id(item)]]

    return [*arrays.values(), np.array([found[index].val for index in places], dtype)], spread


def _key(
    apply: Callable[..., Any], data: Any, inputs: Any, jaxpr: Any, callbacks: Callbacks
) -> str | None:
    """A digest of the lowered code, or `None` if that would not tell all that a program does."""
    if jaxprs.runs_users_rule(jaxpr):
        return None
    likes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in data]
    lowered = jax.jit(lambda *args: apply(*args), keep_unused=True).lower(likes, *inputs)
    equations = list(jaxprs.equations(jaxpr))
    prints = [str(e.params) for e in equations if e.primitive.name == "debug_print"]
    if count_callbacks(lowered.as_text()) > len(callbacks.functions) + len(prints):
        return None  # some callback could not be redirected
    digests = [digest(lowered)]
    methods = []
    if jaxprs.has_foreign_batching_rule(jaxpr):
        wide = jax.tree.map(lambda a: jax.ShapeDtypeStruct((2, *a.shape), a.dtype), inputs)
        batched = jax.vmap(apply, (None, *[0] * len(inputs)))
        try:
            digests.append(digest(jax.jit(batched, keep_unused=True).lower(likes, *wide)))
        except Exception:  # it has no such rule, which matters only if a program needs one
            return None
        methods = [e.params["vmap_method"] for e in equations if "vmap_method" in e.params]
    parts = digests, prints, callbacks.number, methods
    return None if None in digests else hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
