"""`jaxga.merge`."""

import itertools
import json
import os
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxga.results import joining, netcdf
from jaxga.results.labels import problem_labels
from jaxga.results.union import Union, labels_of

_OF_MACHINE = {"lanes", "block", "layout", "device", "devices", "device_runtime", "xla_flags"}
_MAY_DIFFER = _OF_MACHINE | {
    "engine",
    "reason_for_cpu",
    "reason_for_xla",
    "shrunk_to",
    "jaxga_format",
    "by_instance",
    "built_in",
}
_OF_ALGORITHM = {"algorithm", "parameters", "watch"}
_OF_ALL = {"dtype", "sweep", "jaxga_version", "jax_version"}


def merge(results: Iterable[xr.Dataset | str | os.PathLike[str]]) -> xr.Dataset:
    """One result from parts that have other seeds, settings of a sweep, algorithms or problems.

    A run that several parts hold is counted once. Parts that differ in anything else are refused,
    and so are two copies of a run with different outcomes. Where no part has a run, its `evals` is
    NaN and its `status` is "missing".

    Args:
        results: Results of `run` or `compare`, or the paths of saved ones. The merged one has the
            form of `compare`'s, unless all are of `run` with one algorithm and one problem.

    Example:
        >>> import jaxga
        >>> de, sphere = jaxga.DE(population_size=8), jaxga.problems.get("sphere", 2)
        >>> parts = [jaxga.run(de, sphere, seeds=own, max_evals=400) for own in ([0, 1], [1, 2])]
        >>> jaxga.merge(parts).seed.values.tolist()
        [0, 1, 2]
    """
    if isinstance(results, xr.Dataset | str | os.PathLike | Mapping):
        raise TypeError("results is not a list: give a list of results, or of their paths")
    parts = [_part(item) for item in results]
    if not parts:
        raise ValueError("results is empty: give at least one result, or its path")
    pairs = {
        tuple(part.attrs.get(name) for name in ("algorithm", "problem", "dim")) for part in parts
    }
    if len(pairs) == 1 and not any("studies" in part.attrs for part in parts):
        for part in parts[1:]:
            _require_same(parts[0].attrs, part.attrs, "the parts")
            _require_same(_options(parts[0]), _options(part), "the parts")
        return _combined(parts).assign_attrs(parts[0].attrs)
    parts = _as_comparisons(parts)
    attributes = joining.attributes(_studies(parts))
    marks = np.unique([mark for part in parts for mark in part.indexes.get("evaluation", [])])
    return _combined([joining.on_marks(part, marks) for part in parts]).assign_attrs(attributes)


def _part(item: Any) -> xr.Dataset:
    """With the dimensions that a selection has reduced to a single label."""
    part = netcdf.load(item) if isinstance(item, str | os.PathLike) else item
    if not (
        isinstance(part, xr.Dataset) and "jaxga_version" in part.attrs.get("studies", part.attrs)
    ):
        raise TypeError(
            f"{reprlib.repr(item)} is no result: give one of run or compare, or its path"
        )
    swept = json.loads(part.attrs.get("sweep", "[]"))
    swept = ["config"] if "config" in part.coords else swept
    order = [
        name for name in ("algorithm", "problem", *swept, "instance", "seed") if name in part.coords
    ]
    return part.expand_dims([dim for dim in order if dim not in part.dims]).transpose(*order, ...)


def _as_comparisons(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """A result of `run` gets the labels that `compare` would have given it."""
    single = [part for part in parts if "studies" not in part.attrs]
    labels = iter(problem_labels([(p.attrs["problem"], p.attrs["dim"]) for p in single]))
    return [
        part
        if "studies" in part.attrs
        else joining.joined({(part.attrs["algorithm"], next(labels)): part})
        for part in parts
    ]


def _studies(parts: list[xr.Dataset]) -> dict[tuple[str, str], dict[str, Any]]:
    """The attributes of each pair. A label must stand for the same thing wherever it is used."""
    studies: dict[tuple[str, str], dict[str, Any]] = {}
    first: dict[str, Mapping[str, Any]] = {}
    for part in parts:
        stored = json.loads(part.attrs["studies"])
        for algorithm, problem in itertools.product(
            part.algorithm.values.tolist(), part.problem.values.tolist()
        ):
            if (own := stored[algorithm].get(problem)) is None:  # a gap of an earlier merge
                continue
            studies.setdefault((algorithm, problem), own)
            of_problem = {name: own[name] for name in own.keys() - _OF_ALGORITHM - {"record_every"}}
            of_problem["targets"] = _options(part.sel(problem=problem))["targets"]
            for what, facts in {
                "the parts": {name: own.get(name) for name in _OF_ALL},
                f"the algorithms called {algorithm!r}": {n: own.get(n) for n in _OF_ALGORITHM},
                f"the problems called {problem!r}": of_problem,
            }.items():
                _require_same(first.setdefault(what, facts), facts, what)
    return studies


def _options(part: xr.Dataset) -> dict[str, Any]:
    """Those that show only in the variables and coordinates."""
    levels = np.ravel(part.coords.get("targets", ()))
    return {
        "targets": levels[~np.isnan(levels)].tolist(),
        "target": np.ravel(part.coords.get("target", ())).tolist(),
        "history": part.sizes.get("evaluation", 0),
        "keep_population": "population" in part,
        "their variables": sorted(map(str, part.data_vars.keys() - {"random_stream"})),
    }


def _require_same(one: Mapping[str, Any], other: Mapping[str, Any], what: str) -> None:
    def flat(facts: Mapping[str, Any]) -> dict[str, Any]:
        return {**json.loads(facts.get("parameters") or "{}"), **facts, "parameters": None}

    one, other = flat(one), flat(other)
    for name in (name for name in {**one, **other} if name not in _MAY_DIFFER):
        a, b = one.get(name), other.get(name)
        if name == "objective_digest" and a and b and a != b:
            raise ValueError(f"{what} differ in the objective's code or data: run them with one")
        if name != "objective_digest" and a != b:
            raise ValueError(
                f"{what} differ in {name}, which is {reprlib.repr(a)} and {reprlib.repr(b)}: they "
                "may differ only in seeds, in the values of a sweep, and in the algorithms and "
                "problems that compare has labelled"
            )


def _combined(parts: list[xr.Dataset]) -> xr.Dataset:
    def frame(part: xr.Dataset) -> dict[str, Any]:
        instances = np.ravel(part.coords.get("instance", ())).tolist()
        return {"their dimensions": part.best_f.dims, "their instances": instances}

    for part in parts:
        _require_same(frame(parts[0]), frame(part), "the parts")
    axes = parts[0].best_f.dims
    whole = Union(parts, {axis: [labels_of(part, axis) for part in parts] for axis in axes})
    runs = whole.dataset()
    numbered = {"config"} & runs.coords.keys()
    if len({tuple(part.variables["variable"].values) for part in parts}) > 1:
        numbered.add("variable")
    return runs.assign_coords({name: np.arange(runs.sizes[name]) for name in numbered})
