"""A recorded run, generation by generation, on its landscape."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from jaxga.analysis.matrices import require_result
from jaxga.names import RECORDED_FITNESS, RECORDED_POPULATION
from jaxga.plot import style, surface
from jaxga.problem.problem import Problem

_MOST_FRAMES = 100
_FRAME_MILLISECONDS = 100
_DOT_AREA = 40


def animation(
    runs: xr.Dataset, problem: Problem, *, resolution: int = 200, ax: Axes | None = None
) -> FuncAnimation:
    """The populations of one run, moving on the `landscape` of a problem in one or two variables.

    Args:
        runs: One run of a result with `record=True`. Of more than 100 recorded generations, an
            even sample is shown, which has the first and the last.
        problem: The problem that was run.
        resolution: Evaluations along each variable.
        ax: Where to draw.

    Returns:
        A Matplotlib animation. `.save("run.gif")` writes it, and `.to_jshtml()` suits a notebook.
    """
    surface.require_drawable(problem, "give the runs, then their Problem")
    if problem.dynamic:
        raise ValueError(
            f"{problem.label} is dynamic, and an animation has one landscape: "
            "draw each moment with plot.landscape"
        )
    run = _one_run(runs)
    populations = run[RECORDED_POPULATION].transpose("generation", "member", "variable").values
    fitness = run[RECORDED_FITNESS].transpose("generation", "member").values
    recorded = np.flatnonzero(~np.isnan(populations).all(axis=(1, 2)))
    if not len(recorded):
        raise ValueError("this run has recorded no population: resume the study, or select another")
    frames = recorded[
        np.linspace(0, len(recorded) - 1, min(len(recorded), _MOST_FRAMES), dtype=int)
    ]

    is_own_figure = ax is None
    ax = surface.drawn(problem, populations[frames], resolution, ax, instance=_place(run, problem))
    dots: Any = ax.collections[-1]
    dots.set_sizes([_DOT_AREA])
    dots.set_clip_on(False)  # members often lie on a bound
    best = (np.fmax if problem.maximize else np.fmin).reduce(fitness, axis=1)

    def show(frame: int) -> list[Any]:
        points = populations[frame, :, : problem.dim]
        dots.set_offsets(points if problem.dim == 2 else np.column_stack([points, fitness[frame]]))
        words = f"generation {run.generation.values[frame]:,}, best member {best[frame]:.4g}"
        title = f"{style.short(problem.label)}: {words}"
        style.name_axes(ax, ax.get_xlabel(), ax.get_ylabel(), title)
        return [dots]

    show(frames[0])
    figure: Any = ax.get_figure(root=True)
    if is_own_figure:  # laying it out anew would take most of each frame's time
        figure.draw_without_rendering()
        figure.set_layout_engine(None)
    return FuncAnimation(figure, show, frames.tolist(), interval=_FRAME_MILLISECONDS)


def _one_run(runs: xr.Dataset) -> xr.Dataset:
    require_result(runs)
    if RECORDED_POPULATION not in runs:
        raise ValueError("the study recorded no populations: run it with record=True")
    if runs.best_f.size > 1:
        example = ", ".join(f"{dim}=0" for dim, size in runs.best_f.sizes.items() if size > 1)
        raise ValueError(
            f"runs has {runs.best_f.size:,} runs, and an animation shows one: "
            f"select it, as in runs.isel({example})"
        )
    return runs.isel(dict.fromkeys(runs.best_f.dims, 0))


def _place(run: xr.Dataset, problem: Problem) -> int:
    """That of the run's instance among the problem's."""
    from jaxga.engine.plan.sweep import labels

    if problem.instances is None:
        return 0
    own = labels(list(problem.instances)).tolist()
    label = run.instance.item() if "instance" in run.coords else None
    if label not in own:
        raise ValueError(
            f"{problem.label} has no instance {label!r}: give the problem that was run"
        )
    return own.index(label)
