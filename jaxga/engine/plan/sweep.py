"""The settings of a study, and their labels in the result."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.algorithms.contract import checked, parameter_name
from jaxga.names import as_text, require_apart
from jaxga.problem.problem import Problem


@dataclasses.dataclass(frozen=True)
class Sweep:
    """Checked values by parameter: the axes of a grid, or the columns of a table."""

    values: dict[str, list[Any]]
    is_table: bool

    @classmethod
    def of(cls, sweep: Any, algorithm: Algorithm) -> "Sweep":
        if sweep is None:
            return cls({}, is_table=False)
        is_table = hasattr(sweep, "columns")
        if not (is_table or isinstance(sweep, Mapping)):
            raise TypeError(
                f"sweep={sweep!r} is not a sweep: give a dict of value lists, or a DataFrame"
            )
        columns = list(sweep.items())
        if not columns:
            raise ValueError("sweep is empty: give a parameter and its values, or leave sweep out")
        names = [parameter_name(type(algorithm), name) for name, _ in columns]
        checks.distinct("sweep", names)
        values = {}
        for name, (_, column) in zip(names, columns, strict=True):
            field = algorithm.__dataclass_fields__[name]
            title = f"the sweep of {name}"
            values[name] = [checked(field, value) for value in checks.listed(title, column)]
            if not is_table:
                checks.distinct(title, values[name])
            labels(values[name], title)
        return cls(values, is_table)

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions that it gives the result."""
        sizes = {name: len(values) for name, values in self.values.items()}
        return {"config": max(sizes.values())} if self.is_table else sizes

    @property
    def count(self) -> int:
        return math.prod(self.sizes.values())

    def settings(self, algorithm: Algorithm) -> Iterator[Algorithm]:
        """The algorithm at each setting, in the order of the flattened result."""
        columns = self.values.values()
        for row in zip(*columns, strict=True) if self.is_table else itertools.product(*columns):
            yield dataclasses.replace(algorithm, **dict(zip(self.values, row, strict=True)))

    def part(self, places: list[int]) -> "Sweep":
        """Some of its settings, as a table."""
        at = [places] * len(self.values)
        if not self.is_table:
            at = [axis.tolist() for axis in np.unravel_index(places, list(self.sizes.values()))]
        columns = zip(self.values.items(), at, strict=True)
        return Sweep({name: [values[i] for i in own] for (name, values), own in columns}, True)

    def coords(self) -> dict[str, tuple[str, np.ndarray]]:
        coords = {
            name: ("config" if self.is_table else name, labels(values))
            for name, values in self.values.items()
        }
        return ({"config": ("config", np.arange(self.count))} if self.is_table else {}) | coords


def describe(value: Any) -> Any:
    """A parameter's value as JSON can hold it."""
    if isinstance(value, tuple):
        return [describe(item) for item in value]
    if value is None or isinstance(value, str | numbers.Real):
        return value
    return getattr(value, "__qualname__", type(value).__name__)


def labels(values: list[Any], kind: str = "Each") -> np.ndarray:
    """Numbers as they are, and anything else as text. It refuses what netCDF could not store."""
    if all(isinstance(value, numbers.Real) for value in values):
        stored = _numbers(values, kind)
    else:
        stored = np.array(
            [
                as_text(kind, f"{describe(value)} #{index}" if callable(value) else value)
                for index, value in enumerate(values)
            ]
        )
    require_apart(kind, values, stored.tolist())
    return stored


def require_storable(problem: Problem) -> None:
    """Refuse a problem whose name, variables or instances a result could not label."""
    as_text("the problem's name", problem.label)
    names = [as_text("the names of the variables", name) for name in problem.names or ()]
    checks.distinct("the list of the variables' names", names)
    if not isinstance(problem.instances, range | None):
        labels(list(problem.instances))


def _numbers(values: list[Any], kind: str) -> np.ndarray:
    stored = np.array(values)
    if stored.dtype.kind == "f" and stored.dtype != np.float32:
        stored = stored.astype(float)
    for value, number in zip(values, stored.tolist(), strict=True):
        # NumPy holds a huge integer or a fraction as an object. NaN differs from itself.
        if np.array(value).dtype == object or checks.plain(value) != number:
            raise ValueError(
                f"in {kind}, the label {value!r} could not be saved as it is: give text, or "
                "numbers other than NaN that one 64-bit type holds exactly"
            )
    return stored
