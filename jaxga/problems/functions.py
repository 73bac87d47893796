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


def griewank_of_rosenbrock(z: Array) -> Array:
    valley = 100 * ((z + 1) ** 2 - (jnp.roll(z, -1) + 1)) ** 2 + z**2
    return jnp.sum(1 + valley**2 / 4000 - jnp.cos(valley))


def ellipsoid(x: Array) -> Array:
    return jnp.sum(like(x, np.geomspace(1, 1e6, len(x))) * x**2)


def discus(x: Array) -> Array:
    return jnp.sum(like(x, np.where(np.arange(len(x)) == 0, 1e6, 1)) * x**2)


def bent_cigar(x: Array) -> Array:
    return jnp.sum(like(x, np.where(np.arange(len(x)) == 0, 1, 1e6)) * x**2)


def schaffer_f7(x: Array) -> Array:
    squares = x[:-1] ** 2 + x[1:] ** 2
    ripple = jnp.sin(50 * squares**0.1) ** 2
    return jnp.mean(jnp.sqrt(jnp.sqrt(squares)) * (1 + ripple)) ** 2


def katsuura(x: Array) -> Array:
    dim = len(x)
    powers = 2.0 ** np.arange(1, 33)[None]
    scaled = x[:, None] * like(x, powers)
    teeth = jnp.sum(jnp.abs(scaled - jnp.rint(scaled)) * like(x, 1 / powers), axis=1)
    logs = jnp.log1p(like(x, np.arange(1, dim + 1)) * teeth)  # the product would overflow
    return 10 / dim**2 * jnp.expm1(10 / dim**1.2 * jnp.sum(logs))


def like(x: Array, constant: np.ndarray | Array) -> np.ndarray | Array:
    """A constant in the precision of `x`."""
    return constant.astype(jnp.result_type(x, float))


def transformed(matrix: np.ndarray | Array, x: Array) -> Array:
    """`matrix @ x`, with all its digits on an accelerator too."""
    return jnp.matmul(like(x, matrix), x, precision="highest")
