"""Lengths as fractions of each variable's range, and a smooth way to stay inside the bounds."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.niche_search.magnitudes import Magnitudes
from jaxga.space import Space

MAX_STEP = 1e6  # in widths of the frame: it keeps a search that diverges from overflowing
_MAX_DISTANCE = 1e18  # the product of two squared distances must still fit into a float32
_BEND = 0.05  # tuned: half the length, in widths, over which `fold` curves at a bound
_SNAP = 1e-11  # in bends: a search that has converged so close to a bound lands on it exactly


class Frame(NamedTuple):
    """The box that is explored: the bounds, or the first population's box where they are infinite.

    Attributes:
        low, width: The box.
        metric: What each variable's offset is multiplied by in a distance.
    """

    space: Space
    low: Array
    width: Array
    metric: Array

    @classmethod
    def of(cls, space: Space, radius: Array | None = None) -> Self:
        """The whole box, or in a loose space the window that has this `radius`."""
        low, high = space.box
        if radius is not None:
            low, high = Magnitudes.of(low, high).window(radius, low, high)
        width = high - low
        free = space.high > space.low
        width = jnp.where(free & (width == 0), 1, width)  # an unbounded search from one point
        scale = jnp.where(free, width, jnp.inf) * jnp.sqrt(jnp.maximum(free.sum(), 1))
        return cls(space, low, width, (1 / scale).astype(space.dtype))

    @property
    def magnitudes(self) -> Magnitudes:
        return Magnitudes.of(*self.space.box)

    def radius_around(self, x: Array) -> Array | None:
        return self.magnitudes.radius_around(x) if self.space.loose else None

    def around(self, x: Array) -> "Frame":
        """In a loose space, the window for a point of this magnitude. Otherwise the whole box."""
        return Frame.of(self.space, self.radius_around(x)) if self.space.loose else self

    def step_at(self, x: Array, step: Array) -> Array:
        """A step in widths of the window `around` a point, if that is wider than this frame."""
        if not self.space.loose:
            return step
        shares = self.width / self.around(x).width.clip(1e-30)
        return step * jnp.minimum(shares.max(), 1)

    @property
    def longest_step(self) -> Array | float:
        """The limit on a local search's step size: half of the range between the bounds."""
        if self.space.loose:
            return jnp.minimum(0.5 * jnp.max(self.space.width / self.width.clip(1e-30)), MAX_STEP)
        return 0.5 if self.space.bounded else MAX_STEP

    def squared_distance(self, a: Array, b: Array) -> Array:
        """The mean square of the offsets along the last axis, each as a fraction of its range."""
        distance = jnp.sum(((a - b) * self.metric) ** 2, axis=-1)
        return jnp.minimum(distance, _MAX_DISTANCE) if self.space.loose else distance

    def fold(self, u: Array) -> Array:
        """Any points, mirrored into the bounds.

        Near a bound the map bends along a parabola, so that an optimum on the bound is a smooth
        one for a search that moves freely. Further in it is the identity.
        """
        bend = self._bend
        low = self.space.low
        high = self.space.high
        under = jnp.abs(u - (low - bend))
        over = jnp.abs(u - (high + bend))
        curve = 1 / jnp.where(bend > 0, 4 * bend, 1)

        def depth(offset: Array) -> Array:
            parabola = jnp.maximum(offset * (offset * curve) - _SNAP * bend, 0)
            return jnp.where(offset < 2 * bend, parabola, offset - bend)

        x = jnp.where(u < low + bend, low + depth(under), u)
        return self.space.clip(jnp.where(u > high - bend, high - depth(over), x))

    def unfold(self, x: Array) -> Array:
        """The nearest points that `fold` takes to `x`."""
        bend = self._bend
        low = self.space.low
        high = self.space.high
        root = 2 * jnp.sqrt(bend)
        u = jnp.where(x < low + bend, low - bend + root * jnp.sqrt(x - low), x)
        return jnp.where(x > high - bend, high + bend - root * jnp.sqrt(high - x), u)

    def clip_mean(self, u: Array) -> Array:
        """A search's mean, kept within half a width of the bounds: further out `fold` is flat."""
        return jnp.clip(u, self.space.low - self.width / 2, self.space.high + self.width / 2)

    @property
    def _bend(self) -> Array:
        """Each gene's bend. It is 0 for integers, since it would squeeze their least deviation."""
        bend = _BEND * self.width
        space = self.space
        return jnp.where(space.among(space.integers), 0, bend) if space.integers else bend
