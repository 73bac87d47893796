"""The Python code that some objects can reach, and the data that this code can read.

Worker processes import this, so it does without JAX.
"""

import argparse
import collections
import dataclasses
import functools
import inspect
import numbers
import re
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxga.objective.digests import (
    closure_of,
    digest_of_code,
    digest_of_data,
    is_jax_array,
    names_in,
)
from jaxga.problem.kinds import Each

_KNOWN_LIBRARIES = {"jaxga", "jax", "jaxlib", "numpy", "scipy", "pandas", *sys.stdlib_module_names}
_SPECIAL_METHODS = "__call__", "__getitem__", "__getattr__", "__post_init__"
_PLAIN = str, bytes, numbers.Number, type(None), list, tuple, dict
_DEEPEST = 3  # beyond this or so many items, a container counts as one value
_MOST_ITEMS = 64


class Captures(NamedTuple):
    """Digests of what some named roots reach. Data are known by the names that lead to them.

    Attributes:
        python: The version within which `code` can be compared.
        code: By root, a digest of the bytecode of the user's functions.
        numbers: Data that define a function: arrays, reals, and integers that cannot be counters.
        others: Data that may or may not, such as text, flags and the objects of libraries.
    """

    python: str
    code: dict[str, str]
    numbers: dict[str, str]
    others: dict[str, str]

    @classmethod
    def of(cls, roots: Mapping[str, Any], args: tuple[Any, ...] = ()) -> "Captures":
        """All that is in `args` counts among the numbers."""
        walk = _Walk(roots, args)
        code = {root: digest_of_code(found) for root, found in walk.code.items()}
        digests: dict[bool, dict[str, str]] = {True: {}, False: {}}
        for name, (value, is_number) in walk.data.items():
            digests[is_number][name] = digest_of_data(value, deep=True)
        return cls(sys.implementation.cache_tag, code, digests[True], digests[False])

    def without_state(self, before: "Captures", after: "Captures") -> "Captures":
        """Without what calls have changed from `before` to `after`, as a counter or a cache.

        A list that has grown or shrunk is a log, and goes with all that it held before.
        """
        old = before.numbers | before.others
        new = after.numbers | after.others

        def is_state(name: str) -> bool:
            lists = (name[: index.start()] for index in re.finditer(r"\[\d+\]", name))
            return any(old.get(own) != new.get(own) for own in (name, *lists))

        def kept(data: dict[str, str]) -> dict[str, str]:
            return {name: data[name] for name in data if not is_state(name)}

        return self._replace(numbers=kept(self.numbers), others=kept(self.others))


def data_of(roots: Mapping[str, Any], args: tuple[Any, ...]) -> list[Any]:
    """The values of which `Captures` has the digests."""
    return [value for value, _ in _Walk(roots, args).data.values()]


def code_of(roots: Mapping[str, Any]) -> list[types.CodeType]:
    """That of the user's functions."""
    return [code for found in _Walk(roots, ()).code.values() for code in found]


class _Route(NamedTuple):
    """How the walk has come to a value."""

    root: str
    name: str
    depth: int = 0
    is_mutable: bool = False
    """Whether it lies in a list, a dict or an object, where an integer may be a counter."""
    is_argument: bool = False

    def within(self, suffix: str, is_mutable: bool) -> "_Route":
        is_mutable |= self.is_mutable
        return self._replace(name=self.name + suffix, depth=self.depth + 1, is_mutable=is_mutable)


class _Walk:
    """Follows closures, defaults, globals and attributes, but enters no library."""

    def __init__(self, roots: Mapping[str, Any], args: tuple[Any, ...]) -> None:
        self.code: dict[str, list[Any]] = {root: [] for root in (*roots, "args")}
        self.data: dict[str, tuple[Any, bool]] = {}
        self._seen: dict[int, Any] = {}
        self._home: str | None = None
        waiting = collections.deque((_Route(name, name), root) for name, root in roots.items())
        for index, value in enumerate(args):
            waiting.append((_Route("args", f"args[{index}]", is_argument=True), value))
        while waiting:
            waiting.extend(self._children(*waiting.popleft()))

    def _children(self, place: _Route, value: Any) -> Iterator[tuple[_Route, Any]]:
        if isinstance(value, Each):
            for label, own in zip(value.labels, value.values, strict=True):
                self._note(f"{place.name} of the instance {label}", own, is_number=True)
        elif isinstance(value, staticmethod | classmethod | property):
            yield place, value.fget if isinstance(value, property) else value.__func__
        elif inspect.isroutine(value) and hasattr(value, "__self__"):
            self._note(f"{place.name}'s name", value.__name__, is_number=False)
            yield place, value.__self__
            yield from [(place, value.__func__)] if hasattr(value, "__func__") else ()
        elif isinstance(value, functools.partial):
            self._note(f"{place.name}'s keywords", [len(value.args), *sorted(value.keywords)], True)
            yield place, value.func
            for name, own in (*enumerate(value.args), *value.keywords.items()):
                yield _Route(place.root, f"{place.name}'s argument {name}"), own
        elif inspect.isroutine(value) or inspect.isclass(value) or _wrapped(value):
            if id(value) not in self._seen:
                self._seen[id(value)] = value
                yield from self._of_code(place, value)
        elif (items := self._items(value)) is None or place.depth > _DEEPEST:
            self._note_leaf(place, value)
        else:
            yield place, type(value)
            self._note(place.name, sorted(items), place.is_argument)
            for suffix, own in items.items():
                yield place.within(suffix, not isinstance(value, tuple)), own

    def _of_code(self, place: _Route, value: Any) -> Iterator[tuple[_Route, Any]]:
        named: dict[str, Any] = {}
        if inspect.isfunction(value) and self._is_users(value.__globals__.get("__name__")):
            self.code[place.root].append(value.__code__)
            named = _read_by(value)
        elif inspect.isclass(value) and self._is_users(value.__module__):
            yield from ((place, base) for base in value.__bases__)
            named = _members(value)
        elif inspect.isfunction(value) or _wrapped(value):  # it may wrap one of the user's
            inner = [_wrapped(value)] if _wrapped(value) else closure_of(value).values()
            yield from ((place, own) for own in inner if callable(own))
        if not (named or inspect.isclass(value)):
            self._note(f"{place.name}'s name", getattr(value, "__name__", ""), is_number=False)
        yield from ((_Route(place.root, name), own) for name, own in named.items())

    def _items(self, value: Any) -> dict[str, Any] | None:
        """The parts of a small container or of the user's object, by their names' suffixes."""
        items = None
        if isinstance(value, tuple | list) and len(value) <= _MOST_ITEMS:
            if not all(isinstance(own, numbers.Number | str | bytes) for own in value):
                items = {f"[{index}]": own for index, own in enumerate(value)}
        elif isinstance(value, dict) and len(value) <= _MOST_ITEMS:
            if all(isinstance(key, str | int) for key in value):
                items = {f"[{key!r}]": own for key, own in value.items()}
        elif hasattr(value, "__dict__") and not isinstance(value, list | dict | np.ndarray):
            is_open = isinstance(value, types.SimpleNamespace)
            if is_open or self._is_users(type(value).__module__):
                items = {f".{name}": own for name, own in vars(value).items()}
        return items

    def _note_leaf(self, place: _Route, value: Any) -> None:
        is_number = _is_number(value, place.is_mutable)
        if type(value) is int and abs(value) < 2**53:
            value = float(value)
        if place.is_argument and not (is_number or isinstance(value, _PLAIN)):
            self._note(place.name, type(value).__name__, is_number=True)
            # Its insides may follow the version of its library.
            place = place._replace(name=f"{place.name} under {sys.implementation.cache_tag}")
        if not inspect.ismodule(value):
            self._note(place.name, value, is_number or place.is_argument)

    def _note(self, name: str, value: Any, is_number: bool) -> None:
        while name in self.data:
            name += "'"
        self.data[name] = value, is_number

    def _is_users(self, module: Any) -> bool:
        """An installed package counts only if the first code that was reached is from it."""
        package = str(module).partition(".")[0]
        if package in _KNOWN_LIBRARIES:
            return False
        self._home = self._home or package
        return package == self._home or not _is_installed(sys.modules.get(package))


def _read_by(fn: types.FunctionType) -> dict[str, Any]:
    """Of a module or of a command line's arguments, only the attributes that `fn` names."""
    names = names_in(fn.__code__)
    named = {name: fn.__globals__[name] for name in names if name in fn.__globals__}
    named |= closure_of(fn) | (fn.__kwdefaults__ or {})
    parameters = fn.__code__.co_varnames[: fn.__code__.co_argcount]
    named |= dict(zip(reversed(parameters), reversed(fn.__defaults__ or ()), strict=False))
    for name, value in list(named.items()):
        if isinstance(value, argparse.Namespace) or _is_users_module(value):
            named |= {f"{name}.{own}": vars(value)[own] for own in names if own in vars(value)}
            del named[name]
    return named


def _members(cls: type) -> dict[str, Any]:
    special = _SPECIAL_METHODS + ("__init__",) * (not dataclasses.is_dataclass(cls))
    own = vars(cls).items()
    return {name: value for name, value in own if name in special or not name.startswith("__")}


def _wrapped(value: Any) -> Any:
    """The function inside a decorator, such as `jax.jit` or `numpy.vectorize`."""
    return getattr(value, "__dict__", {}).get("__wrapped__") if callable(value) else None


def _is_users_module(value: Any) -> bool:
    is_known = getattr(value, "__name__", "").partition(".")[0] in _KNOWN_LIBRARIES
    return inspect.ismodule(value) and not (is_known or _is_installed(value))


def _is_installed(module: Any) -> bool:
    return "-packages" in (getattr(module, "__file__", None) or "")


def _is_number(value: Any, is_mutable: bool) -> bool:
    if isinstance(value, tuple | list):
        is_mutable |= isinstance(value, list)
        return bool(value) and all(_is_number(own, is_mutable) for own in value)
    if isinstance(value, numbers.Integral):
        return not (is_mutable or isinstance(value, bool))
    is_table = type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy")
    return is_table or isinstance(value, numbers.Number | np.ndarray) or is_jax_array(value)
