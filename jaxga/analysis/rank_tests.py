"""P-values of rank tests. The tabulated laws assume no ties, so with ties they are counted out."""

import functools
import math
from collections import Counter

import numpy as np
import scipy

_MOST_EXACT_PAIRS = 50  # as in SciPy
# Ranks with more distinct values than this have a sum that is close to normal in a large sample.
_FEW_VALUES = 10
# These keep one test within some tens of milliseconds, and Friedman's within a second.
_MOST_ADDITIONS = 30_000_000
_MOST_ARRANGEMENTS = 200_000
_MOST_SETTINGS = 50  # the arrangements of a row are found by recursion
_SHUFFLES = 19_999
_SHUFFLES_AT_ONCE = 200
_MANY_ROWS = 16  # with so many problems, sums of ranks are close to normal


def signed_rank(differences: np.ndarray) -> float:
    """Wilcoxon's two-sided test. Zeros drop out, which leaves a test by flipping signs exact."""
    differences = differences[np.abs(differences) > 0]
    scores = _whole(scipy.stats.rankdata(np.abs(differences)))
    is_coarse = len(set(scores)) <= _FEW_VALUES and len(scores) * scores.sum() <= _MOST_ADDITIONS
    if len(scores) > _MOST_EXACT_PAIRS and not is_coarse:
        return float(scipy.stats.wilcoxon(differences, method="asymptotic").pvalue)
    law = np.zeros(scores.sum() + 1)
    law[0] = 1
    for score in scores:
        law[score:] += law[:-score].copy()
        law /= 2
    return _two_sided(law, scores[differences > 0].sum(), scores.sum() / 2)


def rank_sum(x: np.ndarray, y: np.ndarray) -> float:
    """The two-sided test of Mann and Whitney, from the joint ranks of two samples."""
    x, y = sorted((x[~np.isnan(x)], y[~np.isnan(y)]), key=len)
    ranks = np.concatenate([x, y])
    scores = _whole(ranks - ranks.min())
    most = int(np.sort(scores)[-len(x) :].sum())
    if len(set(scores)) == len(scores) or len(scores) * len(x) * most > _MOST_ADDITIONS:
        return float(scipy.stats.mannwhitneyu(x, y).pvalue)
    ways = np.zeros((len(x) + 1, most + 1))  # to choose so many scores with such a sum
    ways[0, 0] = 1
    for score in scores:
        ways[1:, score:] += ways[:-1, : most + 1 - score].copy()
    return _two_sided(ways[-1] / ways[-1].sum(), scores[: len(x)].sum(), len(x) * scores.mean())


def friedman(places: np.ndarray) -> float:
    """Friedman's test, for ranks with a row for each problem.

    Without ties it takes the usual chi-squared law. With ties, which may leave few outcomes, it
    arranges each row in every way. Where the ways are too many it takes a fixed sample of them, or
    the chi-squared law corrected for ties if many rows tell the settings apart.
    """
    if all(len(set(row)) == len(row) for row in places):
        return _by_chi_squared(places)
    rows = np.rint(2 * places).astype(np.int64)
    observed = (rows.sum(axis=0) ** 2).sum()
    sums = np.zeros((1, rows.shape[1]), np.int64)
    chances: np.ndarray = np.ones(1)
    budget = _MOST_ARRANGEMENTS
    for row in rows:
        ways = math.factorial(len(row)) // math.prod(map(math.factorial, Counter(row).values()))
        if (budget := budget - ways * len(sums)) < 0 or len(row) > _MOST_SETTINGS:
            is_large = np.count_nonzero(np.ptp(rows, axis=1)) >= _MANY_ROWS
            return _by_chi_squared(places) if is_large else _by_shuffling(rows, observed)
        reached = np.sort(sums[:, None] + _arrangements(tuple(sorted(row)))).reshape(-1, len(row))
        order = np.lexsort(reached.T)  # `np.unique` of rows takes ten times as long
        starts = np.flatnonzero(np.diff(reached[order], axis=0, prepend=-1).any(axis=1))
        sums = reached[order[starts]]
        chances = np.add.reduceat(chances.repeat(ways)[order] / ways, starts)
    return min(float(chances[(sums**2).sum(axis=1) >= observed].sum()), 1.0)


def _by_chi_squared(places: np.ndarray) -> float:
    """As `scipy.stats.friedmanchisquare`, whose import takes longer than a small comparison."""
    freedom = places.shape[1] - 1
    offsets = places - places.mean()
    statistic = freedom * np.sum(offsets.sum(axis=0) ** 2) / np.sum(offsets**2)
    return float(scipy.special.chdtrc(freedom, statistic))


def _by_shuffling(rows: np.ndarray, observed: int) -> float:
    """The observed arrangement counts as one of the sample, so the p-value is never too small."""
    rng = np.random.default_rng(0)
    as_extreme = 1
    for start in range(0, _SHUFFLES, _SHUFFLES_AT_ONCE):
        count = min(_SHUFFLES_AT_ONCE, _SHUFFLES - start)
        sums = rng.permuted(np.broadcast_to(rows, (count, *rows.shape)), axis=2).sum(axis=1)
        as_extreme += int(((sums**2).sum(axis=1) >= observed).sum())
    return as_extreme / (_SHUFFLES + 1)


@functools.lru_cache(maxsize=256)
def _arrangements(values: tuple[int, ...]) -> np.ndarray:
    """Each distinct order of some sorted values, as a row."""
    if len(set(values)) == 1:
        return np.array([values])
    rests = {value: values[:place] + values[place + 1 :] for place, value in enumerate(values)}
    return np.vstack([np.insert(_arrangements(rest), 0, v, axis=1) for v, rest in rests.items()])


def _whole(ranks: np.ndarray) -> np.ndarray:
    """The smallest whole numbers that are in proportion to some mid-ranks."""
    doubled = np.rint(2 * ranks).astype(np.int64)
    return doubled // np.gcd.reduce(doubled)


def _two_sided(law: np.ndarray, observed: int, mean: float) -> float:
    """The chance of a sum that lies at least as far from its mean."""
    is_as_far = np.abs(np.arange(len(law)) - mean) >= abs(observed - mean) - 1e-9
    return min(float(law[is_as_far].sum()), 1.0)
