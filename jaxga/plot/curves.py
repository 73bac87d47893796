"""What happens in the course of a run."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxga import checks
from jaxga.analysis import anytime, estimates
from jaxga.analysis.cautions import warns_once
from jaxga.analysis.ensemble import Ensemble
from jaxga.plot import style

_MOST_PEAKS_NAMED = 12


@warns_once
def convergence(runs: Any, *, band: float = 0.5, ax: Axes | None = None) -> Axes:
    """The median of the best value so far, as a distance from the optimum if that is known.

    Of more than eight settings, eight are drawn, spread from the best to the worst.

    Args:
        runs: A result on one problem, or what `minimize` or `find_optima` returned.
        band: The central share of the runs that is shaded.
        ax: Where to draw.
    """
    band = checks.real("band", band, 0, 1)
    ensemble = Ensemble.of_rivals(_as_study(runs) if isinstance(runs, dict) else runs)
    style.require_one_problem(ensemble)
    rows, note = style.chosen(ensemble, len(style.COLOURS))
    marks, history = ensemble.history()
    history = history[rows]
    sign = ensemble.sign[rows]
    optimum = ensemble.fact("optimum")[rows]
    target = ensemble.fact("target")[0, 0]
    is_known = not np.isnan(optimum).any()
    if is_known:  # each instance may have its own
        history = history - ensemble.optimum[rows, :, None]
        target = abs(target - optimum[0, 0])
    levels = 0.5 - band / 2, 0.5, 0.5 + band / 2
    curves = np.array(estimates.quantiles(history, ensemble.finished[rows], sign, levels))
    curves = np.abs(curves) if is_known else curves

    ax = style.axes(ax)
    lines = []
    ax.set_xscale("log")
    ax.set_yscale(**style.scale_for(curves))
    for place, noted in enumerate(anytime.noted_marks(history)):
        low, median, high = curves[:, place, noted]
        ax.fill_between(marks[noted], low, high, color=style.COLOURS[place], alpha=0.15, lw=0)
        lines += ax.plot(marks[noted], median, **style.line(place, marks[noted]))
    labels, heading = style.named(ensemble, rows)
    if not np.isfinite(curves[1]).any():
        lack = "feasible point" if ensemble.violation.any() else "finite value"
        ax.text(0.5, 0.5, f"most runs saw no {lack}", ha="center", transform=ax.transAxes)
        ax.set_yticks([])
    elif _is_in_sight(target, ax):
        lines.append(ax.axhline(target, color=style.GREY, linestyle=":", linewidth=1.2))
        labels.append("target")
    ax.set_xlim(min(marks[0], marks[-1] / 2), marks[-1])
    style.grid(ax)
    if labels != [""]:
        style.legend(ax, lines, labels, note, heading)
    spread = f"median and central {band:.0%} of runs" if history.shape[1] > 1 else "a single run"
    best = "best feasible value" if "violation" in ensemble.runs else "best value"
    style.name_axes(
        ax,
        "evaluations",
        "best value's distance from the optimum" if is_known else best,
        f"{style.problem_name(ensemble)}: {best} so far\n{spread}",
    )
    return ax


@warns_once
def watched(runs: xr.Dataset, name: str, *, band: float = 0.5, ax: Axes | None = None) -> Axes:
    """The median of a series over the runs, with a band, for up to eight settings.

    Args:
        runs: A result on one problem.
        name: A variable of `watch`, a scalar of `record`, or "error" for the offline error so far.
        band: The central share of the runs that is shaded.
        ax: Where to draw.
    """
    band = checks.real("band", band, 0, 1)
    ensemble = Ensemble.of_rivals(runs)
    style.require_one_problem(ensemble)
    times = series_of(ensemble.runs)
    if not times:
        raise ValueError("the study followed no quantity: run it with watch=True, or with record=")
    name = checks.known("series", name, times)
    marks = ensemble.runs[times[name]].values
    values = ensemble.matrix(name, times[name])
    rows, note = style.chosen(ensemble, len(style.COLOURS))
    rows = rows[~np.isnan(values[rows]).all(axis=(1, 2))]  # other algorithms have no such series
    values = np.where(ensemble.finished[rows, :, None], values[rows], np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of marks without runs
        curves = np.nanquantile(values, (0.5 - band / 2, 0.5, 0.5 + band / 2), axis=1)

    ax = style.axes(ax)
    lines = []
    ax.set_xscale("log" if times[name] == "evaluation" else "linear")
    ax.set_yscale(**style.scale_for(curves))
    for place, noted in enumerate(anytime.noted_marks(values)):
        low, median, high = curves[:, place, noted]
        ax.fill_between(marks[noted], low, high, color=style.COLOURS[place], alpha=0.15, lw=0)
        lines += ax.plot(marks[noted], median, **style.line(place, np.maximum(marks[noted], 1)))
    ax.margins(x=0)
    style.grid(ax)
    labels, heading = style.named(ensemble, rows)
    style.legend(ax, lines, labels, note, heading)
    what = (
        "offline error so far" if name == "error" and "offline_error" in runs else style.short(name)
    )
    spread = f"median and central {band:.0%} of runs" if values.shape[1] > 1 else "a single run"
    style.name_axes(
        ax, f"{times[name]}s", what, f"{style.problem_name(ensemble)}: {what}\n{spread}"
    )
    return ax


def series_of(runs: xr.Dataset) -> dict[str, str]:
    """The variables that are a number over time, each with the dimension of its time."""
    return {
        str(name): time
        for name, variable in runs.data_vars.items()
        for time in ("evaluation", "generation")
        if set(variable.dims) == {*runs.best_f.dims, time} and name != "history"
    }


def _is_in_sight(target: float, ax: Axes) -> bool:
    """On a log axis, a target far below every curve would only flatten them."""
    return target > ax.get_ylim()[0] / 1000 if ax.get_yscale() == "log" else not np.isnan(target)


def _as_study(result: dict[str, Any]) -> xr.Dataset:
    """The result of one search, with as much of a study as its curve needs."""
    history = result.get("history")
    if not (isinstance(history, xr.DataArray) and history.sizes.get("evaluation")):
        raise ValueError("this result has no history: give one of minimize, find_optima or run")
    last = history.isel(evaluation=-1, drop=True)
    ends = {"best_f": last, "evals": xr.ones_like(last), "evals_to_target": last * np.nan}
    # The instances of a search have random numbers of their own.
    ends["random_stream"] = last.copy(data=np.arange(last.size).reshape(last.shape))
    names = {"algorithm": "", "problem": "the search"}
    return xr.Dataset(ends | {"history": history, "status": "done"}, attrs=names | history.attrs)


@warns_once
def peaks(runs: xr.Dataset, *, variable: str = "organisms", ax: Axes | None = None) -> Axes:
    """The organisms on each peak by generation, as a mean over the runs of one setting.

    Args:
        runs: A result with `record=analysis.census(problem)`, whose last count is of the organisms
            on no peak.
        variable: Or the name of another recorded variable, with a count for each peak.
        ax: Where to draw.
    """
    ensemble = Ensemble(runs)
    runs = ensemble.runs
    if variable not in runs or "generation" not in runs[variable].dims:
        raise ValueError(
            f"the study recorded no {variable!r}: "
            "run it with record=jaxga.analysis.census(problem), or give variable="
        )
    if ensemble.count > 1:
        example = {dim: runs[dim].values.tolist()[0] for dim in ensemble.dims}
        raise ValueError(f"there are {ensemble.count} settings: select one, as runs.sel({example})")
    counts = runs[variable].mean(runs.best_f.dims).transpose("generation", ...)
    means = counts.values.reshape(len(counts), -1)
    means = means[:, ~np.isnan(means).all(axis=0)]  # a comparison pads to its most peaks
    named = means.shape[1] - (variable == "organisms")

    ax = style.axes(ax)
    many = named > len(style.COLOURS)
    colours = colormaps["turbo"](np.linspace(0.05, 0.95, named)) if many else style.COLOURS
    lines = ax.plot(counts.generation, means, color=style.GREY, linestyle=":")
    for line, colour in zip(lines[:named], colours, strict=False):
        line.set(color=colour, linestyle="-", linewidth=1 if many else 1.5)
    labels = [*(f"peak {peak + 1}" for peak in range(named)), "no peak"][: len(lines)]
    first = 0 if named <= _MOST_PEAKS_NAMED else named
    style.legend(ax, lines[first:], labels[first:], f"{named} peaks" if first else "")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(x=0)
    ax.set_ylim(bottom=0)
    style.grid(ax)
    count = ensemble.finished.sum()
    title = f"mean of {count:,} runs" if count > 1 else "a single run"
    title = f"{style.problem_name(ensemble)}: {style.short(variable)} on each peak, {title}"
    style.name_axes(ax, "generation", style.short(variable), title)
    return ax
