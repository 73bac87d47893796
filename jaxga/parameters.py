"""Declarations of an algorithm's parameters: what each accepts, and whether it is traced.

A traced parameter is a leaf of the algorithm's pytree, so all its values share one compiled
program. A static one sets a shape or picks code, and compiles once per value. A parameter whose
default is `None` accepts `None` too, which leaves the algorithm to derive a value.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

from jaxga import checks

__all__ = ["choice", "count", "flag", "integer", "real", "size", "static"]

_LARGEST = 2**31 - 1


def real(
    default: float | None,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    above: float = -math.inf,
) -> Any:
    """A traced number in `[low, high]` that also exceeds `above`."""
    return _field(default, functools.partial(checks.real, low=low, high=high, above=above))


def integer(default: int | None, low: int = 0, high: int = _LARGEST) -> Any:
    """A traced whole number."""
    return _field(default, functools.partial(checks.whole, low=low, high=high))


def count(default: int, low: int = 1, high: int = _LARGEST) -> Any:
    """A traced whole number that sizes an array: allocate `algorithm.cap(name)`, mask the rest."""
    return _field(default, functools.partial(checks.whole, low=low, high=high), capped=True)


def size(default: int | None, low: int = 1, high: int = _LARGEST) -> Any:
    """A static whole number."""
    return static(default, functools.partial(checks.whole, low=low, high=high))


def choice(default: str, *others: str) -> Any:
    """A static word out of a few."""
    return static(default, functools.partial(checks.known, names=(default, *others)))


def flag(default: bool) -> Any:
    """A traced truth value."""
    return _field(default, checks.flag)


def static(default: Any, check: Callable[[str, Any], Any] = lambda name, value: value) -> Any:
    """Any hashable static value. `check(name, value)` returns it cleaned, or raises ValueError."""
    return _field(default, check, static=True)


def _field(default: Any, check: Callable[[str, Any], Any], **traits: bool) -> Any:
    metadata = {"check": check, "optional": default is None, **traits}
    return dataclasses.field(default=default, metadata=metadata)
