"""The tail of the running times, where the rare failures are."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxga.analysis.cautions import warns_once
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.matrices import Dims
from jaxga.plot import style

_MOST_STEPS = 500


@warns_once
def survival(runs: xr.Dataset, *, by: Dims = None, ax: Axes | None = None) -> Axes:
    """The share of the runs that have yet to reach the target, on a log scale, by evaluations.

    A curve that falls in a straight line says that a larger budget will help. One that levels off
    has runs that are stuck, and ends at the failure rate. One that drops out has no failure.

    Args:
        runs: A result with a target.
        by: The dimensions that get a curve; by default all but those of the problems. Of more than
            eight curves, a spread from the best to the worst is drawn.
        ax: Where to draw.
    """
    ensemble = Ensemble.of_rivals(runs, by)
    if not has_targets(ensemble):
        raise ValueError("the runs have no target on some problem: run them with target=")
    rows, note = style.chosen(ensemble, len(style.COLOURS))
    counted = ensemble.finished
    end = ensemble.matrix("evals")[rows][counted[rows]].max()
    sizes = counted[rows].sum(axis=1)
    failing = (counted & np.isnan(ensemble.hits))[rows].sum(axis=1) / sizes
    floor = max(failing.min(), 1 / sizes.max()) / 2

    ax = style.axes(ax)
    lines = []
    for place, row in enumerate(rows):
        evals, shares = _steps(ensemble.hits[row, counted[row]], end)
        look = style.line(place, evals[1:])
        look.update(markevery=[len(evals) - 1], ms=6)
        # No log axis has a 0, so the last step goes through the bottom of the figure.
        lines += ax.step(evals, np.maximum(shares, floor / 10), where="post", **look)
    ax.set(yscale="log", ylim=(floor, 1.3), xlim=(0, 1.02 * end))
    style.grid(ax)
    labels, heading = style.named(ensemble, rows)
    style.legend(ax, lines, labels, note, heading)
    title = f"{style.problem_name(ensemble)}: the tail of the run times"
    style.name_axes(ax, "evaluations", "share of runs short of the target", title)
    return ax


def has_targets(ensemble: Ensemble) -> bool:
    """Whether every run had a target, so that one without a hit has failed."""
    return not np.isnan(ensemble.fact("target")).any()


def _steps(hits: np.ndarray, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Evaluation counts from 0 to `end`, and the share of the runs without a hit by each."""
    times = np.sort(hits[np.isfinite(hits)])
    if len(times) > _MOST_STEPS:  # evenly spaced on the log axis, so the last runs all show
        left = np.geomspace(len(hits), len(hits) - len(times) + 1, _MOST_STEPS).round()
        shown = times[len(hits) - left.astype(int)]
    else:
        shown = times
    evals = np.unique([0, *shown, end])
    return evals, 1 - times.searchsorted(evals, "right") / len(hits)
