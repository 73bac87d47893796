"""Random generators in workers. Each starts as a copy, and would repeat the other workers'."""

import contextlib
import pickle
import random
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxga._jax.compat.workers import bit_generator_class
from jaxga.objective.captures import data_of
from jaxga.problem.function import Function

GLOBAL = np.random.random.__self__, random.random.__self__  # type: ignore[attr-defined]
"""The generators behind the functions of `numpy.random` and of `random`."""


def global_states() -> bytes:
    """A snapshot of NumPy's and Python's global generators, which changes with every draw."""
    return pickle.dumps((np.random.get_state(legacy=False), random.getstate()))


def states(generators: Iterable[Any]) -> bytes:
    """A snapshot of some generators."""
    return pickle.dumps(list(map(_state, generators)))


def among(items: Iterable[Any]) -> list[Any]:
    """The different generators of NumPy and of `random` that have a state."""
    kinds = np.random.BitGenerator, np.random.RandomState, random.Random
    sources = (own.bit_generator if type(own) is np.random.Generator else own for own in items)
    found = {id(own): own for own in sources if issubclass(type(own), kinds)}
    return [own for own in found.values() if not isinstance(own, random.SystemRandom)]


def reached_by(function: Function) -> list[Any]:
    """Those that the user's code can reach. One inside an installed package is not seen."""
    constraints = [own.fn for own in function.constraints]
    return among(data_of({"fn": function.fn, "constraints": constraints}, function.args))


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
        states = self._states
        self._states = list(map(_state, self._generators))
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
