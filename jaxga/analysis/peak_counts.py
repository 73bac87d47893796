"""The scores of the CEC 2013 niching competition (Li, Engelbrecht and Epitropakis, 2013)."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxga import checks
from jaxga.analysis.cautions import warns_once
from jaxga.analysis.ensemble import Ensemble

if TYPE_CHECKING:
    from jaxga import problems

ACCURACIES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)


@warns_once
def peak_ratio(
    runs: xr.Dataset,
    problem: "problems.Benchmark | Mapping[str, problems.Benchmark] | None" = None,
    *,
    accuracies: Iterable[float] = ACCURACIES,
    radius: float | None = None,
) -> pd.DataFrame:
    """How many of a problem's global optima the last populations hold.

    A member counts if its value is within the accuracy of the optimum, and it lies farther than
    the radius from every better member that counts.

    Args:
        runs: A result with `keep_population=True`.
        problem: The `Benchmark` that was run, or for a comparison a dict of them by label.
            By default, the built-in problem that the result names.
        accuracies: By default the competition's five.
        radius: By default the problem's own.

    Returns:
        A row for each setting and accuracy. `peak_ratio` is the mean share of the optima found,
        with its standard error in `peak_ratio_se`; `success_rate` is the share of runs that found
        them all; `precision` is the share of all members that count as an optimum.
    """
    ensemble = Ensemble(runs)
    levels = [checks.real("accuracies", a, low=0) for a in checks.listed("accuracies", accuracies)]
    if radius is not None:
        radius = checks.real("radius", radius, low=0)
    labels = ensemble.runs.coords.get("problem", xr.DataArray(ensemble.name("problem")))
    _require_populations(ensemble)
    known = _benchmarks(ensemble, problem, ensemble.matrix(labels), radius)
    members = ~np.isnan(ensemble.matrix("fitness", "member")) & ensemble.finished[..., None]
    counts = _found(ensemble, ensemble.finished, known, radius, levels)
    rows = [
        _scores(pd.DataFrame(found), len(own.optima), int(reported.sum()))
        for found, own, reported in zip(counts, known, members, strict=True)
    ]
    columns = {str(name): column for name, column in pd.concat(rows).items()}
    return ensemble.table(columns, pd.Index(levels, name="accuracy"))


def run_ratios(runs: xr.Dataset) -> xr.DataArray:
    """The share of the optima that each run holds, as a mean over the usual accuracies."""
    ensemble = Ensemble(runs)
    _require_populations(ensemble)
    points = ensemble.matrix("population", "member", "variable")
    has_none = np.isnan(points).all(axis=(2, 3)) & ensemble.ended
    if has_none.any():
        raise ValueError(
            f"{has_none.sum():,} runs have no population, as with an External, and so no "
            "peak_ratio: select the other algorithms"
        )
    for study in ensemble.studies:
        require_known_optima(study["problem"], bool(study.get("built_in", True)))
    names = ensemble.noted(lambda study: study["problem"])
    known = _benchmarks(ensemble, None, np.broadcast_to(names, ensemble.ended.shape), None)
    ratios = np.full(ensemble.ended.shape, np.nan)
    for row, found in enumerate(_found(ensemble, ensemble.ended, known, None, list(ACCURACIES))):
        ratios[row, ensemble.ended[row]] = found.mean(axis=1) / len(known[row].optima)
    return ensemble.labelled(ratios)


def require_known_optima(label: str, is_built_in: bool) -> None:
    """A function of the user's may have the name of a built-in one, but not its optima."""
    if not is_built_in:
        raise ValueError(
            f"metric='peak_ratio' knows only the optima of jaxga.problems.get, and not those of "
            f"{label!r}: count them in a metric of your own, given to analysis.higher_is_better"
        )


def _require_populations(ensemble: Ensemble) -> None:
    if "population" not in ensemble.runs:
        raise ValueError("the study kept no populations: run it with keep_population=True")


def _benchmarks(
    ensemble: Ensemble, given: Any, labels: np.ndarray, radius: float | None
) -> "list[problems.Benchmark]":
    """That of each row, from a matrix of the problems' labels."""
    pairs = zip(labels[:, 0], ensemble.fact("dim")[:, 0], strict=True)
    return [benchmark(given, str(label), int(dim), radius) for label, dim in pairs]


def _found(
    ensemble: Ensemble,
    counted: np.ndarray,
    benchmarks: "list[problems.Benchmark]",
    radius: float | None,
    accuracies: list[float],
) -> Iterator[np.ndarray]:
    """For each row, how many optima its `counted` runs hold, as `(runs, accuracies)`."""
    points = ensemble.matrix("population", "member", "variable")
    values = ensemble.matrix("fitness", "member")
    for row, known in enumerate(benchmarks):
        offset = ensemble.offset[row, :, None]
        own = values[row] - offset + known.optimum if offset.any() else values[row]
        members = zip(points[row, counted[row]], own[counted[row]], strict=True)
        found = [_count(*run, known, radius, accuracies) for run in members]
        yield np.reshape(found, (-1, len(accuracies)))


def benchmark(
    given: "problems.Benchmark | Mapping[str, problems.Benchmark] | None",
    label: str,
    dim: int,
    radius: float | None,
) -> "problems.Benchmark":
    """The problem of this label, if its optima can be counted."""
    from jaxga import problems  # they need JAX, which reports and exports should not wait for

    known = given.get(label) if isinstance(given, Mapping) else given
    if known is None and label in problems.names():
        known = problems.get(label, dim)
    if not isinstance(known, problems.Benchmark) or not isinstance(known.optimum, float):
        raise ValueError(f"the optima of {label!r} are not known: give its Benchmark as problem=")
    if known.instances is not None:  # all have as many optima, of one value
        known = dataclasses.replace(known, optima=known.optima[0])
    if known.dim != dim:
        raise ValueError(
            f"{known.label} has {known.dim} variables, not {dim}: give the one that ran"
        )
    if radius is None and known.radius is None and len(known.optima) > 1:
        raise ValueError(f"{label} has no radius within which two points are one: give radius=")
    return known


def _count(
    points: np.ndarray,
    values: np.ndarray,
    known: "problems.Benchmark",
    radius: float | None,
    accuracies: list[float],
) -> np.ndarray:
    """The optima that one population holds, at each accuracy."""
    radius = (known.radius or 0) if radius is None else radius
    errors = np.abs(values - known.optimum)
    best_first = np.argsort(-values if known.maximize else values, kind="stable")
    waiting = best_first[errors[best_first] <= max(accuracies)]
    kept = []
    while len(waiting):
        kept.append(errors[waiting[0]])
        offsets = (points[waiting] - points[waiting[0]])[:, : known.dim]
        waiting = waiting[np.linalg.norm(offsets, axis=1) > radius]
    return np.minimum(np.less_equal.outer(kept, accuracies).sum(axis=0), len(known.optima))


def _scores(found: pd.DataFrame, optima: int, reported: int) -> pd.DataFrame:
    """From counts by run and accuracy to a row for each accuracy."""
    return pd.DataFrame(
        {
            "runs": len(found),
            "peak_ratio": found.mean() / optima,
            "peak_ratio_se": found.sem() / optima,
            "success_rate": (found == optima).mean(),
            "precision": found.sum() / (reported or np.nan),
        }
    )
