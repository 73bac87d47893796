"""The figures that suit a study."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from jaxga import plot
from jaxga.analysis import facts, labels, metrics, pooling
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.matrices import with_dim
from jaxga.analysis.report.markup import Html, note, tag
from jaxga.analysis.saltelli import is_sobol_design, sobol_indices
from jaxga.analysis.variance import variance_shares
from jaxga.plot import curves, dimensions, ranks, runtimes, scores, sweeps, tails

_WIDTH = 10.5
_HEIGHT = 4.4
_MOST_PROBLEMS = 30
_MOST_ROWS = 24
_MOST_PROFILES = 4
MOST_FACTORS = 8
_RARE_SHARE = 0.05
_FEWEST_FOR_A_TAIL = 100
# Text stays text, so the browser finds a font for every script. Matplotlib only measures it.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "jaxga", "savefig.dpi": 150}


class Picture(NamedTuple):
    caption: str
    draw: Callable[..., Any]
    height: float = _HEIGHT
    width: float = _WIDTH
    has_panels: bool = False


def shown(items: Iterable[Picture | str]) -> list[Html]:
    """Pictures as images, and the remarks between them as notes. A caption stands only once."""
    elements = []
    said = set()
    for item in items:
        if isinstance(item, Picture):
            elements.append(_rendered(item, has_caption=item.caption not in said))
            said.add(item.caption)
        else:
            elements.append(note(item))
    return elements


def settings(runs: xr.Dataset) -> Iterator[Picture | str]:
    """Which settings do well, and which parameters make the difference."""
    ensemble = Ensemble(runs)
    factors = [dim for dim in ensemble.dims if runs.sizes[dim] > 1]
    if not factors:
        return
    try:
        shares = _shares(ensemble, factors)
    except ValueError as error:
        shares = None
        yield f"No sensitivity analysis: {error}."
    if "config" in factors:
        factors = list(ensemble.parameters)
    if shares is not None:
        weight = shares["total" if "total" in shares else "share"].groupby(level=0).first()
        factors.sort(key=lambda name: -weight[name])

    if shares is not None and "total" in shares:
        yield _bars(shares, "Sobol indices, with 95% intervals,")
    telling = scores.most_telling(ensemble)
    if ensemble.parameters and ensemble.count > _MOST_ROWS:
        for name in factors[:_MOST_PROFILES]:
            draw = partial(plot.profile, runs, name, metric="rank")
            yield Picture(f"Each setting against its {name}. Lower is better.", draw, 3.2)
    elif factors != ["problem"] or telling != "rank":  # ranks within a problem are always even
        for metric in [telling, "ert"] if telling == "success_rate" else [telling]:
            yield _overview(ensemble, factors, metric)
    if ensemble.violation.any():
        yield _overview(ensemble, factors, "feasible_rate")
    if shares is not None and "share" in shares and len(shares) > 1:
        yield _bars(shares, "Sources of variance")


def _bars(shares: pd.DataFrame, kind: str) -> Picture:
    height = 1.3 + 0.4 * min(len(shares), 12)
    return Picture(f"{kind} of the runs' ranks.", partial(plot.sensitivity, shares), height)


def _shares(ensemble: Ensemble, factors: list[str]) -> pd.DataFrame | None:
    if is_sobol_design(ensemble):
        return sobol_indices(ensemble.runs)
    is_grid = not {*ensemble.arenas} & {*factors} and "config" not in ensemble.dims
    is_grid &= factors != ["algorithm"]  # the tests answer that better
    return variance_shares(ensemble.runs) if is_grid and len(factors) <= MOST_FACTORS else None


def _overview(ensemble: Ensemble, factors: list[str], metric: str) -> Picture:
    runs = ensemble.runs
    if len(factors) > 1 and not ensemble.parameters:
        if "problem" in factors:
            x = next(dim for dim in factors if dim != "problem")
            y = "problem"
        else:
            x, y = sorted(factors[:2], key=lambda dim: -runs.sizes[dim])
        draw = partial(plot.heatmap, runs, x=x, y=y, metric=metric)
        height = sweeps.heatmap_height(runs.sizes[y], runs[x].values)
        return Picture(f"The grid of {x} and {y}. Brighter is better.", draw, height)
    if len(factors) == 1 and ensemble.count > _MOST_ROWS and "problem" not in factors:
        draw = partial(plot.profile, runs, factors[0], metric=metric)
        return Picture(f"The sweep of {factors[0]}.", draw)
    height = 1.3 + 0.26 * min(ensemble.count, _MOST_ROWS)
    return Picture(
        "The settings side by side.", partial(plot.intervals, runs, metric=metric), height
    )


def run_times(runs: xr.Dataset) -> Iterator[Picture]:
    if _has_hits(runs):
        caption = "How much is solved within each budget, from exact first hits. Higher is better."
        yield Picture(caption, partial(plot.ecdf, runs, per_variable=_count_of_dims(runs) > 1))
    if _seldom_fails(runs):
        caption = (
            "The runs that have yet to succeed. A curve that levels off has runs that are stuck, "
            "and ends at the failure rate. Lower is better."
        )
        yield Picture(caption, partial(plot.survival, runs))


def _seldom_fails(runs: xr.Dataset) -> bool:
    """Whether some setting has a tail that the run-time distribution would hide."""
    rivals = Ensemble.of_rivals(runs)
    if not tails.has_targets(rivals):
        return False
    counted = rivals.finished.sum(axis=1)
    failures = counted - np.isfinite(rivals.first_hits()).sum(axis=1)
    return bool(np.any((counted >= _FEWEST_FOR_A_TAIL) & (failures <= _RARE_SHARE * counted)))


def scaling(runs: xr.Dataset) -> Iterator[Picture]:
    """Where the problems differ in their number of variables."""
    count = _count_of_dims(runs)
    if count == 1 or not _has_hits(runs):
        return
    draw = partial(plot.ecdf_grid, runs, panels="dim", per_variable=True)
    yield Picture("Run times by dimension.", draw, runtimes.grid_height(count), has_panels=True)
    functions = with_dim(runs, "dim").sizes["problem"]
    if (
        functions < runs.sizes["problem"]
        and functions <= _MOST_PROBLEMS
        and Ensemble(runs).has_target
    ):
        caption = (
            "Expected running time to the target, against the number of variables. Lower is better."
        )
        draw = partial(dimensions.scaling_grid, runs)
        height = runtimes.grid_height(functions)
        yield Picture(caption, draw, height, has_panels=True)


def _count_of_dims(runs: xr.Dataset) -> int:
    return len(np.unique(runs.coords.get("dim", 0)))


def mean_ranks(runs: xr.Dataset) -> Iterator[Picture]:
    count = Ensemble.of_rivals(runs).count
    if 3 <= count <= _MOST_ROWS:
        caption = "Mean ranks, with the best on the left. Those that no bar joins differ."
        yield Picture(caption, partial(plot.critical_difference, runs), ranks.diagram_height(count))


def panels(runs: xr.Dataset) -> Iterator[Picture]:
    """Run times by group and by problem."""
    rivals = Ensemble.of_rivals(runs)
    problems = Ensemble(runs, rivals.arenas).count
    counts = {"group": len(pooling.groups(runs)), "problem": problems}
    for kind, count in counts.items():
        is_news = kind == "problem" or count < problems
        if 1 < count <= _MOST_PROBLEMS and is_news and _has_hits(runs):
            draw = partial(plot.ecdf_grid, runs, panels=kind)
            height = runtimes.grid_height(count)
            yield Picture(f"Run times by {kind}.", draw, height, has_panels=True)


def courses(runs: xr.Dataset) -> Iterator[Picture | str]:
    """How the best value improves, on each problem."""
    if "history" not in runs:
        return
    problems = facts.listed(runs.problem) if "problem" in runs.dims else [None]
    for label in problems[:_MOST_PROBLEMS]:
        part = runs if label is None else runs.sel(problem=label)
        if Ensemble(part).finished.any():
            if "offline_error" in part and part.offline_error.notnull().any():
                caption = "The mean error of all evaluations so far. Lower is better."
                yield Picture(caption, partial(plot.watched, part, "error"))
            else:
                caption = "Convergence. A run that has ended keeps its last value."
                yield Picture(caption, partial(plot.convergence, part))
            for name, time in curves.series_of(part).items() if len(problems) == 1 else ():
                if time == "evaluation" and name != "error" and part[name].notnull().any():
                    yield Picture("What was watched.", partial(plot.watched, part, name), 3.2)
    if len(problems) > _MOST_PROBLEMS:
        yield f"jaxga.plot.convergence draws the other {len(problems) - _MOST_PROBLEMS} problems."


def _has_hits(runs: xr.Dataset) -> bool:
    return bool(np.isfinite(Ensemble(runs).ladder()[1]).any())


def populations(runs: xr.Dataset) -> Iterator[Picture | str]:
    """Where the organisms of the best setting are."""
    ensemble = Ensemble(runs)
    studies = next(iter(facts.studies(runs).values()))
    study = next(iter(studies.values()))
    is_drawable = study.get("built_in") and study["dim"] <= 2 and not study["dynamic"]
    if (
        len(studies) > 1
        or runs.sizes.get("instance", 1) > 1
        or not ("organisms" in runs or is_drawable)
    ):
        return
    row = metrics.best_first(ensemble)[:1]
    place = np.unravel_index(row[0], [runs.sizes[dim] for dim in ensemble.dims])
    best = runs.isel(dict(zip(ensemble.dims, place, strict=True)))
    (label,) = ensemble.labels(row, labels.BRIEF)
    if "organisms" in runs:
        yield Picture(f"Organisms per peak, for {label}.", partial(plot.peaks, best))
    if is_drawable and "best_x" in runs:
        from jaxga import problems

        try:
            problem = problems.get(study["problem"], study["dim"])
        except (ValueError, ImportError):  # a problem of the user's own, or a missing extra
            return
        what = "The best point of each run"
        if "population" in runs:
            best = best.isel(seed=0, missing_dims="ignore")
            what = "The first run's last population"
        size = (5.2, 6.6) if problem.dim == 2 else ()
        yield Picture(f"{what}, for {label}.", partial(plot.landscape, problem, best), *size)


def _rendered(picture: Picture, has_caption: bool) -> Html:
    """An image, so that nothing in a figure can reach the page around it."""
    content = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((picture.width, picture.height), layout="constrained")
        picture.draw(**{"figure": figure} if picture.has_panels else {"ax": figure.subplots()})
        figure.savefig(
            content, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type", "Format"))
        )
    source = f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"
    if not has_caption:
        return tag(
            "figure", tag("img", src=source, alt="The same kind of figure, with its own title")
        )
    return tag("figure", tag("img", src=source, alt=""), tag("figcaption", picture.caption))
