"""One number for each run, by which runs are compared."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from jaxga import checks
from jaxga.analysis import peak_counts
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.matrices import require_result

OwnMetric = xr.DataArray | Callable[[xr.Dataset], xr.DataArray]


@dataclasses.dataclass(frozen=True, eq=False)
class Gain:
    """A metric of the user's, of which more is better."""

    values: OwnMetric


Metric = str | OwnMetric | Gain

AIMED = ("success", "evals_to_target")
TRACKING = ("offline_error", "error_before_change")
VALUES = ("best_f", "history", "hit_f", "mean_f", "top_f")  # in the objective's units
_OWN_LOSS = "own_metric"
_OWN_GAIN = "own_gain"
_GAINS = ("success", "peak_ratio", _OWN_GAIN)
STANDARD = ("rank", "best_f", "evals", "generations", "error", "peak_ratio", *AIMED, *TRACKING)


def higher_is_better(metric: OwnMetric) -> Gain:
    """Mark a metric of your own as one of which more is better. Without this, less is.

    Args:
        metric: A DataArray with a number for each run, or a function from the runs to one.

    Returns:
        What to give as `metric=` to a test, a figure or `tune`.
    """
    if not (isinstance(metric, xr.DataArray) or callable(metric)):
        raise TypeError(
            f"metric={metric!r} is not one of your own: give a DataArray with a number for each "
            "run, or a function such as lambda runs: runs.evals"
        )
    return Gain(metric)


def title_of(metric: Metric, nameless: str = "value") -> str:
    """What a table or a figure calls a metric."""
    own = metric.values if isinstance(metric, Gain) else metric
    name = own.name if isinstance(own, xr.DataArray) else getattr(own, "__name__", own)
    return name if isinstance(name, str) and name != "<lambda>" else nameless


def measured(ensemble: Ensemble, metric: Metric) -> np.ndarray:
    """A metric as a matrix of floats, with NaN for the runs that do not count."""
    if isinstance(metric, str):
        values = _named(ensemble, metric_name(ensemble, metric))
    else:
        runs, name = attached(ensemble.given, metric)
        values = Ensemble(runs, ensemble.by).matrix(name)
    return np.where(ensemble.finished, values.astype(float), np.nan)


def _named(ensemble: Ensemble, name: str) -> np.ndarray:
    if name in AIMED:
        ensemble.require_target()
        return np.isfinite(ensemble.hits) if name == "success" else ensemble.hits
    if name == "best_f":
        return ensemble.comparable(ensemble.best)
    if name in VALUES:  # which are one for each run after a selection
        values = ensemble.less_offset(ensemble.matrix(name))
        if name != "mean_f":
            values = ensemble.without_luck(values[..., None])[..., 0]
        return ensemble.comparable(values)
    if name == "error" and not _is_per_run(ensemble, name):
        return ensemble.errors(ensemble.comparable(ensemble.best))
    if name == "peak_ratio" and not _is_per_run(ensemble, name):
        return ensemble.matrix(peak_counts.run_ratios(ensemble.runs))
    if name in TRACKING:
        return ensemble.outcome(name)
    return ensemble.matrix(_rank(ensemble) if name == "rank" else name)


def sign_of(ensemble: Ensemble, metric: Metric) -> np.ndarray:
    """What turns a metric into a loss."""
    name = metric_name(ensemble, metric) if isinstance(metric, str) else None
    if name in VALUES:
        return ensemble.sign
    is_gain = name in _GAINS or isinstance(metric, Gain)
    return np.full((ensemble.count, 1), -1.0 if is_gain else 1.0)


def losses(ensemble: Ensemble, metric: Metric) -> np.ndarray:
    """Numbers in a metric's order, best first. NaN, as in a failed run's time, is the worst."""
    name = metric_name(ensemble, metric) if isinstance(metric, str) else None
    values = sign_of(ensemble, metric) * measured(ensemble, metric)
    values = np.where(np.isnan(values), np.inf, values)
    if name != "success" and ensemble.violation.any():
        values = places(ensemble.violation.ravel(), values.ravel()).reshape(values.shape)
    return np.where(ensemble.finished, values, np.nan)


def metric_name(ensemble: Ensemble, name: str) -> str:
    return checks.known("metric", name, metric_names(ensemble))


def metric_names(ensemble: Ensemble) -> list[str]:
    names = [str(name) for name in ensemble.runs.data_vars if _is_per_run(ensemble, name)]
    has_error = "error" not in names and np.isfinite(ensemble.fact("optimum")).all()
    return list(dict.fromkeys(["rank", *names, *["error"] * bool(has_error), "peak_ratio"]))


def _is_per_run(ensemble: Ensemble, name: Any) -> bool:
    runs = ensemble.runs
    if name not in runs or name == "random_stream":
        return False
    return set(runs[name].dims) == set(runs.best_f.dims) and runs[name].dtype.kind in "biuf"


def best_first(ensemble: Ensemble) -> np.ndarray:
    """The rows in the order of their runs' mean rank."""
    return np.argsort(means(measured(ensemble, "rank")), kind="stable")


def means(values: np.ndarray) -> np.ndarray:
    """The mean of the numbers in each row."""
    with np.errstate(invalid="ignore"):  # a row may have none
        return np.nansum(values, axis=1) / (~np.isnan(values)).sum(axis=1)


def places(*keys: np.ndarray) -> np.ndarray:
    """Ranks from 1 by the first key, then by the next. Ties share their mean, and NaN is last."""
    group = np.zeros(len(keys[0]), int)
    for key in keys:
        finer = group * len(key) + np.unique(key, return_inverse=True)[1]
        _, group, sizes = np.unique(finer, return_inverse=True, return_counts=True)
    return (sizes.cumsum() - (sizes - 1) / 2)[group]


def run_ranks(ensemble: Ensemble, groups: np.ndarray, losses: Any = None) -> np.ndarray:
    """Each run's rank among those with the same number in `groups`; NaN if it does not count.

    As in COCO, successes come first, by their evaluations, and failures follow by their `score`.
    Infeasible runs come last, by their violation. Given `losses`, those alone decide.
    """
    fair = ensemble.fair
    hits = ensemble.hits
    scores = np.where(np.isnan(hits) | ensemble.is_noisy, ensemble.score, 0)
    keys = (groups, ensemble.violation, hits, scores) if losses is None else (groups, losses)
    in_earlier_groups = np.sort(groups[fair]).searchsorted(groups[fair])
    ranks = np.full(fair.shape, np.nan)
    ranks[fair] = places(*(key[fair] for key in keys)) - in_earlier_groups
    return ranks


def attached(runs: xr.Dataset, metric: Any) -> tuple[xr.Dataset, str]:
    """A user's metric as a variable of the runs, so that it follows their pooling; and its name."""
    if isinstance(metric, str):
        return runs, metric
    require_result(runs)
    name, own = (_OWN_GAIN, metric.values) if isinstance(metric, Gain) else (_OWN_LOSS, metric)
    values = own(runs) if callable(own) else own
    if not (isinstance(values, xr.DataArray) and set(values.dims) == set(runs.best_f.dims)):
        raise ValueError(
            f"the metric is not a DataArray with a number for each run: give one with the "
            f"dimensions {runs.best_f.dims}, such as numpy.log(runs.evals)"
        )
    values = values.reindex_like(runs.best_f).variable
    return runs.assign({name: values.astype(float)}), name


def _rank(ensemble: Ensemble) -> xr.DataArray:
    """The share of the runs on its problem that beat each run."""
    problems = Ensemble(ensemble.runs, ensemble.arenas)
    rows = np.broadcast_to(np.arange(problems.count)[:, None], problems.ended.shape)
    ranks = run_ranks(problems, rows)
    return problems.labelled((ranks - 0.5) / problems.fair.sum(axis=1, keepdims=True))
