"""What `Optimizer.tell` is given, as numbers."""

import math
import re
import reprlib
import warnings
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from jaxga.optimize import frames
from jaxga.optimize.gateway import SteppedRun
from jaxga.problem.returned import real_array


def table(
    run: SteppedRun, rows: np.ndarray, values: Any, constraints: Any, is_first: bool
) -> np.ndarray:
    """A row for each point, with its value and then its constraints."""
    problem = run.task.problem
    values = _for_each("values", values, len(rows))
    if not len(rows):
        return rows
    are_pairs = run.task.objective.function.returns_constraints and constraints is None
    if are_pairs:
        values, constraints = zip(*map(_pair, values), strict=True)
    parts = [_numbers("values", values)]
    if parts[0].shape[1] != 1:
        raise ValueError(
            f"values has {parts[0].shape[1]} numbers for each point: give one, without the "
            "points, and any constraints beside them, as in tell(values, constraints)"
        )
    if constraints is not None:
        parts.append(_numbers("constraints", _for_each("constraints", constraints, len(rows))))
        if is_first:
            is_alike = np.shape(values[0]) == np.shape(problem.point(rows[0]))
            doubt_points("values", parts[0], rows, is_alike and not are_pairs)
            doubt_points("constraints", parts[1], rows, False)
    own = frames.constraints_at(problem, rows)
    count = run.constraints
    if count is not None and np.isnan(parts[0]).all():
        return np.full((len(rows), 1 + count), np.nan)
    if count and len(parts) > 1 and parts[1].shape[1] == 1 and np.isnan(parts[1]).all():
        parts[1] = parts[1].repeat(max(count - own.shape[1], 1), axis=1)
    whole = np.hstack([*parts, own])
    if count not in (None, whole.shape[1] - 1) and not _may_recount(run, whole.shape[1] - 1):
        raise ValueError(
            f"there are {whole.shape[1] - 1} constraints for each point, and the first tell() "
            f"had {count}: give as many every time, with NaN where one is unknown"
        )
    return whole


def _may_recount(run: SteppedRun, constraints: int) -> bool:
    """Whether their number is still open, because every point so far has failed."""
    found = run.findings()
    assert found is not None
    is_unknown = found.best.violation == math.inf and constraints > (run.constraints or 0)
    return is_unknown or not found.best.f < math.inf


def _for_each(name: str, given: Any, count: int) -> list[Any]:
    """An entry for each of so many points."""
    items: Any = [given] if count == 1 and np.isscalar(given) else given
    if hasattr(items, "dims") and getattr(items, "ndim", 0) in (1, 2):  # xarray
        items = items.to_pandas()
    if hasattr(items, "iloc"):  # pandas
        _require_order(name, items.index)
        items = np.where(items.isna(), math.nan, items.to_numpy(object)).tolist()
    try:
        items = None if isinstance(items, str | bytes | Mapping | Set) else list(items)
    except TypeError:
        items = None
    if items is None or len(items) != count:
        found = f"={reprlib.repr(given)}" if items is None else f" has {len(items)} entries"
        raise ValueError(
            f"{name}{found} for the {count} points of ask(): "
            "give a list with one for each, in their order, and NaN for a point that failed"
        )
    return items


def _pair(entry: Any) -> tuple[Any, Any]:
    """A point's value and its constraints."""
    if isinstance(entry, tuple | list) and len(entry) == 2:
        return entry[0], entry[1]
    if entry is np.ma.masked or (np.ndim(entry) == 0 and entry != entry):
        return entry, entry
    raise ValueError(
        f"values has {reprlib.repr(entry)}: with constraints='returned', "
        "give a pair (value, constraints) for each point"
    )


def _numbers(name: str, items: Any) -> np.ndarray:
    """A row for each item. A single NaN stands for a whole row."""
    rows = [real_array(item, np) for item in items]
    width = max(getattr(row, "size", 0) for row in rows)
    for item, row in zip(items, rows, strict=True):
        is_numeric = row is not None and (name == "values" or not _has_flag(item))
        if not (is_numeric and (row.size == width or (row.size == 1 and np.isnan(row).all()))):
            raise ValueError(
                f"{name} has {reprlib.repr(item)}: give numbers, as many for each point, "
                "and NaN for a point that failed"
            )
    return np.array([np.broadcast_to(row.ravel(), width) for row in rows], float)


def doubt_points(name: str, told: np.ndarray, rows: np.ndarray, is_sure: bool) -> None:
    """Refuse, or else warn of, numbers that are the points themselves, in any order."""
    if told.shape != rows.shape or not np.ptp(rows, axis=0).any():
        return
    if np.allclose(np.sort(told, axis=0), np.sort(rows, axis=0), rtol=1e-6, atol=0):
        words = f"the {name} are the points of ask(), which tell(values, constraints) does not take"
        if is_sure:
            raise ValueError(
                f"{words}: call tell(values). If the value really is the variable, give the "
                "Optimizer constraints='returned', and tell a pair for each point"
            )
        warnings.warn(f"{words}: unless that is meant, call tell(values)", stacklevel=4)


def _has_flag(item: Any) -> bool:
    """Whether it holds True or False, which an array would turn into numbers beside others."""
    parts = item if isinstance(item, list | tuple) else [item]
    return any(type(part) is not float and np.asarray(part).dtype == bool for part in parts)


def _require_order(name: str, index: Any) -> None:
    """Only numbers or names that count upwards agree with reading the entries by position."""
    keys = [
        [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(label))]
        for label in index
    ]
    is_ordinal = index.inferred_type in ("integer", "string")
    if len(keys) > 1 and not (is_ordinal and keys == sorted(keys)):
        raise ValueError(
            f"{name} has the labels {reprlib.repr(index.tolist())}, but is read by position: "
            "sort it by the points' numbers, or give .to_numpy() if it is in the order of ask()"
        )
