"""Checks on users' input. Each returns a clean value, or names the bad one and the remedy."""

import difflib
import itertools
import math
import numbers
import reprlib
import sys
import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sized
from typing import Any

_OURS = "jaxga", "contextlib"
# More items than these would take gigabytes. An iterator has to be read before its length is known.
_MOST_ITEMS = 10**7
_MOST_YIELDED = 10**6


def plain(value: Any) -> Any:
    """A NumPy or JAX scalar as the Python value that it holds; anything else unchanged."""
    return value.item() if getattr(value, "shape", None) == () else value


def is_number(value: Any) -> bool:
    """Whether it is a real number, and not True or False."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def real(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    above: float = -math.inf,
) -> float:
    """A finite number in `[low, high]` that also exceeds `above`."""
    value = plain(value)
    if not (_is_finite(value) and low <= value <= high and value > above):
        span = _span(low, high, above)
        raise ValueError(f"{name}={value!r} is not allowed: give a finite number{span}")
    return float(value)


def reals(name: str, values: Any) -> list[float]:
    """A list of finite numbers. A suite's targets are thousands, so floats are checked at once."""
    items = listed(name, values)
    are_floats = all(issubclass(kind, float) for kind in {*map(type, items)})
    if are_floats and all(map(math.isfinite, items)):
        return items
    return [real(name, item) for item in items]


def whole(name: str, value: Any, low: float = 0, high: float = math.inf) -> int:
    """A whole number in `[low, high]`; `1e6` counts as one."""
    value = plain(value)
    if not (_is_finite(value) and value == int(value) and low <= value <= high):
        raise ValueError(f"{name}={value!r} is not allowed: give a whole number{_span(low, high)}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """True or False."""
    value = plain(value)
    if not (isinstance(value, int) and value in (0, 1)):
        raise ValueError(f"{name}={value!r} is not allowed: give True or False")
    return bool(value)


def known(kind: str, name: Any, names: Iterable[str]) -> str:
    """The entry of `names` that `name` spells, whatever its letter case, hyphens or underscores."""
    spellings = {_letters(entry): entry for entry in names}
    spelt = _letters(str(name))
    if spelt in spellings:
        return spellings[spelt]
    nearest = difflib.get_close_matches(spelt, spellings, n=1, cutoff=0.4)
    remedies = [f"did you mean {spellings[nearest[0]]!r}?"] if nearest else []
    if len(spellings) <= 20:
        remedies.append(f"The choices are {', '.join(spellings.values()) or 'none'}")
    else:
        remedies.append("`jaxga list` shows the choices")
    raise ValueError(f"unknown {kind} {plain(name)!r}: {' '.join(remedies)}")


def listed(name: str, values: Any) -> list[Any]:
    """The items of a non-empty list, tuple, range or array."""
    values = plain(values)
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise ValueError(f"{name}={values!r} is not a list: give one, such as [{values!r}]")
    values = limited(name, values)
    if hasattr(values, "shape"):
        import numpy as np  # `jaxga --help` should not wait for it

        values = np.asarray(values).tolist()
    if not (items := list(values)):
        raise ValueError(f"{name} is empty: give at least one value")
    return items


def limited(name: str, values: Any, most: int = _MOST_ITEMS, remedy: str = "give fewer") -> Any:
    """A collection as it is, or the items of any other iterable, unless there are too many."""
    items = values
    if not isinstance(values, Sized):
        most = min(most, _MOST_YIELDED)
        items = list(itertools.islice(values, most + 1))
    if len(items[: most + 1] if isinstance(items, range) else items) > most:
        raise ValueError(f"{name} has more than {most:,} items in {reprlib.repr(values)}: {remedy}")
    return items


def distinct(name: str, values: Iterable[Hashable]) -> None:
    """Refuse a value that stands twice."""
    for value, times in Counter(values).items():
        if times > 1:
            raise ValueError(f"{name} has the duplicate value {value!r}: give each value once")


def warn(message: str) -> None:
    """A warning that points at the user's own line, however deep in jaxga it arises."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in _OURS:
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, stacklevel=level)


def _is_finite(value: Any) -> bool:
    return is_number(value) and abs(value) < math.inf


def _letters(name: str) -> str:
    return name.strip().lower().replace("-", "").replace("_", "")


def _span(low: float, high: float, above: float = -math.inf) -> str:
    limits = {"above": above, "at least": low, "at most": high}
    words = " and ".join(
        f"{word} {limit}" for word, limit in limits.items() if abs(limit) < math.inf
    )
    return f" that is {words}" if words else ""
