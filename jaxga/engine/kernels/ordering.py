"""Sorting, defined in JAX by comparisons that a team of threads can make side by side."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._jax.arrays import take

_MOST_COUNTED = 256  # for more keys, a sorting network makes fewer comparisons than all pairs

Precedes = Callable[[Array, Array], Array]
"""Whether the elements at some places belong before those at others. No two places tie."""


def in_total_order(x: Array) -> Array:
    """Integers in the order of IEEE 754: -NaN, the numbers with -0 before 0, and NaN."""
    if x.dtype.kind != "f":
        return x
    words = x.view(f"int{8 * x.dtype.itemsize}")
    return jnp.where(words < 0, words ^ np.iinfo(words.dtype).max, words)


def sort(*arrays: Array, dimension: int, num_keys: int) -> list[Array]:
    """It is stable. As in `lax.sort`, the two zeros are equal, and every NaN comes last."""

    def key(x: Array) -> Array:
        if x.dtype.kind == "f":
            x = jnp.where(jnp.isnan(x), jnp.nan, jnp.where(x == 0, 0, x))
        return in_total_order(x)

    return _sorted_by([key(x) for x in arrays[:num_keys]], arrays, dimension)


def top_k(x: Array, *, k: int, axis: int = -1) -> list[Array]:
    places = lax.broadcasted_iota(np.int32, x.shape, axis % x.ndim)
    falling = _sorted_by([~in_total_order(x)], [x, places], axis)
    return [lax.slice_in_dim(part, 0, k, axis=axis) for part in falling]


def _sorted_by(keys: Sequence[Array], arrays: Sequence[Array], axis: int) -> list[Array]:
    def of_row(keys: list[Array], rows: list[Array]) -> list[Array]:
        count = len(rows[0])
        method = _by_counting if count <= _MOST_COUNTED else _by_network
        order = method(functools.partial(_precedes, keys), count)
        return [take(row, order) for row in rows]

    if arrays[0].size <= 1:
        return list(arrays)
    sort_rows = of_row
    for _ in range(arrays[0].ndim - 1):
        sort_rows = jax.vmap(sort_rows)
    last = ([jnp.moveaxis(x, axis, -1) for x in part] for part in (keys, arrays))
    return [jnp.moveaxis(x, -1, axis) for x in sort_rows(*last)]


def _precedes(keys: list[Array], first: Array, second: Array) -> Array:
    is_before = first < second
    for key in reversed(keys):
        a = take(key, first)
        b = take(key, second)
        is_before = (a < b) | (a == b) & is_before
    return is_before


def _by_counting(precedes: Precedes, count: int) -> Array:
    """An element's rank is the number of those that precede it."""
    places = lax.iota(np.int32, count)
    ranks = precedes(places[None], places[:, None]).sum(axis=1, dtype=np.int32)
    order = jnp.zeros_like(places).at[ranks]
    return order.set(places, unique_indices=True, wrap_negative_indices=False)


def _by_network(precedes: Precedes, count: int) -> Array:
    """Batcher's bitonic network (1968), in the form whose comparisons all point one way."""
    places = lax.iota(np.int32, count)
    masks = []
    for level in range((count - 1).bit_length()):
        masks += [2 ** (level + 1) - 1, *(2**step for step in reversed(range(level)))]

    def exchanged(order: Array, mask: Array) -> tuple[Array, None]:
        partners = places ^ mask
        others = take(order, partners)
        swaps = (partners < count) & (precedes(others, order) == (places < partners))
        return jnp.where(swaps, others, order), None

    return lax.scan(exchanged, places, jnp.array(masks, np.int32))[0]
