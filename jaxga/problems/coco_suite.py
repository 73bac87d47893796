"""The 24 noiseless BBOB functions as COCO computes them (Hansen, Finck, Ros and Auger, 2009).

Each takes a point and the arrays of an instance, and gives the value less the optimal one.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.problem.kinds import Each
from jaxga.problems import coco_instances
from jaxga.problems import functions as basic
from jaxga.problems.benchmark import Benchmark, Entry
from jaxga.problems.functions import like, transformed

Instance = dict[str, Any]


def _ramp(x: Array, base: float) -> Any:
    """From 1 for the first variable to `base` for the last."""
    return like(x, base ** np.linspace(0, 1, len(x)))


def _oscillated(z: Array) -> Array:
    log = jnp.log(jnp.where(z == 0, 1, jnp.abs(z)))
    waves = jnp.sin(jnp.where(z > 0, 10, 5.5) * log) + jnp.sin(jnp.where(z > 0, 7.9, 3.1) * log)
    return z * jnp.exp(0.049 * waves)


def _skewed(z: Array, beta: float) -> Array:
    positive = jnp.where(z > 0, z, 1)
    power = like(z, np.linspace(0, beta, len(z))) * jnp.sqrt(positive)
    return jnp.where(z > 0, z * jnp.exp(power * jnp.log(positive)), z)


def _penalty(x: Array, limit: float = 5) -> Array:
    return jnp.sum(jnp.maximum(jnp.abs(x) - limit, 0) ** 2)


def _shifted(x: Array, at: Instance) -> Array:
    return x - like(x, at["x_opt"])


def _rotated(x: Array, at: Instance) -> Array:
    return transformed(at["outer"], _shifted(x, at))


def _mixed(z: Array, at: Instance) -> Array:
    """Rotated, stretched and rotated again."""
    return transformed(at["outer"], transformed(at["inner"], z))


def _valley(z: Array) -> Array:
    return 100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2


def separable_rastrigin(x: Array, at: Instance) -> Array:
    return basic.rastrigin(_ramp(x, 10**0.5) * _skewed(_oscillated(_shifted(x, at)), 0.2))


def bueche_rastrigin(x: Array, at: Instance) -> Array:
    z = _ramp(x, 10**0.5) * _oscillated(_shifted(x, at))
    is_steep = (z > 0) & (np.arange(len(x)) % 2 == 0)
    return basic.rastrigin(jnp.where(is_steep, 10 * z, z)) + 100 * _penalty(x)


def linear_slope(x: Array, at: Instance) -> Array:
    return jnp.sum(_ramp(x, 10) * jnp.maximum(5 - jnp.sign(like(x, at["x_opt"])) * x, 0))


def attractive_sector(x: Array, at: Instance) -> Array:
    z = _mixed(_shifted(x, at), at)
    return _oscillated(jnp.sum(jnp.where(z * like(x, at["x_opt"]) > 0, 100 * z, z) ** 2)) ** 0.9


def step_ellipsoid(x: Array, at: Instance) -> Array:
    z = transformed(at["inner"], _shifted(x, at))
    steps = jnp.where(jnp.abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
    bowl = jnp.sum(_ramp(x, 100) * transformed(at["outer"], steps) ** 2)
    return 0.1 * jnp.maximum(1e-4 * jnp.abs(z[0]), bowl) + _penalty(x)


def rosenbrock(x: Array, at: Instance) -> Array:
    return jnp.sum(_valley(max(1, math.sqrt(len(x)) / 8) * _shifted(x, at) + 1))


def bent_cigar(x: Array, at: Instance) -> Array:
    return basic.bent_cigar(transformed(at["outer"], _skewed(_rotated(x, at), 0.5)))


def sharp_ridge(x: Array, at: Instance) -> Array:
    z = _mixed(_shifted(x, at), at)
    return z[0] ** 2 + 100 * jnp.sqrt(jnp.sum(z[1:] ** 2))


def different_powers(x: Array, at: Instance) -> Array:
    return jnp.sqrt(jnp.sum(jnp.abs(_rotated(x, at)) ** like(x, np.linspace(2, 6, len(x)))))


def weierstrass(x: Array, at: Instance) -> Array:
    z = _mixed(_oscillated(_rotated(x, at)), at)
    orders = np.arange(12)[None]
    angles = (2 * np.pi * (z[:, None] + 0.5)) * like(x, 3.0**orders)
    waves = jnp.sum(like(x, 0.5**orders) * (jnp.cos(angles) + 1)) / len(x)
    return 10 * waves**3 + 10 / len(x) * _penalty(x)


def schaffer(x: Array, at: Instance) -> Array:
    z = transformed(at["inner"], _skewed(_rotated(x, at), 0.5))
    return basic.schaffer_f7(z) + 10 * _penalty(x)


def griewank_rosenbrock(x: Array, at: Instance) -> Array:
    valley = _valley(transformed(at["inner"], x) + 0.5)
    return 10 + 10 * jnp.mean(valley / 4000 - jnp.cos(valley))


def schwefel(x: Array, at: Instance) -> Array:
    optimum = like(x, at["x_opt"])
    centre = 2 * jnp.abs(optimum)
    offset = 2 * jnp.sign(optimum) * x - centre
    z = 100 * (_ramp(x, 10**0.5) * (offset + 0.25 * jnp.pad(offset[:-1], (1, 0))) + centre)
    return 0.01 * (_penalty(z, 500) + 418.9828872724339 - jnp.mean(z * jnp.sin(jnp.abs(z) ** 0.5)))


def gallagher(x: Array, at: Instance) -> Array:
    offsets = transformed(at["inner"], _shifted(x, at))[:, None] - like(x, at["centres"])
    depths = jnp.sum(like(x, at["curvatures"]) * offsets**2, axis=0) / (2 * len(x))
    heights = np.append(10, np.linspace(1.1, 9.1, len(depths) - 1))
    gap = -10 * jnp.expm1(jnp.max(like(x, np.log(heights / 10)) - depths))
    return _oscillated(gap) ** 2 + _penalty(x)


def lunacek(x: Array, at: Instance) -> Array:
    dim = len(x)
    offset = 2 * jnp.sign(like(x, at["x_opt"])) * x - 2.5
    width = 1 - 0.5 / (math.sqrt(dim + 20) - 4.1)
    other = offset + 2.5 + math.sqrt(5.25 / width)
    funnels = jnp.minimum(jnp.sum(offset**2), dim + width * jnp.sum(other**2))
    return funnels + 10 * jnp.sum(1 - jnp.cos(2 * np.pi * _mixed(offset, at))) + 1e4 * _penalty(x)


_ERRORS: dict[int, Callable[[Array, Instance], Array]] = {
    1: lambda x, at: basic.sphere(_shifted(x, at)),
    2: lambda x, at: basic.ellipsoid(_oscillated(_shifted(x, at))),
    3: separable_rastrigin,
    4: bueche_rastrigin,
    5: linear_slope,
    6: attractive_sector,
    7: step_ellipsoid,
    8: rosenbrock,
    9: lambda x, at: jnp.sum(_valley(transformed(at["inner"], x) + 0.5)),
    10: lambda x, at: basic.ellipsoid(_oscillated(_rotated(x, at))),
    11: lambda x, at: basic.discus(_oscillated(_rotated(x, at))),
    12: bent_cigar,
    13: sharp_ridge,
    14: different_powers,
    15: lambda x, at: basic.rastrigin(_mixed(_skewed(_oscillated(_rotated(x, at)), 0.2), at)),
    16: weierstrass,
    17: schaffer,
    18: schaffer,
    19: griewank_rosenbrock,
    20: schwefel,
    21: gallagher,
    22: gallagher,
    23: lambda x, at: basic.katsuura(_mixed(_shifted(x, at), at)) + _penalty(x),
    24: lunacek,
}


def label(function: int, instance: int) -> str:
    return f"coco-f{function}" + (f"-i{instance}" if instance > 1 else "")


def drawn_instance(function: int, dim: int, instance: int) -> Benchmark:
    at = coco_instances.drawn(function, dim, instance)
    return _benchmark(function, dim, label(function, instance), at, at["f_opt"], at["x_opt"][None])


def drawn_instances(function: int, dim: int, instances: Sequence[int]) -> Benchmark:
    each = {number: coco_instances.drawn(function, dim, number) for number in instances}
    values, points = (np.array([at[name] for at in each.values()]) for name in ("f_opt", "x_opt"))
    return _benchmark(function, dim, label(function, 1), Each(each), values, points[:, None])


def _benchmark(
    function: int, dim: int, name: str, at: Any, optimum: np.ndarray, optima: np.ndarray
) -> Benchmark:
    bounds = [(-5, 5)] * dim
    return Benchmark(
        _objective(function), bounds, args=(at,), name=name, optimum=optimum, optima=optima
    )


@functools.cache
def _objective(function: int) -> Callable[[Array, Instance], Array]:
    def fn(x: Array, instance: Instance) -> Array:
        x = jnp.asarray(x) * 1.0
        return _ERRORS[function](x, instance) + like(x, instance["f_opt"])

    return fn


def _build(name: str, dim: int) -> Benchmark:
    return drawn_instance(int(name.removeprefix("coco-f")), dim, instance=1)


ENTRIES = {
    label(function, 1): Entry(_build, 5, "Hansen et al. 2009, COCO's instances", min_dim=2)
    for function in _ERRORS
}
