"""The landscapes of peaks of Cedeño and Vemuri (section 2), which are maximised.

The paper gives neither the box of F3 and F4 nor any counting radius. Those of F3 and F4 are
inferred from its counts at generation 0, F1's radius is fitted to its counts, and F2's is ours.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import checks
from jaxga.problem.problem import Problem
from jaxga.problems.benchmark import Benchmark, Entry, dimension
from jaxga.problems.local_minima import polished
from jaxga.problems.salah import foxholes


class Peaks(NamedTuple):
    centres: np.ndarray
    heights: np.ndarray
    widths: np.ndarray
    """The paper's name; a larger one makes a narrower peak."""

    @classmethod
    def of(cls, *rows: tuple[float, ...]) -> "Peaks":
        table = np.array(rows, float)
        return cls(table[:, :-2], table[:, -2], table[:, -1])

    def height_at(self, x: Array) -> Array:
        """The objective, in the precision of `x`."""
        dtype = jnp.result_type(x, float)
        return _height(jnp.array(x), *(part.astype(dtype) for part in self))


_F1 = Peaks.of((45000, 2000, 100, 0.0004), (15000, 62000, 100, 0.0004))
_F3 = Peaks.of(
    (140.586, 44.5314, 0.644506, 0.0775816),
    (102.585, 16.3897, 0.536561, 0.76709),
    (141.476, 5.18466, 0.39551, 0.741381),
    (153.506, 40.8626, 0.514533, 0.799701),
    (139.351, 43.8705, 0.889262, 0.21302),
)
_G = Peaks.of(
    (129.371, 10.0084, 0.907779, 0.634976),
    (109.307, 41.8726, 0.0708946, 0.789199),
    (127.675, 19.0206, 0.133323, 0.886113),
    (159.906, 58.8545, 0.806377, 0.472369),
    (139.827, 20.2571, 0.912816, 0.166007),
)
_SIDE = 65.535
_RADIUS = 10.0
_F3_BOX = [(100, 100 + _SIDE), (0, _SIDE)]


def random_peaks(count: int = 5, *, dim: int = 2, seed: int = 0, bounds: Any = None) -> Benchmark:
    """A landscape to maximise, like `crowding-f3`: a sum of `height / (1 + width distance**2)`.

    Centres are uniform in the box, and heights and widths uniform from 0.05 to 1.

    Args:
        count: The number of peaks. Two that lie close together may merge into one.
        dim: The number of variables, unless `bounds` is given.
        seed: Which landscape.
        bounds: The box; by default 0 to 65.535 in each variable. The widths of the peaks and the
            counting radius of 10 are scaled with its mean side.
    """
    count = checks.whole("count", count, low=1)
    seed = checks.whole("seed", seed)
    if bounds is None:
        bounds = [(0, _SIDE)] * dimension(dim, 1)
    box = Problem(_height, bounds).bounds
    scale = float(np.ptp(box, axis=1).mean()) / _SIDE or 1.0
    rng = np.random.default_rng(seed)
    heights, widths = rng.uniform(0.05, 1, (2, count))
    centres = rng.uniform(box[:, 0], box[:, 1], (count, len(box)))
    peaks = Peaks(centres, heights, widths / scale**2)
    return _landscape(f"random-peaks-{seed}", peaks, box, _RADIUS * scale)


def _height(x: Any, centres: Any, heights: Any, widths: Any) -> Any:
    return (heights / (1 + widths * ((x - centres) ** 2).sum(axis=-1))).sum(axis=-1)


def _summit(peaks: Peaks) -> tuple[float, np.ndarray]:
    """The highest value and where it is taken, climbing from every centre."""
    x = peaks.centres
    for _ in range(1000):  # where the gradient vanishes, x is this weighted mean of the centres
        spread = 1 + peaks.widths * ((x[:, None] - peaks.centres) ** 2).sum(axis=-1)
        pull = peaks.heights * peaks.widths / spread**2
        before = x
        x = pull @ peaks.centres / pull.sum(axis=1, keepdims=True)
        if np.allclose(x, before, rtol=1e-13, atol=0):
            break
    values = _height(x[:, None], *peaks)
    tops = x[values > values.max() * (1 - 1e-12)]
    twins = np.isclose(tops[:, None], tops, rtol=1e-6, atol=0).all(axis=-1)
    return float(values.max()), tops[~np.tril(twins, -1).any(axis=1)]


def _landscape(name: str, peaks: Peaks, bounds: Any, radius: float) -> Benchmark:
    optimum, optima = _summit(peaks)
    return Benchmark(
        peaks.height_at,
        bounds,
        maximize=True,
        name=name,
        optimum=optimum,
        optima=optima,
        peaks=peaks.centres,
        radius=radius,
    )


def _build_f2(name: str, dim: int) -> Benchmark:
    bounds = np.array([(-65.536, 65.536)] * 2)
    surface = functools.partial(foxholes, xp=np)
    centres = 16.0 * np.array([(i % 5 - 2, i // 5 - 2) for i in range(25)])
    top = polished(surface, centres[:1], bounds)
    return Benchmark(
        lambda x: 1 / foxholes(x),
        bounds,
        maximize=True,
        name=name,
        optimum=float(1 / surface(top[0])),
        optima=top,
        peaks=centres,
        radius=8.0,
    )


def _build_f4(name: str, dim: int, period: int) -> Benchmark:
    def fading(x: Array, generation: Array) -> Array:
        """F3 gives way to G by 1% in each period. The text has the direction reversed."""
        share = jnp.minimum(generation // period, 100) / 100
        return (1 - share) * _F3.height_at(x) + share * _G.height_at(x)

    return Benchmark(
        fading,
        _F3_BOX,
        maximize=True,
        dynamic=True,
        name=name,
        optimum=None,
        optima=np.empty((0, 2)),
        peaks=np.concatenate([_F3.centres, _G.centres]),
        radius=_RADIUS,
    )


_BUILDERS: dict[str, Callable[[str, int], Benchmark]] = {
    "crowding-f1": lambda name, dim: _landscape(name, _F1, [(0, 65535)] * 2, 4300.0),
    "crowding-f2": _build_f2,
    "crowding-f3": lambda name, dim: _landscape(name, _F3, _F3_BOX, _RADIUS),
    "crowding-f4": functools.partial(_build_f4, period=1),
    "crowding-f4-slow": functools.partial(_build_f4, period=10),
}
ENTRIES = {name: Entry(build, 2, "Cedeño and Vemuri") for name, build in _BUILDERS.items()}
