"""`jaxga.merge`."""

import collections
import dataclasses
import functools
import itertools
import json
import os
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxga import checks
from jaxga.analysis import netcdf
from jaxga.analysis.union import Union, labels_of
from jaxga.engine.results import joining
from jaxga.engine.results.fingerprint import ALGORITHM, OBJECTIVE, Fingerprint, refusal
from jaxga.engine.results.migration import fingerprint_of_result
from jaxga.engine.results.pair_labels import problem_labels

_OF_MACHINE = {"lanes", "block", "layout", "device", "devices", "device_runtime", "xla_flags"}
_MAY_DIFFER = _OF_MACHINE | {
    "engine",
    "reason_for_cpu",
    "reason_for_xla",
    "shrunk_to",
    "jaxga_format",
    "by_instance",
    "built_in",
    "jax_version",
    "fingerprint",
    "objective_digest",
}
_OF_ALGORITHM = {"algorithm", "parameters", "watch"}
_OF_ALL = {"dtype", "sweep", "jaxga_version"}
_BY_INSTANCE = "optimum", "target", "targets"

Facts = Mapping[Any, Any]


def merge(
    results: Iterable[xr.Dataset | str | os.PathLike[str]], *, trust_objective: bool = False
) -> xr.Dataset:
    """One result from parts that have other seeds, settings, instances, algorithms or problems.

    A run that several parts hold is counted once. Parts that differ in anything else are refused,
    and so are two copies of a run with different outcomes. Where no part has a run, its `evals` is
    NaN and its `status` is "missing".

    Args:
        results: Results of `run` or `compare`, or the paths of saved ones. The merged one has the
            form of `compare`'s, unless all are of `run` with one algorithm and one problem.
        trust_objective: Join parts even though your own code, or its data, seems to differ.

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
    agreement = _Agreement(checks.flag("trust_objective", trust_objective))
    if len({tuple(np.ravel(part.coords.get("instance", ()))) for part in parts}) > 1:
        parts = [_by_instance(part) for part in parts]
    pairs = {
        tuple(part.attrs.get(name) for name in ("algorithm", "problem", "dim")) for part in parts
    }
    if len(pairs) == 1 and not any("studies" in part.attrs for part in parts):
        for part in parts:
            agreement.require(
                "the parts", part.attrs | _options(part), fingerprint_of_result(part.attrs)
            )
        return _combined(parts, agreement).assign_attrs(_joined([part.attrs for part in parts]))
    parts = _as_comparisons(parts)
    attributes = joining.attributes(_studies(parts, agreement))
    marks = np.unique([mark for part in parts for mark in part.indexes.get("evaluation", [])])
    parts = [joining.on_marks(part, marks) for part in parts]
    return _combined(parts, agreement).assign_attrs(attributes)


class _Agreement:
    """Holds each part to what the earlier ones have said of the same thing."""

    def __init__(self, trust_objective: bool) -> None:
        self._trust_objective = trust_objective
        self._said: dict[str, Fingerprint] = {}

    def require(self, what: str, facts: Facts, code: Fingerprint | None = None) -> None:
        options = json.loads(facts.get("parameters") or "{}") | dict(facts) | {"parameters": None}
        options = {name: own for name, own in options.items() if name not in _MAY_DIFFER}
        new = dataclasses.replace(code or Fingerprint(), options=options)
        old = self._said.setdefault(what, new)
        absent = dict.fromkeys([*old.options, *options])  # netCDF holds no None
        sides = (dataclasses.replace(own, options=absent | own.options) for own in (old, new))
        if words := refusal(Fingerprint.differences(*sides), self._trust_objective):
            raise ValueError(
                f"{what} are not of one study: {words}. They may differ only in seeds, instances "
                "and the values of a sweep, and in the algorithms and problems of a comparison"
            )
        self._said[what] = old.extended(new)


def _joined(attributes: list[Facts]) -> dict[Any, Any]:
    """Those of the first of a study's parts, with what the others add."""
    whole = dict(attributes[0])
    if "fingerprint" in whole:
        each = map(fingerprint_of_result, attributes)
        whole["fingerprint"] = functools.reduce(Fingerprint.extended, each).as_text()
    versions = (version for own in attributes for version in own["jax_version"].split(", "))
    return whole | {"jax_version": ", ".join(dict.fromkeys(versions))}


def _by_instance(part: xr.Dataset) -> xr.Dataset:
    """With an optimum and targets for each instance, also where its own instances share them."""
    if "instance" not in part.dims:
        return part
    count = part.sizes["instance"]
    coords = {}
    for name in _BY_INSTANCE:
        if name in part.coords or name in part.attrs:
            own = part[name].variable if name in part.coords else xr.Variable((), part.attrs[name])
            own = own.set_dims({"instance": count, **own.sizes})
            coords[name] = own.transpose("problem", "instance", ..., missing_dims="ignore")

    def without(facts: Facts) -> dict[Any, Any]:
        return {name: own for name, own in facts.items() if name not in _BY_INSTANCE}

    part = part.assign_coords(coords)
    part.attrs = without(part.attrs)
    if "studies" in part.attrs:
        stored = json.loads(part.attrs["studies"])
        studies = {a: {p: without(own) for p, own in row.items()} for a, row in stored.items()}
        part.attrs["studies"] = json.dumps(studies)
    return part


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


def _studies(parts: list[xr.Dataset], agreement: _Agreement) -> dict[tuple[str, str], Facts]:
    """The attributes of each pair. A label must stand for the same thing wherever it is used."""
    studies: dict[tuple[str, str], list[Facts]] = collections.defaultdict(list)
    for part in parts:
        stored = json.loads(part.attrs["studies"])
        for algorithm, problem in itertools.product(
            part.algorithm.values.tolist(), part.problem.values.tolist()
        ):
            if (own := stored[algorithm].get(problem)) is None:  # a gap of an earlier merge
                continue
            studies[algorithm, problem].append(own)
            code = fingerprint_of_result(own)
            of_algorithm = {name: own.get(name) for name in _OF_ALGORITHM}
            of_problem = {name: own[name] for name in own.keys() - _OF_ALGORITHM - {"record_every"}}
            of_problem["targets"] = _options(part.sel(problem=problem))["targets"]
            agreement.require("the parts", {name: own.get(name) for name in _OF_ALL})
            what = f"the algorithms called {algorithm!r}"
            agreement.require(what, of_algorithm, code.of(ALGORITHM, "watch"))
            what = f"the problems called {problem!r}"
            agreement.require(what, of_problem, code.of(OBJECTIVE, "optimum"))
            agreement.require(f"the records of {algorithm!r} on {problem!r}", {}, code.of("record"))
    return {pair: _joined(each) for pair, each in studies.items()}


def _options(part: xr.Dataset) -> dict[str, Any]:
    """Those that show only in the variables and coordinates, and are not an instance's own."""
    levels = part.coords.get("targets", xr.DataArray([]))
    shared = [] if "instance" in levels.dims else np.ravel(levels[levels.notnull()]).tolist()
    return {
        "targets": shared,
        "history": np.ravel(part.coords.get("evaluation", ())).tolist(),
        "keep_population": "population" in part,
        "their variables": sorted(map(str, part.data_vars.keys() - {"random_stream"})),
    }


def _combined(parts: list[xr.Dataset], agreement: _Agreement) -> xr.Dataset:
    axes = parts[0].best_f.dims
    for part in parts:
        agreement.require("the parts' shapes", {"their dimensions": part.best_f.dims})
    whole = Union(parts, {axis: [labels_of(part, axis) for part in parts] for axis in axes})
    runs = whole.dataset()
    for part, name in itertools.product(parts, _BY_INSTANCE):
        if name in part.coords and "instance" in part[name].dims:
            own = part[name]
            merged = (
                runs[name].sel(own.indexes).isel({dim: slice(n) for dim, n in own.sizes.items()})
            )
            if (own.notnull() & (own.variable != merged.variable)).any():
                raise ValueError(f"the parts give one instance two values of {name}: give it one")
    numbered = {"config"} & runs.coords.keys()
    if len({tuple(part.variables["variable"].values) for part in parts}) > 1:
        numbered.add("variable")
    return runs.assign_coords({name: np.arange(runs.sizes[name]) for name in numbered})
