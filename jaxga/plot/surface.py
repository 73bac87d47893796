"""An objective of one or two variables, with organisms on it."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, colors
from matplotlib.axes import Axes

from jaxga import checks
from jaxga.analysis.ensemble import Ensemble
from jaxga.plot import style

if TYPE_CHECKING:
    from jaxga.objective.problem import Problem

_SHADES = 96
_MOST_POINTS = 2000
_DOTS: dict[str, Any] = {"s": 16, "c": "#ff4b3e", "edgecolors": "white", "lw": 0.5, "zorder": 3}


def landscape(
    problem: "Problem",
    population: Any = None,
    *,
    generation: int = 0,
    resolution: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """The objective of a problem in two variables, or in one, and a population on it.

    Args:
        problem: It is evaluated within its bounds, or else around its `init_bounds` and the points.
        population: `(n, dim)` points. Or runs, for their last populations if these were kept, and
            else for their best points. Of more than 2,000 points, an even sample is drawn.
        generation: The moment at which a dynamic problem is shown.
        resolution: Evaluations along each variable.
        ax: Where to draw.
    """
    if not hasattr(problem, "fn"):
        raise TypeError(f"problem is a {type(problem).__name__}: give a Problem, then the points")
    if problem.dim > 2:
        raise ValueError(f"{problem.label} has {problem.dim} variables: give a problem with 1 or 2")
    resolution = checks.whole("resolution", resolution, 2, 4000)
    generation = checks.whole("generation", generation)
    points = _points(population, problem.dim)
    box = _box(problem, points)
    lines = [np.linspace(low, high, resolution) for low, high in box]
    mesh = np.stack(np.meshgrid(*lines), axis=-1)
    names = [style.short(name) for name in problem.names or ("x₁", "x₂")]

    ax = style.axes(ax, (6, 4.8) if problem.dim == 2 else (7.5, 4.2))
    if problem.dim == 1:
        heights = _evaluated(problem, np.concatenate([mesh, points]), generation)
        ax.plot(lines[0], heights[:resolution], color=style.COLOURS[0])
        ax.scatter(points, heights[resolution:], **_DOTS)
        style.grid(ax)
    else:
        heights = _evaluated(problem, mesh.reshape(-1, 2), generation)
        _shade(ax, heights.reshape(resolution, resolution), box, problem.maximize)
        ax.scatter(*points.T, **_DOTS)
    style.name_axes(
        ax, names[0], names[1] if problem.dim == 2 else "value", style.short(problem.label)
    )
    return ax


def _points(population: Any, dim: int) -> np.ndarray:
    if isinstance(population, xr.Dataset):
        style.require_one_problem(Ensemble(population))
        population = population["population" if "population" in population else "best_x"]
    if isinstance(population, xr.DataArray) and "variable" in population.dims:
        population = population.transpose(..., "variable")
    points = (
        np.empty((0, dim)) if population is None else np.atleast_1d(np.asarray(population, float))
    )
    if points.shape[-1] < dim or not np.isnan(points[..., dim:]).all():  # comparisons pad with NaN
        raise ValueError(f"population has the shape {points.shape}: give (n, {dim}) points")
    points = points[..., :dim].reshape(-1, dim)
    points = points[np.isfinite(points).all(axis=1)]
    return points[np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS)).astype(int)]


def _box(problem: "Problem", points: np.ndarray) -> np.ndarray:
    seen = np.concatenate([problem.init_bounds.T, points])
    low, high = seen.min(axis=0), seen.max(axis=0)
    around = np.column_stack([low - (high - low) / 10, high + (high - low) / 10])
    box = (
        around
        if problem.bounds is None
        else np.where(np.isinf(problem.bounds), around, problem.bounds)
    )
    if problem.dim == 2 and (box[:, 0] == box[:, 1]).any():
        raise ValueError(f"{problem.label} has a fixed variable: give a problem in the other alone")
    return box


def _evaluated(problem: "Problem", points: np.ndarray, generation: int) -> np.ndarray:
    from jaxga.calls.values import values_at

    return values_at(problem, points, generation)


def _shade(ax: Axes, heights: np.ndarray, box: np.ndarray, maximize: bool) -> None:
    """Half the shades cover equal areas, to show valleys beside a wall, and half equal heights."""
    finite, shares = heights[np.isfinite(heights)], np.linspace(0, 1, _SHADES // 2)
    levels = np.empty(0)
    if len(finite):
        by_height = finite.min() * (1 - shares) + finite.max() * shares
        levels = np.union1d(np.quantile(finite, shares), by_height)
    palette = colormaps["viridis" if maximize else "viridis_r"].with_extremes(bad="#dddddd")
    norm = colors.BoundaryNorm(levels, palette.N) if len(levels) > 2 else None
    image = ax.imshow(heights, palette, norm, origin="lower", extent=tuple(box.flat), aspect="auto")
    ticks = levels[np.linspace(0, len(levels) - 1, 7).astype(int)] if norm else None
    style.colour_bar(ax, image, ticks=ticks, format="%.4g")
    ax.spines[:].set_visible(False)
