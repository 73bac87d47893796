"""A result as matrices, with a row for each setting and a column for each of its runs."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxga import checks
from jaxga.analysis import instances, labels, repeats
from jaxga.analysis.cautions import caution

Dims = str | Iterable[str] | None

_NEEDED = ("best_f", "evals", "evals_to_target", "status")


class Ensemble:
    """The rows are the combinations of the dimensions `by`. The others are pooled, as seeds are.

    Attributes:
        runs: The result as it was `given`, without repeats and with instances joined.
        dims: The dimensions that get rows by default: not `seed`, and `instance` only on request.
        arenas: Those of them that tell problems apart, as opposed to rivals.
    """

    def __init__(self, runs: xr.Dataset, by: Dims = None) -> None:
        require_result(runs)
        by = by if by is None or isinstance(by, str) else list(by)
        self.given, self.runs = runs, instances.pooled(repeats.merged(with_dim(runs, by)))
        self._every = [str(dim) for dim in self.runs.best_f.dims if dim != "seed"]
        self.dims = [dim for dim in self._every if dim != "instance" or instances.is_split(runs)]
        kinds = ("problem", "instance", "dim") if "problem" in runs.coords else ("instance",)
        self.arenas = [dim for dim in self.dims if dim in kinds]
        self.by = self.dims if by is None else self.dimensions(by)
        self.order = [*self.by, *(dim for dim in self._every if dim not in self.by), "seed"]
        self.count = math.prod(self.runs.sizes[dim] for dim in self.by)

    @classmethod
    def of_rivals(cls, runs: xr.Dataset, by: Dims = None) -> "Ensemble":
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
    def ended(self) -> np.ndarray:
        """Whether each run has ended."""
        return self.matrix(xr.DataArray(repeats.has_ended(self.runs)))

    @cached_property
    def finished(self) -> np.ndarray:
        """Whether each run has ended, and is no copy of another in its row.

        Every statistic counts just these runs, so this is where their independence is checked.
        """
        self.check_independence()
        again = repeats.copies(self.runs, self.order[len(self.by) :])
        return self.ended & ~self.matrix(xr.DataArray(again))

    def check_independence(self) -> None:
        """Warn if a row pools instances whose runs shared their random numbers."""
        if ("instance" if "instance" in self.runs.dims else "problem") not in self.by:
            repeats.check_independence(instances.pooled(self.runs.assign_attrs(by_instance=0)))

    @cached_property
    def unfinished(self) -> np.ndarray:
        """Whether each run has yet to end. A problem may lack an instance, which is no such run."""
        return ~self.ended & ~np.isnan(self.matrix("evals"))

    @cached_property
    def offset(self) -> np.ndarray:
        """What is taken off each run's values: its optimum, if pooled instances differ in that."""
        optimum = self.runs.coords.get("optimum")
        if optimum is None or "instance" not in optimum.dims or "instance" in self.by:
            return np.zeros((self.count, 1))
        is_known = optimum.notnull().all("instance")
        if (optimum.notnull().any("instance") & ~is_known).any():
            caution(
                "only some instances of a problem have a known optimum, so their values may not be "
                "comparable: keep them apart with jaxga.analysis.by_instance"
            )
        differs = is_known & (optimum.min("instance") < optimum.max("instance"))
        return self.matrix(optimum.where(differs, 0))

    def announce_offset(self) -> None:
        """Warn that the values about to be shown are not the objective's own, if they are not."""
        if self.offset.any():
            caution(
                "where the instances of a problem have different optima, each value is given less "
                "its instance's optimum. For the values as they stand, use "
                "jaxga.analysis.by_instance"
            )

    @cached_property
    def violation(self) -> np.ndarray:
        """How far each run is from feasible. A problem without constraints has none."""
        if "violation" not in self.runs:
            return np.zeros(self.ended.shape)
        violation = self.runs.violation
        constrained = violation.notnull().any([dim for dim in violation.dims if dim != "problem"])
        return self.matrix(violation.fillna(np.inf).where(constrained, 0))

    @cached_property
    def best(self) -> np.ndarray:
        """Each run's best value, less its `offset`. That of an infeasible run is infinitely bad."""
        values = self.matrix("best_f")
        values = values - self.offset if self.offset.any() else values
        return np.where((self.violation > 0) & ~np.isnan(values), self.sign * np.inf, values)

    @cached_property
    def sign(self) -> np.ndarray:
        """What turns each run's values into losses, of which less is better."""
        return np.where(self.fact("maximize") == 1, -1.0, 1.0)

    @cached_property
    def error(self) -> np.ndarray:
        """How far each run's best value falls short of the optimum, or NaN if that is unknown."""
        return self.sign * (self.best - (self.fact("optimum") - self.offset))

    @cached_property
    def loss(self) -> np.ndarray:
        """The best value of each run as a loss; NaN if it saw no number or has not ended."""
        return np.where(self.finished, self.sign * self.best, np.nan)

    @cached_property
    def has_target(self) -> bool:
        return not np.isnan(self.fact("target")).all() or not np.isnan(self.first_hits()).all()

    def first_hits(self, target: float | None = None) -> np.ndarray:
        """The evaluation at which each run reached `target`, or else the study's own; or NaN."""
        hits = self.matrix("evals_to_target")
        if target is not None:
            levels, level_hits = self.ladder()
            levels = np.concatenate([levels, self.fact("target")[..., None]], axis=2)
            level_hits = np.concatenate([level_hits, hits[..., None]], axis=2)
            same = np.isclose(levels, checks.real("target", target), 1e-12, 0)
            # Or it is meant as a value less the `offset`, or as a distance from the optimum.
            for shift in (self.offset, self.fact("optimum") + (self.sign - 1) * target):
                if not same.any(axis=2).all():
                    wanted = target + shift[..., None]
                    slack = 1e-12 * abs(target) + 2 * np.spacing(abs(wanted))
                    same = np.abs(levels - wanted) <= slack
            hits = np.take_along_axis(level_hits, same.argmax(axis=2)[..., None], axis=2)[..., 0]
            if not same.any(axis=2).all():
                raise ValueError(
                    f"the first hits of target={target!r} were not noted: "
                    f"run the study with targets=[{target!r}]"
                )
        return np.where(self.finished, hits, np.nan)

    def ladder(self) -> tuple[np.ndarray, np.ndarray]:
        """Each run's `targets`, or else its target, and its first hits of them."""
        if "hit_evals" not in self.runs:
            return self.fact("target")[..., None], self.first_hits()[..., None]
        levels, hits = self.matrix("targets", "level"), self.matrix("hit_evals", "level")
        return levels, np.where(self.finished[..., None], hits, np.nan)

    def history(self) -> tuple[np.ndarray, np.ndarray]:
        """The evaluation counts at which `best` was noted, and each run's values there."""
        if "history" not in self.runs:
            raise ValueError("the study noted no history: run it without history=0")
        values = self.matrix("history", "evaluation")
        values = values - self.offset[..., None] if self.offset.any() else values
        if self.violation.any():  # a comparison carries `best_f` on past a run's last count
            values = np.where(self.violation[..., None] > 0, np.nan, values)
        return np.atleast_1d(self.runs.evaluation), values

    def require_target(self) -> None:
        if not self.has_target:
            remedy = "give one of its targets as target=" if "hit_evals" in self.runs else ""
            raise ValueError(f"the study has no target: {remedy or 'run it with target='}")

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
        count, sizes = self.runs.sizes.get("problem", 1), np.unique(self.fact("dim"))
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
        table = pd.DataFrame(parameters | {k: np.ravel(v) for k, v in columns.items()}, index)
        table.attrs["maximize"] = self._senses()
        return table

    def _senses(self) -> bool | dict[str, bool]:
        """Whether more is better; by problem, if they differ."""
        if (self.sign == self.sign[0, 0]).all():
            return bool(self.sign[0, 0] < 0)
        problems = self.matrix("problem")[:, 0].tolist()
        return dict(zip(problems, (self.sign[:, 0] < 0).tolist(), strict=True))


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
    return instances.by_dim(Ensemble(runs).runs)


def distinct(runs: xr.Dataset) -> xr.Dataset:
    """The result without the repeated rows of a sweep, which a test would count as rivals."""
    return repeats.distinct(Ensemble(runs).runs, "config")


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
