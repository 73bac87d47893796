"""When two values of an objective count as equal, in compiled code and in Python alike."""

from typing import Any

_ROUNDING_ERRORS = 64  # as many as a long sum of terms of the value's own size may collect


def tolerance(f: Any, unit: Any, eps: float) -> Any:
    """Two optima near the value `f` are equally good if they differ by less than this.

    `unit` is how far the objective falls from a typical value, or 1 if that is more. `eps` is the
    precision of its floats. A search settles only to a share of the unit, about 5e-7 in float64.
    """
    return eps**0.4 * unit + _ROUNDING_ERRORS * eps * abs(f)
