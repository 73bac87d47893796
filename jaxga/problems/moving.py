"""The moving peaks benchmark (Branke 1999), in its second scenario."""

import functools
import re
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import checks
from jaxga.problem.kinds import Each
from jaxga.problems.benchmark import Benchmark, Entry, dimension, instance_numbers

NAME = "moving-peaks"
_BOX = (0.0, 100.0)
_HEIGHTS = (30.0, 70.0)
_WIDTHS = (1.0, 12.0)
_FIRST_HEIGHT = 50.0
_HEIGHT_STEP = 7.0
_WIDTH_STEP = 1.0
_PERIODS = 100  # in a standard run
_USUAL_EVALS = 500_000
_MOST_PERIODS = 1000
_DEFAULTS = {"peaks": 10, "period": 5000, "shift": 1.0, "correlation": 0.0, "i": 1}
_MOST_INSTANCES = 2**31


def moving_peaks(
    dim: int = 5,
    *,
    peaks: int = 10,
    period: int = 5000,
    shift: float = 1.0,
    correlation: float = 0.0,
    instance: int | Iterable[int] = 1,
) -> Benchmark:
    """The highest of some cones in [0, 100]^dim, which move and change their heights and widths.

    Results on it have `offline_error` and `error_before_change`. Its `max_evals` is 100 periods.
    An instance holds the landscapes of that many periods, or of 500,000 evaluations up to 1,000
    periods if those are more. A longer run meets them again in reverse order, and so on.

    Args:
        dim: The number of variables.
        peaks: The number of cones.
        period: The evaluations between two changes.
        shift: How far each cone moves in a change.
        correlation: From 0, for moves in random directions, to 1, for straight lines (lambda).
        instance: Picks the landscapes. Several, such as `range(1, 31)`, make one problem through
            `Each`. Its `args` hold a table over periods, columns and cones, whose columns are the
            position, the height and the width.

    Example:
        >>> import jaxga
        >>> jaxga.problems.moving_peaks(shift=3).label
        'moving-peaks-shift3'
    """
    dim = dimension(dim, 1)
    period = checks.whole("period", period, low=1)
    walk: dict[str, Any] = {
        "peaks": checks.whole("peaks", peaks, 1, 10_000),
        "shift": checks.real("shift", shift, 0, _BOX[1]),
        "correlation": checks.real("correlation", correlation, 0, 1),
    }
    periods = min(max(_PERIODS, -(-_USUAL_EVALS // period)), _MOST_PERIODS)
    drawn: Any = functools.partial(_landscapes, dim=dim, periods=periods, **walk)
    tables: Any
    if isinstance(checks.plain(instance), Iterable) and not isinstance(instance, str):
        number = 1
        tables = Each({n: drawn(n) for n in instance_numbers(instance, _MOST_INSTANCES)})
    else:
        tables = drawn(number := checks.whole("instance", instance, 1, _MOST_INSTANCES))
    given = walk | {"period": period, "i": number}
    unusual = (f"-{key}{given[key]:.12g}" for key in _DEFAULTS if given[key] != _DEFAULTS[key])
    fn, optimum = _functions(period)
    return Benchmark(
        fn,
        [_BOX] * dim,
        args=(tables,),
        name=NAME + "".join(unusual),
        maximize=True,
        dynamic="evaluations",
        period=period,
        optimum=optimum,
        optima=np.empty((0, dim)),
        max_evals=_PERIODS * period,
    )


def arguments_in(label: str) -> dict[str, Any] | None:
    """Those of `moving_peaks` that a label such as "moving-peaks-shift3" stands for."""
    part = rf"-({'|'.join(_DEFAULTS)})([\d.]+(?:e-\d+)?)"
    if not re.fullmatch(f"{NAME}(?:{part})*", label):
        return None
    found = {key: type(_DEFAULTS[key])(float(value)) for key, value in re.findall(part, label)}
    return {"instance" if key == "i" else key: value for key, value in found.items()}


def landscape_at(t: Any, table: Any, period: int) -> Any:
    """The cones' positions, heights and widths at evaluation `t`, with a column for each cone."""
    last = len(table) - 1
    return table[last - abs(last - (t - 1) // period % (2 * last))]


@functools.cache
def _functions(period: int) -> tuple[Callable[..., Array], Callable[..., float]]:
    def fn(x: Array, t: Array, table: Array) -> Array:
        cones = landscape_at(t, jnp.asarray(table), period)
        distances = jnp.sqrt(sum((cones[axis] - x[axis]) ** 2 for axis in range(len(x))))
        return jnp.max(cones[-2] - cones[-1] * distances)

    def optimum(t: int, table: np.ndarray) -> float:
        return float(landscape_at(t, table, period)[-2].max())

    return fn, optimum


def _landscapes(
    instance: int, *, dim: int, periods: int, peaks: Any, shift: Any, correlation: Any
) -> np.ndarray:
    rng = np.random.RandomState(instance)  # whose stream NumPy keeps frozen
    position = rng.uniform(*_BOX, (dim, peaks))
    move = rng.uniform(-0.5, 0.5, (dim, peaks))
    height = np.full(peaks, _FIRST_HEIGHT)
    width = rng.uniform(*_WIDTHS, peaks)
    table = np.empty((periods, dim + 2, peaks))
    for row in table:
        row[:] = np.vstack([position, height, width])
        random = _of_length(shift, rng.uniform(-0.5, 0.5, (dim, peaks)))
        move = _of_length(shift, (1 - correlation) * random + correlation * move)
        free = position + move
        position = _reflected(free, *_BOX)
        move = np.where(position == free, move, -move)
        height = _reflected(height + _HEIGHT_STEP * rng.standard_normal(peaks), *_HEIGHTS)
        width = _reflected(width + _WIDTH_STEP * rng.standard_normal(peaks), *_WIDTHS)
    return table


def _of_length(length: float, columns: np.ndarray) -> np.ndarray:
    return length * columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


def _reflected(values: np.ndarray, low: float, high: float) -> np.ndarray:
    inside = np.where(values < low, 2 * low - values, values)
    return np.where(values > high, 2 * high - values, inside).clip(low, high)


ENTRIES = {NAME: Entry(lambda _, dim: moving_peaks(dim), 5, "Branke 1999", min_dim=1)}
