"""Who breeds, and who survives."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxga import draws
from jaxga.arrays import choose, put, running_count, sort_keys, stored, take
from jaxga.eager import compiled_once
from jaxga.target import for_accelerator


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
    if for_accelerator():  # two kernels, instead of seven
        return jax.lax.sort(jnp.argsort(fitness)[:count].astype(jnp.int32), is_stable=False)
    words = sort_keys(fitness)  # sorted alone, they take a fraction of the time of an argsort
    cutoff = jax.lax.sort(words, is_stable=False)[count - 1]
    fitter, tied = words < cutoff, words == cutoff
    so_far = running_count(jnp.stack([fitter, tied]))
    room = count - so_far[0, -1]
    place = so_far[0] + jnp.minimum(so_far[1], room) - 1
    index = jnp.arange(len(fitness), dtype=jnp.int32)
    # The others go to a spare slot, since dropping their writes would be a mispredicted branch.
    place = jnp.where(fitter | (tied & (so_far[1] <= room)), place, count)
    return put(jnp.zeros(count + 1, jnp.int32), place, index)[:count]
