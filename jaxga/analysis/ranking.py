"""Which setting does best over many problems, as Demšar (2006) would ask it."""

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from jaxga import checks
from jaxga.analysis import metrics, repeats
from jaxga.analysis.cautions import caution, warns_once
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.matrices import distinct
from jaxga.analysis.rank_tests import friedman
from jaxga.analysis.summary import ert_estimate, feasibility_columns, median

STATISTICS = ("ert", "success_rate", "best_f")
"""The metrics that are no mean over the runs."""


@warns_once
def ranks(runs: xr.Dataset, *, metric: metrics.Metric = "ert") -> pd.DataFrame:
    """Each setting's rank on each problem of a comparison, and its `mean_rank`. The best is 1.

    Args:
        runs: A result of `compare`.
        metric: "ert" or "success_rate", with ties settled by the median best value, which so
            decides alone where there is no target or no success. Or "best_f", for that median.
            Where the optimum moves, the median offline error settles the ties.
            With constraints, the share of feasible runs counts before the median.
            Any other metric of `pairwise`, such as "peak_ratio", ranks by its mean.

    Returns:
        A row for each setting, best first. With three settings and two problems or more,
        `attrs["friedman_p"]` is the p-value of Friedman's test that all do equally well, or NaN
        if the problems shared their random numbers.
    """
    rivals, places = placed(runs, metric)
    arenas = Ensemble(rivals.runs, rivals.arenas)
    table = pd.DataFrame(places.T, rivals.index, arenas.labels())
    table.insert(0, "mean_rank", places.mean(axis=0), allow_duplicates=True)
    table = table.iloc[places.mean(axis=0).argsort(kind="stable")]
    if rivals.count > 2 and len(places) > 1:
        table.attrs["friedman_p"] = friedman_p(rivals, places)
    return table


@warns_once
def nemenyi(
    runs: xr.Dataset, *, metric: metrics.Metric = "ert", alpha: float = 0.05
) -> pd.DataFrame:
    """Which mean ranks differ: Nemenyi's test, after Friedman's (Demšar, 2006).

    Args:
        runs: A comparison of three settings or more, on two problems or more.
        metric: As in `ranks`.
        alpha: The chance of naming any winner when all settings do equally well.

    Returns:
        A row for each pair `a` and `b`, with their mean ranks `rank_a` and `rank_b`; `p`, which
        allows for all pairs; and the `winner`, if Friedman's test is significant too. `attrs` has
        `friedman_p`, and the `critical_difference` that two mean ranks must exceed.
    """
    alpha = checks.real("alpha", alpha, high=1, above=0)
    rivals, places = placed(runs, metric)
    problems, count = places.shape
    if count < 3 or problems < 2:
        raise ValueError(
            f"Friedman's test needs 3 settings and 2 problems, and there are {count} and "
            f"{problems}: use pairwise or wins"
        )
    # The range of normal variables is the studentised range with infinite degrees of freedom.
    law = scipy.stats.studentized_range(count, np.inf)
    unit = np.sqrt(count * (count + 1) / (12 * problems))
    means = places.mean(axis=0)
    names = np.array(rivals.labels(), object)
    a, b = np.triu_indices(count, 1)
    gaps, where = np.unique(np.abs(means[a] - means[b]), return_inverse=True)
    table = pd.DataFrame({"a": names[a], "b": names[b], "rank_a": means[a], "rank_b": means[b]})
    overall = friedman_p(rivals, places)
    table["p"] = np.nan if np.isnan(overall) else law.sf(gaps / unit)[where]
    decided = (table.p <= alpha) & (overall <= alpha)
    table["winner"] = table.a.where(table.rank_a < table.rank_b, table.b).where(decided)
    table.attrs = {"friedman_p": overall, "critical_difference": float(law.isf(alpha) * unit)}
    return table.set_index(["a", "b"])


def friedman_p(rivals: Ensemble, places: np.ndarray) -> float:
    """It is NaN if the problems' ranks are not independent, as the test needs them to be."""
    # Only jaxga's own results say which random numbers their runs had.
    if "jaxga_version" in rivals.runs.attrs and repeats.share_numbers(rivals.runs, rivals.arenas):
        caution(
            "the problems shared their random numbers, so Friedman's test would find differences "
            "too readily, and has no p-value: run them afresh in one jaxga.compare, or use wins"
        )
        return np.nan
    return friedman(places)


def placed(runs: xr.Dataset, metric: metrics.Metric) -> tuple[Ensemble, np.ndarray]:
    """The settings, and their ranks with a row for each problem."""
    runs, metric = metrics.attached(runs, metric)
    rivals = Ensemble.of_rivals(distinct(runs))
    metric = checks.known("metric", metric, [*STATISTICS, *metrics.metric_names(rivals)])
    if not rivals.arenas:
        raise ValueError("runs has no dimension 'problem': give a result of jaxga.compare")
    rivals.check_independence()  # instances that are kept apart count as independent problems
    repeats.check_distinct(rivals.runs, [dim for dim in rivals.dims if dim != "algorithm"])
    cells = Ensemble(rivals.runs, [*rivals.arenas, *rivals.by])
    if not cells.finished.any(axis=1).all():
        raise ValueError(
            "some settings lack finished runs: resume the comparison, or select what it finished"
        )
    keys = _by_statistic(cells, metric) if metric in STATISTICS else _by_mean(cells, metric)
    return rivals, np.array(
        list(map(metrics.places, *(key.reshape(-1, rivals.count) for key in keys)))
    )


def _by_statistic(cells: Ensemble, metric: str) -> list[np.ndarray]:
    """What orders the cells, from the weightiest to what only settles ties."""
    hits = cells.first_hits()
    counted = cells.finished.sum(axis=1)
    first = {
        "ert": ert_estimate(cells, hits),
        "success_rate": -np.isfinite(hits).sum(axis=1) / counted,
        "best_f": 0 * counted,
    }[metric]
    feasible, violation = feasibility_columns(cells).values()
    losses = cells.sign * cells.comparable(cells.best) if metric == "best_f" else cells.score
    return [first, -feasible, median(cells, losses), violation]


def _by_mean(cells: Ensemble, metric: str) -> list[np.ndarray]:
    """Runs that are infeasible or have no number would flatter a mean, so they count first."""
    losses = metrics.sign_of(cells, metric) * metrics.measured(cells, metric)
    lacking = (cells.finished & np.isnan(losses)).sum(axis=1) / cells.finished.sum(axis=1)
    # Sorted, the same numbers have the same sum, so that rounding breaks no tie.
    mean = metrics.means(np.sort(losses, axis=1))
    return [-feasibility_columns(cells)["feasible_rate"], lacking, mean]
