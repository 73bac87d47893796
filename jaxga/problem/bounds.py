"""Pairs of bounds, as people type them."""

import reprlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxga import checks


def settled(bounds: Any) -> Any:
    """Bounds that can be read twice, with SciPy's `Bounds` and a table as rows."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    if hasattr(bounds, "columns") and hasattr(bounds, "to_numpy"):
        return bounds.to_numpy()
    if isinstance(bounds, Mapping):
        return {name: settled(entry) for name, entry in bounds.items()}
    is_view = type(bounds) is type({}.values())
    is_fleeting = isinstance(bounds, Iterator) or is_view
    return list(checks.limited("bounds", bounds)) if is_fleeting else bounds


def is_pair(entry: Any) -> bool:
    """Whether it is two numbers, of which either may be `None`."""
    return (
        (isinstance(entry, list | tuple) or getattr(entry, "ndim", 0) == 1)
        and len(entry) == 2
        and all(end is None or _is_number(end) for end in entry)
    )


def is_switch(entry: Any) -> bool:
    """Whether it is a pair with True or False for an end, which is hardly meant as a range."""
    return is_pair(entry) and any(isinstance(checks.plain(end), bool) for end in entry)


def ends(low: Any, high: Any) -> tuple[Any, Any]:
    """As in SciPy, `None` is no bound."""
    return -np.inf if low is None else low, np.inf if high is None else high


def pairs(name: str, bounds: Any) -> np.ndarray:
    """A `(dim, 2)` array."""
    if isinstance(bounds, np.ndarray) and bounds.ndim:
        checks.limited(name, bounds)
    try:
        rows = [None if isinstance(pair, str) else ends(*pair) for pair in bounds]
        array = np.array(rows, float)
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0)
    if array.ndim != 2 or np.isnan(array).any():
        raise ValueError(
            f"{name}={reprlib.repr(bounds)} is not a list of pairs of numbers: "
            "give one (low, high) pair per variable, such as [(-5, 5)] * 3"
        )
    for index in np.flatnonzero(array[:, 0] > array[:, 1]):
        low, high = array[index]
        raise ValueError(f"{name}[{index}] has low {low} above high {high}: swap them")
    return array


def rounded_inward(box: np.ndarray, dtype: np.dtype) -> tuple[Any, Any]:
    """Bounds in `dtype` that lie within the given ones, or the nearest value if none does.

    A bound too large to compute with stands for none, and is moved in to where sums still work.
    """
    largest = float(np.finfo(dtype).max) / 4
    if (beyond := (box[:, 0] > largest) | (box[:, 1] < -largest)).any():
        raise ValueError(
            f"the bounds {box[beyond.argmax()].tolist()} are too large to compute with in {dtype}: "
            "rescale that variable"
        )
    box = np.where(np.isinf(box), box, box.clip(-largest, largest))
    low, high = box.T.astype(dtype)
    inner_low = np.where(low < box[:, 0], np.nextafter(low, high), low)
    inner_high = np.where(high > box[:, 1], np.nextafter(high, low), high)
    return np.minimum(inner_low, inner_high), inner_high


def _is_number(value: Any) -> bool:
    return (
        not isinstance(value, str | Mapping | list | tuple)
        and hasattr(value, "__float__")
        and np.ndim(value) == 0
    )
