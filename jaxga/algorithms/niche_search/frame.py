"""Lengths as fractions of each variable's range, and a smooth way to stay inside the bounds."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.niche_search.magnitudes import Magnitudes
from jaxga.space import Space

_BEND = 0.05
_SNAP = 1e-11
FAR = 1e6
"""The longest step of all, in widths of the frame."""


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
    def of(cls, space: Space, reach: Array | None = None) -> Self:
        """The whole box, or in a loose space the window that has this `reach`."""
        low, high = space.box
        if reach is not None:
            low, high = Magnitudes.of(low, high).window(reach, low, high)
        width, free = high - low, space.high > space.low
        width = jnp.where(free & (width == 0), 1, width)  # an unbounded search from one point
        scale = jnp.where(free, width, jnp.inf) * jnp.sqrt(jnp.maximum(free.sum(), 1))
        return cls(space, low, width, (1 / scale).astype(space.dtype))

    @property
    def magnitudes(self) -> Magnitudes:
        return Magnitudes.of(*self.space.box)

    def reach_around(self, x: Array) -> Array | None:
        return self.magnitudes.reach_around(x) if self.space.loose else None

    def around(self, x: Array) -> "Frame":
        """The frame whose lengths suit a point."""
        return Frame.of(self.space, self.reach_around(x)) if self.space.loose else self

    @property
    def longest_step(self) -> Array | float:
        """Of a descent, which may leave a window but gains nothing by overshooting the bounds."""
        if self.space.loose:
            return jnp.minimum(0.5 * jnp.max(self.space.width / self.width.clip(1e-30)), FAR)
        return 0.5 if self.space.bounded else FAR

    def squared_distance(self, a: Array, b: Array) -> Array:
        """The mean square of the offsets along the last axis, each as a fraction of its range."""
        distance = jnp.sum(((a - b) * self.metric) ** 2, axis=-1)
        return jnp.minimum(distance, 1e18) if self.space.loose else distance

    def fold(self, u: Array) -> Array:
        """Any points, mirrored into the bounds.

        Near a bound the map bends along a parabola, so that an optimum on the bound is a smooth
        one for a search that moves freely. Further in it is the identity.
        """
        bend, low, high = self._bend, self.space.low, self.space.high
        under, over = jnp.abs(u - (low - bend)), jnp.abs(u - (high + bend))
        curve = 1 / jnp.where(bend > 0, 4 * bend, 1)

        def depth(reach: Array) -> Array:
            # The offset lets a search that has converged on a bound land on it exactly.
            parabola = jnp.maximum(reach * (reach * curve) - _SNAP * bend, 0)
            return jnp.where(reach < 2 * bend, parabola, reach - bend)

        x = jnp.where(u < low + bend, low + depth(under), u)
        return self.space.clip(jnp.where(u > high - bend, high - depth(over), x))

    def unfold(self, x: Array) -> Array:
        """The nearest points that `fold` takes to `x`."""
        bend, low, high = self._bend, self.space.low, self.space.high
        root = 2 * jnp.sqrt(bend)
        u = jnp.where(x < low + bend, low - bend + root * jnp.sqrt(x - low), x)
        return jnp.where(x > high - bend, high + bend - root * jnp.sqrt(high - x), u)

    def tether(self, u: Array) -> Array:
        """Keep a search's centre where `fold` is not flat."""
        return jnp.clip(u, self.space.low - self.width / 2, self.space.high + self.width / 2)

    @property
    def _bend(self) -> Array:
        """Integer genes are mirrored without one, lest it squeeze their least deviation."""
        bend, space = _BEND * self.width, self.space
        return jnp.where(space.among(space.integers), 0, bend) if space.integers else bend
