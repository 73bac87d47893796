"""Which setting or algorithm is better, and how sure that is."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from jaxga import checks
from jaxga.analysis import estimates, metrics, rank_tests, repeats
from jaxga.analysis.cautions import warns_once
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.matrices import Dims, distinct

_MOST_PAIRS = 100_000


@warns_once
def pairwise(
    runs: xr.Dataset,
    *,
    metric: metrics.Metric = "rank",
    between: Dims = None,
    baseline: Any = None,
    paired: bool | None = None,
    alpha: float = 0.05,
    correction: str = "problem",
) -> pd.DataFrame:
    """Two-sided tests between settings, with Holm's correction within each problem.

    Runs with one seed share their random numbers, so they are paired: by Wilcoxon's signed-rank
    test on the two settings' joint ranks (Kornbrot, 1990), or by McNemar's exact test for
    "success". Unpaired runs get the Mann-Whitney test, or Fisher's. Only the order of runs counts,
    and an infeasible run comes after all others. The p-values allow for ties. It warns if the runs
    are too few for any winner.

    Args:
        runs: A result, or a selection from one.
        metric: "rank" puts successful runs first, by their evaluations, and the others by their
            best value. Or a variable such as "best_f", "success" or "evals_to_target", or
            "peak_ratio". Or a DataArray with a number for each run, or a function from the runs to
            one; less of it is better, unless it comes from `higher_is_better`.
        between: The dimensions whose settings meet, separately at each value of the others. By
            default all but `problem`.
        baseline: The one setting that meets all others: a label, or a dict of them by dimension.
        paired: By default, wherever the settings have finished the same seeds.
        alpha: The highest corrected p-value at which a winner is named.
        correction: With "problem", `alpha` bounds the chance of a false winner on each problem.
            With "table", it bounds the chance of one anywhere.

    Returns:
        A row for each pair `a` and `b`, with the `test`; `a12`, the chance that a run of `a` beats
        one of `b` (Vargha and Delaney, 2000); `p`; `p_holm`, corrected over the whole table;
        the `winner`, if any; `p_holm_problem`, corrected within the row's problem; and the
        `correction` by which the winner was named.
    """
    alpha = checks.real("alpha", alpha, high=1, above=0)
    paired = None if paired is None else checks.flag("paired", paired)
    within = checks.known("correction", correction, ("problem", "table")) == "problem"
    table = uncorrected(runs, metric, between, baseline, paired)
    least = table.pop("least_p")
    problems = [name for name in table.index.names if name in ("problem", "instance")]
    everything = np.zeros(len(table))
    by_problem = table.p.groupby(problems or everything, sort=False)
    by_family = by_problem if within else table.p.groupby(everything)

    table["p_holm"] = holm(table.p.to_numpy())
    own = by_problem.transform(lambda p: holm(p.to_numpy()))
    decided = ((own if within else table.p_holm) <= alpha) & (table.a12 != 0.5)
    a, b = (pd.Series(table.index.get_level_values(side), table.index) for side in "ab")
    table["winner"] = a.where(table.a12 > 0.5, b).where(decided)
    table["p_holm_problem"] = own
    family = by_family.ngroup().to_numpy()
    sizes = by_family.transform("count")
    scope = "within the problem" if within else "over the table"
    table["correction"] = [f"Holm {scope}, {size} test{'s' * (size != 1)}" for size in sizes]

    hopeless = ~((least * sizes <= alpha) | decided).groupby(family).any()
    if hopeless.any():
        where = f" on {hopeless.sum()} of {len(hopeless)} problems" * (not hopeless.all())
        checks.warn(
            f"no result could be significant{where}, however far apart the settings are: "
            f"{shortage(int(sizes.max()), alpha)}, or compare fewer, as with baseline="
        )
    return table


def uncorrected(
    runs: xr.Dataset,
    metric: metrics.Metric = "rank",
    between: Dims = None,
    baseline: Any = None,
    paired: bool | None = None,
) -> pd.DataFrame:
    """The tests of `pairwise`, uncorrected, with the `least_p` that so many runs could give."""
    runs, metric = metrics.attached(runs, metric)
    runs = distinct(runs)
    rivals = Ensemble.of_rivals(runs, between)
    arenas = Ensemble(rivals.runs, [dim for dim in rivals.dims if dim not in rivals.by])
    meetings = _meetings(rivals, baseline, arenas.count)
    losses = metrics.losses(Ensemble(runs, arenas.by + rivals.by), metric)
    binary = metrics.metric_name(rivals, metric) == "success"

    labels = np.array(rivals.labels(), object)
    parts = []
    for place, arena in enumerate(losses.reshape(arenas.count, rivals.count, -1)):
        ended = ~np.isnan(arena)
        in_pairs = bool((ended == ended[0]).all()) if paired is None else paired
        for a, others in meetings:
            found = _tested(arena[a], arena[others], in_pairs, binary)
            parts.append(
                pd.DataFrame({"a": labels[a], "b": labels[others], **found}, others * 0 + place)
            )
    table = pd.concat(parts)
    if not arenas.by:
        return table.set_index(["a", "b"])
    return table.set_index(arenas.index[table.index]).set_index(["a", "b"], append=True)


def shortage(tests: int, alpha: float) -> str:
    """The remedy for too few runs. With n pairs of runs, p is at least 2 / 2^n."""
    runs = math.ceil(math.log2(2 * max(tests, 1) / alpha))
    return f"for {tests:,} test{'s' * (tests != 1)}, give each setting at least {runs} runs"


@warns_once
def wins(runs: xr.Dataset, **options: Any) -> pd.DataFrame:
    """On how many problems each setting `a` is significantly better or worse than each `b`.

    Args:
        runs: A result of `compare`.
        options: Those of `pairwise`, such as `baseline`.

    Returns:
        `wins`, `ties` and `losses` of `a`. A tie is a test that named no winner.
    """
    table = pairwise(runs, **options)
    repeats.check_distinct(Ensemble(runs).runs, table.index.names[:-2])
    decided = table.winner.notna()
    outcomes = {
        "wins": decided & (table.a12 > 0.5),
        "ties": ~decided & table.p.notna(),
        "losses": decided & (table.a12 < 0.5),
    }
    return pd.DataFrame(outcomes).groupby(["a", "b"], sort=False).sum()


def holm(p: np.ndarray) -> np.ndarray:
    """Holm's (1979) adjusted p-values. NaN, for a test without data, is not counted."""
    order = np.argsort(p)
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * (np.isfinite(p).sum() - np.arange(len(p))))
    return np.minimum(adjusted, 1)


def _meetings(rivals: Ensemble, baseline: Any, arenas: int) -> list[tuple[int, np.ndarray]]:
    """Each setting that is tested, with those that it is tested against."""
    everyone = np.arange(rivals.count)
    if rivals.count < 2:
        raise ValueError("there is only one setting: sweep a parameter, or use jaxga.compare")
    if baseline is not None:
        row = _row(rivals, baseline)
        return [(row, np.delete(everyone, row))]
    pairs = arenas * math.comb(rivals.count, 2)
    if pairs > _MOST_PAIRS:
        raise ValueError(
            f"{rivals.count:,} settings make {pairs:,} pairs: give baseline=, or select fewer"
        )
    return [(row, everyone[row + 1 :]) for row in range(rivals.count - 1)]


def _row(rivals: Ensemble, baseline: Any) -> int:
    if isinstance(baseline, Mapping):
        key = tuple(baseline.get(dim) for dim in rivals.by)
    else:
        key = baseline if isinstance(baseline, tuple) else (baseline,)
    settings = list(rivals.index.to_frame().itertuples(index=False, name=None))
    if key not in settings:
        example = dict(zip(rivals.by, settings[0], strict=True))
        raise ValueError(f"baseline={baseline!r} is not a setting: give one, such as {example}")
    return settings.index(key)


def _tested(a: np.ndarray, others: np.ndarray, paired: bool, binary: bool) -> dict[str, Any]:
    """One setting's losses against those of several others. NaN is an absent run."""
    both = np.stack(np.broadcast_arrays(a, others), axis=1)
    if paired:
        both = np.where(np.isnan(both).any(axis=1, keepdims=True), np.nan, both)
    joint = scipy.stats.rankdata(both.reshape(len(both), -1), axis=1, nan_policy="omit")
    x, y = np.split(joint, 2, axis=1)
    n, m = (~np.isnan(both)).sum(axis=2).T
    a12 = estimates.ratio(np.nansum(y, axis=1) - m * (m + 1) / 2, n * m)

    name, test = _TESTS[paired, binary]
    p = np.where(n * m > 0, 1.0, np.nan)
    differ = (np.abs(x - y) > 0).any(axis=1) if paired else (n * m > 0) & (a12 != 0.5)
    samples = both.swapaxes(0, 1) if binary else (x, y)
    p[differ] = list(map(test, *(sample[differ] for sample in samples)))
    least = 2 * 0.5**n if paired else 2 / scipy.special.comb(n + m, n)
    return {"test": name, "a12": a12, "p": p, "least_p": least}


def _mcnemar(x: np.ndarray, y: np.ndarray) -> float:
    wins = (x < y).sum()
    defeats = (x > y).sum()
    return min(2 * scipy.stats.binom.cdf(min(wins, defeats), wins + defeats, 0.5), 1)


def _fisher(x: np.ndarray, y: np.ndarray) -> float:
    counts = [[(side < 0).sum(), (side == 0).sum()] for side in (x, y)]
    return scipy.stats.fisher_exact(counts).pvalue


_TESTS = {
    (True, False): ("wilcoxon", lambda x, y: rank_tests.signed_rank(x - y)),
    (False, False): ("mann-whitney", rank_tests.rank_sum),
    (True, True): ("mcnemar", _mcnemar),
    (False, True): ("fisher", _fisher),
}
