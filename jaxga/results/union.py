"""The runs of several results in one Dataset, each in the place of its labels."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_SAME_RUN = ("best_f", "evals", "status")


class Union:
    """Of a run's copies it keeps the one that got furthest. Finished ones must agree."""

    def __init__(self, parts: list[xr.Dataset]) -> None:
        self._parts, self._axes = parts, parts[0].best_f.dims
        labels = {axis: _union([_labels(part, axis) for part in parts]) for axis in self._axes}
        self._places = [
            {axis: labels[axis].get_indexer(_labels(part, axis)) for axis in labels}
            for part in parts
        ]
        dims = {dim for part in parts for dim in part.dims}
        self._sizes = {dim: max(part.sizes.get(dim, 0) for part in parts) for dim in dims}
        self._sizes |= {axis: len(own) for axis, own in labels.items()}
        self._source = self._sources()
        """For each run, the part that it is taken from, or -1."""

    def dataset(self) -> xr.Dataset:
        parts = self._parts
        variables = {name: None for part in parts for name in part.data_vars}
        coords = {name: None for part in parts for name in part.coords}
        numbered = {"config"} & coords.keys()
        if len({tuple(part.variables["variable"].values) for part in parts}) > 1:
            numbered.add("variable")
        return xr.Dataset(
            {name: self._gathered(name, is_coord=False) for name in variables},
            {
                name: np.arange(self._sizes[name])
                if name in numbered
                else self._gathered(name, is_coord=True)
                for name in coords
            },
        )

    def _sources(self) -> np.ndarray:
        shape = [self._sizes[axis] for axis in self._axes]
        source, progress = np.full(shape, -1), np.full(shape, -np.inf)
        kept = {name: np.empty(shape, object) for name in _SAME_RUN}
        for index, part in enumerate(self._parts):
            at, evals = self._index(index, part.evals.variable), part.evals.values
            has_ended = ~np.isnan(evals) & (part.status.values != "unfinished")
            merit = np.where(has_ended, np.inf, evals)
            is_repeat, wins = has_ended & (progress[at] == np.inf), merit > progress[at]
            for name, whole in kept.items():
                old, new = whole[at], part[name].values
                if not pd.Series(old[is_repeat]).equals(pd.Series(new[is_repeat].astype(object))):
                    raise ValueError(
                        f"two parts hold the same run with different {name}, so their code, data "
                        "or devices differed: leave one out, or give them different labels or seeds"
                    )
                whole[at] = np.where(wins, new.astype(object), old)
            source[at], progress[at] = (
                np.where(wins, index, source[at]),
                np.fmax(merit, progress[at]),
            )
        return source

    def _gathered(self, name: Hashable, is_coord: bool) -> xr.Variable:
        """In its own type, unless it has gaps that this cannot hold."""
        owners = {
            i: part.variables[name] for i, part in enumerate(self._parts) if name in part.variables
        }
        dims = max((own.dims for own in owners.values()), key=len)
        shape = [self._sizes[dim] for dim in dims]
        whole = np.zeros(shape, np.result_type(*(own.dtype for own in owners.values())))
        is_filled = np.zeros(shape, bool)
        for index, own in owners.items():
            own = own.set_dims({dim: own.sizes.get(dim, self._sizes[dim]) for dim in dims})
            at, part = self._index(index, own), self._parts[index]
            if is_coord:
                takes = own.notnull().values
            else:
                takes = self._source[self._index(index, part.evals.variable)] == index
                takes = takes.reshape(takes.shape + (1,) * (own.ndim - takes.ndim))
            whole[at] = np.where(takes, own.values, whole[at])
            is_filled[at] |= takes
        if not is_filled.all() and name != "random_stream":
            gap: Any = "missing" if whole.dtype.kind in "UO" else np.nan
            whole = np.where(is_filled, whole, gap)
        return xr.Variable(dims, whole)

    def _index(self, part: int, variable: xr.Variable) -> tuple[np.ndarray, ...]:
        """Where a part's variable lies in the whole."""
        places = self._places[part]
        return np.ix_(*(places.get(dim, np.arange(size)) for dim, size in variable.sizes.items()))


def _labels(part: xr.Dataset, axis: Hashable) -> pd.Index:
    """A row of a sweep's table is known by its values."""
    if axis != "config":
        return part.indexes[axis]
    columns = [part[name].values.tolist() for name in sorted(json.loads(part.attrs["sweep"]))]
    return pd.Index(list(map(repr, zip(*columns, strict=True))))


def _union(indexes: list[pd.Index]) -> pd.Index:
    """Numbers that ascend in every part ascend in the whole. Others come as they first appear."""
    union = indexes[0].append(indexes[1:]).unique()
    ascends = union.dtype.kind in "iuf" and all(own.is_monotonic_increasing for own in indexes)
    return union.sort_values() if ascends else union
