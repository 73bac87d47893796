"""Niching by distances within a population."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxga._jax.arrays import stored, take
from jaxga._jax.eager import compiled_once
from jaxga._jax.target import for_accelerator

_UNROLLED = 10  # variables that one kernel adds to the distances


@compiled_once
def distances(a: Array, b: Array | None = None) -> Array:
    """The `(len(a), len(b))` Euclidean distances between two sets of points, or within one.

    They come from the differences, since a matrix product would lose those of close points.
    """
    b = a if b is None else b
    if for_accelerator():  # which computes each distance where it is used
        return jnp.sqrt(jnp.sum((a[:, None] - b[None]) ** 2, axis=-1))

    # A variable at a time: a CPU vectorises that, and no array holds all the differences.
    def add(total: Array, columns: tuple[Array, Array]) -> tuple[Array, None]:
        return total + (columns[0][:, None] - columns[1][None]) ** 2, None

    nothing = jnp.zeros((len(a), len(b)), jnp.result_type(a, b))
    return jnp.sqrt(jax.lax.scan(add, nothing, (a.T, stored(b.T)), unroll=_UNROLLED)[0])


@compiled_once
def crowding(
    population: Array, fitness: Array, children: Array, child_fitness: Array
) -> tuple[Array, Array]:
    """The population and its fitness after each child has met its nearest member (Thomsen 2004).

    A child takes that member's place if it is fitter. Of several that meet one, the fittest does.
    """
    meets = distances(children, population).argmin(axis=1) == jnp.arange(len(fitness))[:, None]
    offers = jnp.where(meets, child_fitness[None], jnp.inf)
    child = offers.argmin(axis=1)
    wins = offers.min(axis=1) < fitness
    return (
        jnp.where(wins[:, None], take(children, child), population),
        jnp.where(wins, take(child_fitness, child), fitness),
    )


@compiled_once
def clearing(
    population: Array, fitness: Array, radius: ArrayLike, capacity: ArrayLike = 1
) -> Array:
    """Which members keep their fitness under clearing (Pétrowski 1996).

    From the fittest down, a member that is not yet cleared clears all the less fit ones within
    `radius` of it, but for the first `capacity - 1`.
    """
    size = len(fitness)
    order = jnp.argsort(fitness)
    places = jnp.arange(size, dtype=jnp.int32)
    is_near = distances(take(population, order)) < radius

    def judge(room: Array, member: tuple[Array, Array]) -> tuple[Array, Array]:
        """`room` is how many more each kept member spares. It is negative for all the others."""
        place, near = member
        meets = near & (room >= 0)
        cleared_by = jnp.where(meets & (room == 0), places, size).min()
        is_kept = cleared_by == size
        room = jnp.where(meets & (places < cleared_by), room - 1, room)
        return jnp.where(is_kept & (places == place), spared, room), is_kept

    spared = jnp.asarray(capacity, jnp.int32) - 1
    _, is_kept = jax.lax.scan(judge, jnp.full(size, -1, jnp.int32), (places, is_near))
    return is_kept.at[order].set(is_kept, unique_indices=True)


@compiled_once
def fitness_sharing(
    population: Array, fitness: Array, radius: ArrayLike, alpha: ArrayLike = 1.0
) -> Array:
    """The shared fitness (Goldberg and Richardson 1987), of which less is better too.

    Each member's lead over the worst finite fitness is divided by its niche count, the sum of
    `1 - (distance / radius) ** alpha` over the members within `radius`.
    """
    count = jnp.maximum(1 - (distances(population) / radius) ** alpha, 0).sum(axis=1)
    is_finite = jnp.isfinite(fitness)
    worst = jnp.max(fitness, where=is_finite, initial=-jnp.inf)
    return jnp.where(is_finite, worst - (worst - fitness) / count, fitness)
