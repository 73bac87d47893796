"""Search windows for a loose space, whose bounds are too wide to say where an optimum lies.

In (-1e20, 1e20) a uniform point is never near 1, and in a search near 1 no point is near 1e19.
So each restart works in a window, which extends by its `radius` to either side of the origin. Most
windows have the size of the optima found so far, and the others try every order of magnitude.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxga import draws
from jaxga.space import Space

# All of these are tuned.
_ROOM = 4  # a window's radius, over the distance from the origin of the point that it is made for
_USUAL_SPAN = 1e24  # the ratio of radii that the first five sixths of the levels cover
_P_OWN = 0.4  # the chance of the parent's own radii
_P_NEAR = 0.65  # the chance of those or their largest
_MOST_WIDENING = 30  # such radii are halved, and then widened by up to this factor
# Beyond level 1, so that some windows are the whole box.
_DRAWN_LEVELS = 1.5
_FIRST_LEVELS = 1.25


class Magnitudes(NamedTuple):
    """The sizes that each variable can have.

    Attributes:
        origin: The point of the box that is nearest to zero.
        least, most: The radius of the smallest window and of the whole box. They are equal for a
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

    def radius_around(self, x: Array) -> Array:
        return jnp.clip(_ROOM * jnp.abs(x - self.origin), self.least, self.most)

    def radius_at(self, level: Array) -> Array:
        """Radii that grow from `least` at level 0 to `most` at level 1, at first slowly."""
        low, high = (jnp.log(jnp.where(self.most > self.least, end, 1)) for end in self[1:])
        span = jnp.max(high - low)
        usual = jnp.minimum(span, math.log(_USUAL_SPAN))
        rise = usual * jnp.minimum(1.2 * level, 1) ** 2 + (span - usual) * (6 * level - 5).clip(0)
        radius = jnp.exp(low + rise)
        return jnp.where(level < 1, jnp.clip(radius, self.least, self.most), self.most)

    def drawn_radius(self, key: Array, parent: Array) -> Array:
        """A restart's radii: near the parent's own, near their largest, or of any magnitude."""
        kind, level = draws.uniform(key, (2,), parent.dtype)
        own = self.radius_around(parent)
        largest = jnp.max(own, where=self.most > self.least, initial=0)
        near = jnp.where(kind < _P_OWN, own, largest) * _MOST_WIDENING ** (level**2) / 2
        radius = jnp.where(kind < _P_NEAR, near, self.radius_at(_DRAWN_LEVELS * level))
        return jnp.clip(radius, self.least, self.most)

    def window(self, radius: Array, low: Array, high: Array) -> tuple[Array, Array]:
        whole = radius >= self.most
        return (
            jnp.where(whole, low, jnp.maximum(low, self.origin - radius)),
            jnp.where(whole, high, jnp.minimum(high, self.origin + radius)),
        )


def sample(key: Array, count: int, low: Array, high: Array) -> Array:
    """A first population, with each point uniform in a window larger than the last one's."""
    magnitudes = Magnitudes.of(low, high)
    level = _FIRST_LEVELS * jnp.arange(count, dtype=low.dtype)[:, None] / count
    low, high = magnitudes.window(magnitudes.radius_at(level), low, high)
    return low + draws.uniform(key, low.shape, low.dtype) * (high - low)
