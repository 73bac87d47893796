"""Decides which arrays are stored. The others are formulas, computed wherever an element is read.

Going backwards, it counts how often each array's elements would be computed. An array is stored if
that costs more than writing it once and reading it back. The choice never changes a value.
"""

import collections
import heapq
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from jaxga.engine.kernels import arithmetic, indexing
from jaxga.engine.kernels.ir import LOOPS, SCATTERS, STATEMENTS, WARP, Op, Region, Var

# Costs are in the instructions of one thread.
_WRITE = 3
_READ = 1
_BARRIER = 10
_BULKY_BYTES = 2**14  # such an array would lie in the device's slow memory
_BULKY_WRITE = 16
_WORTH_A_BRANCH = 16
_MOST_SITES = 12  # each has the whole text of a formula
_DEEPEST = 60  # formulas within formulas; the writer recurses through them

Demand = dict[Hashable, float]
"""For each site in the text that reads an array, how many elements are read there in all."""


class Guard(NamedTuple):
    """A costly case of a `select_n`, which is computed only where it is chosen."""

    case: int
    shared: list[Var]
    """What it has in common with other formulas. These are computed before the branch."""


def decide(function: Region, team: int) -> set[Var]:
    """The arrays to store."""
    planner = _Planner(function, set())
    planner.visit(function, 1, team)
    return planner.stored


def guards(function: Region, stored: set[Var]) -> dict[Op, Guard]:
    planner = _Planner(function, stored)
    selects = (op for op in function.walk() if op.name == "select_n" and len(op.inputs) == 3)
    return {op: guard for op in selects if (guard := planner.guard(op))}


def slots(count: int, team: int) -> int:
    """The threads' turns that a loop over so many elements takes, the idle ones included."""
    width = min(team, WARP)
    return -(-count // width) * width


class _Planner:
    def __init__(self, function: Region, stored: set[Var]) -> None:
        self.stored = stored
        self._demand: dict[Var, Demand] = collections.defaultdict(dict)
        self._depth: dict[Var, int] = collections.defaultdict(int)
        self._order = {op: place for place, op in enumerate(function.walk())}
        self._users: dict[Var, set[Op | None]] = collections.defaultdict(set)
        for op in self._order:
            for var in op.inputs:
                self._users[var].add(op)
        for region in (function, *(region for op in self._order for region in op.regions)):
            for var in region.outputs:
                self._users[var].add(None)

    def visit(self, region: Region, times: float, team: int, threads: int = 1) -> None:
        """For a region that runs so many `times`, in each of so many teams or lone `threads`."""
        for place, var in enumerate(region.outputs):
            self._demand[var][region, place] = times * threads * self._whole(var, team)
        for op in reversed(region.ops):
            if op.name in STATEMENTS:
                self._visit_statement(op, times * threads, team)
            else:
                self._visit_formula(op, times * threads, team)

    def guard(self, op: Op) -> Guard | None:
        if op.outputs[0].is_small:
            return None
        own = [
            dict(self._exclusive(var.op)) if self._users[var] == {op} and self._is_lazy(var) else {}
            for var in op.inputs[1:]
        ]
        costs = [sum(cost_of(part) * count for part, count in parts.items()) for parts in own]
        case = costs.index(max(costs))
        if costs[case] < _WORTH_A_BRANCH:
            return None
        shared = []
        aligned = [op.inputs[1 + case]]
        for var in aligned:
            if var.op not in own[case]:
                shared.append(var)
            elif arithmetic.is_elementwise(var.op):
                aligned += [v for v in var.op.inputs if v.shape == var.shape and v not in aligned]
        return Guard(case, shared)

    def _visit_statement(self, op: Op, times: float, team: int) -> None:
        self.stored.update(op.outputs)
        for place, var in enumerate(op.inputs):
            size = op.inputs[2].size if op.name in SCATTERS and place else var.size
            self._demand[var][op, place] = times * slots(size, team)
        for region in op.regions:
            if op.name == "map":
                self.visit(region, times, 1, slots(op.turns, team))
            else:
                self.visit(region, times * (op.turns if op.name in LOOPS else 0.5), team)

    def _visit_formula(self, op: Op, times: float, team: int) -> None:
        result = op.outputs[0]
        demand: Demand = {}
        for var in op.outputs:
            demand |= self._demand.pop(var, {})
        depth = max(self._depth[var] for var in op.outputs) + 1
        if result.is_small or depth > _DEEPEST or self._pays(op, demand, times, team):
            self.stored.update(op.outputs)
            demand = {op: times * self._whole(result, team)}
            depth = 0
        for place, var in enumerate(op.inputs):
            self._depth[var] = max(self._depth[var], depth)
            is_aligned = arithmetic.is_elementwise(op) and var.shape == result.shape
            share = _reads(op, var) / (min(team, WARP) if op.params.get("by_warp") else 1)
            for site, count in demand.items():
                self._demand[var][site if is_aligned else (site, op, place)] = count * share

    def _pays(self, op: Op, demand: Demand, times: float, team: int) -> bool:
        result = op.outputs[0]
        reads = sum(demand.values())
        is_view = not cost_of(op) and op.name in indexing.RULES
        if len(demand) > _MOST_SITES and not is_view:
            return True
        writes = times * slots(result.size, team)
        if reads <= writes:
            return False
        cost = sum(cost_of(part) * count for part, count in self._exclusive(op))
        write = _BULKY_WRITE if result.size * result.dtype.itemsize > _BULKY_BYTES else _WRITE
        barrier = _BARRIER * team * times if team > 1 else 0
        return reads * cost > writes * (cost + write) + reads * _READ + barrier

    def _exclusive(self, op: Op | None) -> Iterator[tuple[Op, float]]:
        """The operation and the formulas that only it needs, each with its count for an element."""
        assert op is not None
        counts = {op: 1.0}
        waiting = [(-self._order[op], op)]
        taken: set[Op | None] = set()
        while waiting:
            _, part = heapq.heappop(waiting)
            if part is not op and any(not self._users[var] <= taken for var in part.outputs):
                continue
            taken.add(part)
            yield part, counts[part]
            for var in part.inputs:
                # What is read again and again will be judged on its own.
                count = _reads(part, var)
                if var.op and self._is_lazy(var) and var.size >= count * part.outputs[0].size:
                    if var.op not in counts:
                        heapq.heappush(waiting, (-self._order[var.op], var.op))
                    counts[var.op] = max(counts.get(var.op, 0), counts[part] * count)

    def _is_lazy(self, var: Var) -> bool:
        is_formula = var.op is not None and var.op.name not in STATEMENTS
        return is_formula and not var.is_small and var not in self.stored

    @staticmethod
    def _whole(var: Var, team: int) -> int:
        """The threads' turns that it takes to compute a whole array."""
        return var.size * team if var.is_small else slots(var.size, team)


def _reads(op: Op, var: Var) -> float:
    """How many of an input's elements go into one of the result, on average."""
    if op.name in ("reduce", "concatenate", "pad"):
        return var.size / max(op.outputs[0].size, 1)
    return 1


def cost_of(op: Op) -> float:
    """Roughly, the instructions for one element of its result."""
    if op.name == "reduce":
        return _reads(op, op.inputs[0]) * (_READ + len(op.regions[0].ops))
    return arithmetic.cost(op) if arithmetic.is_elementwise(op) else indexing.cost(op)
