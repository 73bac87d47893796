"""The results of several studies, of any shapes, as one Dataset."""

import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxga import checks
from jaxga.engine.results.pair_labels import FACTS, LABELS


def joined(studies: dict[tuple[str, str], xr.Dataset]) -> xr.Dataset:
    """`studies` has every algorithm's result on every problem, one algorithm after another."""
    algorithms, problems = (list(dict.fromkeys(labels)) for labels in zip(*studies, strict=True))
    parts = list(studies.values())
    by_problem = parts[: len(problems)]
    marks = np.unique([mark for part in parts for mark in part.indexes.get("evaluation", [])])
    parts = [on_marks(part, marks) for part in parts]

    leading = (len(algorithms), len(problems))
    variables = {
        name: _stacked([part.get(name) for part in parts], leading, LABELS)
        for name in dict.fromkeys(name for part in parts for name in part.data_vars)
    }
    coords: dict[Hashable, Any] = {"algorithm": algorithms, "problem": problems}
    for part in sorted(parts, key=lambda part: part.sizes.get("generation", 0)):
        coords |= {name: coord.variable for name, coord in part.coords.items()}
    names = {tuple(part["variable"].values) for part in parts}
    if len(names) > 1:
        coords["variable"] = np.arange(max(map(len, names)))
    if "targets" in coords:
        ladders = [part.coords.get("targets") for part in by_problem]
        coords["targets"] = _stacked(_alike(ladders), leading[1:], LABELS[1:])
    for name in FACTS:
        if any(name in part.coords for part in by_problem):  # which has one for each instance
            own = [p.coords.get(name, xr.DataArray(p.attrs.get(name, np.nan))) for p in by_problem]
            coords[name] = _stacked(_alike(own), leading[1:], LABELS[1:])
        elif any(name in part.attrs for part in by_problem):
            coords[name] = "problem", [part.attrs.get(name, np.nan) for part in by_problem]
    return xr.Dataset(
        variables, coords, attributes({pair: own.attrs for pair, own in studies.items()})
    )


def by_setting(label: str, part: xr.Dataset) -> dict[str, xr.Dataset]:
    """A study with a sweep as one for each setting, under labels such as "DE, mutation=0.5"."""
    names = json.loads(part.attrs["sweep"])
    found = {}
    dims = ["config"] if "config" in part.dims else names
    for place in np.ndindex(*(part.sizes[dim] for dim in dims)):
        own = part.isel(dict(zip(dims, place, strict=True)))
        setting = {name: own[name].item() for name in names}
        fixed = json.dumps(json.loads(part.attrs["parameters"]) | setting)
        key = ", ".join([label, *(f"{name}={value}" for name, value in setting.items())])
        found[key] = own.drop_vars({*dims, *names}).assign_attrs(sweep="[]", parameters=fixed)
    return found


def _alike(arrays: list[Any]) -> list[Any]:
    """All with the dimension `instance`, if any has it."""
    count = max(array.sizes.get("instance", 0) for array in arrays if array is not None)
    return [
        array.expand_dims(instance=count)
        if count and array is not None and "instance" not in array.dims
        else array
        for array in arrays
    ]


def on_marks(part: xr.Dataset, marks: np.ndarray) -> xr.Dataset:
    """Series on the counts of all. Past its own last count, a run stays as it ended."""
    if "history" not in part or len(marks) == part.sizes["evaluation"]:
        return part
    wide = part.reindex(evaluation=marks)
    last = part.isel(evaluation=-1, drop=True).assign(history=part.best_f)
    is_reached = wide.evaluation <= part.evaluation[-1].item()
    series = [name for name in part.data_vars if "evaluation" in part[name].dims]
    return wide.assign({name: wide[name].where(is_reached, last[name]) for name in series})


def _stacked(
    arrays: list[xr.DataArray | None], leading: tuple[int, ...], dims: tuple[str, ...]
) -> xr.Variable:
    """Arrays side by side, with NaN where one is smaller than the others, or missing."""
    present = [array for array in arrays if array is not None]
    shape = tuple(np.max([array.shape for array in present], axis=0).astype(int))
    if len(present) == len(arrays) and all(array.shape == shape for array in present):
        values = np.stack([array.values for array in present])
    else:
        dtype = np.result_type(np.float32, *(array.dtype for array in present))
        values = np.full((len(arrays), *shape), np.nan, dtype)
        for row, array in enumerate(arrays):
            if array is not None:
                values[row, ...][tuple(map(slice, array.shape))] = array.values
    return xr.Variable((*dims, *present[0].dims), values.reshape(*leading, *shape))


def attributes(studies: Mapping[tuple[str, str], Mapping[Any, Any]]) -> dict[str, Any]:
    """What all studies share, and in `studies` the attributes of each, by algorithm and problem."""
    each: dict[str, dict[str, Any]] = {}
    for (algorithm, problem), facts in studies.items():
        own = {name: checks.plain(value) for name, value in facts.items()}
        each.setdefault(algorithm, {})[problem] = own
    shared = {
        name: value
        for name, value in own.items()
        if name not in LABELS and all(facts.get(name) == value for facts in studies.values())
    }
    return shared | {"studies": json.dumps(each)}
