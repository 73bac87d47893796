"""JAX's typed random keys, which NumPy cannot hold."""

from typing import Any

import jax
import numpy as np


def is_key(value: Any) -> bool:
    """Whether it is a typed key, an array of them, or the shape of one."""
    dtype = getattr(value, "dtype", None)
    return dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def as_numpy(value: Any) -> np.ndarray:
    """A number or an array on the host. A typed key gives its words."""
    return np.asarray(jax.random.key_data(value) if is_key(value) else value)
