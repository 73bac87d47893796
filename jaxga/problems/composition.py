"""The four composition functions of the CEC 2013 niching suite.

Each blends shifted, stretched and rotated copies of basic functions. Near a copy's centre only
that copy has weight, so every centre is a global maximum of height 0.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._jax.arrays import stored
from jaxga.problems.functions import griewank, griewank_of_rosenbrock, rastrigin, sphere

_HEIGHT = 2000.0


def weierstrass(z: Array) -> Array:
    # Term k is 2^(1-k) sin^2(3^k pi z), so the triple-angle formula gives it from term k - 1:
    # one sine takes the place of 21 cosines of huge arguments.
    wave = jnp.sin(jnp.pi * z) ** 2
    total = 2 * wave
    for k in range(1, 21):
        wave = jnp.minimum(wave * (3 - 4 * wave) ** 2, 1)
        total += 2.0 ** (1 - k) * wave
    return jnp.sum(stored(total))


class Recipe(NamedTuple):
    basics: tuple[Callable[[Array], Array], ...]
    """Each is used twice in a row."""
    reach: tuple[float, ...]
    """How far each copy's weight extends (the report's sigma)."""
    stretch: tuple[float, ...]
    """The report's lambda."""
    rotated: bool


RECIPES = {
    1: Recipe((griewank, weierstrass, sphere), (1,) * 6, (1, 1, 8, 8, 1 / 5, 1 / 5), False),
    2: Recipe(
        (rastrigin, weierstrass, griewank, sphere),
        (1,) * 8,
        (1, 1, 10, 10, 1 / 10, 1 / 10, 1 / 7, 1 / 7),
        False,
    ),
    3: Recipe(
        (griewank_of_rosenbrock, weierstrass, griewank),
        (1, 1, 2, 2, 2, 2),
        (1 / 4, 1 / 10, 2, 1, 2, 5),
        True,
    ),
    4: Recipe(
        (rastrigin, griewank_of_rosenbrock, weierstrass, griewank),
        (1, 1, 1, 1, 1, 2, 2, 2),
        (4, 1, 4, 1, 1 / 10, 1 / 5, 1 / 10, 1 / 40),
        True,
    ),
}


def composition(number: int, dim: int, data: Path) -> tuple[Callable[[Array], Array], np.ndarray]:
    """A composition function and its maxima, from the suite's files in the folder `data`."""
    recipe = RECIPES[number]
    count = len(recipe.reach)
    centres = np.loadtxt(data / "optima.dat")[:count, :dim]
    rotations = np.eye(dim)[None]
    if recipe.rotated:
        rotations = np.loadtxt(data / f"CF{number}_M_D{dim}.dat").reshape(-1, dim, dim)[:count]
    transforms = rotations / np.reshape(recipe.stretch, (-1, 1, 1))
    decay = -1 / (2 * dim * np.square(recipe.reach))

    def copies(offsets: Array) -> Array:
        z = jnp.einsum("ci,cij->cj", offsets, transforms.astype(offsets.dtype), precision="highest")
        pairs = zip(recipe.basics, z.reshape(-1, 2, dim), strict=True)
        return jnp.concatenate([jax.vmap(basic)(pair) for basic, pair in pairs])

    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        scales = _HEIGHT / np.asarray(jax.jit(copies)(np.full((count, dim), 5.0)))

    def fn(x: Array) -> Array:
        x = jnp.asarray(x) * 1.0
        offsets = x - centres.astype(x.dtype)
        weights = jnp.exp(jnp.sum(offsets**2, axis=1) * decay.astype(x.dtype))
        nearest = weights.max()
        weights = jnp.where(weights == nearest, weights, weights * (1 - nearest**10))
        return -jnp.sum(weights * scales.astype(x.dtype) * copies(offsets)) / weights.sum()

    return fn, centres
