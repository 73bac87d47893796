"""Primitives that have no rule of their own, defined in JAX by simpler ones."""

import functools
import inspect
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._jax.compat import jaxprs
from jaxga._jax.eager import relaxed
from jaxga.engine.kernels import ordering
from jaxga.engine.kernels.ir import Unsupported

_FEW_TERMS = 16  # of a cumulative sum; each of its elements can then add them up for itself


def traced(equation: jaxprs.Equation, params: dict[str, Any]) -> Any:
    """A jaxpr that computes what the equation does."""
    name = equation.primitive.name
    likes = [jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype) for a in equation.invars]
    unknown = Unsupported(f"the primitive {name} has no rule in a kernel")
    try:
        if name in _DEFINITIONS:
            inspect.signature(_DEFINITIONS[name]).bind(*likes, **params)
            define = functools.partial(_DEFINITIONS[name], **params)
        elif equation.effects or "callback" in name:
            raise unknown
        else:  # other libraries implement their own primitives in JAX
            define = functools.partial(equation.primitive.impl, **equation.params)
        jaxpr = jax.make_jaxpr(relaxed(lambda *args: define(*args)))(*likes)
    except Unsupported:
        raise
    except Exception as error:
        raise unknown from error
    found, wanted = (
        [(aval.shape, aval.dtype) for aval in avals]
        for avals in (jaxpr.out_avals, [atom.aval for atom in equation.outvars])
    )
    is_circular = any(inner.primitive is equation.primitive for inner in jaxprs.equations(jaxpr))
    if found != wanted or (is_circular and name not in _DEFINITIONS):
        raise unknown
    return jaxpr


def _integer_pow(x: Array, *, y: int) -> Array:
    powers = itertools.accumulate([x] * abs(y).bit_length(), lambda power, _: power * power)
    factors = [power for bit, power in enumerate(powers) if abs(y) >> bit & 1]
    product = functools.reduce(operator.mul, factors) if y else jnp.ones_like(x)
    return product if y >= 0 else lax.div(jnp.ones_like(x), product)


def _polynomial(x: Array, *coefficients: Array) -> Array:
    return functools.reduce(lambda total, term: total * x + term, reversed(coefficients))


def _neutral(combine: Callable[..., Array], dtype: np.dtype) -> np.ndarray:
    if combine in (lax.max, lax.min):
        limits = (False, True) if dtype.kind == "b" else (-np.inf, np.inf)
        limits = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else limits
        return np.array(limits[combine is lax.min], dtype)
    if combine is lax.bitwise_and:
        return np.array(~np.zeros((), dtype))
    return np.array(combine is lax.mul, dtype)


def _reduce(combine: Callable[..., Array], x: Array, *, axes: tuple[int, ...]) -> Array:
    # `lax.reduce` would recognise `combine` itself, and give the primitive that is being defined.
    return lax.reduce(x, _neutral(combine, x.dtype), lambda a, b: combine(a, b), axes)


def _arg_extreme(
    combine: Callable[..., Array], x: Array, *, axes: tuple[int], index_dtype: np.dtype
) -> Array:
    """The first NaN, or else the first of the extreme values."""
    beats = lax.lt if combine is lax.min else lax.gt

    def first(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        is_nan = a[0] != a[0]
        wins = beats(a[0], b[0]) | is_nan & (b[0] == b[0])
        keeps = wins | ((a[0] == b[0]) | is_nan) & (a[1] < b[1])
        return lax.select(keeps, a[0], b[0]), lax.select(keeps, a[1], b[1])

    places = lax.broadcasted_iota(np.int32, x.shape, axes[0])
    start = _neutral(combine, x.dtype), np.int32(2**31 - 1)
    return lax.reduce((x, places), start, first, axes)[1].astype(index_dtype)


def _cumulated(combine: Callable[..., Array], x: Array, *, axis: int, reverse: bool) -> Array:
    """A thread takes each short run of elements, and then gains the total of the earlier runs."""
    neutral = _neutral(combine, x.dtype)
    count = x.shape[axis]

    def serially(rows: Array) -> Array:
        def of_row(row: Array) -> Array:
            start = jnp.asarray(neutral)
            return lax.scan(lambda total, x: (combine(total, x),) * 2, start, row)[1]

        return lax.map(of_row, rows.reshape(-1, rows.shape[-1])).reshape(rows.shape)

    def in_runs(rows: Array) -> Array:
        length = math.isqrt(count) | 1  # odd, so that the threads use different banks of memory
        padded = lax.pad(rows, neutral, [(0, 0, 0), (0, -count % length, 0)])
        runs = serially(padded.reshape(len(rows), -1, length))
        earlier = lax.pad(serially(runs[..., -1]), neutral, [(0, 0, 0), (1, -1, 0)])
        return combine(earlier[..., None], runs).reshape(len(rows), -1)[:, :count]

    def at_once(rows: Array) -> Array:
        places = np.arange(count, dtype=np.int32)
        terms = jnp.where(places <= lax.iota(np.int32, count)[:, None], rows[:, None], neutral)
        return _reduce(combine, terms, axes=(2,))

    if not x.size:
        return x
    x = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, -1)
    rows = (at_once if count <= _FEW_TERMS else in_runs)(x.reshape(-1, count))
    x = jnp.moveaxis(rows.reshape(x.shape), -1, axis)
    return jnp.flip(x, axis) if reverse else x


def _dot_general(
    a: Array, b: Array, *, dimension_numbers: Any, preferred_element_type: Any
) -> Array:
    summed, batched = dimension_numbers
    free = [
        [axis for axis in range(x.ndim) if axis not in (*summed[k], *batched[k])]
        for k, x in enumerate((a, b))
    ]
    dtype = preferred_element_type or jnp.result_type(a, b)
    a, b = (
        x.astype(dtype).transpose(*batched[k], *free[k], *summed[k]) for k, x in enumerate((a, b))
    )
    batches = len(batched[0])
    rows = len(free[0])
    columns = len(free[1])
    a = lax.expand_dims(a, range(batches + rows, batches + rows + columns))
    b = lax.expand_dims(b, range(batches, batches + rows))
    axes = tuple(range(batches + rows + columns, a.ndim))
    return jnp.any(a & b, axes) if dtype == np.bool_ else jnp.sum(a * b, axes, dtype)


@functools.partial(jnp.vectorize, signature="(n,n)->(n,n)")
def _cholesky(matrix: Array) -> Array:
    """The lower triangle's root, by elimination. It is NaN unless the matrix is definite."""
    place = jnp.arange(len(matrix), dtype=np.int32)

    def eliminated(index: Array, rest: Array) -> Array:
        column = jnp.where(place >= index, rest[:, index] / jnp.sqrt(rest[index, index]), 0)
        return jnp.where(place == index, column[:, None], rest - jnp.outer(column, column))

    root = lax.fori_loop(np.int32(0), np.int32(len(matrix)), eliminated, matrix)
    return jnp.where((root[place, place] > 0).all(), root, jnp.nan)


def _dynamic_slice(x: Array, *starts: Array, slice_sizes: tuple[int, ...]) -> Array:
    axes = tuple(range(x.ndim))
    numbers = lax.GatherDimensionNumbers(axes, (), axes)
    return lax.gather(x, jnp.stack(starts), numbers, slice_sizes, mode="clip") if starts else x


def _dynamic_update_slice(x: Array, update: Array, *starts: Array) -> Array:
    if x.shape == update.shape:
        return update
    axes = tuple(range(x.ndim))
    numbers = lax.ScatterDimensionNumbers(axes, (), axes)
    return lax.scatter(x, jnp.stack(starts), update, numbers, mode="clip")


def _split(x: Array, *, sizes: tuple[int, ...], axis: int) -> list[Array]:
    ends = itertools.pairwise(np.cumsum([0, *sizes]).tolist())
    return [lax.slice_in_dim(x, start, end, axis=axis) for start, end in ends]


def _stack(*arrays: Array, axis: int) -> Array:
    return lax.concatenate([lax.expand_dims(x, [axis]) for x in arrays], axis)


def _unstack(x: Array, *, axis: int) -> list[Array]:
    return [lax.index_in_dim(x, index, axis, keepdims=False) for index in range(x.shape[axis])]


def _tile(x: Array, *, reps: tuple[int, ...]) -> Array:
    pairs = list(zip(reps, x.shape, strict=True))
    spread = lax.broadcast_in_dim(x, sum(pairs, ()), range(1, 2 * x.ndim, 2))
    return spread.reshape([times * count for times, count in pairs])


def _batched_while(
    *args: Array, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> list[Array]:
    """A loop with a condition for each row. It goes on for as long as any holds."""
    from jax.extend.core import jaxpr_as_fun

    end = cond_nconsts + body_nconsts

    def goes_on(carried: list[Array]) -> Array:
        return jaxpr_as_fun(cond_jaxpr)(*args[:cond_nconsts], *carried)[0]

    def step(carried: list[Array]) -> list[Array]:
        rows = goes_on(carried)
        new = jaxpr_as_fun(body_jaxpr)(*args[cond_nconsts:end], *carried)
        return [
            lax.select(lax.broadcast_in_dim(rows, old.shape, range(rows.ndim)), value, old)
            for value, old in zip(new, carried, strict=True)
        ]

    return lax.while_loop(lambda carried: goes_on(carried).any(), step, list(args[end:]))


def _platform_index(*, platforms: tuple[tuple[str, ...] | None, ...]) -> np.int32:
    fitting = [k for k, names in enumerate(platforms) if names is None or "cuda" in names]
    return np.int32(fitting[0])


def _for_each(fn: Callable[..., Array], *arrays: Array) -> Array:
    """`fn` of single keys or numbers, for arrays of them that broadcast."""
    shape = np.broadcast_shapes(*(x.shape for x in arrays))
    for _ in shape:
        fn = jax.vmap(fn)
    return fn(*(jnp.broadcast_to(x, shape) for x in arrays))


def _threefry() -> Any:
    """JAX's own functions from the words of one key to bits and to further keys."""
    from jax.extend.random import threefry_prng_impl

    return threefry_prng_impl


def _as_keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _random_seed(seeds: Array, *, impl: Any) -> Array:
    return _as_keys(_for_each(_threefry().seed, seeds))


def _random_split(keys: Array, *, shape: tuple[int, ...]) -> Array:
    return _as_keys(_for_each(lambda key: _threefry().split(jax.random.key_data(key), shape), keys))


def _random_fold_in(keys: Array, numbers: Array) -> Array:
    def folded(key: Array, number: Array) -> Array:
        return _threefry().fold_in(jax.random.key_data(key), number)

    return _as_keys(_for_each(folded, keys, numbers))


def _random_bits(
    keys: Array, *, bit_width: int, shape: tuple[int, ...], num_streams: int = 1
) -> Array:
    """With several streams the primitive has more results than this, and so is refused."""

    def bits(key: Array) -> Array:
        return _threefry().random_bits(jax.random.key_data(key), bit_width, shape)

    return _for_each(bits, keys)


def _iota_2x32_shape(*, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The high and the low word of each element's place."""
    return jnp.zeros(shape, np.uint32), lax.iota(np.uint32, math.prod(shape)).reshape(shape)


_COMBINATIONS = {"sum": lax.add, "prod": lax.mul, "max": lax.max, "min": lax.min}
_BITWISE = {"and": lax.bitwise_and, "or": lax.bitwise_or, "xor": lax.bitwise_xor}

_DEFINITIONS: dict[str, Callable[..., Any]] = {
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "fmuladd": lambda a, b, c: a * b + c,
    "rsqrt": lambda x: 1 / lax.sqrt(x),
    "logistic": lambda x: 1 / (1 + lax.exp(-x)),
    "integer_pow": _integer_pow,
    "polynomial": _polynomial,
    "eq_to": lambda a, b: ordering.in_total_order(a) == ordering.in_total_order(b),
    "le_to": lambda a, b: ordering.in_total_order(a) <= ordering.in_total_order(b),
    "lt_to": lambda a, b: ordering.in_total_order(a) < ordering.in_total_order(b),
    "sort": ordering.sort,
    "top_k": ordering.top_k,
    "argmin": functools.partial(_arg_extreme, lax.min),
    "argmax": functools.partial(_arg_extreme, lax.max),
    **{f"reduce_{n}": functools.partial(_reduce, f) for n, f in (_COMBINATIONS | _BITWISE).items()},
    **{f"cum{n}": functools.partial(_cumulated, f) for n, f in _COMBINATIONS.items()},
    "dot_general": _dot_general,
    "cholesky": _cholesky,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "split": _split,
    "stack": _stack,
    "unstack": _unstack,
    "tile": _tile,
    "while": _batched_while,
    "platform_index": _platform_index,
    "call_hi_primitive": jaxprs.expanded,
    "random_seed": _random_seed,
    "random_split": _random_split,
    "random_fold_in": _random_fold_in,
    "random_bits": _random_bits,
    "iota_2x32_shape": _iota_2x32_shape,
}
