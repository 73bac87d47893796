"""Settings and numbers in words."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

FULL = 6  # the digits that labels start from, in a table's index
BRIEF = 2  # and in what is only read

_NAME_THEMSELVES = ("algorithm", "problem")
_TYPED = 3
_MOST_DIGITS = 17


def text(value: Any, digits: int = FULL) -> str:
    """A parameter's value or a label. Digits before the point stay, up to a million."""
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{value:.0f}" if 10**digits <= abs(float(value)) + 0.5 < 1e6 else f"{value:.{digits}g}"


def told_apart(
    columns: Mapping[Any, Iterable[Any]], digits: int = BRIEF, *, named: bool = True
) -> list[str]:
    """A label for each row, with no more digits than it takes to keep different rows different."""
    leads = [f"{name}=" * (named and name not in _NAME_THEMSELVES) for name in columns]
    lists = [list(column) for column in columns.values()]
    # Values that someone typed, such as 0.125 and 0.25, are not worth rounding.
    least = [_TYPED * all(text(v, _TYPED) == text(v, 12) for v in values) for values in lists]

    def spelt(digits: int) -> list[str]:
        words = (
            [lead + text(value, max(digits, floor)) for value in values]
            for lead, values, floor in zip(leads, lists, least, strict=True)
        )
        return [", ".join(row) for row in zip(*words, strict=True)]

    distinct = len(set(spelt(_MOST_DIGITS)))
    attempts = map(spelt, range(digits, _MOST_DIGITS + 1))
    return next(labels for labels in attempts if len(set(labels)) == distinct)


def texts(values: Iterable[Any], digits: int = BRIEF) -> list[str]:
    """The values of one parameter, told apart."""
    return told_apart({"": values}, digits, named=False)


def decimals_for(share: float, least: int) -> int:
    """The decimal places, `least` or more, with which a share prints as neither 0 nor 1."""
    gap = min(share, 1 - share)
    return max(least, math.ceil(-math.log10(gap) - 1e-9)) if gap > 0 else least


def percent(share: float, decimals: int = 1) -> str:
    return "" if np.isnan(share) else f"{share:.{decimals_for(share, decimals + 2) - 2}%}"


def significant(value: float, digits: int) -> str:
    """With more digits where a number below 1, such as a rate, would be rounded up to that."""
    return f"{value:.{decimals_for(value, digits) if 0.5 < value < 1 else digits}g}"
