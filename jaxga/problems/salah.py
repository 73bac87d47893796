"""The 21 functions of two variables that Salah and Hart (2015, section 3) name.

The paper gives neither formulas nor boxes, so these are the usual ones, turned to be minimised.
Each takes its array module as `xp`, so that NumPy can list its minima without compiling anything.
"""

import functools
from collections.abc import Callable
from math import pi
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.problems import functions
from jaxga.problems.benchmark import Benchmark, Entry
from jaxga.problems.local_minima import local_minima


def goldstein_price(point: Array) -> Array:
    x, y = point
    a = 1 + (x + y + 1) ** 2 * (19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2)
    b = 30 + (2 * x - 3 * y) ** 2 * (18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2)
    return a * b


def booth(point: Array) -> Array:
    x, y = point
    return (x + 2 * y - 7) ** 2 + (2 * x + y - 5) ** 2


def bukin6(point: Array) -> Array:
    x, y = point
    return 100 * jnp.sqrt(abs(y - (x / 10) ** 2)) + abs(x + 10) / 100


def matyas(point: Array) -> Array:
    x, y = point
    return 0.26 * (x**2 + y**2) - 0.48 * x * y


def levi13(point: Array) -> Array:
    x, y = point
    along_x = (x - 1) ** 2 * (1 + jnp.sin(3 * pi * y) ** 2)
    along_y = (y - 1) ** 2 * (1 + jnp.sin(2 * pi * y) ** 2)
    return jnp.sin(3 * pi * x) ** 2 + along_x + along_y


def three_hump_camel(point: Array) -> Array:
    x, y = point
    return 2 * x**2 - 1.05 * x**4 + x**6 / 6 + x * y + y**2


def easom(point: Array) -> Array:
    return -jnp.prod(jnp.cos(point)) * jnp.exp(-jnp.sum((point - pi) ** 2))


def bird(point: Any, xp: Any = jnp) -> Any:
    x, y = point
    sine = xp.sin(x)
    cosine = xp.cos(y)
    return sine * xp.exp((1 - cosine) ** 2) + cosine * xp.exp((1 - sine) ** 2) + (x - y) ** 2


def vincent(point: Any, xp: Any = jnp) -> Any:
    return -xp.mean(xp.sin(10 * xp.log(point)), axis=0)


def roots(point: Any, xp: Any = jnp) -> Any:
    """Its minima are the sixth roots of unity."""
    x, y = point
    return -1 / (1 + abs((x + 1j * y) ** 6 - 1))


def hilly(point: Any, xp: Any = jnp) -> Any:
    ridges = 1 - xp.cos(6 * pi * (abs(point) / 100) ** 0.75)
    hills = xp.exp(-abs(point[0]) / 50) * ridges[0] + xp.exp(-abs(point[1]) / 250) * ridges[1]
    corner = 100 * (5 / 6) ** (4 / 3)
    return -10 * hills - 2 * xp.exp(-xp.sum((point - corner) ** 2, axis=0) / 50)


def rastrigin(point: Any, xp: Any = jnp) -> Any:
    return xp.sum(point**2 + 20 * xp.sin(pi * point) ** 2, axis=0)


def himmelblau(point: Any, xp: Any = jnp) -> Any:
    x, y = point
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


def foxholes(point: Any, xp: Any = jnp) -> Any:
    """De Jong's fifth function: 25 holes in a square, numbered along x first."""
    x, y = (((axis[..., None] - 16 * xp.arange(-2, 3)) ** 2) ** 3 for axis in point)
    holes = xp.arange(1, 26).reshape(5, 5) + x[..., None, :] + y[..., :, None]
    return 1 / (0.002 + xp.sum(1 / holes, axis=(-2, -1)))


def guichi_f4(point: Any, xp: Any = jnp) -> Any:
    return -1 - xp.sum(point * xp.sin(4 * pi * point), axis=0)


def holder_table(point: Any, xp: Any = jnp) -> Any:
    x, y = point
    return -abs(xp.sin(x) * xp.cos(y) * xp.exp(abs(1 - xp.sqrt(x**2 + y**2) / pi)))


def rastrigin49(point: Any, xp: Any = jnp) -> Any:
    return xp.sum(point**2 - xp.cos(18 * point), axis=0)


def schwefel(point: Any, xp: Any = jnp) -> Any:
    return -xp.sum(point * xp.sin(xp.sqrt(abs(point))), axis=0)


def _square(reach: float) -> list[tuple[float, float]]:
    return [(-reach, reach)] * 2


# function, box, its one global minimum, the value there
_SINGLE: dict[str, tuple[Callable[..., Any], Any, tuple[float, float], float]] = {
    "gdo-ackley": (functions.ackley, _square(32.768), (0, 0), 0),
    "gdo-sphere": (functions.sphere, _square(5.12), (0, 0), 0),
    "gdo-rosenbrock": (functions.rosenbrock, _square(30), (1, 1), 0),
    "goldstein-price": (goldstein_price, _square(2), (0, -1), 3),
    "booth": (booth, _square(10), (1, 3), 0),
    "bukin6": (bukin6, [(-15, -5), (-3, 3)], (-10, 1), 0),
    "matyas": (matyas, _square(10), (0, 0), 0),
    "levi13": (levi13, _square(10), (1, 1), 0),
    "three-hump-camel": (three_hump_camel, _square(5), (0, 0), 0),
    "easom": (easom, _square(100), (pi, pi), -1),
}
_MULTIPLE: dict[str, tuple[Callable[..., Any], Any]] = {
    "bird": (bird, _square(2 * pi)),
    "vincent": (vincent, [(0.25, 10)] * 2),
    "roots": (roots, _square(2)),
    "hilly": (hilly, _square(100)),
    "gdo-rastrigin": (rastrigin, _square(5.12)),
    "himmelblau": (himmelblau, _square(6)),
    "foxholes": (foxholes, _square(65.536)),
    "guichi-f4": (guichi_f4, _square(2)),
    "holder-table": (holder_table, _square(10)),
    "rastrigin49": (rastrigin49, _square(1)),
    "gdo-schwefel": (schwefel, _square(500)),
}


def _build_single(name: str, dim: int) -> Benchmark:
    fn, bounds, point, value = _SINGLE[name]
    return Benchmark(fn, bounds, name=name, optimum=float(value), optima=np.array([point], float))


def _build_multiple(name: str, dim: int) -> Benchmark:
    fn, bounds = _MULTIPLE[name]
    bounds = np.array(bounds, float)
    surface = functools.partial(fn, xp=np)
    peaks = local_minima(surface, bounds)
    values = surface(peaks.T)
    return Benchmark(
        fn,
        bounds,
        name=name,
        optimum=float(values[0]),
        optima=peaks[values < values[0] + 1e-9],
        peaks=peaks,
        radius=float(np.ptp(bounds[0])) / 100,
    )


ENTRIES = {
    name: Entry(build, 2, "Salah and Hart 2015")
    for build, table in ((_build_single, _SINGLE), (_build_multiple, _MULTIPLE))
    for name in table
}
