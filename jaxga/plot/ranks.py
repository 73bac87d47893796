"""Mean ranks over many problems."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxga.analysis import metrics
from jaxga.analysis.cautions import warns_once
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.ranking import nemenyi, placed
from jaxga.plot import style

_MEASURES = {"ert": "ERT", "success_rate": "success rate", "best_f": "median best value"}
_BAR_STEP = 0.35


@warns_once
def critical_difference(
    runs: xr.Dataset, *, metric: metrics.Metric = "ert", alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Mean ranks, with a bar across those that `analysis.nemenyi` cannot tell apart.

    This is the diagram of Demšar (2006). `metric` and `alpha` are as in `analysis.nemenyi`.
    """
    verdict = nemenyi(runs, metric=metric, alpha=alpha).attrs
    rivals, places = placed(runs, metric)
    order = places.mean(axis=0).argsort(kind="stable")
    means = places.mean(axis=0)[order]
    count = rivals.count
    reach = verdict["critical_difference"] if verdict["friedman_p"] <= alpha else np.inf
    cliques = _cliques(means, reach)

    ax = style.axes(ax, (7.5, diagram_height(count)))
    for level, (first, last) in enumerate(cliques, 1):
        ends = means[first] - count / 150, means[last] + count / 150
        ax.hlines(
            level * _BAR_STEP, *ends, color=style.COLOURS[1], linewidth=3.5, zorder=3, clip_on=False
        )
    top = len(cliques) * _BAR_STEP + 0.8
    half = (count + 1) // 2
    labels, heading = style.named(rivals, order)
    for place, (mean, label) in enumerate(zip(means, labels, strict=True)):
        is_left = place < half
        edge, depth = (1, top + place) if is_left else (count, top + count - 1 - place)
        ax.plot([mean, mean, edge], [0, depth, depth], color="black", lw=0.9, clip_on=False)
        side: dict[str, Any] = {"ha": "right" if is_left else "left", "va": "center"}
        side |= {"xytext": (-5 if is_left else 5, 0), "textcoords": "offset points"}
        ax.annotate(f"{style.short(label)} ({mean:.2f})", (edge, depth), **side, **style.LITERAL)
    ax.set(xlim=(1, count), ylim=(top + half - 0.5, 0), yticks=[])
    ax.xaxis.set_major_locator(MaxNLocator(min(count, 12), integer=True))
    ax.xaxis.tick_top()
    ax.spines[:].set_visible(False)
    ax.spines["top"].set_visible(True)
    legend = (
        f"Bars join ranks within the critical difference of {verdict['critical_difference']:.2f} "
        f"(Nemenyi, {100 * alpha:g}% level).\nFriedman's test: p = {verdict['friedman_p']:.2g}"
        + (", so none are told apart." if np.isinf(reach) else ".")
        + f"\nSettings: {heading}." * bool(heading)
    )
    if np.isnan(verdict["friedman_p"]):
        legend = "The problems shared their random numbers, so no test can tell ranks apart."
    measure = _measure(rivals, metric)
    style.name_axes(ax, legend, "", f"{style.problem_name(rivals)}: mean rank by {measure}")
    ax.xaxis.label.set(fontsize="small", color=style.GREY)
    return ax


def _measure(rivals: Ensemble, metric: metrics.Metric) -> str:
    if not (isinstance(metric, str) and metric in _MEASURES):
        return style.short(metrics.title_of(metric))
    if rivals.has_target or metric == "best_f":
        return _MEASURES[metric]
    return "median offline error" if rivals.is_tracked.any() else _MEASURES["best_f"]


def diagram_height(settings: int) -> float:
    """In inches."""
    return 1.6 + 0.2 * settings


def _cliques(means: np.ndarray, reach: float) -> list[tuple[int, int]]:
    """The first and the last of each longest stretch of sorted means that lie within reach."""
    lasts = means.searchsorted(means + reach) - 1
    return [
        (first, int(last))
        for first, last in enumerate(lasts)
        if last > first and last not in lasts[:first]
    ]
