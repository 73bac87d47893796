"""Ways to stay inside the bounds that, unlike clipping, never pile a population up on one."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxga.space import Space


def anywhere(key: Array, count: int, space: Space) -> Array:
    """`count` uniform points in `space.box`, which may be wider than the first population's."""
    low, high = space.box
    return dataclasses.replace(space, init_low=low, init_high=high).sample(key, count)


def redrawn(key: Array, x: Array, space: Space) -> Array:
    """`x`, with a uniform value for each gene that is out of bounds."""
    return jnp.where(x == space.clip(x), x, anywhere(key, len(x), space))


def halfway(x: Array, origin: Array, space: Space) -> Array:
    """`x`, but a gene that left the bounds goes only half the way from `origin` to the bound."""
    inside = space.clip(x)
    return jnp.where(x == inside, x, (origin + inside) / 2)
