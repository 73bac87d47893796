"""Which parameters of a grid matter: an analysis of variance."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxga.analysis import metrics
from jaxga.analysis.cautions import warns_once
from jaxga.analysis.ensemble import Ensemble


@warns_once
def variance_shares(runs: xr.Dataset, *, metric: metrics.Metric = "rank") -> pd.DataFrame:
    """How the variance among a grid's runs divides between parameters, interactions and the seed.

    Args:
        runs: A result with a dimension for each parameter. `algorithm` and `problem` count too.
        metric: "rank" is each run's place among all on its problem: successes by their
            evaluations, then failures by their best value. Or a variable such as "success" or
            "best_f", or "peak_ratio". Or a DataArray with a number for each run, or a function
            from the runs to one.

    Returns:
        A row for each `term`: "a" for a parameter, "a:b" for an interaction, and "seed" for all
        the variance within settings, that of instances too. Each has its `share`, and these add up
        to 1. `noise` is the part of a share that the luck of so few seeds explains; it needs two.
    """
    ensemble = Ensemble(runs)
    runs = ensemble.runs
    if "config" in ensemble.dims:
        raise ValueError(
            "the sweep is a table, not a grid: sweep a dict of lists, or use jaxga.analysis.sobol"
        )
    factors = [dim for dim in ensemble.dims if runs.sizes[dim] > 1]
    if not factors:
        raise ValueError("there is only one setting: sweep a parameter")
    values = standardised(ensemble, metric).reshape(*(runs.sizes[dim] for dim in factors), -1)
    seeds = values.shape[-1]
    terms = {}
    for axes, effect in _effects(values):
        # Settings share seeds, so a term's noise is how its own effect varies between them.
        noise = effect.var(axis=-1, ddof=1).mean() / seeds if seeds > 1 else np.nan
        terms[":".join(factors[axis] for axis in axes)] = np.mean(effect.mean(axis=-1) ** 2), noise
    terms = dict(sorted(terms.items(), key=lambda term: term[0].count(":")))
    if seeds > 1:
        terms["seed"] = values.var(axis=-1).mean(), np.nan
    table = pd.DataFrame.from_dict(terms, orient="index", columns=["share", "noise"])
    table.attrs = subject(ensemble, metric)
    return table.rename_axis("term")


def subject(ensemble: Ensemble, metric: metrics.Metric) -> dict[Any, str]:
    """What a table of sensitivities is about, for its figure to say."""
    return {"problem": ensemble.problems(), "metric": metrics.title_of(metric, "the metric")}


def standardised(ensemble: Ensemble, metric: metrics.Metric) -> np.ndarray:
    """A metric with mean 0 and variance 1, if it has a variance to divide."""
    if not ensemble.finished.all():
        raise ValueError(
            f"{np.sum(~ensemble.finished):,} runs are unfinished, and the design needs all: "
            "resume the study, or select the seeds that every setting finished"
        )
    values = metrics.measured(ensemble, metric)
    if not np.isfinite(values).all():
        raise ValueError(
            f"the metric is NaN or infinite in {np.sum(~np.isfinite(values)):,} runs: "
            "use metric='rank', which puts those last"
        )
    if values.min() == values.max():
        raise ValueError(
            f"the metric is {values.min():g} in every run, so nothing makes a difference to it: "
            "choose another metric, budget or target"
        )
    values = values / np.abs(values).max()  # squares of 1e-200 would vanish
    return (values - values.mean()) / values.std()


def _effects(
    values: np.ndarray, axes: tuple[int, ...] = (), axis: int = 0
) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """For each set of factors, what it adds to the sets within it, seed by seed."""
    if axis < values.ndim - 1:
        mean = values.mean(axis=axis, keepdims=True)
        yield from _effects(values - mean, (*axes, axis), axis + 1)
        yield from _effects(mean, axes, axis + 1)
    elif axes:
        yield axes, values
