"""How the settings of a study differ."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxga import checks
from jaxga.analysis.cautions import warns_once
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.labels import percent, texts
from jaxga.analysis.matrices import with_dim
from jaxga.analysis.metrics import Metric
from jaxga.plot import scores, style

_MOST_ROWS = 24
_MOST_TICKS = 24
_LEAST_IN_BIN = 12
_MOST_BINS = 10
_MOST_WRITTEN = 24, 12  # rows and columns of cells that can hold their numbers


@warns_once
def heatmap(
    runs: xr.Dataset,
    *,
    x: str | None = None,
    y: str | None = None,
    metric: Metric | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A score over two dimensions of a grid, with the runs of any others pooled. Bright is good.

    Args:
        runs: A result with a grid, or a comparison.
        x: The dimension across; by default the first.
        y: The dimension down; by default the next, if there is one.
        metric: "success_rate", "feasible_rate", "ert" or "best_f" (the median). Or the mean of
            any metric of `analysis.pairwise`, such as "rank", "peak_ratio" or one of your own.
            By default, what tells settings apart.
        ax: Where to draw.
    """
    runs = with_dim(runs, [x, y])
    across, *down = _plane(Ensemble(runs), x, y)
    ensemble = Ensemble(runs, [*down, across])
    score = scores.scored(ensemble, metric)
    runs = ensemble.runs
    cells = score.values.reshape(-1, runs.sizes[across])
    palette = colormaps["viridis_r" if score.less_is_better else "viridis"].with_extremes(
        bad="#dddddd"
    )

    ax = style.axes(ax, (7.5, heatmap_height(len(cells), runs[across].values)))
    image = ax.imshow(cells, palette, _norm(score), aspect="auto", interpolation="nearest")
    if all(np.less_equal(cells.shape, _MOST_WRITTEN)):
        _write_cells(
            ax, cells, ensemble.finished.reshape(*cells.shape, -1).sum(axis=2), score.is_share
        )
    if np.isfinite(cells).any():
        ticks = PercentFormatter(1) if score.is_share else None
        style.colour_bar(ax, image, format=ticks)
    _ticks(ax.xaxis, runs[across].values)
    _ticks(ax.yaxis, runs[down[0]].values if down else [])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    title = f"{style.problem_name(ensemble)}: {score.title}{_pooled(ensemble)}"
    style.name_axes(ax, across, down[0] if down else "", title)
    return ax


@warns_once
def intervals(runs: xr.Dataset, *, metric: Metric | None = None, ax: Axes | None = None) -> Axes:
    """Each setting's score, with its 95% interval or else its quartiles, from the best down.

    `metric` is as in `heatmap`. Of more than 24 settings, a spread from best to worst is drawn.
    """
    ensemble = Ensemble(runs)
    score = scores.scored(ensemble, metric)
    losses = score.values if score.less_is_better else -score.values
    rows, note = style.chosen(ensemble, _MOST_ROWS, losses)
    values = score.values[rows]
    ends = score.ends[:, rows]
    places = np.arange(len(rows))

    ax = style.axes(ax, (7.5, 1.4 + 0.28 * len(rows)))
    drawn = np.isfinite(values)
    _scale(ax, "x", score, np.append(values, ends[:, drawn]))
    ax.plot(values, places, "o", color=style.COLOURS[0], zorder=3)
    ax.plot(ends[:, drawn].ravel(), np.tile(places[drawn], 2), linestyle="")  # for the limits
    left, right = ax.set_xlim(ax.get_xlim())
    ax.hlines(places[drawn], *ends[:, drawn].clip(left, right), color=style.COLOURS[0])
    for place in places[~drawn]:
        where: dict[str, Any] = {
            "transform": ax.get_yaxis_transform(),
            "ha": "right",
            "va": "center",
        }
        ax.text(1, place, _number(values[place], False), color=style.GREY, **where)
    labels, heading = style.named(ensemble, rows)
    style.name_rows(ax, labels)
    title = f"{style.problem_name(ensemble)}: {score.title}" + f"\n{note}" * bool(note)
    spread = f", with {score.spread}" * bool(np.any(ends[0] < ends[1]))
    style.name_axes(ax, score.title + spread, style.short(heading), title)
    return ax


@warns_once
def profile(
    runs: xr.Dataset, x: str, *, metric: Metric | None = None, ax: Axes | None = None
) -> Axes:
    """A score against the swept parameter `x`. `metric` is as in `heatmap`.

    On a grid, the runs of other dimensions are pooled. A table's settings are a point each, and
    many of them, as in a Sobol design, get a line through the medians of equal shares of them.
    """
    whole = Ensemble(runs := with_dim(runs, x))
    x = checks.known("swept parameter", x, [*whole.dims, *whole.parameters])
    ensemble = Ensemble(runs, "config" if x in whole.parameters else x)
    score = scores.scored(ensemble, metric)
    values = ensemble.runs[x].values
    numeric = values.dtype.kind in "iuf"
    words, places = (None, values) if numeric else np.unique(values, return_inverse=True)

    ax = style.axes(ax)
    if words is None:
        ax.set_xscale("log" if _is_geometric(places) else "linear")
    else:
        _ticks(ax.xaxis, words)
    _scale(ax, "y", score, score.values)
    if x in whole.parameters:
        size, alpha = np.clip(np.divide([3000, 500], len(places)), (4, 0.2), (30, 1))
        ax.scatter(places, score.values, size, style.COLOURS[0], alpha=alpha, lw=0, rasterized=True)
        if len(places) >= 2 * _LEAST_IN_BIN:
            _trend(ax, places, score.values, score.less_is_better, words is None)
    else:
        order = np.argsort(places)
        ax.plot(places[order], score.values[order], "o-", color=style.COLOURS[0])
        if not _pooled(ensemble):  # pooled runs share seeds, which the intervals do not allow for
            ends = score.ends[:, order]
            ax.fill_between(places[order], *ends, color=style.COLOURS[0], alpha=0.15, lw=0)
    style.grid(ax)
    missing = np.sum(~np.isfinite(score.values))
    title = f"{style.problem_name(ensemble)}: {score.title}, against {x}"
    title += f"\n{missing:,} without a finite score" * bool(missing)
    style.name_axes(ax, x, score.title, title + _pooled(ensemble))
    return ax


def _trend(ax: Axes, x: np.ndarray, y: np.ndarray, less_is_better: bool, is_line: bool) -> None:
    """Medians and quartiles in bins of equal counts. A setting without a score is the worst."""
    count = min(len(x) // _LEAST_IN_BIN, _MOST_BINS)
    edges = np.unique(x)
    if is_line and len(edges) > count:
        edges = np.unique(np.quantile(x, np.arange(count) / count, method="lower"))
    y = np.where(np.isnan(y), np.inf if less_is_better else -np.inf, y)
    bins = [np.digitize(x, edges) == place + 1 for place in range(len(edges))]
    centres = [np.median(x[members]) for members in bins]
    low, median, high = np.transpose(
        [np.quantile(y[members], (0.25, 0.5, 0.75), method="nearest") for members in bins]
    )
    colour = style.COLOURS[1]
    lines = ax.plot(centres, median, "o-" if is_line else "o", color=colour, linewidth=2)
    if is_line:
        band: Any = ax.fill_between(centres, low, high, color=colour, alpha=0.15, lw=0)
    else:
        band = ax.vlines(centres, low, high, color=colour)
    style.legend(ax, [ax.collections[-2], *lines, band], ["a setting", "median", "quartiles"])


def _pooled(ensemble: Ensemble) -> str:
    """A line for the title, if the figure pools anything but seeds."""
    dims = [dim for dim in ensemble.dims if dim not in ensemble.by and ensemble.runs.sizes[dim] > 1]
    return f"\npooled over {style.short(', '.join(dims))}" if dims else ""


def _scale(ax: Axes, axis: str, score: scores.Score, values: np.ndarray) -> None:
    if score.is_share:
        ax.set(**{f"{axis}lim": (-0.02, 1.02)})
        getattr(ax, f"{axis}axis").set_major_formatter(PercentFormatter(1))
    else:
        getattr(ax, f"set_{axis}scale")(**style.scale_for(values))


def _is_geometric(values: np.ndarray) -> bool:
    """Whether most values would crowd into one end of a linear axis."""
    return bool(values.min() > 0 and np.median(values) < values.max() / 5)


def heatmap_height(rows: int, columns: np.ndarray) -> float:
    """In inches, with room for slanted labels."""
    labels = _tick_labels(columns).values()
    return min(1.7 + 0.4 * rows, 8) + 0.05 * max(map(len, labels)) * _is_crowded(labels)


def _plane(ensemble: Ensemble, x: str | None, y: str | None) -> list[str]:
    """The dimension across, and the one down if there is one."""
    given = ensemble.dimensions([name for name in (x, y) if name is not None])
    if not given and ensemble.dims in ([], ["config"]):
        raise ValueError("a heat map needs a grid: sweep a dict of lists, or use plot.intervals")
    spare = [dim for dim in ensemble.dims if dim not in given]
    spare.sort(key=lambda dim: ensemble.runs.sizes[dim] == 1)
    return [*spare[:1], *given] if x is None and y is not None else [*given, *spare][:2]


def _write_cells(ax: Axes, cells: np.ndarray, ended: np.ndarray, is_share: bool) -> None:
    image = ax.images[-1]
    ax.hlines(np.arange(1, len(cells)) - 0.5, *ax.get_xlim(), color="white")
    ax.vlines(np.arange(1, cells.shape[1]) - 0.5, *ax.get_ylim(), color="white")
    size = "medium" if cells.shape[1] <= 8 else "x-small"
    for (row, column), value in np.ndenumerate(cells):
        shade: Any = image.cmap(image.norm(np.ma.masked_invalid([value])))[0]
        ink = "black" if shade[:3] @ (0.3, 0.59, 0.11) > 0.5 else "white"
        written = _number(value, is_share) if ended[row, column] else "no runs"
        ax.text(
            column,
            row,
            written,
            color=ink,
            ha="center",
            va="center",
            fontsize=size,
            in_layout=False,
        )


def _norm(score: scores.Score) -> colors.Normalize:
    finite = score.values[np.isfinite(score.values)]
    if score.is_share or not len(finite):
        return colors.Normalize(0, 1)
    scale = style.scale_for(finite)
    if scale["value"] == "log":  # an exact 0 takes the colour of the least value
        least = finite[finite > 0].min()
        return colors.LogNorm(least) if finite.all() else colors.SymLogNorm(least, vmin=0)
    if scale["value"] == "symlog":
        return colors.SymLogNorm(scale["linthresh"])
    room = (abs(finite[0]) or 1) / 10 * (finite.min() == finite.max())
    return colors.Normalize(finite.min() - room, finite.max() + room)


def _number(value: float, is_share: bool) -> str:
    if not np.isfinite(value):
        return {"inf": "∞", "-inf": "-∞"}.get(str(value), "NaN")
    if is_share:
        return percent(value, 0)
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.3g}"


def _ticks(axis: Any, values: Any) -> None:
    labels = _tick_labels(values)
    crowded = axis.axis_name == "x" and _is_crowded(labels.values())
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(list(labels), list(labels.values()), **slant, **style.LITERAL)


def _tick_labels(values: Any) -> dict[int, str]:
    step = max(math.ceil(len(values) / _MOST_TICKS), 1)
    shown = map(style.short, texts(values[::step]))
    return dict(zip(range(0, len(values), step), shown, strict=True))


def _is_crowded(labels: Collection[str]) -> bool:
    return len(labels) * max(map(len, labels)) > 60
