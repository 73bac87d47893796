"""Who breeds, and who survives."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxga import draws
from jaxga._jax.arrays import choose, running_count, sort_keys, stored, take
from jaxga._jax.eager import compiled_once
from jaxga._jax.target import for_accelerator


@compiled_once
def tournament(
    key: Array,
    fitness: Array,
    count: int,
    size: Any,
    max_size: int | None = None,
    *,
    among: ArrayLike | None = None,
) -> Array:
    """The indices of `count` winners, each the fittest of `size` members drawn with replacement.

    A traced `size` needs a static `max_size`, which does not affect the outcome.
    With `among`, which may be traced, only that many leading members take part.
    """
    rounds = operator.index(size) if max_size is None else max_size
    entrants = draws.below(key, len(fitness) if among is None else among, (rounds, count))

    def challenge(turn: Array, leader: tuple[Array, Array]) -> tuple[Array, Array]:
        rival = entrants[turn], take(fitness, entrants[turn])
        return choose((turn < size) & (rival[1] < leader[1]), rival, leader)

    first = entrants[0], take(fitness, entrants[0])
    return stored(jax.lax.fori_loop(1, rounds, challenge, first, unroll=rounds <= 4)[0])


@compiled_once
def truncation(fitness: Array, count: int) -> Array:
    """The rising indices of the fittest `count`. Of two that tie, the earlier is fitter."""
    if count == 0:
        return jnp.zeros(0, jnp.int32)
    keys = stored(sort_keys(fitness))
    cutoff = _order_statistic(keys, count)
    room = count - jnp.sum(keys < cutoff, dtype=jnp.int32)
    if for_accelerator():  # whose threads would wait for the loop below
        is_chosen = (keys < cutoff) | (keys == cutoff) & (running_count(keys == cutoff) <= room)
        indices = jnp.arange(len(keys), dtype=jnp.int32)
        places = jnp.where(is_chosen, running_count(is_chosen) - 1, count + indices)
        return jnp.zeros(count, jnp.int32).at[places].set(indices, unique_indices=True)

    # Every index is written, and stays if it is chosen: a branch here would be mispredicted.
    def note(carry: tuple[Array, ...], key: Array) -> tuple[tuple[Array, ...], None]:
        chosen, index, found, room = carry
        chosen = jax.lax.dynamic_update_index_in_dim(
            chosen, index, found, 0, allow_negative_indices=False
        )
        ties = (key == cutoff) & (room > 0)
        return (chosen, index + 1, found + ((key < cutoff) | ties), room - ties), None

    zero = jnp.int32(0)
    start: tuple[Array, ...] = jnp.zeros(count + 1, jnp.int32), zero, zero, room
    return jax.lax.scan(note, start, keys)[0][0][:count]


def _order_statistic(keys: Array, count: int) -> Array:
    """The greatest of the least `count` integers, by bisection, which is quicker than sorting."""
    limits = np.iinfo(keys.dtype)
    neutral = np.int32(0), *np.array([limits.min, limits.max], keys.dtype)

    def merged(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return a[0] + b[0], jnp.maximum(a[1], b[1]), jnp.minimum(a[2], b[2])

    def halved(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        is_below = keys <= (low & high) + ((low ^ high) >> 1)  # their mean, without an overflow
        sides = jnp.where(is_below, keys, low), jnp.where(is_below, high, keys)
        below, last, first = jax.lax.reduce(
            (is_below.astype(jnp.int32), *sides), neutral, merged, (0,)
        )
        return choose(below < count, (first, high), (jnp.where(below == count, last, low), last))

    return jax.lax.while_loop(lambda ends: ends[0] < ends[1], halved, (keys.min(), keys.max()))[0]
