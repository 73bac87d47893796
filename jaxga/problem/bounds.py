"""Reads `(low, high)` pairs into arrays, and rounds them to a study's precision."""

import reprlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxga import checks

_HEADROOM = 4  # a box's width, and a step of that size from its edge, must not overflow


def normalised(bounds: Any) -> Any:
    """`bounds` with each iterator as a list, and SciPy's `Bounds` or a DataFrame as an array."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    if hasattr(bounds, "columns") and hasattr(bounds, "to_numpy"):
        return bounds.to_numpy()
    if isinstance(bounds, Mapping):
        return {name: normalised(entry) for name, entry in bounds.items()}
    is_dict_view = type(bounds) is type({}.values())
    needs_list = isinstance(bounds, Iterator) or is_dict_view
    return list(checks.limited("bounds", bounds)) if needs_list else bounds


def is_pair(entry: Any) -> bool:
    """Whether it is two numbers, of which either may be `None`."""
    return (
        (isinstance(entry, list | tuple) or getattr(entry, "ndim", 0) == 1)
        and len(entry) == 2
        and all(end is None or _is_float_like(end) for end in entry)
    )


def has_boolean_bound(entry: Any) -> bool:
    """Whether it is a pair with True or False for an end, which suggests a Choice."""
    return is_pair(entry) and any(isinstance(checks.plain(end), bool) for end in entry)


def infinite_if_none(low: Any, high: Any) -> tuple[Any, Any]:
    """A pair with an infinite bound in place of `None`, as in SciPy."""
    return -np.inf if low is None else low, np.inf if high is None else high


def pairs(name: str, bounds: Any) -> np.ndarray:
    """The pairs as a `(dim, 2)` array. `name` is what error messages call them."""
    if isinstance(bounds, np.ndarray) and bounds.ndim:
        checks.limited(name, bounds)
    try:
        rows = [None if isinstance(pair, str) else infinite_if_none(*pair) for pair in bounds]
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

    A bound too large to compute with is clipped to a size at which sums do not overflow.
    """
    largest = float(np.finfo(dtype).max) / _HEADROOM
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


def _is_float_like(value: Any) -> bool:
    return (
        not isinstance(value, str | Mapping | list | tuple)
        and hasattr(value, "__float__")
        and np.ndim(value) == 0
    )
