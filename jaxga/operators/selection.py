"""Who breeds, and who survives."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxga import draws
from jaxga.arrays import put, stored, take
from jaxga.eager import compiled_once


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

    def challenge(turn: Array, winner: Array) -> Array:
        rival = entrants[turn]
        wins = (turn < size) & (take(fitness, rival) < take(fitness, winner))
        return jnp.where(wins, rival, winner)

    return stored(jax.lax.fori_loop(1, rounds, challenge, entrants[0], unroll=rounds <= 4))


@compiled_once
def truncation(fitness: Array, count: int) -> Array:
    """The rising indices of the fittest `count`. Of two that tie, the earlier is fitter."""
    if count == 0:
        return jnp.zeros(0, jnp.int32)
    # Integers in the floats' order, sorted alone, take a fraction of the time of an argsort.
    words = fitness.view(f"int{8 * fitness.dtype.itemsize}")
    words = jnp.where(words < 0, jnp.iinfo(words.dtype).min - words, words)
    cutoff = jax.lax.sort(words, is_stable=False)[count - 1]
    fitter, tied = words < cutoff, words == cutoff
    so_far = jnp.cumsum(jnp.stack([fitter, tied]), axis=1, dtype=jnp.int32)
    room = count - so_far[0, -1]
    place = so_far[0] + jnp.minimum(so_far[1], room) - 1
    index = jnp.arange(len(fitness), dtype=jnp.int32)
    return put(index[:count], place, index, where=fitter | (tied & (so_far[1] <= room)))
