"""`Real`, `Integer` and `Choice` declare variables, and `Each` declares instances."""

import dataclasses
import reprlib
from collections.abc import Iterator, Mapping, Sequence, Sized
from typing import Any

from jaxga import checks

_MOST_OPTIONS = 10**6  # each is kept, and is compared with a row to find the option that it holds


@dataclasses.dataclass(frozen=True)
class Real:
    """A real variable, or an array of them.

    Attributes:
        low, high: Its bounds, where `None` is no bound. With a `shape` they may be arrays.
        log: Whether to search on a log scale, which suits a range of many powers of ten.
        shape: The shape of the array that the objective gets.
    """

    low: Any
    high: Any
    log: bool = False
    shape: int | tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class Integer:
    """A whole number, or an array of them.

    Attributes:
        low, high: Its bounds, which are both included.
        log: Whether to search on a log scale.
        shape: The shape of the array that the objective gets.
        step: It takes the values `low`, `low + step` and so on.
    """

    low: Any
    high: Any
    log: bool = False
    shape: int | tuple[int, ...] = ()
    step: int = 1


@dataclasses.dataclass(frozen=True)
class Choice:
    """One of some options, which have no order. Options that are not numbers need the host."""

    options: Sequence[Any]

    def __post_init__(self) -> None:
        is_scalar = getattr(self.options, "shape", None) == ()
        if isinstance(self.options, Iterator | Sized) and not is_scalar:
            remedy = "give fewer, or for a range of whole numbers give Integer(low, high)"
            options = checks.limited("a Choice", self.options, _MOST_OPTIONS, remedy)
            object.__setattr__(self, "options", options)


class Each:
    """In a problem's `args`, a value for each of several instances, which evolve together.

    `values` is a list, a dict by label, or an array with an instance in each row. All must have
    one structure and shape. Results gain the dimension `instance`.
    """

    def __init__(self, values: Any) -> None:
        self.labels: Sequence[Any]
        if isinstance(values, Mapping):
            self.labels = list(values)
            self.values = checks.listed("Each", values.values())
        else:
            has_rows = len(getattr(values, "shape", ())) > 0 and len(values) > 0
            values = values.to_numpy() if hasattr(values, "to_numpy") else values
            self.values = values if has_rows else checks.listed("Each", values)
            self.labels = range(len(self.values))

    def __repr__(self) -> str:
        return f"Each({reprlib.repr(self.labels)})"
