"""Rounding or a solver's tolerance can roughen the values, so that one basin seems to be many."""

import contextlib
from collections.abc import Sequence

import numpy as np

from jaxga.solve.budget import Halt, Meter, Point
from jaxga.solve.polish import has_ridge

_REACH, _NEAR = 1e-6, 1e-2  # in the scaling's lengths
_OF_OWN_SIZE = 1e-5  # a hundred of float32's steps, and too short for true ripples in a huge box
_PROBES, _LEAST_TURNS, _SURELY_HIGHER = 24, 3, 3


def sifted(meter: Meter, optima: Sequence[Point], spends_all: bool) -> tuple[list[Point], float]:
    """The `optima` that more than roughness parts from better ones, and the largest roughness.

    They come best first. Those for which the budget allows no test are kept.
    """
    scaling, record, kept = meter.scaling, meter.best, [0]
    genes = scaling.variables.genes(np.array([point.row for point in optima]))
    roughness = {0: _roughness(meter, optima[0], _PROBES)}
    for index in range(1, len(optima)):
        distances = scaling.distances(genes[index], genes[kept])
        distances[(genes[kept] != genes[index])[:, scaling.variables.whole].any(axis=1)] = np.inf
        nearest, is_apart = kept[distances.argmin()], True
        if distances.min() < _NEAR:
            if nearest not in roughness:
                roughness[nearest] = _roughness(meter, optima[nearest], _PROBES)
            if height := _SURELY_HIGHER * (roughness[nearest] or roughness[0]):
                with meter.scope(), contextlib.suppress(Halt):
                    is_apart = has_ridge(meter, optima[index], optima[nearest], height)
        kept += [index] * is_apart
    closer = _roughness(meter, optima[0], max(meter.limit - meter.evals, 0)) if spends_all else 0
    distinct = [optima[index] for index in kept]
    if meter.best is not record and meter.best.rank < optima[0].rank:  # a test point was luckier
        lucky = scaling.variables.genes(meter.best.row)
        distinct[scaling.distances(lucky, genes[kept]).argmin()] = meter.best
    return sorted(distinct, key=lambda point: point.f), max(closer, *roughness.values())


def _roughness(meter: Meter, point: Point, probes: int) -> float:
    """By how much the values go up and down on a very short line from an optimum, or else 0.

    A smooth function, a kink or a cusp turns at most once on such a line.
    """
    scaling, free = meter.scaling, meter.scaling.free
    genes = scaling.clip(scaling.variables.genes(point.row))
    reach = np.minimum(_REACH * scaling.lengths(genes), _OF_OWN_SIZE * np.abs(genes))
    reach = np.where(genes + reach <= scaling.high, reach, -reach)
    line = genes[None].repeat(probes, axis=0)
    parts = np.linspace(0.2, 1, probes) ** 1.5  # uneven, lest they keep time with a ripple
    line[:, free] += parts[:, None] * reach[free]
    with meter.scope(), contextlib.suppress(Halt):
        values = meter(scaling.clip(line))[1][:, 0]
        moves = np.diff(values[np.isfinite(values)])
        moves = moves[np.abs(moves) > meter.tie(point.f)]
        if np.count_nonzero(np.diff(np.sign(moves))) >= _LEAST_TURNS:
            return float(np.abs(moves).max())
    return 0.0
