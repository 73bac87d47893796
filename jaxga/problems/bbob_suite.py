"""The 24 noiseless BBOB functions (Hansen, Finck, Ros and Auger, 2009), through `bbobax`.

An instance is a dict of float64 arrays, so it is the same landscape in both precisions. They are
the ones that `bbobax` would draw, but for f9 and f19, whose optima lie where COCO puts them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.problem.kinds import Each
from jaxga.problems import extras, threefry
from jaxga.problems.benchmark import Benchmark, Entry

COUNT = 24
MOST_INSTANCES = 2**26
_CORNERS = {5: 5.0, 20: 4.2096874633 / 2, 24: 2.5 / 2}  # these optima have random signs only
_REACH = {8: 3.0, 22: 3.92}  # of the other optima; 4 unless listed


class Gallagher(NamedTuple):
    peaks: int
    highest_condition: float
    reach: float


_GALLAGHER = {21: Gallagher(101, 1e3, 5.0), 22: Gallagher(21, 1e6, 4.9)}


def label(function: int, instance: int) -> str:
    return f"bbob-f{function}" + (f"-i{instance}" if instance > 1 else "")


def drawn_instance(function: int, dim: int, instance: int) -> Benchmark:
    name = label(function, instance)
    extras.require("bbobax", "bbob", name)
    arrays = _drawn(function, dim, instance)
    return Benchmark(
        _objective(function, dim),
        [(-5, 5)] * dim,
        args=(arrays,),
        name=name,
        optimum=0.0,
        optima=arrays["x_opt"][None],
    )


def drawn_instances(function: int, dim: int, instances: Sequence[int]) -> Benchmark:
    each = {number: _drawn(function, dim, number) for number in instances}
    return dataclasses.replace(
        drawn_instance(function, dim, 1),
        args=(Each(each),),
        optima=np.array([arrays["x_opt"][None] for arrays in each.values()]),
    )


def _drawn(function: int, dim: int, instance: int) -> dict[str, np.ndarray]:
    keys = threefry.split(np.array([0, instance * COUNT + function], np.uint32), 6)
    position = threefry.uniform(keys[0], dim)
    r, q = map(_rotation, threefry.normal(keys[2:4], dim, dim))
    x_opt = _REACH.get(function, 4.0) * (2 * position - 1)
    if function in _CORNERS:
        x_opt = np.where(position < 0.5, 1, -1) * _CORNERS[function]
    elif function == 4:
        x_opt[::2] = np.abs(x_opt[::2])
    elif function in (9, 19):  # not shifted: z = scale R x + 1/2 is 1 there
        x_opt = r.sum(axis=0) / (2 * max(1, math.sqrt(dim) / 8))
    peaks = np.zeros((2, dim, _GALLAGHER[21].peaks))  # one shape for all, so `lax.switch` works
    if kind := _GALLAGHER.get(function):
        key = threefry.split(keys[5], function + 1)[function]
        peaks[..., : kind.peaks] = _peaks(key, kind, x_opt, r)
    return {"x_opt": x_opt, "r": r, "q": q, "peaks": peaks}


def _rotation(noise: np.ndarray) -> np.ndarray:
    """Uniform among rotations (Mezzadri 2007)."""
    orthogonal, triangle = np.linalg.qr(noise)
    rotation = orthogonal * np.sign(np.diag(triangle))
    rotation[0] *= np.linalg.slogdet(rotation).sign
    return rotation


def _peaks(
    key: np.ndarray, kind: Gallagher, x_opt: np.ndarray, r: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A column for each peak: its centre in rotated coordinates, and its curvatures."""
    count = kind.peaks
    dim = len(x_opt)
    key, condition_key = threefry.split(key, 2)
    key, axis_key = threefry.split(key, 2)
    _, centre_key = threefry.split(key, 2)
    conditions = 1e6 ** (threefry.permutation(condition_key, count - 1) / (count - 2))
    conditions = np.append(kind.highest_condition, conditions)
    axes = threefry.permutation(threefry.split(axis_key, count), dim)
    centres = kind.reach * (2 * threefry.uniform(centre_key, count, dim) - 1)
    centres[0] = x_opt
    return r @ (centres - x_opt).T, conditions ** (axes.T / (2 * dim - 2) - 0.25)


@functools.cache
def _objective(function: int, dim: int) -> Callable[[Array, dict[str, Array]], Array]:
    import bbobax

    family = list(bbobax.BBOB_PROBLEMS.values())[function - 1](num_dims=dim)

    def gallagher(x: Array, instance: dict[str, Array]) -> Array:
        """bbobax's own draws its peaks while it is traced, and other ones in float32."""
        centres, curvatures = instance["peaks"][..., : _GALLAGHER[function].peaks]
        offsets = (instance["r"] @ (x - instance["x_opt"]))[:, None] - centres
        depths = jnp.sum(curvatures * offsets**2, axis=0) / (2 * dim)
        heights = np.append(10, np.linspace(1.1, 9.1, len(depths) - 1))
        top = 10 * jnp.exp(jnp.max(np.log(heights / 10).astype(depths.dtype) - depths))
        return bbobax.transform_osz(10 - top) ** 2 + bbobax.f_pen(x)

    def any_other(x: Array, instance: dict[str, Array]) -> Array:
        used: dict[str, Any] = {name: instance[name] for name in ("x_opt", "r", "q")}
        params = bbobax.BBOBParams(**used | {"key": None, "f_opt": 0.0, "noise_model": None})
        return family.evaluate(params.key, x, params).fitness

    def fn(x: Array, instance: dict[str, Array]) -> Array:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
        ):
            return (gallagher if function in _GALLAGHER else any_other)(jnp.asarray(x), instance)

    return fn


def _build(name: str, dim: int) -> Benchmark:
    return drawn_instance(int(name.removeprefix("bbob-f")), dim, instance=1)


ENTRIES = {
    label(function, 1): Entry(_build, 5, "Hansen et al. 2009 (extra: bbob)", min_dim=2)
    for function in range(1, COUNT + 1)
}
