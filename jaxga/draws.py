"""Keys into random numbers.

Random numbers dominate a genetic algorithm, and `jax.random` spends 20 rounds on each. Here word
`i` of a key's stream is a keyed hash of `i`: two passes of a 32-bit mixer, with one half of the
key entering before each. It needs no 64-bit integers, so it vectorises on any device and gives
the same draws in float32 and float64 mode.

Draws are indexed by position, row by row: a longer first axis leaves the earlier rows unchanged.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxga._jax import provenance
from jaxga._jax.arrays import stored
from jaxga._jax.eager import compiled_once, relaxed
from jaxga._jax.target import for_accelerator

__all__ = ["below", "bernoulli", "bits", "distinct", "fold_in", "normal", "split", "uniform"]

Shape = tuple[int, ...]

_GOLDEN_RATIO = np.uint32(0x9E3779B9)
_INVERSE = np.uint32(pow(0x9E3779B9, -1, 2**32))
_VECTOR = 8
_FEW = 64


def mix(word: Array) -> Array:
    """Scramble uint32 words one-to-one (multipliers from Wellons's hash-prospector search)."""
    word = (word ^ word >> 16) * np.uint32(0x21F0AAAD)
    word = (word ^ word >> 15) * np.uint32(0x735A2D97)
    return word ^ word >> 15


def bits(key: Array, shape: Shape = ()) -> Array:
    """Uniform uint32 words."""
    return _words(_positions(shape), *_halves(key))


def split(key: Array, count: int = 2) -> Array:
    """`count` independent keys, like `jax.random.split`."""
    return _as_keys(_drawn(lambda words: words, (count, 2), *_halves(key)))


def fold_in(key: Array, index: ArrayLike) -> Array:
    """Key number `index` of `split(key)`."""
    first, second = _halves(key)
    first += 2 * jnp.asarray(index).astype(jnp.uint32) * _GOLDEN_RATIO  # skips the earlier words
    return _as_keys(_drawn(lambda words: words, (2,), first, second))


def uniform(key: Array, shape: Shape = (), dtype: DTypeLike = jnp.float32) -> Array:
    """Uniform on the open interval (0, 1), with 23 random bits in float32 and 32 in float64."""
    return _drawn(lambda words: _unit(words, dtype), shape, *_halves(key))


def normal(key: Array, shape: Shape = ()) -> Array:
    """Standard normal float32 noise, which reaches 5.3 standard deviations."""
    return _drawn(_normal, shape, *_halves(key))


@relaxed
def bernoulli(key: Array, p: ArrayLike, shape: Shape = ()) -> Array:
    """True with probability `p`."""
    return uniform(key, shape) < jnp.asarray(p, jnp.float32)


@compiled_once
def bit_masks(key: Array, p: ArrayLike, shape: Shape, width: int) -> Array:
    """uint32 words, in which each of the low `width` bits is set with probability `p`."""
    # All 32 bits are drawn and the rest dropped, since a whole number of vectors is 4 times faster.
    bit = jnp.arange(32, dtype=jnp.uint32)
    position = width * jnp.arange(math.prod(shape), dtype=jnp.uint32)[:, None] + bit
    # That is `_unit(words) < p`, with no conversion of each word.
    limit = stored(jnp.ceil(jnp.asarray(p, jnp.float32) * 2.0**23 - 0.5).astype(jnp.int32))
    is_set = (_words(position, *_halves(key)) >> 9).astype(jnp.int32) < limit
    words = jnp.where(is_set, 1 << bit, 0).sum(axis=-1, dtype=jnp.uint32)
    return stored(words).reshape(shape) & np.uint32(2**width - 1)


def below(key: Array, limit: ArrayLike, shape: Shape = ()) -> Array:
    """Uniform int32 from 0 to `limit - 1`, with a relative bias under `limit / 2**32`."""
    limit = jnp.asarray(limit).astype(jnp.uint32)
    return _drawn(_high_product, shape, *_halves(key), limit)


@compiled_once
def distinct(key: Array, limit: ArrayLike, count: int) -> Array:
    """`count` different integers below `limit`, in random order. Its cost is `count` squared."""
    position = jnp.arange(count, dtype=jnp.int32)

    def skip_taken(step: Array, picks: Array) -> Array:
        # Pick i was drawn among the values that the earlier picks left; step over those.
        earlier = count - 2 - step
        return picks + ((position > earlier) & (picks >= picks[earlier]))

    picks = below(key, limit - position, (count,))
    return jax.lax.fori_loop(0, count - 1, skip_taken, picks, unroll=count <= 4)


@relaxed
def _drawn(convert: Callable[..., Array], shape: Shape, *inputs: Array) -> Array:
    """`convert(words, *more)`, stored, in loops over whole vectors: scalars would cost far more.

    The inputs are the two halves of a key, and `more`.
    """
    count = math.prod(shape)

    def draw(position: Array, first: Array, second: Array, *more: Array) -> Array:
        return stored(convert(_words(position, first, second), *more))

    def for_one_run(*inputs: Array) -> Array:
        if for_accelerator() or any(part.ndim for part in inputs):
            return draw(_positions(shape), *inputs)
        padded = count if count <= _VECTOR // 2 else math.ceil(count / _VECTOR) * _VECTOR
        return draw(_positions((padded,)), *inputs)[:count].reshape(shape)

    @relaxed
    def for_lanes(lanes: int, batched: list[bool], *inputs: Array) -> tuple[Array, bool]:
        if lanes < _VECTOR:
            return jax.vmap(for_one_run, [0 if has else None for has in batched])(*inputs), True
        pairs = zip(inputs, batched, strict=True)
        innermost = (jnp.moveaxis(part, 0, -1) if has else part[..., None] for part, has in pairs)
        return jnp.moveaxis(draw(_positions(shape)[..., None], *innermost), -1, 0), True

    if for_accelerator() or count > _FEW:
        return for_one_run(*inputs)
    few = jax.custom_batching.custom_vmap(for_one_run)
    few.def_vmap(for_lanes)
    return few(*inputs)


def _normal(words: Array) -> Array:
    return jax.lax.erf_inv(2 * _unit(words) - 1) * math.sqrt(2)


def _unit(words: Array, dtype: DTypeLike = jnp.float32) -> Array:
    if dtype == jnp.float64:
        return (words.astype(dtype) + 0.5) * 2.0**-32
    return (((words >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23).astype(dtype)


def _positions(shape: Shape) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _halves(key: Array) -> tuple[Array, Array]:
    data = jax.random.key_data(key)
    first = data[0]
    second = data[-1]
    for middle in data[1:-1]:  # some key types have four words
        first = mix(first) ^ middle
    return first, second


@functools.partial(jax.jit, inline=True)  # traced once for each shape
def _words(position: ArrayLike, first: Array, second: Array) -> Array:
    # That is `(position + 1) * _GOLDEN_RATIO + first`, with no product of the positions alone,
    # which an accelerator would give a kernel of its own.
    return mix(mix((position + (first * _INVERSE + 1)) * _GOLDEN_RATIO) ^ second)


def _as_keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _high_product(a: Array, b: Array) -> Array:
    """The upper half of the 64-bit product, from 16-bit pieces."""
    a_high = a >> 16
    a_low = a & 0xFFFF
    b_high = b >> 16
    b_low = b & 0xFFFF
    middle = a_high * b_low + (a_low * b_low >> 16)
    high = a_high * b_high + (middle >> 16) + ((a_low * b_high + (middle & 0xFFFF)) >> 16)
    return high.astype(jnp.int32)


provenance.seal(__name__, "jaxga._jax.arrays")
