"""A last descent from each point that is to be returned, and what then remains distinct."""

import contextlib
from collections.abc import Sequence

import numpy as np

from jaxga.solve.budget import Halt, Meter, Point
from jaxga.solve.local_search import Descent
from jaxga.solve.multistart import End

_FIRST_STEP = 1e-3
"""In the scaling's lengths. It is short, so that a point stays in its own basin."""
_SAME_PLACE = 1e-5
_NEIGHBOURS = 3
_ON_THE_WAY = np.array([0.5, 0.19, 0.83])


def polished(meter: Meter, points: Sequence[Point], step: float = _FIRST_STEP) -> list[End]:
    """Points that are no worse. They take turns, and each may use its share of what is left."""
    scaling, limit, ends = meter.scaling, meter.limit, []
    least = 5 * (1 if meter.has_slopes else len(scaling.free) + 1)
    for index, point in enumerate(points):
        share = max((limit - meter.evals) // (len(points) - index), least)
        meter.limit = min(meter.evals + share, limit)
        end = End(point, False, False)
        if np.isfinite(point.f):
            descent = Descent(meter, scaling.clip(scaling.variables.genes(point.row)), fineness=0)
            with meter.scope(), contextlib.suppress(Halt):
                descent.follow_slopes(step)
            best = descent.best if descent.best.rank <= point.rank else point
            end = End(best, False, descent.is_stationary)
        ends.append(end)
    meter.limit = limit
    return ends


def still_apart(meter: Meter, before: Sequence[Point], after: Sequence[Point]) -> list[Point]:
    """Of points that the polish has brought together, only the best. They come best first."""
    scaling = meter.scaling
    kept: list[int] = []
    old, new = (scaling.variables.genes(np.array([p.row for p in ps])) for ps in (before, after))
    for index in sorted(range(len(after)), key=lambda index: after[index].rank):
        was, now = (scaling.distances(genes[index], genes[kept]) for genes in (old, new))
        if not (now <= np.minimum(was / 100, _SAME_PLACE)).any():
            kept.append(index)
    return [after[index] for index in kept]


def joined(meter: Meter, optima: Sequence[Point], others: Sequence[Point]) -> list[Point]:
    """The `optima`, and each of the `others` that a ridge parts from its nearest neighbours."""
    scaling, optima = meter.scaling, list(optima)
    for point in others:
        genes = scaling.variables.genes(np.array([p.row for p in (point, *optima)]))
        distances = scaling.distances(genes[0], genes[1:])
        with meter.scope(), contextlib.suppress(Halt):
            if (distances > _SAME_PLACE).all() and all(
                has_ridge(meter, point, optima[index])
                for index in distances.argsort()[:_NEIGHBOURS]
            ):
                optima.append(point)
    return optima


def has_ridge(meter: Meter, a: Point, b: Point, height: float = 0) -> bool:
    """Whether a point between the two is worse than both, by more than a tie and that `height`."""
    scaling, worse = meter.scaling, max(a.f, b.f)
    start, end = scaling.variables.genes(np.array([a.row, b.row]))
    between = (meter(scaling.clip(start + part * (end - start))[None])[0] for part in _ON_THE_WAY)
    # An infeasible point that is lower may lie on a chord of one curved boundary.
    return not all(point.f <= worse + meter.tie(worse) + height for point in between)
