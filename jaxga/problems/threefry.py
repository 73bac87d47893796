"""`jax.random`'s float64 draws in NumPy, by Threefry-2x32 (Salmon et al. 2011).

BBOB's instances are defined by these draws. Made here they compile nothing, and no setting or
release of JAX can change them. A key is two uint32 words; further axes in front hold more keys.
"""

import math

import numpy as np
import scipy

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def split(key: np.ndarray, count: int) -> np.ndarray:
    """`count` keys, which are the encrypted numbers from 0. `fold_in(key, i)` is number `i`."""
    first = key[..., :1]
    second = key[..., 1:]
    words = first, second, first ^ second ^ 0x1BD11BDA
    a = first
    b = second + np.arange(count, dtype=np.uint32)
    for turn in range(1, 6):
        for bits in _ROTATIONS[1 - turn % 2]:
            a = a + b
            b = a ^ (b << bits | b >> 32 - bits)
        a = a + words[turn % 3]
        b = b + words[(turn + 1) % 3] + turn
    return np.stack([a, b], axis=-1)


def uniform(key: np.ndarray, *shape: int) -> np.ndarray:
    """On [0, 1)."""
    high, low = np.moveaxis(split(key, math.prod(shape)), -1, 0)
    return (high * 2.0**-32 + (low >> 12) * 2.0**-52).reshape(*key.shape[:-1], *shape)


def normal(key: np.ndarray, *shape: int) -> np.ndarray:
    return math.sqrt(2) * scipy.special.erfinv(2 * uniform(key, *shape) + np.nextafter(-1, 0))


def permutation(key: np.ndarray, count: int) -> np.ndarray:
    """The numbers below `count`, sorted by random words until ties are unlikely."""
    order = np.broadcast_to(np.arange(count), (*key.shape[:-1], count))
    for _ in range(math.ceil(3 * math.log(count) / math.log(2**32 - 1))):
        key, own = np.moveaxis(split(key, 2), -2, 0)
        words = np.bitwise_xor.reduce(split(own, count), axis=-1)
        order = np.take_along_axis(order, words.argsort(kind="stable"), axis=-1)
    return order
