"""A point that has been evaluated."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np


class Point(NamedTuple):
    """Its value `f` is in the sign that is minimised.

    Attributes:
        violation, maxcv: The sum and the largest of its constraints' violations.
        se: The standard error, if the value is a mean.
    """

    row: np.ndarray
    f: float
    violation: float = 0.0
    maxcv: float = 0.0
    se: float = math.nan

    @classmethod
    def best_of(cls, run: Mapping[str, np.ndarray], sign: int) -> Self:
        """The best point in the engine's outputs for one run."""
        return cls(
            run["best_x"].copy(),
            sign * float(run["best_f"]),
            float(run.get("violation", 0)),
            float(run.get("maxcv", 0)),
            float(run.get("best_f_se", math.nan)),
        )

    @property
    def rank(self) -> tuple[float, float]:
        """A key to sort by: feasible points come first, and NaN last."""
        return (math.inf, math.inf) if math.isnan(self.f) else (self.violation, self.f)

    @property
    def is_usable(self) -> bool:
        """Whether it is feasible and has a value."""
        return self.violation == 0 and self.f < math.inf


class End(NamedTuple):
    """Where a local search ended.

    Attributes:
        is_independent: Whether it got there without help from an earlier one.
        is_stationary: Whether the gradient vanishes there, or constraints balance it.
        from_guess: Whether it started at `x0`, as the engine's search does too.
    """

    point: Point
    is_independent: bool
    is_stationary: bool
    from_guess: bool = False
