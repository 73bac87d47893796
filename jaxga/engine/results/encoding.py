"""The arguments of a call as JSON, so that a file can hold them without holding code."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from jaxga.algorithms import BUILT_IN
from jaxga.problem.kinds import Choice, Integer, Real

_CLASSES: dict[str, Any] = {c.__name__: c for c in (Real, Integer, Choice, *BUILT_IN.values())}
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple}


class _NotData(Exception):
    """A value, such as a function, that only code could bring back."""


def encoded_each(arguments: dict[str, Any]) -> dict[str, Any]:
    """Each under the key "value", or as `None` if it holds code."""
    stored: dict[str, Any] = dict.fromkeys(arguments)
    for name, value in arguments.items():
        with contextlib.suppress(_NotData):
            stored[name] = {"value": encoded(value)}
    return stored


def encoded(value: Any) -> Any:
    """A number, text or `None` as it is, and anything else as a pair of its kind and contents."""
    kind = type(value).__name__
    if isinstance(value, np.generic):
        return encoded(value.item())
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biufU":
        return ["array", [value.tolist(), value.dtype.str]]
    if type(value) in (list, tuple, range):
        return [kind if kind in _SEQUENCES else "list", [encoded(item) for item in value]]
    if type(value) is dict:
        return [kind, [encoded(pair) for pair in value.items()]]
    if _CLASSES.get(kind) is type(value):
        fields = dataclasses.fields(value)
        return [kind, [encoded((field.name, getattr(value, field.name))) for field in fields]]
    raise _NotData


def decoded(stored: Any) -> Any:
    if not isinstance(stored, list):
        return stored
    kind, contents = stored
    if kind == "array":
        return np.array(*contents)
    items = [decoded(item) for item in contents]
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](items)
    return dict(items) if kind == "dict" else _CLASSES[kind](**dict(items))
