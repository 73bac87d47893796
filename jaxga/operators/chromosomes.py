"""Variables as 30-bit chromosomes, each held in a uint32 word."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxga import draws

BITS = 30
_ALL_ONES = 2**BITS - 1


def encode(x: Array, low: Array, high: Array) -> Array:
    """The nearest chromosomes, in plain binary, to points in the box."""
    position = (x - low) / jnp.where(high > low, high - low, 1)
    return jnp.minimum(jnp.round(position * _ALL_ONES).astype(jnp.uint32), _ALL_ONES)


def decode(chromosomes: Array, low: Array, high: Array) -> Array:
    """All zeros is `low` and all ones is `high`, up to rounding."""
    return low + (high - low) * (chromosomes.astype(low.dtype) / _ALL_ONES)


def to_gray(chromosomes: Array) -> Array:
    """Gray code, in which neighbouring values differ by one bit."""
    return chromosomes ^ chromosomes >> 1


def from_gray(chromosomes: Array) -> Array:
    for shift in (1, 2, 4, 8, 16):
        chromosomes ^= chromosomes >> shift
    return chromosomes


def cross_each(key: Array, a: Array, b: Array, p_cross: ArrayLike) -> Array:
    """With probability `p_cross`, a child has `b`'s bits after a cut in each chromosome."""
    cross_key, cut_key = draws.split(key)
    return _spliced(cross_key, a, b, 1 + draws.below(cut_key, BITS - 1, a.shape), p_cross)


def cross_joined(key: Array, a: Array, b: Array, p_cross: ArrayLike) -> Array:
    """The same with one cut in all the chromosomes, laid end to end."""
    cross_key, cut_key = draws.split(key)
    ends = BITS * np.arange(1, a.shape[-1] + 1, dtype=np.int32)
    cut = 1 + draws.below(cut_key, ends[-1] - 1, (*a.shape[:-1], 1))
    return _spliced(cross_key, a, b, jnp.clip(ends - cut, 0, BITS), p_cross)


def mutation(key: Array, chromosomes: Array, p_mut: ArrayLike) -> Array:
    """Each bit flips with probability `p_mut`."""
    return chromosomes ^ draws.bit_masks(key, p_mut, chromosomes.shape, BITS)


def _spliced(key: Array, a: Array, b: Array, tail_bits: Array, p_cross: ArrayLike) -> Array:
    crosses = draws.bernoulli(key, p_cross, (*a.shape[:-1], 1))
    tail = jnp.where(crosses, (1 << tail_bits.astype(jnp.uint32)) - 1, 0)
    return (a & ~tail) | (b & tail)
