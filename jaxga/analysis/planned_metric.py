"""A metric for runs that are yet to be made, as by `sobol` and `tune`."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.analysis import metrics, peak_counts
from jaxga.problem.problem import Problem
from jaxga.problems import catalogue


def options_for(
    metric: metrics.Metric,
    algorithm: Algorithm,
    problems: Iterable[Problem],
    run_options: dict[str, Any],
) -> dict[str, Any]:
    """The options, with any that the metric needs. What would fail later is refused now."""
    if not isinstance(metric, str):
        own = metric.values if isinstance(metric, metrics.Gain) else metric
        if not (callable(own) or isinstance(own, xr.DataArray)):
            raise TypeError(
                f"metric={metric!r} is no metric: give a name or a function of the runs"
            )
        return run_options
    has_own_variables = type(algorithm).diagnostics is not Algorithm.diagnostics
    if not (has_own_variables and metric not in metrics.STANDARD):
        metric = checks.known("metric", metric, metrics.STANDARD)
    if run_options.get("target") is None and metric in metrics.AIMED:
        raise ValueError(f"metric={metric!r} needs a target: give target=")
    for problem in problems:
        if isinstance(problem, Problem):  # the study will refuse anything else
            _require_measurable(metric, problem)
    if metric != "peak_ratio":
        return run_options
    if not run_options.get("keep_population", True):
        raise ValueError("metric='peak_ratio' needs the populations: leave keep_population out")
    return run_options | {"keep_population": True}


def _require_measurable(metric: str, problem: Problem) -> None:
    if metric == "peak_ratio":
        peak_counts.require_known_optima(problem.label, catalogue.holds(problem))
        peak_counts.benchmark(None, problem.label, problem.dim, None)
    if metric == "error" and (problem.optimum is None or callable(problem.optimum)):
        raise ValueError(
            f"metric='error' needs a number as the optimum of {problem.label}: give one"
        )
    if metric in metrics.TRACKING and not callable(problem.optimum):
        raise ValueError(
            f"metric={metric!r} needs a function as the optimum of {problem.label}: give one"
        )
