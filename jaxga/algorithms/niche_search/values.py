"""Tolerances on the objective's values, which follow its offset and its scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxga.algorithms.tolerance import tolerance

_PRECISION_POWER = 0.83  # of the float's epsilon: 1e-13 in float64, and 2e-6 in float32
_ROUNDING_ERRORS = 4  # by which values may still differ at convergence
_NOISE_DEVIATIONS = 3  # noise alone seldom lifts a value by more
_HEADROOM = 100  # tuned: how far an objective may rise above a bowl of its local curvature
_LEAST_PROBE = 1e-4  # tuned: a shorter step says nothing about the objective's overall scale


def huge(dtype: DTypeLike) -> float:
    """A finite stand-in for an infinite or missing value, so that differences are never NaN."""
    return float(jnp.finfo(dtype).max / 8)


def finite(fitness: Array) -> Array:
    """With `huge` in place of infinity."""
    return jnp.clip(fitness, -huge(fitness.dtype), huge(fitness.dtype))


class Tolerances(NamedTuple):
    """The reference values from which all tolerances are computed.

    Attributes:
        best: The best value in the archive.
        typical: The median of the first population, or less if that proves to be a penalty.
            Tolerances are absolute for an objective that falls more than 1 below it, and relative
            to that fall for any other.
        margin: How much worse than the best an optimum may be and still be reported.
        noise: With a noisy objective, its standard deviation at the best optimum.
    """

    best: Array
    typical: Array
    margin: Array
    noise: Array | None = None

    @property
    def has_best(self) -> Array:
        return self.best < huge(self.best.dtype)

    def at(self, f: Array) -> Array:
        """The tolerance within which two optima near the value `f` are equally good."""
        exact = tolerance(f, self._unit(f), float(jnp.finfo(f.dtype).eps))
        return exact if self.noise is None else exact + self.noise

    def barrier(self, f: Array) -> Array:
        """By how much a single evaluation must exceed `f` to count as a hill between two basins."""
        return self.at(f) if self.noise is None else self.at(f) + _NOISE_DEVIATIONS * self.noise

    def precision(self, f: Array) -> Array:
        """The spread of a generation's values below which a local search has converged."""
        eps = float(jnp.finfo(f.dtype).eps)
        return eps**_PRECISION_POWER * self._unit(f) + _ROUNDING_ERRORS * eps * jnp.abs(f)

    def is_best(self, f: Array) -> Array:
        """Whether `f` is as good as the best value in the archive."""
        return (f <= self.best + self.at(self.best)) & (f < huge(f.dtype))

    def is_wanted(self, f: Array) -> Array:
        """Whether `f` is within the `margin` of the best value in the archive."""
        return (f <= self.best + self.at(self.best) + self.margin) & (f < huge(f.dtype))

    def rescaled(self, f: Array, rise: Array, step: Array) -> "Tolerances":
        """With `typical` capped, given that the objective grows by `rise` within `step` of `f`."""
        typical = jnp.minimum(self.typical, f + _HEADROOM * rise / step**2)
        is_measured = (rise > 0) & (step > _LEAST_PROBE)
        return self._replace(typical=jnp.where(is_measured, typical, self.typical))

    def _unit(self, f: Array) -> Array:
        return jnp.minimum(jnp.maximum(self.typical, f) - jnp.minimum(self.best, f), 1)
