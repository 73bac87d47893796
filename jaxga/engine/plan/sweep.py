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
            field, title = algorithm.__dataclass_fields__[name], f"the sweep of {name}"
            values[name] = [checked(field, value) for value in checks.listed(title, column)]
            if not is_table:
                checks.distinct(title, values[name])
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


def labels(values: list[Any]) -> np.ndarray:
    """Numbers as they are, and anything else as text, which netCDF can store."""
    if all(isinstance(value, numbers.Real) for value in values):
        return np.array(values)
    return np.array(
        [
            f"{describe(value)} #{index}" if callable(value) else str(value)
            for index, value in enumerate(values)
        ]
    )
