"""How running times grow with the number of variables."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxga.analysis.cautions import warns_once
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.matrices import with_dim
from jaxga.analysis.summary import ert_estimate
from jaxga.plot import runtimes, style

_TIME = "expected evaluations for each variable"


@warns_once
def scaling(runs: xr.Dataset, *, target: float | None = None, ax: Axes | None = None) -> Axes:
    """The expected running time, divided by the dimension, against the dimension, as in COCO.

    Several functions are pooled: all their evaluations count, for each success. A hollow marker
    means that some of them were never solved, and none is drawn where none was.

    Args:
        runs: A comparison on problems of several dimensions.
        target: One of the study's `targets`, or its distance from the optimum.
        ax: Where to draw.
    """
    rivals = Ensemble.of_rivals(with_dim(runs, "dim"))
    if rivals.runs.sizes["dim"] < 2:
        raise ValueError("these problems have one dimension: compare a function in several")
    rows, note = style.chosen(rivals, len(style.COLOURS))
    ax = style.axes(ax)
    lines = _curves(ax, rivals, rows, target)
    labels, heading = style.named(rivals, rows)
    style.legend(ax, lines, labels, note, heading)
    pooled = "\nhollow where some were never solved" * (rivals.runs.sizes["problem"] > 1)
    title = f"{style.problem_name(rivals)}: running time over dimension{pooled}"
    style.name_axes(ax, "variables", _TIME, title)
    return ax


def scaling_grid(runs: xr.Dataset, figure: Figure) -> Figure:
    """A panel for each function."""
    rivals = Ensemble.of_rivals(with_dim(runs, "dim"))
    rows, note = style.chosen(rivals, len(style.COLOURS))
    names = rivals.runs.problem.values.tolist()
    down, across = runtimes.grid_shape(len(names))
    for place, name in enumerate(names):
        ax = style.axes(figure.add_subplot(down, across, place + 1))
        lines = _curves(ax, Ensemble(rivals.runs.isel(problem=[place]), rivals.by), rows, None)
        ax.tick_params(labelsize="small")
        ax.set_title(style.short(name), loc="left", fontsize="small", **style.LITERAL)
    figure.supylabel(_TIME, fontsize="medium")
    labels, heading = style.named(rivals, rows)
    style.legend(figure, lines, labels, note, heading)
    return figure


def _curves(ax: Axes, rivals: Ensemble, rows: np.ndarray, target: float | None) -> list:
    if target is None:
        rivals.require_target()
    dims = rivals.runs["dim"].values
    pooled, each = (Ensemble(rivals.runs, [*rivals.by, "dim", *more]) for more in ([], ["problem"]))
    times = ert_estimate(pooled, pooled.first_hits(target)).reshape(-1, len(dims)) / dims
    is_unsolved = each.finished.any(axis=1) & np.isnan(each.first_hits(target)).all(axis=1)
    is_partial = is_unsolved.reshape(*times.shape, -1).any(axis=2)
    lines = []
    for place, row in enumerate(rows):
        look: dict[str, Any] = style.line(place, dims) | {"markevery": None, "ms": 6}
        lines += ax.plot(dims, times[row], **look)
        hollow = np.where(is_partial[row], times[row], np.nan)
        ax.plot(dims, hollow, **look, linestyle="", markerfacecolor="white")
    ax.set_xscale("log")
    ax.set_xlim(dims[0] / 1.15, dims[-1] * 1.15)
    if np.isfinite(times[rows]).any():
        ax.set_yscale("log")
    else:
        ax.text(0.5, 0.5, "never solved", ha="center", color=style.GREY, transform=ax.transAxes)
        ax.set_yticks([])
    style.grid(ax)
    ax.set_xticks(dims, [f"{dim:g}" for dim in dims])
    return lines
