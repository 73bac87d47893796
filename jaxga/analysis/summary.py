"""How often and how soon each setting reaches its target, and how good its runs end up."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxga.analysis import estimates, metrics
from jaxga.analysis.cautions import warns_once
from jaxga.analysis.ensemble import Ensemble

Columns = dict[str, np.ndarray]


@warns_once
def summary(
    runs: xr.Dataset, *, target: float | None = None, confidence: float = 0.95
) -> pd.DataFrame:
    """A study as a table, indexed by its settings.

    Args:
        runs: A result of `run`, `compare` or `load`, or a selection from one.
        target: One of the study's `targets`, or its distance from the optimum.
        confidence: The level of the intervals.

    Returns:
        The number of `runs` that count. With a target, the columns of `analysis.success_rate` and
        `analysis.ert`. The runs' best values, as `f_best`, `f_q25`, `f_median`, `f_q75` and
        `f_worst`, with NaN as the worst of all. With a known optimum, `error_mean` and `error_sd`
        of the distance from it, and where it moves, those of `offline_error` and
        `error_before_change`. `mean_evals`, the evaluations of a run. If there are any, the numbers
        of runs that saw `only_nan`, of an `External`'s that `failed`, and of `unfinished` ones,
        which no other column counts. Nor do they count the runs `left_out`, which ended but would
        be only the quick or the easy ones.
        With constraints, `feasible_rate` and `violation_median`, and an infeasible
        run's value is infinitely bad. With noise, `f_se`, the median standard error of a run's
        value. If evaluations failed, the number of `failures`. Where pooled instances have
        different optima, each value is given less its optimum. An error stops at the target that
        ended its run, and is 0 within a suite's cut or the precision's resolution.

    Example:
        >>> import jaxga
        >>> sphere = jaxga.problems.get("sphere", 2)
        >>> runs = jaxga.run(jaxga.DE(population_size=8), sphere, seeds=4, max_evals=400)
        >>> jaxga.summary(runs)[["runs", "mean_evals"]].to_dict("records")
        [{'runs': 4, 'mean_evals': 400.0}]
    """
    ensemble = Ensemble(runs)
    runs = ensemble.runs
    estimates.tail(confidence)
    counted = ensemble.finished.sum(axis=1)
    columns = {"runs": counted}
    if target is not None or ensemble.has_target:
        hits = ensemble.first_hits(target)
        reached = success_columns(ensemble, hits, confidence)
        reached |= ert_columns(ensemble, hits, confidence)
        if target is None:  # a comparison may have a target for only some of its problems
            aimless = np.isnan(ensemble.fact("target")[:, 0]) & (reached["successes"] == 0)
            reached = _blanked(reached, aimless)
        columns |= reached
    if "violation" in runs:
        columns |= feasibility_columns(ensemble)
    columns |= value_columns(ensemble, ensemble.best)
    if not np.isnan(ensemble.fact("optimum")).all():
        columns |= mean_columns(ensemble, "error", ensemble.errors(ensemble.settled(ensemble.best)))
    for name in (name for name in metrics.TRACKING if name in runs):
        columns |= mean_columns(ensemble, name, ensemble.outcome(name))
    if "best_f_se" in runs:
        columns["f_se"] = median(ensemble, ensemble.matrix("best_f_se"))
    spent = np.where(ensemble.finished, ensemble.matrix("evals"), 0)
    columns["mean_evals"] = estimates.ratio(spent.sum(axis=1), counted)
    troubled = {
        "only_nan": (ensemble.finished & np.isnan(ensemble.matrix("best_f"))).sum(axis=1),
        "failed": (ensemble.finished & (ensemble.matrix("status") == "failed")).sum(axis=1),
        "unfinished": ensemble.unfinished.sum(axis=1),
        "left_out": ensemble.left_out.sum(axis=1),
    }
    if "failures" in runs:
        failed = np.where(ensemble.finished, ensemble.matrix("failures"), 0)
        troubled["failures"] = np.nansum(failed, axis=1).astype(int)
    return ensemble.table(columns | {name: n for name, n in troubled.items() if n.any()})


@warns_once
def success_rate(
    runs: xr.Dataset, *, target: float | None = None, confidence: float = 0.95
) -> pd.DataFrame:
    """The share of each setting's runs that reached the target, or else one of the `targets`.

    Returns:
        `runs`, `successes` and `success_rate`, with its exact (Clopper-Pearson) interval from
        `success_low` to `success_high`.
    """
    ensemble, hits = _aimed(runs, target)
    return ensemble.table(success_columns(ensemble, hits, confidence))


@warns_once
def ert(runs: xr.Dataset, *, target: float | None = None, confidence: float = 0.95) -> pd.DataFrame:
    """The expected running time to the target, or else to one of the `targets`.

    As in COCO, it is the evaluations of all runs per success. A successful run counts up to its
    first hit, and a failed one with all that it spent.

    Returns:
        `ert`, with its bootstrap interval from `ert_low` to `ert_high`, which needs two runs.
        Without a success `ert` is infinite, and `ert_low` follows from `success_high`.
    """
    ensemble, hits = _aimed(runs, target)
    return ensemble.table(ert_columns(ensemble, hits, confidence))


def success_columns(ensemble: Ensemble, hits: np.ndarray, confidence: float) -> Columns:
    counted = ensemble.finished.sum(axis=1)
    successes = np.isfinite(hits).sum(axis=1)
    rate, low, high = estimates.proportion(successes, counted, confidence)
    return {
        "runs": counted,
        "successes": successes,
        "success_rate": rate,
        "success_low": low,
        "success_high": high,
    }


def ert_columns(ensemble: Ensemble, hits: np.ndarray, confidence: float) -> Columns:
    time, low, high = estimates.running_time(_costs(ensemble, hits), np.isfinite(hits), confidence)
    return {"ert": time, "ert_low": low, "ert_high": high}


def value_columns(ensemble: Ensemble, values: np.ndarray) -> Columns:
    least, q25, q50, q75, most = estimates.quantiles(
        values, ensemble.finished, ensemble.sign, (0, 0.25, 0.5, 0.75, 1)
    )
    best, worst = np.where(ensemble.sign[:, 0] > 0, (least, most), (most, least))
    return {"f_best": best, "f_q25": q25, "f_median": q50, "f_q75": q75, "f_worst": worst}


def mean_columns(ensemble: Ensemble, name: str, values: np.ndarray) -> Columns:
    """The mean and the standard deviation over the runs that ended. NaN is not left out."""
    counted = ensemble.finished.sum(axis=1)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = estimates.ratio(np.where(ensemble.finished, values, 0).sum(axis=1), counted)
        squares = np.where(ensemble.finished, (values - mean[:, None]) ** 2, 0).sum(axis=1)
        sd = np.sqrt(squares / np.where(counted > 1, counted - 1, np.nan))
    return {f"{name}_mean": mean, f"{name}_sd": sd}


def feasibility_columns(ensemble: Ensemble) -> Columns:
    feasible = (ensemble.finished & (ensemble.violation == 0)).sum(axis=1)
    return {
        "feasible_rate": estimates.ratio(feasible, ensemble.finished.sum(axis=1)),
        "violation_median": median(ensemble, ensemble.violation),
    }


def ert_estimate(ensemble: Ensemble, hits: np.ndarray) -> np.ndarray:
    """The column `ert` alone, which needs no bootstrap."""
    return estimates.ratio(_costs(ensemble, hits).sum(axis=1), np.isfinite(hits).sum(axis=1))


def _costs(ensemble: Ensemble, hits: np.ndarray) -> np.ndarray:
    """What each run adds to the running time."""
    return np.where(np.isnan(hits), np.where(ensemble.finished, ensemble.matrix("evals"), 0), hits)


def median(ensemble: Ensemble, values: np.ndarray) -> np.ndarray:
    return estimates.quantiles(values, ensemble.finished, np.ones((len(values), 1)), [0.5])[0]


def _aimed(runs: xr.Dataset, target: float | None) -> tuple[Ensemble, np.ndarray]:
    ensemble = Ensemble(runs)
    if target is None:
        ensemble.require_target()
    return ensemble, ensemble.first_hits(target)


def _blanked(columns: Columns, rows: np.ndarray) -> Columns:
    if not rows.any():
        return columns
    return {name: np.where(rows, np.nan, columns[name]) for name in columns if name != "runs"}
