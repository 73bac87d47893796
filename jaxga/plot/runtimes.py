"""Run-time distributions: how much is solved within each budget."""

import math
import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, PercentFormatter

from jaxga import checks
from jaxga.analysis import anytime, pooling
from jaxga.analysis.cautions import warns_once
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.matrices import Dims, with_dim
from jaxga.plot import style

_POINTS = 1000
_PANEL_POINTS = 200
_LETTERS_ACROSS = 120  # that fit in the titles of a row of panels
_MOST_PANELS = 60


@warns_once
def ecdf(
    runs: xr.Dataset, *, by: Dims = None, per_variable: bool = False, ax: Axes | None = None
) -> Axes:
    """The curves of `analysis.ecdf`; of more than eight, a spread from the best to the worst."""
    runs, unit = _counted(runs, per_variable)
    ensemble = Ensemble.of_rivals(runs, by)
    rows, note = style.chosen(ensemble, len(style.COLOURS))
    budgets, fractions = anytime.fractions(ensemble, _budgets(ensemble, rows, _POINTS), rows)
    ax = style.axes(ax)
    lines = _curves(ax, budgets, fractions)
    labels, heading = style.named(ensemble, rows)
    style.legend(ax, lines, labels, note, heading)
    style.name_axes(ax, unit, _share(runs), _title(ensemble))
    return ax


@warns_once
def ecdf_grid(
    runs: xr.Dataset,
    *,
    panels: str = "problem",
    per_variable: bool = False,
    figure: Figure | None = None,
) -> Figure:
    """An `ecdf` for each problem or each group of a comparison, with one legend.

    Args:
        runs: A result of `compare`.
        panels: "problem", "dim", or "group" for BBOB's five groups of functions or else for those
            of a coordinate `group`.
        per_variable: Whether to count evaluations for each variable, as COCO does.
        figure: An empty figure to draw on. It is returned.
    """
    runs, unit = _counted(runs, per_variable)
    rivals = Ensemble.of_rivals(runs)
    parts = _parts(rivals, checks.known("panels", panels, ("problem", "group", "dim")))
    rows, note = style.chosen(rivals, len(style.COLOURS))
    budgets = _budgets(rivals, rows, _PANEL_POINTS)
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(10, grid_height(len(parts))), layout="constrained")
    down, across = grid_shape(len(parts))
    for place, (name, part) in enumerate(parts.items()):
        ax = style.axes(figure.add_subplot(down, across, place + 1))
        fractions = anytime.fractions(Ensemble(part, rivals.by), budgets, rows)[1]
        lines = _curves(ax, budgets, fractions)
        ax.xaxis.set_major_locator(LogLocator(numticks=4))
        ax.set_yticks([0, 0.5, 1])
        is_lowest = place + across >= len(parts)
        ax.tick_params(labelsize="small", labelbottom=is_lowest, labelleft=not place % across)
        ax.set_xlabel(unit * is_lowest, fontsize="small")
        title = textwrap.fill(style.short(name), _LETTERS_ACROSS // across)
        ax.set_title(title, loc="left", fontsize="small", **style.LITERAL)
    figure.suptitle(_title(rivals), fontsize="medium", **style.LITERAL)
    figure.supylabel(_share(runs), fontsize="medium")
    labels, heading = style.named(rivals, rows)
    style.legend(figure, lines, labels, note, heading)
    return figure


def grid_height(panels: int) -> float:
    """In inches."""
    down, across = grid_shape(panels)
    return 1.3 + down * (2.1 if across <= 3 else 1.45)


def grid_shape(panels: int) -> tuple[int, int]:
    across = panels if panels <= 3 else 2 if panels == 4 else 3 if panels <= 9 else 5
    across += across == 5 and panels % 6 == 0 and panels % 5 != 0
    return math.ceil(panels / across), across


def _counted(runs: xr.Dataset, per_variable: bool) -> tuple[xr.Dataset, str]:
    if checks.flag("per_variable", per_variable):
        return anytime.in_evals_per_variable(runs), "evaluations / dimension"
    return runs, "evaluations"


def _parts(rivals: Ensemble, panels: str) -> dict[str, xr.Dataset]:
    runs = rivals.runs
    if panels == "group":
        groups = pooling.required_groups(runs)
        return {name: runs.isel(problem=places) for name, places in groups.items()}
    if panels == "dim":
        runs = with_dim(runs, "dim")
        return {f"{dim}-D": runs.sel(dim=[dim]) for dim in runs["dim"].values}
    if not rivals.arenas:
        raise ValueError("runs has no dimension 'problem': give a comparison, or use plot.ecdf")
    arenas = Ensemble(runs, rivals.arenas)
    if arenas.count > _MOST_PANELS:
        raise ValueError(f"{arenas.count} problems are too many panels: select {_MOST_PANELS}")
    cells = np.ndindex(*(runs.sizes[dim] for dim in arenas.by))
    return {
        label: runs.isel(dict(zip(arenas.by, cell, strict=True)))
        for label, cell in zip(arenas.labels(), cells, strict=True)
    }


def _budgets(ensemble: Ensemble, rows: np.ndarray, points: int) -> np.ndarray:
    """From just before the first hit."""
    budgets, fractions = anytime.fractions(ensemble, rows=rows, points=points)
    return budgets[max(int((fractions > 0).any(axis=0).argmax()) - 1, 0) :]


def _curves(ax: Axes, budgets: np.ndarray, fractions: np.ndarray) -> list[Any]:
    ax.set(xscale="log", ylim=(-0.02, 1.02))
    ax.set_xlim(min(budgets[0], budgets[-1] / 10), budgets[-1])
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.grid(ax)
    return [
        ax.step(budgets, fraction, where="post", **style.line(place, budgets))[0]
        for place, fraction in enumerate(fractions)
    ]


def _share(runs: xr.Dataset) -> str:
    is_ladder = runs.sizes.get("level", 1) > 1
    return "(run, target) pairs reached" if is_ladder else "runs that have reached the target"


def _title(ensemble: Ensemble) -> str:
    targets = ensemble.runs.sizes.get("level", 1)
    return f"{style.problem_name(ensemble)}: run times" + f" to {targets} targets" * (targets > 1)
