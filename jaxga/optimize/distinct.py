"""Which of some points are distinct optima. One filter serves, with a test for each occasion."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxga.objective.tally import Point
from jaxga.optimize.budget import Budget
from jaxga.optimize.descent import Descent
from jaxga.optimize.scaling import Scaling

IsApart = Callable[[int, list[int], np.ndarray], bool]
"""Takes the place of a point, those of the points kept so far, and its distances from them."""

# Distances are in the lengths of `Scaling`.
_SAME_PLACE = 1e-5  # closer than a descent resolves a smooth minimum
_NEAR = 1e-2  # roughness can split a basin only this close to its bottom
_NEIGHBOURS = 3  # as many as `NicheSearch` tests
_ON_THE_WAY = np.array([0.5, 0.19, 0.83])  # uneven, so that they keep time with no period

_NUDGES = 2  # tries for a continuum
_LEAST_TEST = 50  # the evaluations that they may always have
_LEVEL = 1e-6  # of the rise at such a try's start: how closely its end must match the optimum

_REACH = 1e-6  # of the line on which roughness is measured
_OF_OWN_SIZE = 1e-5  # a hundred of float32's steps, and too short for true ripples in a huge box
_PROBES = 24
_LEAST_TURNS = 3  # rough values turn at about two thirds of the probes
_SURELY_HIGHER = 3  # times the roughness


def distinct(scaling: Scaling, points: Sequence[Point], is_apart: IsApart, sure: int) -> list[int]:
    """The places of the first `sure` points, and of each further one that is apart from those."""
    genes = scaling.genes(points)
    kept = list(range(sure))
    for place in range(sure, len(points)):
        if is_apart(place, kept, scaling.distances(genes[place], genes[kept])):
            kept.append(place)
    return kept


def after_polish(scaling: Scaling, before: Sequence[Point], after: Sequence[Point]) -> list[Point]:
    """Of points that the polish has brought together, only the best. They come best first."""
    order = sorted(range(len(after)), key=lambda place: after[place].rank)
    points = [after[place] for place in order]
    old = scaling.genes(before)[order]

    def is_apart(place: int, kept: list[int], distances: np.ndarray) -> bool:
        earlier = scaling.distances(old[place], old[kept])
        return not (distances <= np.minimum(earlier / 100, _SAME_PLACE)).any()

    return [points[place] for place in distinct(scaling, points, is_apart, 0)]


def joined(
    budget: Budget, optima: Sequence[Point], others: Sequence[Point], are_apart: bool = False
) -> list[Point]:
    """The `optima`, and each of the `others` that a ridge parts from its nearest neighbours.

    Others that `are_apart` among themselves need no test against each other, and where the budget
    allows none against the optima, only a near one takes their place.
    """
    points = [*optima, *others]

    def is_apart(place: int, kept: list[int], distances: np.ndarray) -> bool:
        distances = distances[: len(optima)] if are_apart else distances
        with budget.spending():
            return bool((distances > _SAME_PLACE).all()) and all(
                _has_ridge(budget, points[place], points[kept[near]])
                for near in distances.argsort()[:_NEIGHBOURS]
            )
        return are_apart and _is_no_twin(budget.scaling, points[place], optima, others)

    return [points[place] for place in distinct(budget.scaling, points, is_apart, len(optima))]


def beyond_roughness(budget: Budget, optima: Sequence[Point]) -> tuple[list[Point], float]:
    """The `optima` that more than roughness parts from better ones, and the largest roughness.

    Rounding or a solver's tolerance can roughen the values, so that one basin seems to be many.
    The optima come best first. Those for which the budget allows no test are kept.
    """
    scaling = budget.scaling
    record = budget.best
    genes = scaling.genes(optima)
    roughness = {0: _roughness(budget, optima[0], _PROBES)}

    def is_apart(place: int, kept: list[int], distances: np.ndarray) -> bool:
        distances[(genes[kept] != genes[place])[:, scaling.variables.whole].any(axis=1)] = np.inf
        nearest = kept[distances.argmin()]
        if distances.min() < _NEAR:
            if nearest not in roughness:
                roughness[nearest] = _roughness(budget, optima[nearest], _PROBES)
            if height := _SURELY_HIGHER * (roughness[nearest] or roughness[0]):
                with budget.spending():
                    return _has_ridge(budget, optima[place], optima[nearest], height)
        return True

    kept = [optima[place] for place in distinct(scaling, optima, is_apart, 1)]
    return _with_lower_probe(budget, kept, record), max(roughness.values())


def probed_with_the_rest(budget: Budget, optima: Sequence[Point]) -> tuple[list[Point], float]:
    """The `optima`, and the roughness at the first, measured with all evaluations that are left."""
    record = budget.best
    roughness = 0.0
    if (left := budget.limit - budget.evals) > 0:
        roughness = _roughness(budget, optima[0], left)
    return _with_lower_probe(budget, optima, record), roughness


def is_on_continuum(budget: Budget, optimum: Point) -> bool:
    """Whether a descent from just beside an optimum ends elsewhere, and on as good a value.

    It spends at most half of what is left, and says no if that is too little.
    """
    scaling = budget.scaling
    limit = budget.limit
    record = budget.best
    genes = scaling.clip(scaling.variables.genes(optimum.row))
    rng = np.random.default_rng(0)
    left = limit - budget.evals - len(_ON_THE_WAY)
    is_flat = False
    budget.limit = budget.evals + max(left // 2, min(left, _LEAST_TEST))
    for _ in range(_NUDGES if len(scaling.free) else 0):
        start = genes.copy()
        free = scaling.free
        start[free] += _NEAR * scaling.lengths(genes)[free] * rng.uniform(-1, 1, len(free))
        search = Descent(budget, scaling.clip(start))
        with budget.spending():
            search.follow_gradient(_NEAR)
        end = search.best
        rise = search.first.f - optimum.f
        # Near a flat-bottomed optimum, as of x^4, values agree to the tolerance but not so well.
        is_level = abs(end.f - optimum.f) <= max(_LEVEL * rise, 4 * budget.eps * abs(optimum.f))
        distance = scaling.distances(genes, scaling.genes([end]))[0]
        if end.is_usable and is_level and _NEAR / 10 < distance < 3 * _NEAR:
            budget.limit = limit
            with budget.spending():
                is_flat = not _has_ridge(budget, optimum, end, rise / 100)
            break
    budget.limit = limit
    budget.best = record
    return is_flat


def _is_no_twin(
    scaling: Scaling, point: Point, optima: Sequence[Point], peers: Sequence[Point]
) -> bool:
    """Whether none of the `optima` is near a point, and nearer to it than to any of its `peers`."""
    genes = scaling.genes([point])[0]
    theirs = scaling.genes(optima)
    distances = scaling.distances(genes, theirs)
    return not any(
        distances[near] <= scaling.distances(theirs[near], scaling.genes(peers)).min() * (1 + _NEAR)
        for near in np.flatnonzero(distances < _NEAR)
    )


def _with_lower_probe(budget: Budget, optima: Sequence[Point], record: Point) -> list[Point]:
    """A probe that has beaten the `record` and all the optima takes the place of the nearest."""
    scaling = budget.scaling
    found = list(optima)
    if budget.best is not record and budget.best.rank < optima[0].rank:
        probe = scaling.variables.genes(budget.best.row)
        found[scaling.distances(probe, scaling.genes(optima)).argmin()] = budget.best
    return sorted(found, key=lambda point: point.f)


def _has_ridge(budget: Budget, a: Point, b: Point, height: float = 0) -> bool:
    """The hill-valley test (Ursem, 1999): whether a point between the two is worse than both."""
    start, end = budget.scaling.genes([a, b])
    line = (budget.scaling.clip(start + part * (end - start)) for part in _ON_THE_WAY)
    ceiling = budget.tolerance.ceiling(max(a.f, b.f)) + height
    # An infeasible point that is lower may lie on a chord of one curved boundary.
    return not all(budget.evaluate(genes[None])[0].f <= ceiling for genes in line)


def _roughness(budget: Budget, point: Point, probes: int) -> float:
    """By how much the values go up and down on a very short line from an optimum, or else 0.

    A smooth function, a kink or a cusp turns at most once on such a line.
    """
    scaling = budget.scaling
    free = budget.scaling.free
    genes = scaling.clip(scaling.variables.genes(point.row))
    reach = np.minimum(_REACH * scaling.lengths(genes), _OF_OWN_SIZE * np.abs(genes))
    reach = np.where(genes + reach <= scaling.high, reach, -reach)
    line = genes[None].repeat(probes, axis=0)
    parts = np.linspace(0.2, 1, probes) ** 1.5  # uneven, so that they keep time with no ripple
    line[:, free] += parts[:, None] * reach[free]
    with budget.spending():
        values = budget.evaluate(scaling.clip(line))[1][:, 0]
        moves = np.diff(values[np.isfinite(values)])
        moves = moves[np.abs(moves) > budget.tolerance(point.f)]
        if np.count_nonzero(np.diff(np.sign(moves))) >= _LEAST_TURNS:
            return float(np.abs(moves).max())
    return 0.0
