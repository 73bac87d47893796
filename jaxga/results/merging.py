"""`jaxga.merge`."""

import json
import os
import reprlib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxga.results import joining, netcdf

_OF_MACHINE = {"lanes", "block", "layout", "device", "devices", "device_runtime", "xla_flags"}
_MAY_DIFFER = _OF_MACHINE | {
    "reason_for_cpu",
    "shrunk_to",
    "jaxga_format",
    "by_instance",
    "built_in",
}
_OF_ALGORITHM = {"algorithm", "parameters", "watch"}
_OF_ALL = {"dtype", "sweep", "jaxga_version", "jax_version"}
_SAME_RUN = ("best_f", "evals", "status")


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
    labels = iter(joining.problem_labels([(p.attrs["problem"], p.attrs["dim"]) for p in single]))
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
        for algorithm in part.algorithm.values.tolist():
            for problem in (
                own for own in part.problem.values.tolist() if own in stored[algorithm]
            ):
                own = stored[algorithm][problem]
                studies.setdefault((algorithm, problem), own)
                ladder = _options(part.sel(problem=problem))["targets"]
                of_problem = own.keys() - _OF_ALGORITHM - {"record_every"}
                for what, facts in {
                    "the parts": {name: own.get(name) for name in _OF_ALL},
                    f"the algorithms called {algorithm!r}": {n: own.get(n) for n in _OF_ALGORITHM},
                    f"the problems called {problem!r}": {n: own[n] for n in of_problem}
                    | {"targets": ladder},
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
    """Every part's runs in their places. Of a run's copies, the one that got furthest is kept."""
    axes = parts[0].best_f.dims
    for part in parts:
        _require_same(_frame(parts[0]), _frame(part), "the parts")
    labels = {axis: _union([_labels(part, axis) for part in parts], axis) for axis in axes}
    sizes: dict[Hashable, int] = {
        dim: max(p.sizes.get(dim, 0) for p in parts) for part in parts for dim in part.dims
    }
    sizes |= {axis: len(labels[axis]) for axis in axes}
    places = [{axis: labels[axis].get_indexer(_labels(p, axis)) for axis in axes} for p in parts]

    def spread(name: Hashable, index: int) -> xr.Variable:
        return _placed(parts[index].variables[name], places[index], sizes)

    progress, source = xr.Variable((), -np.inf), xr.Variable((), -1)
    outcome: dict[str, xr.Variable] = {}
    for index in range(len(parts)):
        own = {name: spread(name, index) for name in _SAME_RUN}
        has_ended = own["evals"].notnull() & (own["status"] != "unfinished")
        for name in outcome:
            differs = (own[name] != outcome[name]) & (own[name].notnull() | outcome[name].notnull())
            if (has_ended & (progress == np.inf) & differs).any():
                raise ValueError(
                    f"two parts hold the same run with different {name}, so their code, data or "
                    "devices differed: leave one out, or give them different labels or seeds"
                )
        merit = own["evals"].where(~has_ended, np.inf)
        wins = merit > progress
        outcome = {name: own[name].where(wins, outcome.get(name, own[name])) for name in own}
        progress, source = merit.where(wins, progress), xr.where(wins, index, source)

    def gathered(name: Hashable, is_coord: bool) -> xr.Variable:
        owners = [index for index, part in enumerate(parts) if name in part.variables]
        whole = spread(name, owners[0])
        whole = whole if is_coord else whole.where(source == owners[0])
        for index in owners[1:]:
            own = spread(name, index)
            whole = whole.fillna(own) if is_coord else own.where(source == index, whole)
        if name == "random_stream":
            whole = whole.where(whole.notnull() | (source < 0), 0)
        return _typed(whole, np.result_type(*(parts[index][name].dtype for index in owners)))

    variables = {name: None for part in parts for name in part.data_vars}
    coords = {name: None for part in parts for name in part.coords}
    merged = xr.Dataset(
        {name: gathered(name, False) for name in variables},
        {name: gathered(name, True) for name in coords if name not in ("config", "variable")},
    )
    names = {tuple(part.variables["variable"].values) for part in parts}
    numbered = {dim: np.arange(sizes[dim]) for dim in ("config", "variable") if dim in sizes}
    return merged.assign_coords(
        numbered | ({"variable": parts[0].variables["variable"]} if len(names) == 1 else {})
    )


def _frame(part: xr.Dataset) -> dict[str, Any]:
    instances = np.ravel(part.coords.get("instance", ())).tolist()
    return {"their dimensions": part.best_f.dims, "their instances": instances}


def _labels(part: xr.Dataset, axis: Hashable) -> pd.Index:
    """A row of a sweep's table is known by its values."""
    if axis != "config":
        return part.indexes[axis]
    columns = [part[name].values.tolist() for name in sorted(json.loads(part.attrs["sweep"]))]
    return pd.Index(list(map(repr, zip(*columns, strict=True))))


def _union(indexes: list[pd.Index], axis: Hashable) -> pd.Index:
    """Numbers that ascend in every part ascend in the whole. Others come as they first appear."""
    union = indexes[0].append(indexes[1:]).unique()
    ascends = union.dtype.kind in "iuf" and all(own.is_monotonic_increasing for own in indexes)
    return union.sort_values() if ascends else union


def _placed(
    variable: xr.Variable, places: dict[Any, np.ndarray], sizes: dict[Any, int]
) -> xr.Variable:
    """In an array of the full size, with NaN elsewhere. As objects, large integers stay exact."""
    is_exact = variable.dtype.kind in "fb" or (
        variable.dtype.kind in "iu" and np.abs(variable.values).max() < 2**53
    )
    dtype = variable.dtype if variable.dtype.kind == "f" else float if is_exact else object
    whole = np.full([sizes[dim] for dim in variable.dims], np.nan, dtype)
    index = (places.get(dim, np.arange(size)) for dim, size in variable.sizes.items())
    whole[np.ix_(*index)] = variable.values
    return xr.Variable(variable.dims, whole)


def _typed(variable: xr.Variable, dtype: np.dtype) -> xr.Variable:
    """In its first type again, unless it has gaps that this cannot hold."""
    if dtype.kind in "UO":
        return variable.copy(data=variable.fillna("missing").values.astype(str))
    return variable.astype(dtype) if variable.notnull().all() else variable
