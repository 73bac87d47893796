"""The 12 bound-constrained problems of CEC 2022 (Kumar, Price, Mohamed, Hadi and Suganthan, 2021).

The shifts, rotations and permutations come from the installed `ioh` package. Published results
were made with the competition's C code, so that is followed wherever its report differs.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.problems import extras
from jaxga.problems import functions as basic
from jaxga.problems.benchmark import Benchmark, Entry
from jaxga.problems.functions import like, transformed

Function = Callable[[Array], Array]

OPTIMA = (300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700)
_BUDGETS = {2: None, 10: 200_000, 20: 1_000_000}  # 2 variables are only for drawing
_SCHWEFEL_SHIFT = 420.9687462275036


def zakharov(z: Array) -> Array:
    slope = jnp.sum(like(z, np.arange(1, len(z) + 1) / 2) * z)
    return jnp.sum(z**2) + slope**2 + slope**4


def rosenbrock(z: Array) -> Array:
    return basic.rosenbrock(0.02048 * z + 1)


def rastrigin(z: Array) -> Array:
    return basic.rastrigin(0.0512 * z)


def griewank(z: Array) -> Array:
    return basic.griewank(6 * z)


def griewank_of_rosenbrock(z: Array) -> Array:
    return basic.griewank_of_rosenbrock(0.05 * z)


def levy(z: Array) -> Array:
    w = z / 4
    inner = jnp.sum(w[:-1] ** 2 * (1 + 10 * jnp.sin(jnp.pi * w[:-1] + 1) ** 2))
    return jnp.sin(jnp.pi * w[0]) ** 2 + inner + w[-1] ** 2 * (1 + jnp.sin(2 * jnp.pi * w[-1]) ** 2)


def schwefel(z: Array) -> Array:
    """Beyond 500 it is mirrored, with a penalty."""
    z = 10 * z + _SCHWEFEL_SHIFT
    excess = jnp.maximum(jnp.abs(z) - 500, 0)
    folded = jnp.where(excess > 0, jnp.sign(z) * (500 - jnp.abs(z) % 500), z)
    return basic.schwefel(folded) + jnp.mean((excess / 100) ** 2)


def expanded_schaffer_f6(z: Array) -> Array:
    squares = z**2 + jnp.roll(z, -1) ** 2
    return jnp.sum(0.5 + (jnp.sin(jnp.sqrt(squares)) ** 2 - 0.5) / (1 + 0.001 * squares) ** 2)


def happy_cat(z: Array) -> Array:
    z = 0.05 * z
    return jnp.abs(jnp.sum(z * (z - 2))) ** 0.25 + jnp.mean(z**2) / 2


def hgbat(z: Array) -> Array:
    z = 0.05 * z
    # With u = z - 1 this is (sum u^2)^2 - (sum u)^2, without the cancellation near the optimum.
    difference = jnp.sum(z * (z - 1)) * jnp.sum((z - 1) * (z - 2))
    return jnp.sqrt(jnp.abs(difference)) + jnp.mean(z**2) / 2


def katsuura(z: Array) -> Array:
    return basic.katsuura(0.05 * z)


class Component(NamedTuple):
    """A part of a composition function."""

    function: Function
    scale: float
    """The report's lambda."""
    reach: float
    """The report's sigma."""
    bias: float
    rotated: bool = True


# The code's f3 is Schaffer's F7, not the report's F6, and the rounding in its f4 has no effect.
_SIMPLE: dict[int, Function] = {
    1: zakharov,
    2: rosenbrock,
    3: basic.schaffer_f7,
    4: rastrigin,
    5: levy,
}
_HYBRID: dict[int, dict[Function, int]] = {  # each part takes so many tenths of the variables
    6: {basic.bent_cigar: 4, hgbat: 4, rastrigin: 2},
    7: {hgbat: 1, katsuura: 2, basic.ackley: 2, rastrigin: 2, schwefel: 1, basic.schaffer_f7: 2},
    8: {katsuura: 3, happy_cat: 2, griewank_of_rosenbrock: 2, schwefel: 1, basic.ackley: 2},
}
_COMPOSED = {
    9: (
        Component(rosenbrock, 1, 10, 0),
        Component(basic.ellipsoid, 1e-6, 20, 200),
        Component(basic.bent_cigar, 1e-26, 30, 300),
        Component(basic.discus, 1e-6, 40, 100),
        Component(basic.ellipsoid, 1e-6, 50, 400, rotated=False),
    ),
    10: (
        Component(schwefel, 1, 20, 0, rotated=False),
        Component(rastrigin, 1, 10, 200),
        Component(hgbat, 1, 10, 100),
    ),
    11: (
        Component(expanded_schaffer_f6, 5e-4, 20, 0),
        Component(schwefel, 1, 20, 200),
        Component(griewank, 10, 30, 300),
        Component(rosenbrock, 1, 30, 400),
        Component(rastrigin, 10, 20, 200),
    ),
    12: (
        Component(hgbat, 10, 10, 0),
        Component(rastrigin, 10, 20, 300),
        Component(schwefel, 2.5, 30, 500),
        Component(basic.bent_cigar, 1e-26, 40, 100),
        Component(basic.ellipsoid, 1e-6, 50, 400),
        Component(expanded_schaffer_f6, 5e-4, 60, 200),
    ),
}


def _simple(function: Function, shift: np.ndarray, rotation: np.ndarray) -> Function:
    if function is basic.schaffer_f7:  # the code rotates the point, but reads the unrotated one
        return lambda x: function(x - like(x, shift))
    return lambda x: function(transformed(rotation, x - like(x, shift)))


def _hybrid(tenths: dict[Function, int], shift: np.ndarray, mixing: np.ndarray) -> Function:
    def fn(x: Array) -> Array:
        z = transformed(mixing, x - like(x, shift))
        values = []
        start = 0
        for function, share in tenths.items():
            size = share * len(z) // 10
            # In the code, Schaffer's F7 reads the first variables instead of its own.
            values.append(function((z if function is basic.schaffer_f7 else z[start:])[:size]))
            start += size
        return sum(values[1:], values[0])

    return fn


def _composed(parts: tuple[Component, ...], shifts: np.ndarray, rotations: np.ndarray) -> Function:
    scale, reach, bias = np.transpose([(part.scale, part.reach, part.bias) for part in parts])
    shifts = shifts[: len(parts)]
    rotations = rotations[: len(parts)].copy()
    rotations[[not part.rotated for part in parts]] = np.eye(shifts.shape[1])

    def fn(x: Array) -> Array:
        offsets = x[None] - like(x, shifts)
        z = jnp.einsum("cij,cj->ci", like(x, rotations), offsets, precision="highest")
        values = jnp.stack([part.function(z[place]) for place, part in enumerate(parts)])
        # At a centre, its component has all the weight.
        squares = jnp.maximum(jnp.sum(offsets**2, axis=1), jnp.finfo(x.dtype).tiny)
        weights = jnp.exp(squares * like(x, -1 / (2 * len(x) * reach**2))) / jnp.sqrt(squares)
        weights = jnp.where(weights.sum() > 0, weights, 1)  # all underflow far outside the bounds
        return jnp.sum(weights * (like(x, scale) * values + like(x, bias))) / weights.sum()

    return fn


def _build(name: str, dim: int) -> Benchmark:
    number = int(name.removeprefix("cec2022-f"))
    if dim not in _BUDGETS or (dim == 2 and number in _HYBRID):
        sizes = "10 or 20" if number in _HYBRID else "2, 10 or 20"
        raise ValueError(f"dim={dim} does not fit {name}: give {sizes}")
    ioh = extras.require("ioh", "cec", name)
    data = Path(ioh.__path__[0], "static", "cec_transformations", "2022")
    shifts = np.loadtxt(data / f"shift_data_{number}.txt", ndmin=2)[:, :dim]
    rotations = np.loadtxt(data / f"M_{number}_D{dim}.txt").reshape(-1, dim, dim)
    if number in _SIMPLE:
        error = _simple(_SIMPLE[number], shifts[0], rotations[0])
    elif number in _HYBRID:
        order = np.loadtxt(data / f"shuffle_data_{number}_D{dim}.txt", dtype=int) - 1
        error = _hybrid(_HYBRID[number], shifts[0], rotations[0, order])
    else:
        error = _composed(_COMPOSED[number], shifts, rotations)
    optimum = float(OPTIMA[number - 1])
    return Benchmark(
        lambda x: error(jnp.asarray(x) * 1.0) + optimum,
        [(-100, 100)] * dim,
        name=name,
        optimum=optimum,
        optima=shifts[:1],
        max_evals=_BUDGETS[dim],
    )


ENTRIES = {
    f"cec2022-f{number}": Entry(_build, 10, "Kumar et al. 2021 (extra: cec)", min_dim=2)
    for number in range(1, len(OPTIMA) + 1)
}
