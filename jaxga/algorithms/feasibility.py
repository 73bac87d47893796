"""Deb's (2000) rule as one number: feasible points by value, then the others by violation.

The number never changes during a run, so stored values stay valid. The violation is multiplied,
because adding a large offset would round it away. These functions take JAX or NumPy arrays.
"""

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

Values = TypeVar("Values", Array, np.ndarray)


def folded(objective: Values, violation: Values) -> Values:
    """The fitness of points with these values and these summed violations.

    A NaN violation counts as an infinite one. A feasible point's NaN or infinity is left as it is.
    """
    xp = _module(objective)
    (factor, reach) = _scales(objective)
    feasible = xp.where(objective < np.inf, xp.minimum(objective, factor / reach / 4), objective)
    violation = xp.where(xp.isnan(violation), np.inf, violation).astype(objective.dtype)
    return xp.where(violation > 0, factor * xp.clip(violation, 1 / reach, reach), feasible)


def violation_of(fitness: Values) -> Values:
    """The violation that `folded` put into a fitness, which is 0 for a feasible point."""
    factor, reach = _scales(fitness)
    return _module(fitness).where(fitness < factor / reach / 2, 0, fitness / factor)


def _scales(values: Array | np.ndarray) -> tuple[float, float]:
    """The factor on a violation, and how far from 1 a violation may be without being clipped."""
    return (1e100, 1e30) if values.dtype == np.float64 else (1e28, 1e9)


def _module(values: Array | np.ndarray) -> Any:
    return jnp if isinstance(values, Array) else np
