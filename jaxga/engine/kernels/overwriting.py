"""Lets scatters, loops and branches overwrite their operands, and adds a copy where they may not.

A stored array may be overwritten once nothing reads it any more, and a formula reads the arrays
behind it as late as it is itself read. After this pass:

- a scatter writes into its first input, and a loop into its inputs;
- a `cond` writes its results into its `places`, where it has some;
- a region ends with its `moves`, which put its outputs where its operation keeps them.
"""

import dataclasses
from collections.abc import Iterator, Sequence

from jaxga.engine.kernels import arithmetic
from jaxga.engine.kernels.ir import SCATTERS, Op, Region, Shape, Var


@dataclasses.dataclass
class Overwriting:
    places: dict[Op, dict[int, Var]] = dataclasses.field(default_factory=dict)
    """For a `cond`, by the number of a result, the array whose memory it takes over."""
    moves: dict[Region, list[list[int]]] = dataclasses.field(default_factory=dict)
    """The numbers of a region's large outputs that must be moved. Each list is a single loop."""


def arrange(function: Region, stored: set[Var]) -> Overwriting:
    """It adds copies to the function, and further arrays to those that are `stored`."""
    arranger = _Arranger(stored)
    arranger.visit(function, {})
    return arranger.found


class _Arranger:
    def __init__(self, stored: set[Var]) -> None:
        self.found = Overwriting()
        self._stored = stored
        self._homes: dict[Var, Var] = {}

    def visit(self, region: Region, places: dict[int, Var]) -> None:
        """`places` are the arrays that the region may overwrite, and where its outputs go."""
        last_use = {var: step for step, op in enumerate(region.ops) for var in op.reads}
        last_use |= dict.fromkeys(region.outputs, len(region.ops))
        waiting = region.ops
        region.ops = []
        own = set(places.values())
        visible = [var for var in (*region.captures, *region.inputs) if not var.is_small]
        for step, op in enumerate(waiting):
            if op.name in SCATTERS or op.name in ("while", "scan", "cond", "map"):
                visible = [var for var in visible if last_use.get(var, -1) >= step]
                later = [var for var in visible if last_use[var] > step]
                if op.name == "cond":
                    self._visit_cond(op, later, own)
                else:
                    self._visit_in_place(op, later, own, region)
            region.ops.append(op)
            own.update(op.outputs)
            visible += [var for var in op.outputs if not var.is_small]
        self._order_moves(region, places)

    def _visit_in_place(self, op: Op, later: list[Var], own: set[Var], region: Region) -> None:
        count = 1 if op.name in SCATTERS else len(op.inputs)
        operands = [k for k in range(count) if not op.inputs[k].is_small]
        for k in operands:
            if not self._has_memory(op.inputs[k], own):
                op.inputs[k] = self._copy(op.inputs[k], region)
                own.add(op.inputs[k])
        for k in operands:
            others = [*later, *op.inputs[:k], *op.inputs[k + 1 :], *op.captures]
            if not self._release(op.inputs[k], others):
                op.inputs[k] = self._copy(op.inputs[k], region)
            self._homes[op.outputs[k]] = self._home(op.inputs[k])
        for body in op.regions:
            is_condition = op.name == "while" and body is op.regions[0]
            self.visit(body, {} if is_condition else {k: body.inputs[k] for k in operands})

    def _visit_cond(self, op: Op, later: list[Var], own: set[Var]) -> None:
        places = self.found.places[op] = {}
        captures = op.captures
        for k, result in enumerate(op.outputs):
            for var in () if result.is_small else _forerunners(result, set(captures)):
                is_free = self._has_memory(var, own) and var not in places.values()
                if is_free and self._release(var, [*later, *(v for v in captures if v is not var)]):
                    places[k] = var
                    self._homes[result] = self._home(var)
                    break
        for branch in op.regions:
            self.visit(branch, places)

    def _release(self, var: Var, others: Sequence[Var]) -> bool:
        """Whether `var` may be overwritten, if need be by storing the `others` that read it."""
        readers = {other for other in others if self._home(var) in self._sources(other)}
        if var in readers or sum(reader.size for reader in readers) > var.size:
            return False
        self._stored.update(readers)
        return True

    def _order_moves(self, region: Region, places: dict[int, Var]) -> None:
        """A place is overwritten after all that read it, which may need copies of some of them."""
        outputs = region.outputs
        groups: dict[tuple[Shape, bool], list[int]] = {}
        for k, var in enumerate(outputs):
            is_there = k in places and self._home(var) is self._home(places[k])
            if not (var.is_small or is_there):
                groups.setdefault((var.shape, k in places), []).append(k)
        waiting = list(groups.values())

        def hindered(group: list[int]) -> list[int]:
            """The outputs that would be spoilt if this group were moved now."""
            homes = {self._home(places[k]) for k in group if k in places}
            return [
                k
                for other in waiting
                for k in other
                if homes & self._sources(outputs[k], only_elsewhere=other is group)
            ]

        moves = self.found.moves[region] = []
        while waiting:
            group = min(waiting, key=lambda group: sum(outputs[k].size for k in hindered(group)))
            for k in hindered(group):
                outputs[k] = self._copy(outputs[k], region)
            waiting.remove(group)
            moves.append(group)

    def _sources(self, var: Var, only_elsewhere: bool = False) -> set[Var]:
        """The memory that an element of `var` is read from, or only that at other indices."""
        sources: set[Var] = set()
        seen = {(var, only_elsewhere)}
        waiting = list(seen)
        while waiting:
            var, is_aligned = waiting.pop()
            if var.is_small or var.constant is not None:
                continue
            if var.op is None or var in self._stored:
                sources.update(() if is_aligned else [self._home(var)])
                continue
            is_aligned &= arithmetic.is_elementwise(var.op)
            found = {(part, is_aligned and part.shape == var.shape) for part in var.op.inputs}
            waiting += found - seen
            seen |= found
        return sources

    def _has_memory(self, var: Var, own: set[Var]) -> bool:
        return var in own and (var.op is None or var in self._stored)

    def _home(self, var: Var) -> Var:
        """The first array that lay in its memory."""
        return self._homes.get(var, var)

    def _copy(self, var: Var, region: Region) -> Var:
        copy = Var(var.shape, var.dtype)
        region.ops.append(Op("copy", [var], [copy]))
        self._stored.add(copy)
        return copy


def _forerunners(result: Var, outside: set[Var]) -> Iterator[Var]:
    """The arrays from `outside` that some branch gives as this result, or overwrites to get it."""
    chain = [result]
    for var in chain:
        if var in outside:
            yield var
        elif (op := var.op) is not None:
            k = op.outputs.index(var)
            if op.name == "cond":
                chain += [b.outputs[k] for b in op.regions if b.outputs[k] not in chain]
            elif op.name in (*SCATTERS, "while", "scan"):
                chain += op.inputs[k : k + 1]
