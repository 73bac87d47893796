"""A last descent from each point that is to be returned, and what then remains distinct."""

import contextlib
from collections.abc import Sequence

import numpy as np

from jaxga.calls.local.descent import Descent
from jaxga.calls.local.meter import Halt, Meter, Point
from jaxga.calls.local.opening import End

_FIRST_STEP = 1e-3
"""In the terrain's lengths. It is short, so that a point stays in its own basin."""
_SAME_PLACE = 1e-5
_NEIGHBOURS = 3
_ON_THE_WAY = np.array([0.5, 0.19, 0.83])


def polished(meter: Meter, points: Sequence[Point], step: float = _FIRST_STEP) -> list[End]:
    """Points that are no worse. They take turns, and each may use its share of what is left."""
    terrain, limit, ends = meter.terrain, meter.limit, []
    least = 5 * (1 if meter.has_slopes else len(terrain.free) + 1)
    for index, point in enumerate(points):
        share = max((limit - meter.evals) // (len(points) - index), least)
        meter.limit = min(meter.evals + share, limit)
        end = End(point, False, False)
        if np.isfinite(point.f):
            descent = Descent(meter, terrain.clip(terrain.variables.genes(point.row)), fineness=0)
            with meter.scope(), contextlib.suppress(Halt):
                descent.follow_slopes(step)
            best = descent.best if descent.best.rank <= point.rank else point
            end = End(best, False, descent.is_stationary)
        ends.append(end)
    meter.limit = limit
    return ends


def still_apart(meter: Meter, before: Sequence[Point], after: Sequence[Point]) -> list[Point]:
    """Of points that the polish has brought together, only the best. They come best first."""
    terrain = meter.terrain
    kept: list[int] = []
    old, new = (terrain.variables.genes(np.array([p.row for p in ps])) for ps in (before, after))
    for index in sorted(range(len(after)), key=lambda index: after[index].rank):
        was, now = (terrain.distances(genes[index], genes[kept]) for genes in (old, new))
        if not (now <= np.minimum(was / 100, _SAME_PLACE)).any():
            kept.append(index)
    return [after[index] for index in kept]


def joined(meter: Meter, optima: Sequence[Point], others: Sequence[Point]) -> list[Point]:
    """The `optima`, and each of the `others` that a ridge parts from its nearest neighbours."""
    terrain, optima = meter.terrain, list(optima)
    for point in others:
        genes = terrain.variables.genes(np.array([p.row for p in (point, *optima)]))
        distances = terrain.distances(genes[0], genes[1:])
        with meter.scope(), contextlib.suppress(Halt):
            if (distances > _SAME_PLACE).all() and all(
                has_ridge(meter, point, optima[index])
                for index in distances.argsort()[:_NEIGHBOURS]
            ):
                optima.append(point)
    return optima


def has_ridge(meter: Meter, a: Point, b: Point, height: float = 0) -> bool:
    """Whether a point between the two is worse than both, by more than a tie and that `height`."""
    terrain, worse = meter.terrain, max(a.f, b.f)
    start, end = terrain.variables.genes(np.array([a.row, b.row]))
    between = (meter(terrain.clip(start + part * (end - start))[None])[0] for part in _ON_THE_WAY)
    # An infeasible point that is lower may lie on a chord of one curved boundary.
    return not all(point.f <= worse + meter.tie(worse) + height for point in between)
