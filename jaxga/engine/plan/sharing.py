"""One program for an algorithm on many cheap problems, which a `lax.switch` tells apart.

A comparison on a suite would otherwise spend most of its time compiling the same algorithm again.
"""

import dataclasses
import hashlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxga._jax.cache.executables import described
from jaxga.engine.plan.plan import Plan
from jaxga.engine.plan.shapes import size_of
from jaxga.objective.tracing.traced import Traced

_MOST_BYTES = 2**20  # each problem carries blanks for the others' data
_MOST_FUNCTIONS = 32  # in one program, which holds BBOB's 24 and bounds the time to compile


def bundles(plans: Sequence[Plan]) -> list[list[int]]:
    """The indices of the plans, in lists of those that differ only in their objective."""
    families: dict[Any, list[int]] = defaultdict(list)
    keys = [plan.code and plan.code.key for plan in plans]
    for index, plan in enumerate(plans):
        code = plan.code
        is_known = code and code.callbacks is None and code.revision is None
        is_small = code and size_of(code.data) <= _MOST_BYTES
        families[_all_but_objective(plan) if is_known and is_small else index].append(index)
    found: dict[Any, list[int]] = defaultdict(list)
    for number, family in enumerate(families.values()):
        distinct = list(dict.fromkeys(keys[index] for index in family))
        for index in family:
            found[number, distinct.index(keys[index]) // _MOST_FUNCTIONS].append(index)
    return list(found.values())


def with_one_program(bundle: Sequence[Plan]) -> list[Plan]:
    """The same plans, each with a switch among all their objectives that is set to its own."""
    distinct = {plan.code.key: plan.code for plan in bundle if plan.code}
    if len(distinct) < 2:
        return list(bundle)
    switch = _Switch(list(distinct.values()))
    return [_with_code(plan, switch.set_to(plan.code)) for plan in bundle if plan.code]


class _Switch:
    """Several objectives as one. Its data are an objective's number, then slots shared by shape."""

    def __init__(self, codes: list[Traced]) -> None:
        self._codes = codes
        self.keys = [code.key for code in codes]
        self._numbers = max(len(code.data[-1]) for code in codes)
        self._slots = list(dict.fromkeys(slot for code in codes for slot in self._filled(code)))

    def set_to(self, code: Traced) -> Traced:
        """The switch, with the data that make it compute `code`."""
        own = self._filled(code)
        slots = (own[slot] if slot in own else np.zeros(*slot[:2]) for slot in self._slots)
        data = np.int32(self.keys.index(code.key)), *slots
        key = hashlib.sha256(" ".join(self.keys).encode()).hexdigest()[:32]
        return dataclasses.replace(code, apply=self._apply, data=data, key=key)

    def _apply(self, data: Any, *inputs: Any) -> Any:
        def branch(code: Traced) -> Any:
            own = [data[1 + self._slots.index(slot)] for slot in self._filled(code)]
            return lambda *inputs: code.apply(own, *inputs)

        return jax.lax.switch(data[0], [branch(code) for code in self._codes], *inputs)

    def _filled(self, code: Traced) -> dict[tuple[Any, ...], Any]:
        """The objective's data by slot: a shape, a dtype and a count among those alike."""
        *arrays, numbers = code.data
        slots = {}
        seen = Counter[Any]()
        for array in (*arrays, np.pad(numbers, (0, self._numbers - len(numbers)))):
            kind = array.shape, array.dtype
            slots[(*kind, seen[kind])] = array
            seen[kind] += 1
        return slots


def _all_but_objective(plan: Plan) -> Any:
    programs = [
        (g.program.key, g.program.layout, jax.tree.structure(g.algorithms)) for g in plan.groups
    ]
    return *programs, described("", plan.context._replace(data=()))


def _with_code(plan: Plan, code: Traced) -> Plan:
    return dataclasses.replace(plan, code=code, context=plan.context._replace(data=code.data))
