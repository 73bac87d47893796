"""The 20 niching problems of CEC 2013 (Li, Engelbrecht and Epitropakis, 2013), all maximised.

The positions of the optima and the composition functions' data come from the installed `ioh`
package. Bounds, radii and optimum values are the organisers', from which `ioh` differs in places.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.problems import extras
from jaxga.problems.benchmark import Benchmark, Entry
from jaxga.problems.composition import composition


def five_uneven_peak_trap(x: Array) -> Array:
    corners = jnp.array([0, 2.5, 5, 7.5, 12.5, 17.5, 22.5, 27.5, 30])
    return jnp.interp(x[0], corners, jnp.array([200.0, 0, 160, 0, 140, 0, 160, 0, 200]))


def equal_maxima(x: Array) -> Array:
    return jnp.sin(5 * jnp.pi * x[0]) ** 6


def uneven_decreasing_maxima(x: Array) -> Array:
    return 0.25 ** (((x[0] - 0.08) / 0.854) ** 2) * equal_maxima(x**0.75 - 0.05)


def himmelblau(x: Array) -> Array:
    return 200 - (x[0] ** 2 + x[1] - 11) ** 2 - (x[0] + x[1] ** 2 - 7) ** 2


def six_hump_camel(x: Array) -> Array:
    a = x[0]
    b = x[1]
    return -((4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2)


def shubert(x: Array) -> Array:
    j = jnp.arange(1, 6)
    return -jnp.prod(jnp.sum(j * jnp.cos((j + 1) * x[:, None] + j), axis=1))


def vincent(x: Array) -> Array:
    return jnp.mean(jnp.sin(10 * jnp.log(x)))


def modified_rastrigin(x: Array) -> Array:
    return -jnp.sum(10 + 9 * jnp.cos(2 * jnp.pi * jnp.array([3, 4]) * x))


class Row(NamedTuple):
    function: Callable[[Array], Array] | int
    """A function, or the number of a composition function."""
    bounds: list[tuple[float, float]]
    optimum: float
    radius: float
    max_evals: int


def _composed(number: int, dim: int) -> Row:
    return Row(number, [(-5, 5)] * dim, 0.0, 0.01, 200_000 if dim == 2 else 400_000)


_ROWS = (
    Row(five_uneven_peak_trap, [(0, 30)], 200.0, 0.01, 50_000),
    Row(equal_maxima, [(0, 1)], 1.0, 0.01, 50_000),
    Row(uneven_decreasing_maxima, [(0, 1)], 1.0, 0.01, 50_000),
    Row(himmelblau, [(-6, 6)] * 2, 200.0, 0.01, 50_000),
    Row(six_hump_camel, [(-1.9, 1.9), (-1.1, 1.1)], 1.031628453489877, 0.5, 50_000),
    Row(shubert, [(-10, 10)] * 2, 186.7309088310239, 0.5, 200_000),
    Row(vincent, [(0.25, 10)] * 2, 1.0, 0.2, 200_000),
    Row(shubert, [(-10, 10)] * 3, 2709.09350557282, 0.5, 400_000),
    Row(vincent, [(0.25, 10)] * 3, 1.0, 0.2, 400_000),
    Row(modified_rastrigin, [(0, 1)] * 2, -2.0, 0.01, 200_000),
    *(_composed(number, 2) for number in (1, 2, 3)),
    *(_composed(number, dim) for dim in (3, 5, 10) for number in (3, 4)),
    _composed(4, 20),
)


def _build(name: str, dim: int) -> Benchmark:
    ioh = extras.require("ioh", "niching", name)
    number = int(name.removeprefix("cec2013-f"))
    row = _ROWS[number - 1]
    if isinstance(row.function, int):
        data = Path(ioh.__path__[0], "static", "cec_transformations", "2013")
        fn, optima = composition(row.function, dim, data)
    else:
        listed = ioh.get_problem(1100 + number, 1, dim, ioh.ProblemClass.CEC2013).optima
        fn = row.function
        optima = np.array([optimum.x for optimum in listed])
    return Benchmark(
        fn,
        row.bounds,
        maximize=True,
        name=name,
        optimum=row.optimum,
        optima=optima,
        radius=row.radius,
        max_evals=row.max_evals,
    )


ENTRIES = {
    f"cec2013-f{number}": Entry(_build, len(row.bounds), "Li et al. 2013 (extra: niching)")
    for number, row in enumerate(_ROWS, start=1)
}
