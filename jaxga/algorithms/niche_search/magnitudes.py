"""Bounds so wide that they say nothing of where an optimum lies, or of how large its basin is.

In (-1e20, 1e20) a uniform point is never near 1, and in a search near 1 no point is near 1e19.
So each episode works in a window, which extends by its `reach` to either side of the origin. Most
windows have the size of the optima found so far, and the others try every order of magnitude.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxga import draws
from jaxga.space import Space

_ROOM = 4
"""How many times as far from the origin a window reaches as the point that it is made for."""


class Magnitudes(NamedTuple):
    """The sizes that each variable can have.

    Attributes:
        origin: The point of the box that is nearest to zero.
        least, most: The reach of the smallest window and of the whole box. They are equal for a
            variable with ordinary bounds.
    """

    origin: Array
    least: Array
    most: Array

    @classmethod
    def of(cls, low: Array, high: Array) -> Self:
        origin = jnp.clip(0, low, high)
        most = jnp.maximum(high - origin, origin - low)
        least = jnp.where(Space.is_loose(low, high), _ROOM * jnp.maximum(jnp.abs(origin), 1), most)
        return cls(origin, least, most)

    def reach_around(self, x: Array) -> Array:
        return jnp.clip(_ROOM * jnp.abs(x - self.origin), self.least, self.most)

    def reach_at(self, level: Array) -> Array:
        """From the least at level 0 to the most at 1. Sizes beyond 1e24 share the last sixth."""
        low, high = (jnp.log(jnp.where(self.most > self.least, end, 1)) for end in self[1:])
        span = jnp.max(high - low)
        usual = jnp.minimum(span, math.log(1e24))
        rise = usual * jnp.minimum(1.2 * level, 1) ** 2 + (span - usual) * (6 * level - 5).clip(0)
        reach = jnp.exp(low + rise)
        return jnp.where(level < 1, jnp.clip(reach, self.least, self.most), self.most)

    def drawn_reach(self, key: Array, parent: Array) -> Array:
        """Somewhat more than the parent needs, in each variable or in its largest; or any size."""
        kind, level = draws.uniform(key, (2,), parent.dtype)
        own = self.reach_around(parent)
        largest = jnp.max(own, where=self.most > self.least, initial=0)
        near = jnp.where(kind < 0.4, own, largest) * 30 ** (level**2) / 2
        reach = jnp.where(kind < 0.65, near, self.reach_at(1.5 * level))
        return jnp.clip(reach, self.least, self.most)

    def window(self, reach: Array, low: Array, high: Array) -> tuple[Array, Array]:
        whole = reach >= self.most
        return (
            jnp.where(whole, low, jnp.maximum(low, self.origin - reach)),
            jnp.where(whole, high, jnp.minimum(high, self.origin + reach)),
        )


def sample(key: Array, count: int, low: Array, high: Array) -> Array:
    """Points in windows of every size, of which the last fifth are the whole box."""
    magnitudes = Magnitudes.of(low, high)
    level = 1.25 * jnp.arange(count, dtype=low.dtype)[:, None] / count
    low, high = magnitudes.window(magnitudes.reach_at(level), low, high)
    return low + draws.uniform(key, low.shape, low.dtype) * (high - low)
