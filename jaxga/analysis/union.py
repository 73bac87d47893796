"""The runs of several results in one Dataset, each in the place of its labels."""

import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxga.engine.results.places import places_of, settings_of, union_of

OUTCOME = ("best_f", "evals", "evals_to_target", "violation", "best_x")
"""The variables by which a run is known."""

_ENDINGS_TO_COME = ("unfinished", "running")


def has_ended(runs: xr.Dataset) -> xr.Variable:
    """Whether each run has ended. `where` and outer joins leave holes, which are no runs."""
    ended = runs.evals.variable.notnull()
    for status in _ENDINGS_TO_COME:
        ended = ended & (runs.status.variable != status)
    return ended


def labels_of(part: xr.Dataset, axis: Hashable) -> list[Any]:
    """A row of a sweep's table is known by its values."""
    if axis != "config":
        return part[axis].values.tolist()
    names = json.loads(part.attrs["sweep"])
    return settings_of({name: part[name].values.tolist() for name in names}, is_table=True)


class Union:
    """Of a run's copies it keeps the one that got furthest. Finished ones must agree.

    `labels` has, for each dimension along which the parts differ, the labels of each part.
    """

    def __init__(
        self, parts: Sequence[xr.Dataset], labels: Mapping[Hashable, Sequence[Sequence[Any]]]
    ) -> None:
        self._parts = parts
        self._axes = parts[0].best_f.dims
        self._labels = {axis: union_of(each) for axis, each in labels.items()}
        self._places: list[dict[Hashable, Any]] = [
            {axis: places_of(labels[axis][index], self._labels[axis]) for axis in labels}
            for index in range(len(parts))
        ]
        dims = {dim for part in parts for dim in part.dims}
        self._sizes = {dim: max(part.sizes.get(dim, 0) for part in parts) for dim in dims}
        self._sizes |= {axis: len(own) for axis, own in self._labels.items()}
        self._source = self._sources()
        """For each run, the part that it is taken from, or -1."""

    def dataset(self) -> xr.Dataset:
        variables = {name: None for part in self._parts for name in part.data_vars}
        coords = {name: None for part in self._parts for name in part.coords}
        return xr.Dataset(
            {name: self._gathered(name, is_coord=False) for name in variables},
            {name: self._gathered(name, is_coord=True) for name in coords},
        )

    def _sources(self) -> xr.Variable:
        shape = [self._sizes[axis] for axis in self._axes]
        source = np.full(shape, -1)
        progress = np.full(shape, -np.inf)
        for index, part in enumerate(self._parts):
            sizes = {axis: part.sizes[axis] for axis in self._axes}
            evals = part.evals.variable.set_dims(sizes)
            at = self._index(index, evals)
            ended = has_ended(part).set_dims(sizes).values
            merit = np.where(ended, np.inf, evals.values)
            is_repeat = ended & (progress[at] == np.inf)
            for earlier in np.unique(source[at][is_repeat]):
                self._require_same(index, earlier, is_repeat & (source[at] == earlier))
            source[at] = np.where(merit > progress[at], index, source[at])
            progress[at] = np.fmax(merit, progress[at])
        return xr.Variable(self._axes, source)

    def _require_same(self, index: int, earlier: int, is_repeat: np.ndarray) -> None:
        """`is_repeat` marks the runs of the part `index` that the `earlier` one has too."""
        own = dict(zip(self._axes, is_repeat.nonzero(), strict=True))
        theirs = dict(own)
        for axis, places in self._places[index].items():
            theirs[axis] = pd.Index(self._places[earlier][axis]).get_indexer(places)[own[axis]]
        for name in (name for name in (*OUTCOME, "status") if name in self._parts[index]):
            a, b = (
                _picked(self._parts[part][name].variable, where)
                for part, where in ((index, own), (earlier, theirs))
            )
            width = min(a.shape[1], b.shape[1])  # a comparison pads to its most variables
            a = a[:, :width]
            b = b[:, :width]
            for run in np.flatnonzero(((a != b) & ~(pd.isna(a) & pd.isna(b))).any(axis=1)):
                where = ", ".join(
                    f"{axis}={self._parts[index][axis].values.tolist()[own[axis][run]]!r}"
                    for axis in self._labels
                )
                raise ValueError(
                    f"{where} is there more than once, with different outcomes. So the same run "
                    f"with different {name} had other code, data or devices: leave one part out, "
                    "give the parts different labels or seeds, or join them along a new dimension"
                )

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
            at = self._index(index, own)
            if is_coord or not set(dims) >= set(self._axes):
                takes = own.notnull().values
            else:
                takes = (self._source.isel(self._places[index]) == index).set_dims(own.sizes).values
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


def _picked(variable: xr.Variable, where: Mapping[Hashable, np.ndarray]) -> np.ndarray:
    """A row of values for each of some runs."""
    picked = variable.isel({axis: xr.Variable("run", at) for axis, at in where.items()})
    return picked.transpose("run", ...).values.reshape(picked.sizes["run"], -1)
