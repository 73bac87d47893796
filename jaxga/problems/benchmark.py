"""A problem whose answer is known."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxga import checks
from jaxga.problem.problem import Problem

_MOST_VARIABLES = 10**7
_MOST_ROTATED = 5000


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Benchmark(Problem):
    """A `Problem` that knows its optima. Algorithms never see them.

    Attributes:
        name: Its name in `problems.get`.
        optima: `(n, dim)` points at which it takes its `optimum`, after an axis for any instances.
        peaks: `(n, dim)` local optima that a niching method should find, where they are listed.
        radius: The distance within which its source counts a point as being on a peak.
        max_evals: The budget that its source allows.
    """

    name: str
    optima: np.ndarray
    peaks: np.ndarray | None = None
    radius: float | None = None
    max_evals: int | None = None
    host: bool | None = False

    @property
    def label(self) -> str:
        return self.name


class Entry(NamedTuple):
    """A line of the catalogue: `build(name, dim)` makes the problem when it is asked for."""

    build: Callable[[str, int], Benchmark]
    dim: int
    source: str
    min_dim: int | None = None
    """The lowest dimension allowed, or `None` where `dim` is the only one."""


def dimension(dim: Any, least: int, has_rotations: bool = False) -> int:
    """A number of variables for which a problem can be built in minutes, and in memory."""
    return checks.whole("dim", dim, least, _MOST_ROTATED if has_rotations else _MOST_VARIABLES)


def instance_numbers(given: Any, most: int) -> list[int]:
    numbers = [checks.whole("instance", n, 1, most) for n in checks.listed("instance", given)]
    checks.distinct("instance", numbers)
    return numbers
