"""Random generators in workers. Each starts as a copy, and would repeat the other workers'."""

import contextlib
import gc
import pickle
import random
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxga.compat.workers import bit_generator_class


def global_states() -> bytes:
    """A snapshot of NumPy's and Python's global generators, which changes with every draw."""
    return pickle.dumps((np.random.get_state(legacy=False), random.getstate()))


def states(generators: Iterable[Any]) -> bytes:
    """A snapshot of some generators."""
    return pickle.dumps(list(map(_state, generators)))


def among(items: Iterable[Any]) -> list[Any]:
    """The generators of NumPy and of `random` that have a state."""
    kinds = np.random.BitGenerator, np.random.RandomState, random.Random
    return [
        item
        for item in items
        if issubclass(type(item), kinds) and not issubclass(type(item), random.SystemRandom)
    ]


def in_this_process() -> list[Any]:
    """All the generators of a worker process."""
    gc.unfreeze()  # a parent may have frozen its objects before it forked, which hides them
    return among(gc.get_objects())


def brought_by(unpickled: Iterable[Any]) -> list[Any]:
    """The generators among unpickled objects, and those that their functions name as globals."""
    found, pending = {}, list(unpickled)
    while pending:
        item = pending.pop()
        if id(item) in found:
            continue
        found[id(item)] = item
        if type(item) is types.FunctionType:
            pending += map(item.__globals__.get, item.__code__.co_names)
        elif type(item) is np.random.Generator:
            pending.append(item.bit_generator)
    return among(found.values())


def reseed(generators: Iterable[Any]) -> None:
    """Give each a new state from the system's entropy."""
    for item in generators:
        if isinstance(item, random.Random):
            item.seed()
        elif isinstance(item, np.random.RandomState):  # this also drops a normal that it holds
            item.set_state(dict(bit_generator_class(item)().state))
        else:
            item.state = type(item)().state


class Streams:
    """Fresh states for some generators, which get their own back after each use."""

    def __init__(self, generators: list[Any]) -> None:
        self._generators = generators
        self._states = list(map(_state, generators))
        reseed(generators)
        self._swap()

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        self._swap()
        try:
            yield
        finally:
            self._swap()

    def _swap(self) -> None:
        states, self._states = self._states, list(map(_state, self._generators))
        for item, state in zip(self._generators, states, strict=True):
            if isinstance(item, random.Random):
                item.setstate(state)
            elif isinstance(item, np.random.RandomState):
                item.set_state(state)
            else:
                item.state = state


def _state(item: Any) -> Any:
    if isinstance(item, random.Random):
        return item.getstate()
    return item.get_state(legacy=False) if isinstance(item, np.random.RandomState) else item.state
