"""Estimates and their intervals, for all the rows of a matrix of runs at once."""

from collections.abc import Iterable

import numpy as np
import scipy

from jaxga import checks

RESAMPLES = 1999
_MOST_BLOCKS = 500
_ROWS_AT_ONCE = 256


def tail(confidence: float) -> float:
    """The probability that an interval leaves out on each side."""
    if not 0 < checks.real("confidence", confidence) < 1:
        raise ValueError(f"confidence={confidence!r} is not between 0 and 1: give, say, 0.95")
    return (1 - confidence) / 2


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Division in which x / 0 is infinite and 0 / 0 is NaN, without a warning."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return top / bottom


def proportion(successes: np.ndarray, trials: np.ndarray, confidence: float) -> np.ndarray:
    """Rates, and the ends of their exact intervals (Clopper and Pearson, 1934)."""
    # A million settings have few distinct counts, and the beta quantile is slow.
    counts, where = np.unique(successes + 1j * trials, return_inverse=True)  # pairs, as one number
    k = counts.real
    n = counts.imag
    low = np.where(k == 0, 0, scipy.special.betaincinv(k, n - k + 1, tail(confidence)))
    high = np.where(k == n, 1, scipy.special.betaincinv(k + 1, n - k, 1 - tail(confidence)))
    return np.where(n > 0, [ratio(k, n), low, high], np.nan)[:, where]


def running_time(cost: np.ndarray, success: np.ndarray, confidence: float) -> np.ndarray:
    """Evaluations per success, and the ends of their intervals. A run that costs 0 is absent."""
    trials = (cost > 0).sum(axis=1)
    successes = success.sum(axis=1)
    total = cost.sum(axis=1)
    # Without a success nothing can be resampled, but the highest plausible rate bounds the time.
    hopeful = ratio(total, trials * proportion(successes, trials, confidence)[2])
    ends = np.where(successes == 0, [hopeful, ratio(total, successes)], np.nan)
    rows = np.flatnonzero((successes > 0) & (trials > 1))
    if len(rows):
        ends[:, rows] = _bootstrap(cost[rows], success[rows], trials[rows], confidence)
    return np.vstack([ratio(total, successes), ends])


def _bootstrap(
    cost: np.ndarray, success: np.ndarray, trials: np.ndarray, confidence: float
) -> np.ndarray:
    """Percentile intervals, widened for small samples as by Hesterberg (2015).

    All rows share one matrix of resampling weights, which makes the bootstrap a matrix product.
    Runs are independent, so thousands of them can be resampled in blocks.
    """
    blocks = min(cost.shape[1], _MOST_BLOCKS)
    starts = np.arange(blocks) * cost.shape[1] // blocks
    cost, success = (np.add.reduceat(part, starts, 1, float) for part in (cost, success))
    weights = np.random.default_rng(0).multinomial(blocks, np.full(blocks, 1 / blocks), RESAMPLES)
    weights = weights.T.astype(float)

    student = scipy.special.stdtrit(trials - 1, tail(confidence))
    share = scipy.special.ndtr(np.sqrt(trials / (trials - 1)) * student)
    rank = np.maximum(np.rint(share * (RESAMPLES + 1)).astype(int) - 1, 0)
    ends = np.stack([rank, RESAMPLES - 1 - rank], axis=1)
    found = np.empty(ends.shape)
    for start in range(0, len(cost), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        times = ratio(cost[rows] @ weights, success[rows] @ weights)
        times.sort(axis=1)
        found[rows] = np.take_along_axis(times, ends[rows], axis=1)
    return np.where(np.isnan(found), np.inf, found).T  # NaN: a resample of absent runs alone


def quantiles(
    values: np.ndarray, counted: np.ndarray, sign: np.ndarray, levels: Iterable[float]
) -> list[np.ndarray]:
    """Quantiles along axis 1, of the `counted` runs. NaN is worse than any number.

    `sign` is -1 in the rows where more is better. They agree with `np.quantile` on finite values.
    """
    column = (len(values), *[1] * (values.ndim - 1))
    sign = sign[:, 0].reshape(column)
    last = (counted.sum(axis=1) - 1).clip(0).reshape(column)
    losses = np.where(np.expand_dims(counted, tuple(range(2, values.ndim))), sign * values, np.nan)
    losses.sort(axis=1)
    found = []
    for level in levels:
        place = last * np.where(sign > 0, level, 1 - level)
        below, above = (
            np.take_along_axis(losses, side(place).astype(int), 1) for side in (np.floor, np.ceil)
        )
        with np.errstate(invalid="ignore"):
            between = below * (1 - place % 1) + above * (place % 1)
        found.append((sign * np.where(below == above, below, between))[:, 0])
    return found
