"""Textbook functions of any dimension, which several sources use. All have the minimum 0."""

import jax.numpy as jnp
import numpy as np
from jax import Array

SCHWEFEL_OPTIMUM = 420.96874635998205


def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def ackley(x: Array) -> Array:
    bowl = jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    return 20 + jnp.e - 20 * bowl - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x)))


def rastrigin(x: Array) -> Array:
    # 10 - 10 cos(2 pi x) without its cancellation, so that values near 1e-20 are resolved.
    return jnp.sum(x**2 + 20 * jnp.sin(jnp.pi * x) ** 2)


def schwefel(x: Array) -> Array:
    # With the usual 418.9829, the minimum in 10-D would lie above the usual target of 1e-4.
    return jnp.sum(418.9828872724338 - x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2)


def griewank(x: Array) -> Array:
    frequencies = (np.arange(1, len(x) + 1) ** -0.5).astype(jnp.result_type(x, float))
    return jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x * frequencies)) + 1
