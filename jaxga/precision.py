"""The least differences between an objective's values that mean anything."""

import re
from typing import Any

import numpy as np

_ROUNDINGS = 8  # units in the last place, of which an objective's last few sums may lose some
_SUITES_CUT = 1e-8
_WITH_CUT = re.compile(r"(bbob|coco|cec2022)-f\d+(-i\d+)?")
_TYPED_DIGITS = 5


def resolution(values: Any, dtype: Any) -> np.ndarray:
    """The difference below which numbers of such a size may differ by their rounding alone."""
    return _ROUNDINGS * float(np.finfo(dtype).eps) / 2 * np.abs(values)


def cut_of(problem: str) -> float:
    """The error up to which a problem's suite counts it as solved, or else 0."""
    return _SUITES_CUT if _WITH_CUT.fullmatch(problem) else 0.0


def is_unresolved(targets: Any, optimum: Any, dtype: Any) -> np.ndarray:
    """Whether rounding alone could take a value to each target. An unknown `optimum` is NaN.

    The optimum itself is a fair target if the precision holds it exactly, as for whole numbers.
    """
    gaps = np.abs(targets - optimum)
    with np.errstate(over="ignore"):
        is_exact = (gaps == 0) & (np.asarray(targets).astype(dtype) == targets)
    return (gaps < resolution(optimum, dtype)) & ~is_exact


def require_resolved(levels: np.ndarray, optimum: Any, dtype: np.dtype) -> None:
    """`levels` has rows of the target and the `targets`, as many as there are optima, or one."""
    if optimum is None:
        # A target such as 100.00000001 shows what it is meant to come close to.
        optimum = np.array([float(f"{target:.{_TYPED_DIGITS}g}") for target in levels[:, 0]])
        is_close = np.abs(levels[:, 0] - optimum) < resolution(optimum, dtype) / _ROUNDINGS / 2
        is_meant = np.abs(levels[:, 0] - optimum) > resolution(optimum, np.float64)
        levels = levels[:, :1]
        optimum = np.where(is_close & is_meant, optimum, np.nan)
    levels, optima = np.broadcast_arrays(levels, np.reshape(optimum, (-1, 1)))
    for place in map(tuple, np.argwhere(is_unresolved(levels, optima, dtype))):
        least = 10 ** np.ceil(np.log10(resolution(np.nanmax(np.abs(optima)), dtype)))
        raise ValueError(
            f"{dtype} cannot tell the target {levels[place]:.17g} from {optima[place]:.12g}, so "
            f"rounding would pass for success: give targets at least {least:g} away from that"
            + ", or dtype='float64'"
            * (dtype != np.float64)
        )
