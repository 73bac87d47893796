"""Digests of functions and data, to notice that an objective has changed without calling it.

A function's digest covers its bytecode and what it reads: defaults, closure and globals, through
any of the user's own functions and objects. Installed libraries count by name. What a function
writes to, such as a counter or a log, is left out. Files that it reads are not seen.
"""

import dis
import functools
import hashlib
import inspect
import numbers
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

_STORES = {"STORE_ATTR", "STORE_DEREF", "STORE_GLOBAL"}
_MUTATORS = {"add", "append", "clear", "extend", "insert", "pop", "setdefault", "update"}
_CONTAINERS = (list, dict, set)
_SIMPLE = (type(None), numbers.Number, np.generic, str, bytes, range, PurePath)


def digest(value: Any) -> str:
    """Equal for equal code and data, in any process of one Python version."""
    hasher = hashlib.sha256()
    for part in _parts(value, {}):
        hasher.update(part.encode(errors="replace") if isinstance(part, str) else part.tobytes())
        hasher.update(b"\0")
    return hasher.hexdigest()[:16]


def arrays_read(value: Any) -> list[np.ndarray]:
    """The arrays among the data that a digest covers."""
    return [part for part in _parts(value, {}) if isinstance(part, np.ndarray)]


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[Any]:
    if isinstance(value, _SIMPLE):
        yield repr(value.item() if isinstance(value, np.generic) else value)
    elif id(value) not in seen:
        if isinstance(value, (tuple, *_CONTAINERS)):  # only a cycle is cut: twins count twice
            seen = {**seen, id(value): value}
        elif callable(value) or _is_users(type(value)):
            seen[id(value)] = value
        if hasattr(type(value), "__array__"):
            yield from _array_parts(value, seen)
        else:
            for content in _contents(value):
                yield from _parts(content, seen)


def _array_parts(value: Any, seen: dict[int, Any]) -> Iterator[Any]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    try:
        array = np.asarray(value)
    except (TypeError, RuntimeError):  # on another device, or traced
        yield type(value).__name__
        return
    yield f"{array.dtype}{array.shape}"
    if array.dtype.hasobject:
        yield from _parts(array.tolist(), seen)
    else:
        yield array


def _contents(value: Any) -> list[Any]:
    """The values that make `value` what it is."""
    if isinstance(value, tuple | list):
        return [len(value), *value]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(digest(item) for item in value)
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isfunction(value) and _is_users(value):
        return _function_contents(value)
    if inspect.isclass(value):
        return _methods(value) if _is_users(value) else [value.__qualname__]
    if _is_users(type(value)):
        return _object_contents(value)
    return _library_contents(value)


def _function_contents(fn: types.FunctionType) -> list[Any]:
    names, stored, mutates = _usage(fn.__code__)
    read = {name: fn.__globals__[name] for name in sorted(names) if name in fn.__globals__}
    read |= dict(zip(fn.__code__.co_freevars, _closure(fn), strict=True))
    for module in [v for v in read.values() if inspect.ismodule(v) and _is_users(v)]:
        read |= {f"{module.__name__}.{n}": v for n, v in vars(module).items() if n in names}
    return [fn.__code__, fn.__defaults__, fn.__kwdefaults__, _unwritten(read, stored, mutates)]


def _object_contents(value: Any) -> list[Any]:
    setup = ("__init__", "__post_init__")
    uses = [_usage(m.__code__) for m in _methods(type(value)) if m.__name__ not in setup]
    stored = set().union(*(use[1] for use in uses))
    attributes = getattr(value, "__dict__", {})
    return [type(value), _unwritten(attributes, stored, any(use[2] for use in uses))]


def _library_contents(value: Any) -> list[Any]:
    """Of a library's object: its name, the arrays that it holds, and any function that it wraps."""
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if inspect.isfunction(value):
        return [value.__qualname__, [v for v in _closure(value) if not isinstance(v, _CONTAINERS)]]
    if isinstance(value, types.SimpleNamespace):
        return [vars(value)]
    text = repr(value) if callable(value) else ""
    arrays = [v for v in getattr(value, "__dict__", {}).values() if isinstance(v, np.ndarray)]
    return [type(value).__name__, "" if "0x" in text else text, arrays]


def _unwritten(values: Mapping[str, Any], stored: set[str], mutates: bool) -> dict[str, Any]:
    return {
        name: value
        for name, value in values.items()
        if name not in stored and not (mutates and _could_be_log(value))
    }


def _could_be_log(value: Any) -> bool:
    return isinstance(value, (*_CONTAINERS, types.SimpleNamespace))


@functools.lru_cache(maxsize=1024)
def _usage(code: types.CodeType) -> tuple[set[str], set[str], bool]:
    """The names that code mentions, those it assigns, and whether it may alter a container."""
    instructions = list(dis.get_instructions(code))
    names = set(code.co_names)
    stored = {step.argval for step in instructions if step.opname in _STORES}
    mutates = bool(names & _MUTATORS) or any(
        step.opname in ("STORE_SUBSCR", "STORE_ATTR") for step in instructions
    )
    for inner in filter(inspect.iscode, code.co_consts):
        inner_names, inner_stored, inner_mutates = _usage(inner)
        names, stored, mutates = names | inner_names, stored | inner_stored, mutates | inner_mutates
    return names, stored, mutates


def _closure(fn: types.FunctionType) -> list[Any]:
    empty = types.CellType()
    return [None if cell == empty else cell.cell_contents for cell in fn.__closure__ or ()]


def _methods(cls: type) -> list[Any]:
    return [
        member
        for base in filter(_is_users, cls.__mro__)
        for member in vars(base).values()
        if inspect.isfunction(member)
    ]


def _is_users(value: Any) -> bool:
    """Whether a module, class or function was written by the user, and not installed."""
    name = value.__name__ if inspect.ismodule(value) else value.__module__ or ""
    package = name.partition(".")[0]
    if package in sys.stdlib_module_names or package == "jaxga":
        return False
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return package == "__main__" or "-packages" not in path
