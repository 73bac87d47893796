"""Instances of a function are replicates, as in COCO, and functions form groups."""

from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr

from jaxga.names import bbob_label, function_label

_BBOB_GROUPS = {
    "separable": range(1, 6),
    "low or moderate conditioning": range(6, 10),
    "high conditioning, unimodal": range(10, 15),
    "multimodal, adequate structure": range(15, 20),
    "multimodal, weak structure": range(20, 25),
}


def by_instance(runs: xr.Dataset) -> xr.Dataset:
    """The same runs, marked so that tables, tests, ranks and figures keep instances apart.

    Each instance then counts as a problem of its own. Otherwise they are pooled, as seeds are.
    """
    if not isinstance(runs, xr.Dataset):
        raise TypeError(f"runs is a {type(runs).__name__}: give the Dataset of a study")
    return runs.assign_attrs(by_instance=1)


def is_split(runs: xr.Dataset) -> bool:
    return bool(runs.attrs.get("by_instance"))


def pooled(runs: xr.Dataset) -> xr.Dataset:
    """Problems such as `bbob-f1` and `bbob-f1-i2` as one, with the dimension `instance`.

    Where a function lacks an instance that another has, `evals` is NaN.
    """
    if (
        "problem" not in runs.dims
        or "instance" in runs.coords
        or "dim" in runs.dims
        or is_split(runs)
    ):
        return runs
    labels = runs.problem.values.tolist()
    dims = runs["dim"].values if "dim" in runs.coords else np.zeros(len(labels))
    functions: dict[tuple[str, Any], dict[int, int]] = defaultdict(dict)
    for place, (label, dim) in enumerate(zip(labels, dims, strict=True)):
        bbob = bbob_label(label)
        name = function_label(label, int(dim)) if bbob else label
        functions[name, dim][bbob.instance if bbob else 1] = place
    if len(functions) == len(labels) or sum(map(len, functions.values())) < len(labels):
        return runs
    names = [name for name, _ in functions]
    names = [
        f"{name}@{dim}" if names.count(name) > 1 or f"{name}@{dim}" in labels else name
        for name, dim in functions
    ]
    return _gridded(runs, dict(zip(names, functions.values(), strict=True)), "instance")


def by_dim(runs: xr.Dataset) -> xr.Dataset:
    """Problems such as `sphere@2` and `sphere@5` as one, with the dimension `dim`."""
    if "problem" not in runs.dims:
        raise ValueError("runs has one problem, and so one dim: compare a function in several")
    functions: dict[str, dict[int, int]] = defaultdict(dict)
    for place, (label, dim) in enumerate(zip(runs.problem.values, runs["dim"].values, strict=True)):
        functions[label.removesuffix(f"@{dim}")][int(dim)] = place
    return _gridded(runs.drop_vars("dim"), functions, "dim")


def _gridded(runs: xr.Dataset, functions: dict[str, dict[int, int]], dim: str) -> xr.Dataset:
    """`functions` has the place of each problem, by its function and its label along `dim`."""
    numbers = sorted({number for places in functions.values() for number in places})
    grid = np.array([[places.get(n, -1) for n in numbers] for places in functions.values()])
    present = xr.DataArray(grid >= 0, dims=("problem", dim))
    picks = present.copy(data=np.where(present, grid, grid.max(axis=1, keepdims=True)))
    wide = runs.drop_vars("problem").rename_dims(problem="label").isel(label=picks)
    wide["evals"] = wide.evals if present.all() else wide.evals.where(present)
    return wide.assign_coords({"problem": list(functions), dim: numbers})


def groups(runs: xr.Dataset) -> dict[str, list[int]]:
    """The places of each group's problems: by the coordinate `group`, or else as in BBOB."""
    if "problem" not in runs.dims:
        return {}
    own = runs.coords.get("group")
    names = map(_bbob_group, runs.problem.values) if own is None else map(str, own.values)
    found = defaultdict(list)
    for place, name in enumerate(names):
        found[name].append(place)
    return {} if own is None and list(found) == ["others"] else dict(found)


def required_groups(runs: xr.Dataset) -> dict[str, list[int]]:
    if found := groups(runs):
        return found
    raise ValueError(
        "these problems form no groups: compare BBOB functions, or name each problem's group, "
        "as in runs.assign_coords(group=('problem', ['easy', 'hard']))"
    )


def _bbob_group(label: str) -> str:
    bbob = bbob_label(label)
    names = (
        name + bbob.size for name, span in _BBOB_GROUPS.items() if bbob and bbob.function in span
    )
    return next(names, "others")
