"""When two values count as equal, whatever the objective's offset and however small its scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxga.algorithms.tolerance import tolerance


def void(dtype: DTypeLike) -> float:
    """What stands for an infinite value, so that differences of values are always numbers."""
    return float(jnp.finfo(dtype).max / 8)


class Yardstick(NamedTuple):
    """What values are measured against.

    Attributes:
        best: The best value in the archive.
        typical: The median of the first population, or less if that proves to be a penalty.
            Tolerances are absolute for an objective that falls more than 1 below it, and relative
            to that fall for any other.
        margin: How much worse than the best an optimum may be and still be wanted.
        noise: Of a noisy objective, the standard deviation at the best optimum.
    """

    best: Array
    typical: Array
    margin: Array
    noise: Array | None = None

    @property
    def has_best(self) -> Array:
        return self.best < void(self.best.dtype)

    def tie(self, f: Array) -> Array:
        """Optima that differ by less are equally good."""
        eps = float(jnp.finfo(f.dtype).eps)
        tie = tolerance(f, self._unit(f), eps)
        return tie if self.noise is None else tie + self.noise

    def ridge(self, f: Array) -> Array:
        """By how much a single value must exceed `f` to be surely higher."""
        return self.tie(f) if self.noise is None else self.tie(f) + 3 * self.noise

    def precision(self, f: Array) -> Array:
        """A search whose values differ by less has converged."""
        eps = float(jnp.finfo(f.dtype).eps)
        return eps**0.83 * self._unit(f) + 4 * eps * jnp.abs(f)

    def is_top(self, f: Array) -> Array:
        return (f <= self.best + self.tie(self.best)) & (f < void(f.dtype))

    def is_wanted(self, f: Array) -> Array:
        return (f <= self.best + self.tie(self.best) + self.margin) & (f < void(f.dtype))

    def rescaled(self, f: Array, rise: Array, step: Array) -> "Yardstick":
        """For an objective that rises by only so much within a step of a point with the value `f`.

        A bowl of that curvature, a hundred times over, is as high as a typical value can be.
        """
        typical = jnp.minimum(self.typical, f + 100 * rise / step**2)
        return self._replace(typical=jnp.where((rise > 0) & (step > 1e-4), typical, self.typical))

    def _unit(self, f: Array) -> Array:
        return jnp.minimum(jnp.maximum(self.typical, f) - jnp.minimum(self.best, f), 1)
