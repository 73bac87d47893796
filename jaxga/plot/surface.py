"""An objective of one or two variables, with organisms on it."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxga import checks
from jaxga.analysis.ensemble import Ensemble
from jaxga.plot import style
from jaxga.problem.function import BY_EVALUATION
from jaxga.problem.problem import Problem, function_of
from jaxga.problem.variables import Variables

_SHADES = 96
_MOST_POINTS = 2000
_DOTS: dict[str, Any] = {"s": 16, "c": "#ff4b3e", "edgecolors": "white", "lw": 0.5, "zorder": 3}


def landscape(
    problem: Problem,
    population: Any = None,
    *,
    generation: int = 0,
    evaluation: int | None = None,
    resolution: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """The objective of a problem in two variables, or in one, and a population on it.

    Each axis has its variable's scale. What is infeasible is grey. Of several instances, the
    first is drawn.

    Args:
        problem: It is evaluated within its bounds, or else around its `init_bounds` and the points.
        population: `(n, dim)` points. Or runs, for their last populations if these were kept, and
            else for their best points. Of more than 2,000 points, an even sample is drawn.
        generation: The moment at which a dynamic problem is shown.
        evaluation: The same for one that changes by the evaluation. By default the runs' last.
        resolution: Evaluations along each variable.
        ax: Where to draw.
    """
    require_drawable(problem, "give a Problem, then the points")
    generation = _moment(problem, population, checks.whole("generation", generation), evaluation)
    return drawn(problem, population, resolution, ax, generation)


def require_drawable(problem: Problem, remedy: str) -> None:
    """`remedy` is for arguments that are in the wrong order."""
    if not hasattr(problem, "fn"):
        raise TypeError(f"problem is a {type(problem).__name__}: {remedy}")
    if problem.dim > 2:
        raise ValueError(f"{problem.label} has {problem.dim} variables: give a problem with 1 or 2")


def drawn(
    problem: Problem,
    population: Any,
    resolution: int,
    ax: Axes | None,
    moment: int = 0,
    instance: int = 0,
) -> Axes:
    """The landscape of the instance at that place. The points are the axes' last collection."""
    from jaxga.study.point_values import (
        values_at,  # other figures should not have to load the engine
    )

    resolution = checks.whole("resolution", resolution, 2, 4000)
    variables = function_of(problem).variables
    points = _points(population, problem.dim)
    box = _box(problem, points)
    lines = [_line(variables, index, box[index], resolution) for index in range(problem.dim)]
    mesh = np.stack(np.meshgrid(*lines), axis=-1)
    names = [style.short(name) for name in problem.names or ("x₁", "x₂")]

    ax = style.axes(ax, (6, 4.8) if problem.dim == 2 else (7.5, 4.2))
    if problem.dim == 1:
        heights = values_at(problem, np.concatenate([mesh, points]), moment, instance)
        steps = "steps-mid" if variables.whole[0] else "default"
        ax.plot(lines[0], heights[: len(mesh)], color=style.COLOURS[0], drawstyle=steps)
        ax.scatter(points, heights[len(mesh) :], **_DOTS)
        style.grid(ax)
    else:
        heights = values_at(problem, mesh.reshape(-1, 2), moment, instance)
        edges = None if variables.is_plain else list(map(_edges, lines, variables.log))
        _shade(ax, heights.reshape(mesh.shape[:2]), box, edges, problem.maximize)
        ax.scatter(*points.T, **_DOTS)
    _scale_axes(ax, variables)
    style.name_axes(
        ax, names[0], names[1] if problem.dim == 2 else "value", style.short(problem.label)
    )
    return ax


def _moment(problem: Problem, runs: Any, generation: int, evaluation: int | None) -> int:
    if problem.dynamic != BY_EVALUATION:
        if evaluation is not None:
            raise ValueError(f"{problem.label} does not change by the evaluation: leave that out")
        return generation
    if generation:
        raise ValueError(f"{problem.label} changes by the evaluation: give that, not a generation")
    if evaluation is None:
        return int(runs.evals.max()) if isinstance(runs, xr.Dataset) else 1
    return checks.whole("evaluation", evaluation, low=1)


def _points(population: Any, dim: int) -> np.ndarray:
    if isinstance(population, xr.Dataset):
        style.require_one_problem(Ensemble(population))
        population = population.isel(instance=0, missing_dims="ignore")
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


def _box(problem: Problem, points: np.ndarray) -> np.ndarray:
    seen = np.concatenate([problem.init_bounds.T, points])
    low = seen.min(axis=0)
    high = seen.max(axis=0)
    around = np.column_stack([low - (high - low) / 10, high + (high - low) / 10])
    bounds = function_of(problem).variables.bounds
    box = np.where(np.isinf(bounds), around, bounds)
    if problem.dim == 2 and (box[:, 0] == box[:, 1]).any():
        raise ValueError(f"{problem.label} has a fixed variable: give a problem in the other alone")
    return box


def _line(variables: Variables, index: int, ends: np.ndarray, count: int) -> np.ndarray:
    """The values at which a variable is evaluated."""
    if index in variables.choices:
        return np.unique(variables.choices[index].numbers)
    line = (np.geomspace if variables.log[index] else np.linspace)(ends[0], ends[1], count)
    return np.unique(line.round()) if variables.whole[index] else line


def _edges(line: np.ndarray, log: bool) -> np.ndarray:
    """Of the cells around these values."""
    centres = np.pad(np.log(line) if log else line, 1, "reflect", reflect_type="odd")
    edges = (centres[1:] + centres[:-1]) / 2
    return np.exp(edges) if log else edges


def _scale_axes(ax: Axes, variables: Variables) -> None:
    for index, axis in enumerate([ax.xaxis, ax.yaxis][: len(variables.log)]):
        if slot := variables.choices.get(index):
            names = (getattr(option, "__name__", option) for option in slot.options or ())
            axis.set_ticks(slot.numbers, [style.short(str(name)) for name in names])
        elif variables.log[index]:
            (ax.set_xscale, ax.set_yscale)[index]("log")
        elif variables.whole[index]:
            axis.set_major_locator(MaxNLocator(integer=True))


def _shade(ax: Axes, heights: np.ndarray, box: np.ndarray, edges: Any, maximize: bool) -> None:
    """Half the shades cover equal areas, to show valleys beside a wall, and half equal heights."""
    finite = heights[np.isfinite(heights)]
    shares = np.linspace(0, 1, _SHADES // 2)
    levels = np.empty(0)
    if len(finite):
        by_height = finite.min() * (1 - shares) + finite.max() * shares
        levels = np.union1d(np.quantile(finite, shares), by_height)
    palette = colormaps["viridis" if maximize else "viridis_r"].with_extremes(bad="#dddddd")
    norm = colors.BoundaryNorm(levels, palette.N) if len(levels) > 2 else None
    image: Any
    if edges is None:
        extent = tuple(box.flat)
        image = ax.imshow(heights, palette, norm, origin="lower", extent=extent, aspect="auto")
    else:
        image = ax.pcolormesh(*edges, heights, cmap=palette, norm=norm, rasterized=True)
    ticks = levels[np.linspace(0, len(levels) - 1, 7).astype(int)] if norm else None
    style.colour_bar(ax, image, ticks=ticks, format="%.4g")
    ax.spines[:].set_visible(False)
