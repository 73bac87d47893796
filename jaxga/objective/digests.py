"""Digests of data and code, with which a checkpoint notices that its study has changed."""

import collections
import contextlib
import functools
import hashlib
import inspect
import numbers
import random
import sys
import types
from collections.abc import Callable, Iterable, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from jaxga.problem.kinds import Each

_SIMPLE = type(None), numbers.Number, str, bytes, range, PurePath, np.dtype
_LONGEST_BY_VALUE = 7  # items of a plain tuple; checkpoints have digests that depend on this
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


def digest_of_data(value: Any, *, deep: bool = False) -> str:
    """A digest by value, which is the same in every version of Python.

    Objects other than containers, arrays and tables count by their class alone, unless it is
    `deep`. Then they count as they would be pickled, which may change with a library's version.
    """
    return _digest(value, functools.partial(_data_parts, deep=deep))


def digest_of_code(value: Any) -> str:
    """A digest of the bytecode of a function or class, and of those in its module that it names.

    It serves a host objective, which has no trace, and is comparable within one version of Python.
    """
    return _digest(value, _code_parts)


def _digest(root: Any, parts: Callable[[Any], Iterable[Any]]) -> str:
    """A walk that visits each object once and does not recurse, so that any graph will do."""
    hasher = hashlib.sha256()
    waiting = collections.deque([root])
    seen: dict[int, tuple[int, Any]] = {}
    while waiting:
        value = waiting.popleft()
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, _SIMPLE):
            hasher.update(f"{value!r}\0".encode(errors="backslashreplace"))
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            hasher.update(f"{value.dtype}{value.shape}".encode())
            hasher.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        elif (
            type(value) is tuple
            and len(value) <= _LONGEST_BY_VALUE
            and all(isinstance(item, _SIMPLE) for item in value)
        ):
            waiting.extend((len(value), *value))  # Python may or may not share equal ones
        elif id(value) in seen:
            hasher.update(f"seen {seen[id(value)][0]}".encode())
        else:
            seen[id(value)] = len(seen), value
            children = list(parts(value))
            hasher.update(f"{len(children)} parts".encode())
            waiting.extend(children)
    return hasher.hexdigest()[:16]


def _data_parts(value: Any, deep: bool) -> Iterable[Any]:
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, Mapping):
        return (*value.keys(), *value.values())
    if isinstance(value, set | frozenset):
        return sorted(
            repr(item) if isinstance(item, _SIMPLE) else digest_of_data(item) for item in value
        )
    if isinstance(value, Each):
        return value.labels, value.values
    if is_jax_array(value):
        from jaxga._jax.keys import as_numpy

        return [as_numpy(value)]
    if isinstance(value, np.ma.MaskedArray):
        return np.asarray(value.filled()), np.ma.getmaskarray(value)
    if isinstance(value, np.ndarray):
        return value.ravel().tolist() if value.dtype.hasobject else [np.asarray(value)]
    if type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        import pandas

        with contextlib.suppress(TypeError):  # cells that have no hash
            rows = pandas.util.hash_pandas_object(value).to_numpy()
            return [*map(str, getattr(value, "columns", ())), rows]
    name = getattr(value, "__qualname__", type(value).__qualname__)
    return [str(name), *(_state(value) if deep else ())]


def _state(value: Any) -> list[Any]:
    if isinstance(value, (type, types.ModuleType, *_GENERATORS)):
        return []
    if inspect.isfunction(value):
        return [digest_of_code(value), value.__defaults__, *closure_of(value).values()]
    try:
        reduced = value.__reduce_ex__(4)
        return (
            [reduced]
            if isinstance(reduced, str)
            else [*reduced[1:3], *(list(i or ()) for i in reduced[3:5])]
        )
    except Exception:  # such as a file or a lock
        return []


def _code_parts(value: Any) -> Iterable[Any]:
    if isinstance(value, types.CodeType):
        return value.co_code, *value.co_names, *value.co_consts
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, functools.partial):
        return [value.func]
    if inspect.ismethod(value):
        return value.__func__, value.__self__
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if not (inspect.isclass(value) or inspect.isroutine(value)):
        return [type(value), None]
    module = str(getattr(value, "__module__", ""))
    if module.partition(".")[0] in ("jaxga", "builtins", "abc", "numpy", "scipy", "jax"):
        return [value.__name__]
    if inspect.isclass(value):
        return *filter(inspect.isfunction, vars(value).values()), *value.__bases__
    if not inspect.isfunction(value):
        return [value.__name__]
    named = [
        value.__globals__[name] for name in names_in(value.__code__) if name in value.__globals__
    ]
    named += [*closure_of(value).values(), *(value.__defaults__ or ())]
    helpers = [
        item for item in named if callable(item) and getattr(item, "__module__", None) == module
    ]
    return value.__code__, *helpers, digest_of_data([])  # as stored checkpoints have it


def is_jax_array(value: Any) -> bool:
    """It imports nothing, since worker processes may do without JAX."""
    return isinstance(value, getattr(sys.modules.get("jax"), "Array", ()))


def names_in(code: types.CodeType) -> list[str]:
    """The globals and attributes that some code names."""
    inner = (name for item in code.co_consts if inspect.iscode(item) for name in names_in(item))
    return [*code.co_names, *inner]


def closure_of(fn: types.FunctionType) -> dict[str, Any]:
    contents = {}
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            contents[name] = cell.cell_contents
    return contents
