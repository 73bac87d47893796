"""What the trace of a step shows about where its random numbers come from."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxga import draws
from jaxga._jax.compat import jaxprs
from jaxga._jax.keys import as_numpy, is_key

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2"}
_DERIVES_KEYS = {"split", "fold_in"}


def misuse_of_keys(jaxpr: Any) -> str | None:
    """Why the draws in this trace are not independent, if they are not."""
    flow = _Flow()
    inputs = [
        flow.fresh(is_key(variable.aval) or getattr(variable.aval, "dtype", None) == np.uint32)
        for variable in jaxprs.opened(jaxpr)[0].invars
    ]
    flow.follow(jaxpr, inputs, set())
    return flow.fault


class _Value(NamedTuple):
    number: int
    """The same for values that are computed in the same way."""
    is_keyed: bool
    """Whether it depends on a key that the step was given."""


class _Flow:
    """Value numbering over a jaxpr, which tells when two draws have one key."""

    def __init__(self) -> None:
        self.fault: str | None = None
        self._numbers: dict[Hashable, int] = {}
        self._count = itertools.count()

    def fresh(self, is_keyed: bool) -> _Value:
        return _Value(next(self._count), is_keyed)

    def follow(self, jaxpr: Any, inputs: Sequence[_Value], used: set[int]) -> list[_Value]:
        """The values of the outputs. `used` collects the keys that have been drawn from."""
        body = jaxprs.opened(jaxpr)[0]
        values = {variable: self.fresh(False) for variable in body.constvars}
        values.update(zip(body.invars, inputs, strict=True))

        def read(atom: Any) -> _Value:
            if jaxprs.is_literal(atom):
                return self._known(as_numpy(atom.val).tobytes(), False)
            return values[atom]

        for equation in body.eqns:
            outputs = self._outputs(equation, list(map(read, equation.invars)), used)
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, body.outvars))

    def _outputs(self, equation: Any, inputs: list[_Value], used: set[int]) -> list[_Value]:
        name = equation.primitive.name
        inner = jaxprs.inner(equation)
        is_keyed = any(value.is_keyed for value in inputs)
        if _is_draw(equation):
            self._draw(inputs[0], used)
        if name in _CALLS and len(jaxprs.opened(inner[0])[0].invars) == len(inputs):
            return self.follow(inner[0], inputs, used)
        if name == "cond":  # only one branch runs, so they may share a key
            each = [set(used) for _ in inner]
            for branch, own in zip(inner, each, strict=True):
                self.follow(branch, inputs[1:], own)
            used.update(*each)
        else:
            for called in inner:
                given = [self.fresh(is_keyed) for _ in jaxprs.opened(called)[0].invars]
                self.follow(called, given, used)
        if inner:
            return [self.fresh(is_keyed) for _ in equation.outvars]
        recipe = name, repr(equation.params), *inputs
        return [self._known((recipe, i), is_keyed) for i in range(len(equation.outvars))]

    def _known(self, recipe: Hashable, is_keyed: bool) -> _Value:
        return _Value(self._numbers.setdefault(recipe, next(self._count)), is_keyed)

    def _draw(self, key: _Value, used: set[int]) -> None:
        if not key.is_keyed:
            self.fault = "draws from a fixed key, which all seeds share: use the step's own `key`"
        elif key.number in used:
            self.fault = "uses one key for two draws, which ties them together: split the key"
        used.add(key.number)


def _is_draw(equation: Any) -> bool:
    if equation.primitive.name != "random_unwrap":
        return equation.primitive.name == "random_bits"
    # What `jaxga.draws` does with a key is plain arithmetic, so only the caller's name tells.
    callers = {name for file, name in jaxprs.callers(equation) if file == draws.__file__}
    return bool(callers) and not callers & _DERIVES_KEYS
