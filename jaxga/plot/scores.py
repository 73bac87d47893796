"""One number for each setting, for a figure to show."""

from typing import NamedTuple

import numpy as np

from jaxga import checks
from jaxga.analysis import estimates, metrics
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.summary import ert_columns, success_columns, value_columns
from jaxga.plot import style

_CONFIDENCE = 0.95
_INTERVAL = f"{_CONFIDENCE:.0%} interval"


class Score(NamedTuple):
    title: str
    values: np.ndarray
    ends: np.ndarray
    """A low and a high value for each setting, of which `spread` says what they are."""
    spread: str
    less_is_better: bool = True
    is_share: bool = False


def scored(ensemble: Ensemble, metric: metrics.Metric | None) -> Score:
    metric = most_telling(ensemble) if metric is None else metric
    if isinstance(metric, str):
        others = metrics.metric_names(ensemble)
        metric = checks.known("metric", metric, ["success_rate", "ert", "feasible_rate", *others])
        if metric == "feasible_rate":
            feasible = (ensemble.finished & (ensemble.violation == 0)).sum(axis=1)
            rate, *ends = estimates.proportion(feasible, ensemble.finished.sum(axis=1), _CONFIDENCE)
            return Score("feasible runs", rate, np.array(ends), _INTERVAL, False, True)
        if metric in ("success_rate", "success", "ert"):
            return _fixed_target(ensemble, is_time=metric == "ert")
        if metric == "best_f":
            style.require_one_problem(ensemble)
            values = metrics.measured(ensemble, metric)
            _, q25, median, q75, _ = value_columns(ensemble, values).values()
            minimised = bool(ensemble.sign[0, 0] > 0)
            title = "median best value" + " less the optimum" * bool(ensemble.offset.any())
            return Score(title, median, np.array([q25, q75]), "quartiles", minimised)
    values = metrics.measured(ensemble, metric)
    if isinstance(metric, str) and metric in metrics.TRACKING:  # a run that quit is the worst
        values = np.where(ensemble.finished & np.isnan(values), np.inf, values)
    means = metrics.means(values)
    ones = np.ones((len(values), 1))
    quartiles = np.array(estimates.quantiles(values, ~np.isnan(values), ones, (0.25, 0.75)))
    if isinstance(metric, str) and metric == "rank":
        return Score("share of all runs that do better", means, quartiles, "quartiles", True, True)
    if isinstance(metric, str) and metric == "peak_ratio":
        return Score("mean peak ratio", means, quartiles, "quartiles", False, True)
    name = metrics.title_of(metric)
    less_is_better = bool(metrics.sign_of(ensemble, metric)[0, 0] > 0)
    return Score(f"mean {style.short(name)}", means, quartiles, "quartiles", less_is_better)


def most_telling(ensemble: Ensemble) -> str:
    """The success rate if it can tell settings apart, or else the next score that can."""
    successes = np.isfinite(ensemble.first_hits())[ensemble.finished]
    several_problems = ensemble.runs.sizes.get("problem", 1) > 1
    if "offline_error" in ensemble.runs and not several_problems:
        return "offline_error"
    if several_problems and np.isnan(ensemble.fact("target")).any():
        return "rank"
    if successes.any():
        return "ert" if successes.all() or ensemble.finished.shape[1] == 1 else "success_rate"
    medians = value_columns(ensemble, ensemble.best)["f_median"]
    return "rank" if several_problems or not np.isfinite(medians).any() else "best_f"


def _fixed_target(ensemble: Ensemble, is_time: bool) -> Score:
    ensemble.require_target()
    hits = ensemble.first_hits()
    if is_time:
        time, *ends = ert_columns(ensemble, hits, _CONFIDENCE).values()
        return Score("expected evaluations to target", time, np.array(ends), _INTERVAL)
    _, _, rate, *ends = success_columns(ensemble, hits, _CONFIDENCE).values()
    return Score("success rate", rate, np.array(ends), _INTERVAL, False, True)
