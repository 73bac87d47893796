"""Constraints in their several forms, as numbers that are at most 0 where a point is feasible."""

import dataclasses
import functools
import reprlib
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxga import checks
from jaxga.problem.returned import BadReturnError, real_array

RETURNED = "returned"


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """`low <= fn(...) <= high`, for each of the values of `fn`."""

    name: str
    fn: Callable[..., Any]
    low: Any = -np.inf
    high: Any = 0.0
    args: tuple[Any, ...] | None = ()
    """What `fn` takes after the point, or `None` for the problem's own arguments."""
    takes_row: bool = False
    """Whether `fn` takes the flat row, as a matrix does, and not the user's form of a point."""

    def excess(self, result: Any, batch: tuple[int, ...], tolerance: float, xp: Any) -> list[Any]:
        """`low - result` and `result - high`, for the finite limits. Positive means violated.

        An equality counts as two limits, each `tolerance` away. `batch` is `(n,)` for n points.
        """
        values = real_array(result, xp)
        if values is None or values.shape[: len(batch)] != batch or values.ndim > len(batch) + 1:
            found = reprlib.repr(result) if values is None else f"shape {values.shape}"
            wanted = f"a row for each of {batch[0]} points" if batch else "a number or a vector"
            raise BadReturnError(f"{self.name} returned {found}: make it return {wanted}")
        if values.dtype == bool:
            raise BadReturnError(
                f"{self.name} returned True or False: return a number that is at most 0 where the "
                "point is feasible, such as `used - allowed`"
            )
        values = values.reshape(*batch, -1)
        try:
            low, high = (np.broadcast_to(end, values.shape[-1:]) for end in (self.low, self.high))
        except ValueError:
            raise BadReturnError(
                f"{self.name} returned {values.shape[-1]} values, and its limits have the shape "
                f"{np.broadcast(self.low, self.high).shape}: give one pair of limits for each value"
            ) from None
        slack = np.where(low == high, tolerance, 0)
        below = np.flatnonzero(low > -np.inf)
        above = np.flatnonzero(high < np.inf)
        sides = (
            (low - slack)[below] - values[..., below] if len(below) else None,
            values[..., above] - (high + slack)[above] if len(above) else None,
        )
        return [side for side in sides if side is not None]


def read(given: Any, dim: int) -> tuple[Constraint, ...]:
    """A problem's `constraints`, in any form but "returned", as `Constraint` objects."""
    if given is None:
        return ()
    if not isinstance(given, list | tuple):
        return (_read_one("the constraint", given, dim),)
    return tuple(_read_one(f"constraints[{index}]", item, dim) for index, item in enumerate(given))


def _read_one(name: str, given: Any, dim: int) -> Constraint:
    if isinstance(given, Mapping):
        kind = checks.known(f"type of {name}", given.get("type"), ("ineq", "eq"))
        if not callable(given.get("fun")):
            raise ValueError(f"{name} has no function: give one under 'fun'")
        args = tuple(given.get("args", ()))
        return Constraint(name, given["fun"], 0.0, np.inf if kind == "ineq" else 0.0, args)
    if hasattr(given, "lb") and hasattr(given, "ub"):
        return _read_scipy_constraint(name, given, dim)
    if callable(given):
        return Constraint(name, given, args=None)
    raise ValueError(
        f"{name} is {reprlib.repr(given)}: give a function that is at most 0 where x is feasible, "
        f"one of SciPy's constraints, a list of these, or {RETURNED!r}"
    )


def _read_scipy_constraint(name: str, given: Any, dim: int) -> Constraint:
    try:
        low, high = np.broadcast_arrays(np.asarray(given.lb, float), np.asarray(given.ub, float))
    except (TypeError, ValueError):
        low = high = np.array(np.nan)
    if not (low <= high).all():
        raise ValueError(
            f"{name} has the limits {reprlib.repr(given.lb)} and {reprlib.repr(given.ub)}: "
            "give numbers of one shape, with lb at most ub"
        )
    if np.any(getattr(given, "keep_feasible", False)):
        warnings.warn(
            f"{name} has keep_feasible=True, but the objective is also called at points that "
            "violate it: return NaN there, if it cannot be evaluated",
            stacklevel=2,
        )
    if hasattr(given, "fun"):
        return Constraint(name, given.fun, low, high)
    matrix = given.A if hasattr(given, "A") else np.eye(dim)  # SciPy's `Bounds` has none
    matrix = np.atleast_2d(matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix))
    if matrix.shape[1:] != (dim,):
        raise ValueError(
            f"{name} has a matrix of shape {matrix.shape}: give it {dim} columns, one per variable"
        )
    return Constraint(name, functools.partial(_product, matrix), low, high, takes_row=True)


def _product(matrix: np.ndarray, row: Any) -> Any:
    return row @ matrix.T
