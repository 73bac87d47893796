"""The six functions of Ballester and Carter (2004, section 4).

They have no bounds, and start in [-10, -5], away from the minimum.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.problems import functions
from jaxga.problems.benchmark import Benchmark, Entry


def ellipsoid(x: Array) -> Array:
    return jnp.sum(jnp.arange(1, len(x) + 1) * x**2)


def double_sum(x: Array) -> Array:
    """Schwefel's problem 1.2, which the paper calls the Schwefel function."""
    return jnp.sum(jnp.cumsum(x) ** 2)


def rotated_rastrigin(x: Array) -> Array:
    """Each pair of variables is rotated; an odd one out stays as it is."""
    paired = len(x) // 2 * 2
    a = x[:paired:2]
    b = x[1:paired:2]
    return functions.rastrigin(jnp.concatenate([0.8 * a + 0.6 * b, 0.8 * b - 0.6 * a, x[paired:]]))


_FUNCTIONS = {
    "ellipsoid": ellipsoid,
    "spc-schwefel": double_sum,
    "rosenbrock": functions.rosenbrock,
    "spc-ackley": functions.ackley,
    "spc-rastrigin": functions.rastrigin,
    "rotated-rastrigin": rotated_rastrigin,
}


def _build(name: str, dim: int) -> Benchmark:
    return Benchmark(
        _FUNCTIONS[name],
        init_bounds=[(-10, -5)] * dim,
        name=name,
        optimum=0.0,
        optima=np.full((1, dim), 1.0 if name == "rosenbrock" else 0.0),
        max_evals=1_000_000,
    )


ENTRIES = {
    name: Entry(_build, 20, "Ballester and Carter 2004", min_dim=2 if name == "rosenbrock" else 1)
    for name in _FUNCTIONS
}
