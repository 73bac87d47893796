"""Niching by distances within a population."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxga.arrays import stored, take
from jaxga.eager import compiled_once

_UNROLLED = 20  # variables; a CPU vectorises a sum of so many matrices better than a short axis


@compiled_once
def distances(a: Array, b: Array | None = None) -> Array:
    """The `(len(a), len(b))` Euclidean distances between two sets of points, or within one.

    They come from the differences, since a matrix product would lose those of close points.
    """
    b = a if b is None else b
    if a.shape[1] > _UNROLLED:
        return jnp.sqrt(jnp.sum((a[:, None] - b[None]) ** 2, axis=-1))
    columns = zip(a.T, stored(b.T), strict=True)
    return jnp.sqrt(sum((own[:, None] - other[None]) ** 2 for own, other in columns))


@compiled_once
def crowding(
    population: Array, fitness: Array, children: Array, child_fitness: Array
) -> tuple[Array, Array]:
    """The population and its fitness after each child has met its nearest member (Thomsen 2004).

    A child takes that member's place if it is fitter. Of several that meet one, the fittest does.
    """
    meets = distances(children, population).argmin(axis=1) == jnp.arange(len(fitness))[:, None]
    offers = jnp.where(meets, child_fitness[None], jnp.inf)
    child, wins = offers.argmin(axis=1), offers.min(axis=1) < fitness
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
    order, places = jnp.argsort(fitness), jnp.arange(len(fitness))
    is_rival = (distances(take(population, order)) < radius) & (places[None] > places[:, None])

    def clear(place: Array, is_kept: Array) -> Array:
        rivals = take(is_rival, place) & is_kept & take(is_kept, place)
        return is_kept & ~(rivals & (jnp.cumsum(rivals) >= capacity))

    is_kept = jax.lax.fori_loop(0, len(fitness), clear, jnp.ones(len(fitness), bool))
    return is_kept.at[order].set(is_kept)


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
