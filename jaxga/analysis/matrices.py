"""A result as matrices, with a row for each setting and a column for each of its runs."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from jaxga import checks
from jaxga.analysis import facts, labels, pooling, repeats
from jaxga.names import OPTIONAL_OUTCOMES

Dims = str | Iterable[str] | None

_NEEDED = ("best_f", "evals", "evals_to_target", "status")


class Matrices:
    """The rows are the combinations of the dimensions `by`. The others are pooled, as seeds are.

    Attributes:
        runs: The result as it was `given`, without repeats and with instances joined.
        dims: The dimensions that get rows by default: not `seed`, and `instance` only on request.
        arenas: Those of them that tell problems apart, as opposed to rivals.
    """

    def __init__(self, runs: xr.Dataset, by: Dims = None) -> None:
        require_result(runs)
        by = by if by is None or isinstance(by, str) else list(by)
        self.given = runs
        self.runs = pooling.pooled(repeats.merged(with_dim(_plain(runs), by)))
        self._every = [str(dim) for dim in self.runs.best_f.dims if dim != "seed"]
        self.dims = [dim for dim in self._every if dim != "instance" or pooling.is_split(runs)]
        kinds = ("problem", "instance", "dim") if "problem" in runs.coords else ("instance",)
        self.arenas = [dim for dim in self.dims if dim in kinds]
        self.by = self.dims if by is None else self.dimensions(by)
        self.order = [*self.by, *(dim for dim in self._every if dim not in self.by), "seed"]
        self.count = math.prod(self.runs.sizes[dim] for dim in self.by)

    @classmethod
    def of_rivals(cls, runs: xr.Dataset, by: Dims = None) -> Self:
        """By default with a row for each algorithm and setting, and the problems pooled."""
        by = by if by is None or isinstance(by, str) else list(by)
        whole = cls(with_dim(runs, by))
        return cls(whole.runs, whole.dimensions(by))

    def dimensions(self, names: Dims) -> list[str]:
        """Checked names of dimensions; by default those of the rivals."""
        if names is None:
            return [dim for dim in self.dims if dim not in self.arenas]
        names = [names] if isinstance(names, str) else names
        found = [checks.known("dimension", name, self._every) for name in names]
        checks.distinct("the list of dimensions", found)
        return found

    def matrix(self, values: str | xr.DataArray, *own_dims: str) -> np.ndarray:
        """A variable or a coordinate with the shape `(settings, runs, *own_dims)`."""
        variable = (self.runs[values] if isinstance(values, str) else values).variable
        # A selection may have removed a dimension.
        sizes = {dim: self.runs.sizes.get(dim, 1) for dim in (*self.order, *own_dims)}
        own_shape = [sizes[dim] for dim in own_dims]
        return variable.set_dims(sizes).values.reshape(self.count, -1, *own_shape)

    def labelled(self, matrix: np.ndarray) -> xr.DataArray:
        """The inverse of `matrix`, for one value per run."""
        shape = [self.runs.sizes.get(dim, 1) for dim in self.order]
        return xr.DataArray(matrix.reshape(shape), dims=self.order)

    def fact(self, name: str) -> np.ndarray:
        """For each run, an attribute of its study (in a comparison, a coordinate), or NaN."""
        value = self.runs.coords.get(name, self.runs.attrs.get(name, np.nan))
        return self.matrix(xr.DataArray(value).astype(float))

    @cached_property
    def studies(self) -> list[facts.Study]:
        """For each problem, the attributes of a study on it."""
        return facts.of_problems(self.runs)

    def noted(self, read: Callable[[Mapping[str, Any]], Any]) -> np.ndarray:
        """For each run, what a function reads from the attributes of its problem's study."""
        found = np.array([read(study) for study in self.studies])
        if (found == found[0]).all():
            return np.full((1, 1), found[0])
        return self.matrix(xr.DataArray(found, dims="problem"))

    @cached_property
    def index(self) -> pd.Index:
        """The settings. A study with only one is known by its algorithm."""
        if not self.by:
            return pd.Index([self.name("algorithm")], name="algorithm")
        axes = (pd.Index(self.runs[dim].values, name=dim) for dim in self.by)
        return reduce(_product, axes)

    @cached_property
    def parameters(self) -> dict[str, np.ndarray]:
        """The columns of a sweep that was given as a table."""
        return {
            str(name): self.matrix(coord)[:, 0]
            for name, coord in self.runs.coords.items()
            if "config" in self.by and coord.dims == ("config",) and name != "config"
        }

    def name(self, kind: str) -> str:
        """What the study's only "algorithm" or "problem" is called."""
        coord = self.runs.coords.get(kind)
        if coord is not None and coord.size == 1:
            return str(coord.item())
        return str(self.runs.attrs.get(kind, f"all {kind}s"))

    def problems(self) -> str:
        """What the runs were run on, for a title."""
        count = self.runs.sizes.get("problem", 1)
        sizes = np.unique(self.fact("dim"))
        words = self.name("problem") if count == 1 else f"{count} problems"
        words += f" in {sizes[0]:.0f}-D" * bool(len(sizes) == 1 and sizes[0] > 0)
        if "instance" in self.runs.coords:
            numbers = self.runs.instance
            words += (
                f", {numbers.size} instances"
                if numbers.size > 1
                else f", instance {numbers.item()}"
            )
        return words

    def settings(self, rows: Any = slice(None)) -> dict[Any, Any]:
        """Each parameter's values in some rows."""
        columns = dict(self.index[rows].to_frame().items())
        if self.parameters:
            del columns["config"]
            columns |= {name: values[rows] for name, values in self.parameters.items()}
        return columns

    def labels(self, rows: Any = slice(None), digits: int = labels.FULL) -> list[str]:
        """Settings in a few words each."""
        return labels.told_apart(self.settings(rows), digits)

    def table(self, columns: Mapping[str, Any], inner: pd.Index | None = None) -> pd.DataFrame:
        """A row for each setting, or for each setting and entry of `inner`."""
        index = self.index if inner is None else _product(self.index, inner)
        each = len(index) // self.count
        parameters = {name: values.repeat(each) for name, values in self.parameters.items()}
        return pd.DataFrame(parameters | {k: np.ravel(v) for k, v in columns.items()}, index)


def _plain(runs: xr.Dataset) -> xr.Dataset:
    """A stored series of the user's may have the name of an outcome. It gets another."""
    own = set(runs.best_f.dims)
    clashes = [name for name in OPTIONAL_OUTCOMES if name in runs and set(runs[name].dims) - own]
    return runs.rename_vars({name: f"{name}_series" for name in clashes}) if clashes else runs


def _product(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Levels keep the study's order. Sorted ones would make pandas warn of slow look-ups."""
    codes, levels = zip(
        *(outer.get_level_values(i).factorize() for i in range(outer.nlevels)), strict=True
    )
    inner_codes, inner_level = inner.factorize()
    codes = (*(code.repeat(len(inner)) for code in codes), np.tile(inner_codes, len(outer)))
    return pd.MultiIndex([*levels, inner_level], codes, names=[*outer.names, inner.name])


def with_dim(runs: xr.Dataset, names: Any) -> xr.Dataset:
    """With `dim` as a dimension of its own, if it is among the `names`."""
    names = [names] if isinstance(names, str) else names or ()
    if "dim" not in names or "dim" in runs.dims:
        return runs
    return pooling.by_dim(Matrices(runs).runs)


def distinct(runs: xr.Dataset) -> xr.Dataset:
    """The result without the repeated rows of a sweep, which a test would count as rivals."""
    return repeats.distinct(Matrices(runs).runs, "config")


def require_result(runs: Any) -> None:
    if not isinstance(runs, xr.Dataset):
        raise TypeError(
            f"runs is a {type(runs).__name__}: "
            "give the Dataset that jaxga.run, jaxga.compare or jaxga.load returned"
        )
    for name in _NEEDED:
        if name not in runs:
            raise ValueError(
                f"runs has no variable {name!r}: give the whole result, or a selection"
            )
    if "studies" in runs.attrs and "maximize" not in {*runs.attrs, *runs.coords}:
        raise ValueError("runs has lost its coordinate 'maximize': select without drop=True")
    if not runs.best_f.size:
        raise ValueError("runs is empty: give a selection with at least one run")
