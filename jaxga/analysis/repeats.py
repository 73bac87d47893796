"""Finds runs that a result holds more than once, and runs that shared their random numbers."""

import json
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxga.analysis.cautions import caution
from jaxga.analysis.union import OUTCOME, Union, has_ended

_IDENTIFYING = ("seed", "instance", "dim")
_REPEATED = (
    "this result holds some runs more than once, and each is counted once. For more runs, give "
    "each part of a study its own seeds, as in seeds=range(10, 20)"
)


def merged(runs: xr.Dataset) -> xr.Dataset:
    """The result with each label once along every dimension. Copies that disagree are refused.

    Along a dimension without labels, as `xarray.concat` makes, a copy is known by its outcomes.
    """
    given = runs.best_f.size
    for dim in runs.best_f.dims:
        if dim not in runs.coords:
            runs = distinct(runs, dim)
        elif runs.indexes[dim].has_duplicates:
            runs = _merged_along(runs, dim)
    if runs.best_f.size < given:
        caution(_REPEATED)
    return runs


def distinct(runs: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """The result without the slices along `dim` whose runs all repeat those of earlier ones."""
    again = _copies_along(runs, dim)
    if not again.any():
        return runs
    others = [other for other in again.dims if other != dim]
    is_copy = (again | ~has_ended(runs)).all(others) & again.any(others)
    return runs.assign_coords({dim: runs[dim]}).isel({dim: ~is_copy.values})


def check_distinct(runs: xr.Dataset, dims: Iterable[Hashable]) -> None:
    """Warn if a count or a ranking over `dims` would meet the same runs under two labels."""
    for dim in _unswept(runs, dims):
        if (again := _copies_along(runs, dim)).any():
            label = runs[dim].values[again.values.nonzero()[-1][0]]
            caution(
                f"the runs at {dim}={label} repeat those of another {dim}, so wins and ranks count "
                "them twice: select only one of the two"
            )


def copies(runs: xr.Dataset, pooled: Iterable[Hashable]) -> xr.Variable:
    """Whether each run repeats another that it would be pooled with, under other labels."""
    again = xr.Variable((), False)
    for dim in _unswept(runs, pooled):
        again = again | _copies_along(runs, dim)
    if again.any():
        caution(_REPEATED)
    return again


def share_numbers(runs: xr.Dataset, dims: Iterable[str]) -> bool:
    """Whether runs that differ along some dimensions have the same seed and `random_stream`."""
    dims = [dim for dim in dims if runs.sizes.get(dim, 1) > 1]
    if not dims:
        return False
    seeds = runs.seed.variable if "seed" in runs.variables or "seed" in runs.dims else 0
    pooled = [dim for dim in dict.fromkeys([*dims, "instance", "seed"]) if dim in runs.best_f.dims]
    counted = has_ended(runs) & ~copies(runs, ["instance"])
    numbers = _hashed([xr.as_variable(seeds), _streams(runs)], counted.sizes)
    rows, present = (
        part.transpose(..., *pooled).values.reshape(-1, np.prod([runs.sizes[d] for d in pooled]))
        for part in (numbers, counted)
    )
    return bool(((_firsts(rows, present) != np.arange(rows.shape[1])) & present).any())


def check_independence(runs: xr.Dataset) -> None:
    """Warn if two instances of a problem shared their random numbers."""
    if share_numbers(runs, ["instance"]):
        caution(
            "runs on different instances shared their random numbers, so they are not independent: "
            "tests name winners too readily, and intervals are too narrow. Run the study afresh, "
            "without its old checkpoint and with the instances in one jaxga.Each, or give each "
            "instance seeds of its own, or select one instance"
        )


def _unswept(runs: xr.Dataset, dims: Iterable[Hashable]) -> list[Hashable]:
    """Values of a parameter that make no difference to the runs are still different settings."""
    return [dim for dim in dims if dim not in json.loads(runs.attrs.get("sweep", "[]"))]


def _merged_along(runs: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """The first copies of its labels are one part, the second ones another, and so on."""
    labels = pd.Series(map(repr, _labels(runs, dim)))
    turns = labels.groupby(labels).cumcount()
    if not turns.any():
        return runs
    places = [np.flatnonzero(turns == turn) for turn in turns.unique()]
    parts = [runs.isel({dim: own}) for own in places]
    whole = Union(parts, {dim: [labels[own].tolist() for own in places]}).dataset()
    return whole.assign_coords(parts[0].coords).assign_attrs(runs.attrs)


def _labels(runs: xr.Dataset, dim: Hashable) -> list[tuple[Any, ...]]:
    """What tells the slices along a dimension apart: their label, and some other coordinates."""
    along = [name for name, coord in runs.coords.items() if coord.dims == (dim,)]
    names = [dim, *(name for name in along if dim == "config" or name in _IDENTIFYING)]
    columns = [runs[name].values.tolist() for name in names]
    if dim == "seed":  # results on single instances may have been joined along it
        streams = _streams(runs).set_dims(runs.evals.sizes).where(runs.evals.variable.notnull())
        frame = pd.DataFrame(streams.transpose(dim, ...).values.reshape(runs.sizes[dim], -1))
        if (frame.min(axis=1) == frame.max(axis=1)).all():
            columns.append(frame.min(axis=1).tolist())
    return list(zip(*columns, strict=True))


def _copies_along(runs: xr.Dataset, dim: Hashable) -> xr.Variable:
    """Whether each run is in an earlier slice too, which agrees with its own wherever both ran.

    Without the best points, equal values may be chance, so different labels are then believed.
    """
    is_believed = "best_x" not in runs and dim in runs.coords and dim != "config"
    if dim == "seed" or runs.best_f.sizes.get(dim, 1) == 1 or is_believed:
        return xr.Variable((), False)
    ended = has_ended(runs).transpose(..., dim)
    parameters = [name for name in runs.coords if runs[name].dims == (dim,) == ("config",)]
    identity = [
        runs[name].variable for name in {*parameters, "seed"} - {dim} if name in runs.coords
    ]
    outcomes = _outcomes(runs, ended.sizes, *identity).values.reshape(-1, runs.sizes[dim])
    present = ended.values.reshape(outcomes.shape)
    firsts = _firsts(outcomes, present)
    own = np.arange(runs.sizes[dim])
    again = present & (firsts != own)
    for later in np.flatnonzero(again.any(axis=0)):
        for first in np.unique(firsts[again[:, later], later]):
            both = present[:, first] & present[:, later]
            if (outcomes[both, first] != outcomes[both, later]).any():
                again[firsts[:, later] == first, later] = False
    return ended.copy(data=again.reshape(ended.shape))


def _firsts(rows: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """For each counted entry, the first column of its row in which a counted entry equals it."""
    row, column = np.indices(rows.shape).reshape(2, -1)
    equals = pd.Series(column).groupby([row, np.where(counted, rows, 0).ravel()], sort=False)
    return equals.transform("first").to_numpy().reshape(rows.shape)


def _streams(runs: xr.Dataset) -> xr.Variable:
    return xr.as_variable(runs.variables.get("random_stream", 0)).fillna(0).astype(float)


def _outcomes(runs: xr.Dataset, sizes: Any, *others: xr.Variable) -> xr.Variable:
    """A hash of what each run found, of its stream and of the `others`."""
    found = [runs[name].variable.astype(float) for name in OUTCOME if name in runs]
    return _hashed([*found, _streams(runs), *others], sizes)


def _hashed(variables: list[xr.Variable], sizes: Any) -> xr.Variable:
    """64 bits for each run, which depend on all its entries in the variables."""
    total = np.zeros(tuple(sizes.values()), np.uint64)
    for variable in variables:
        own = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
        values = variable.set_dims(own | dict(sizes)).values.reshape(-1, total.size)
        if values.dtype.kind == "f":  # NaN has many patterns of bits
            values = np.where(np.isnan(values), np.nan, values)
        for entry in values:
            mixed = total.ravel() ^ pd.util.hash_array(entry)
            total = pd.util.hash_array(mixed + np.uint64(1)).reshape(total.shape)
    return xr.Variable(tuple(sizes), total)
