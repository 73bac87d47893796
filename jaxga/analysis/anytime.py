"""Performance over the whole of a run: at every target, and at every budget."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxga import checks
from jaxga.analysis import estimates, pooling
from jaxga.analysis.cautions import warns_once
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.matrices import Dims
from jaxga.analysis.summary import ert_columns, success_columns

_POINTS = 200
_DIGITS = 14  # of a float64 that a sum and a difference leave intact


def target_ladder(
    problem: Any, *, easiest: float = 1e2, hardest: float = 1e-8, per_decade: int = 5
) -> np.ndarray:
    """Values for `run(targets=...)` that close in on an optimum; by default COCO's 51.

    If the problem's instances have different optima, there is a row for each.

    Args:
        problem: A built-in problem, or the least value of a function that is minimised.
        easiest: How far the first target lies from the optimum.
        hardest: How far the last one does.
        per_decade: Targets for each factor of ten between them.
    """
    optimum = getattr(problem, "optimum", None) if hasattr(problem, "fn") else problem
    if optimum is None:
        raise ValueError(f"the optimum of {problem.label} is not known: list the targets yourself")
    hardest = checks.real("hardest", hardest, above=0)
    first, last = np.log10([checks.real("easiest", easiest, low=hardest), hardest])
    count = round((first - last) * checks.whole("per_decade", per_decade, low=1)) + 1
    sign = -1 if getattr(problem, "maximize", False) else 1
    if callable(optimum):
        raise ValueError(f"the optimum of {problem.label} moves, so it has no fixed targets")
    least = np.array(optimum)[:, None] if np.ndim(optimum) == 1 else checks.real("optimum", optimum)
    return least + sign * 10 ** np.linspace(first, last, count).round(12)


@warns_once
def fixed_target(runs: xr.Dataset, *, confidence: float = 0.95) -> pd.DataFrame:
    """`success_rate` and `ert` for each setting and each `target` of the study's `targets`."""
    ensemble = Ensemble(runs)
    levels, hits = _ladder(ensemble)
    by_level = [
        success_columns(ensemble, hit, confidence) | ert_columns(ensemble, hit, confidence)
        for hit in np.moveaxis(hits, 2, 0)
    ]
    columns = {name: np.stack([level[name] for level in by_level], 1) for name in by_level[0]}
    targets = levels[:, 0]
    if ensemble.offset.any():
        is_common = np.isclose(levels, levels[:, :1], 1e-12, 0, True).all(axis=(1, 2))
        targets = np.where(is_common[:, None], targets, _less(targets, ensemble.offset[:, :1]))
    table = ensemble.table(columns | {"target": targets}, pd.RangeIndex(len(by_level)))
    return table.dropna(subset="target").droplevel(-1).set_index("target", append=True)


@warns_once
def ecdf(
    runs: xr.Dataset,
    *,
    budgets: Iterable[float] | None = None,
    by: Dims = None,
    per_variable: bool = False,
) -> pd.DataFrame:
    """The `fraction` of (run, target) pairs whose first hit came within each budget.

    The targets are the study's `targets`, or else its one `target`. No restarts are simulated.

    Args:
        runs: A result, or a selection from one.
        budgets: Evaluation counts. By default 200, evenly spaced in the log, up to the longest run.
        by: The dimensions that get a curve each. The others are pooled; by default, `problem`.
            "group" stands for BBOB's five groups of functions, or for a coordinate of that name,
            and "dim" for the number of variables.
        per_variable: Whether budgets count evaluations for each variable, as COCO's do.
    """
    runs = in_evals_per_variable(runs) if checks.flag("per_variable", per_variable) else runs
    names = None if by is None else [by] if isinstance(by, str) else list(by)
    if names and "group" in names and "group" not in runs.dims:
        return _ecdf_by_group(Ensemble(runs), budgets, names)
    ensemble = Ensemble.of_rivals(runs, names)
    counts, fraction = fractions(ensemble, budgets)
    return ensemble.table({"fraction": fraction}, pd.Index(counts, name="evaluation"))


@warns_once
def fixed_budget(
    runs: xr.Dataset,
    *,
    budgets: Iterable[float] | None = None,
    quantiles: Iterable[float] = (0.25, 0.5, 0.75),
) -> pd.DataFrame:
    """Quantiles of the best value so far, for each setting and `evaluation` count.

    A run that has ended keeps its last value, and NaN is worse than any number.

    Args:
        runs: A result with a `history`, or a selection from one.
        budgets: Evaluation counts; by default all that `history` has. Each stands for the last
            noted count that does not exceed it, and the index shows that count.
        quantiles: Levels between 0 and 1. They give the columns `q25`, `q50` and so on.
    """
    levels = [checks.real("quantiles", q, 0, 1) for q in checks.listed("quantiles", quantiles)]
    ensemble = Ensemble(runs)
    marks, history = ensemble.history()
    found = estimates.quantiles(history, ensemble.finished, ensemble.sign, levels)
    columns = {f"q{100 * level:g}": column for level, column in zip(levels, found, strict=True)}
    table = ensemble.table(columns, pd.Index(marks, name="evaluation"))
    wanted = noted_marks(history)
    if budgets is not None:
        latest = np.maximum.accumulate(np.where(wanted, np.arange(len(marks)), -1), axis=1)
        wanted = np.zeros_like(wanted)
        for budget in _budgets(budgets):
            if budget < marks[0]:
                raise ValueError(f"the history starts at {marks[0]}: give no budget below that")
            last = latest[:, marks.searchsorted(budget, "right") - 1]
            wanted[last >= 0, last[last >= 0]] = True
    return table[wanted.ravel()]


def fractions(
    ensemble: Ensemble,
    budgets: Iterable[float] | None = None,
    rows: Any = slice(None),
    points: int = _POINTS,
) -> tuple[np.ndarray, np.ndarray]:
    """The budgets, and the ECDFs of some rows at them."""
    levels, hits = _ladder(ensemble)
    counts = _spaced(ensemble, points) if budgets is None else _budgets(budgets)
    posed = (ensemble.finished[rows, :, None] & ~np.isnan(levels[rows])).sum(axis=(1, 2))
    solved = np.array([np.sort(row, axis=None).searchsorted(counts, "right") for row in hits[rows]])
    return counts, estimates.ratio(solved, posed[:, None])


def in_evals_per_variable(runs: xr.Dataset) -> xr.Dataset:
    """With the evaluations and the first hits divided by the dimension."""
    runs = Ensemble(runs).runs
    dim = runs.coords.get("dim", runs.attrs.get("dim"))
    counts = (name for name in ("evals", "evals_to_target", "hit_evals") if name in runs)
    return runs.assign({name: runs[name] / dim for name in counts})


def noted_marks(history: np.ndarray) -> np.ndarray:
    """Where each setting has values. In a comparison, others' marks lie between its own."""
    return ~np.isnan(history).all(axis=1)


def _ecdf_by_group(whole: Ensemble, budgets: Any, by: list[str]) -> pd.DataFrame:
    budgets = _spaced(whole, _POINTS) if budgets is None else _budgets(budgets)
    others = [name for name in by if name != "group"]
    parts = {
        group: ecdf(whole.runs.isel(problem=places), budgets=budgets, by=others)
        for group, places in pooling.required_groups(whole.runs).items()
    }
    table = pd.concat(parts, names=["group"])
    return table if others else table.droplevel("algorithm")


def _spaced(ensemble: Ensemble, points: int) -> np.ndarray:
    """Budgets up to the longest run, evenly spaced in the log."""
    longest = np.nanmax(ensemble.matrix("evals"), initial=1)
    return np.unique(np.geomspace(1, np.ceil(longest), points).round().astype(int))


def _ladder(ensemble: Ensemble) -> tuple[np.ndarray, np.ndarray]:
    if "hit_evals" not in ensemble.runs and np.isnan(ensemble.fact("target")).all():
        raise ValueError(
            "the study noted no first hits: run it with target=, or with targets= "
            "(jaxga.analysis.target_ladder makes the usual ones)"
        )
    return ensemble.ladder()


def _less(targets: np.ndarray, optima: np.ndarray) -> np.ndarray:
    """Distances from the optima, without the digits that are only the rounding of their sums."""
    decimals = _DIGITS - np.ceil(np.log10(np.maximum(np.abs(optima), 1))).astype(int)
    return np.array([row.round(n) for row, (n,) in zip(targets - optima, decimals, strict=True)])


def _budgets(budgets: Any) -> np.ndarray:
    return np.unique([int(checks.real("budgets", b, 1)) for b in checks.listed("budgets", budgets)])
