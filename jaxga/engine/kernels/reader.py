"""Writes the text that gives one element of an array: from memory, from a register or a formula."""

import math
from collections.abc import Sequence

import numpy as np

from jaxga.engine.kernels import arithmetic, indexing
from jaxga.engine.kernels.allocation import Allocation
from jaxga.engine.kernels.arithmetic import literal, type_name
from jaxga.engine.kernels.code import Index, Position
from jaxga.engine.kernels.ir import Op, Var
from jaxga.engine.kernels.storage import Guard
from jaxga.engine.kernels.team import Team

Registers = list[str]
"""The names of a small array's elements, in row-major order."""


class Reader:
    """Attributes:
    held: The arrays that have been stored. Any other is a constant or a formula.
    tables: The constants that are read from memory.
    """

    def __init__(self, code: Team, guards: dict[Op, Guard]) -> None:
        self.code = code
        self._guards = guards
        self.held: dict[Var, Allocation | Registers] = {}
        self.tables: dict[Var, Allocation] = {}

    def element(self, var: Var, index: Sequence[Position]) -> str:
        """A name or a literal. An axis of length 1, and a scalar, fit any index."""
        if not var.size:
            return literal(0, var.dtype)
        own = tuple(0 if count == 1 else i for i, count in zip(index, var.shape, strict=False))
        held = self.held.get(var)
        if isinstance(held, list):
            return self._picked(held, var, own)
        if var.constant is not None:
            return self._of_constant(var, own)
        if held is not None:
            return self.code.once((var, own), lambda: self.loaded(held, own))
        return self.code.once((var, own), lambda: self._computed(var, own))

    def knows(self, var: Var, index: Index, text: str) -> None:
        """Within the open block, this text is that element."""
        self.code.once((var, index), lambda: self.code.constant(type_name(var.dtype), text))

    def elements(self, var: Var) -> Registers:
        return [self.element(var, index) for index in np.ndindex(*var.shape)]

    def loaded(self, buffer: Allocation, index: Index) -> str:
        return self.code.constant(type_name(buffer.dtype), self.code.slot(buffer, index))

    def _picked(self, names: Registers, var: Var, index: Index) -> str:
        flat = self.code.ravel(index, var.shape)
        if isinstance(flat, int):
            return names[flat]
        choice = "".join(f"{flat} == {k} ? {name} : " for k, name in enumerate(names[:-1]))
        return self.code.let(type_name(var.dtype), choice + names[-1])

    def _of_constant(self, var: Var, index: Index) -> str:
        assert var.constant is not None
        values = var.constant.ravel()
        flat = self.code.ravel(index, var.shape)
        if isinstance(flat, int):
            return literal(values[flat], var.dtype)
        if values.tobytes() == values[:1].tobytes() * var.size:
            return literal(values[0], var.dtype)
        if var.dtype == np.int32 and (np.diff(values.astype(int)) == 1).all():
            return self.code.let("i32", f"{flat} + {literal(values[0], var.dtype)}")
        if var.is_small:
            return self._picked(self.elements(var), var, index)
        table = self.tables.setdefault(var, Allocation(self.code.name("t"), var.shape, var.dtype))
        return self.code.let(type_name(var.dtype), f"{table.name}[{flat}]")

    def _computed(self, var: Var, index: Index) -> str:
        op = var.op
        assert op is not None
        if op.name == "reduce":
            totals = self.code.once((op, index), lambda: self._folded(op, index))
            return totals[op.outputs.index(var)]
        if op.name in indexing.RULES:
            return indexing.RULES[op.name](self, op, index)
        if op in self._guards:
            return self._guarded(op, index)
        operands = [self.element(operand, index) for operand in op.inputs]
        text = arithmetic.expression(op, operands, op.outputs.index(var))
        return self.code.let(type_name(var.dtype), text)

    def _guarded(self, op: Op, index: Index) -> str:
        (which, *cases) = op.inputs
        (case, shared) = self._guards[op]
        for var in shared:
            self.element(var, index)
        result = self.code.variable(type_name(cases[0].dtype), self.element(cases[1 - case], index))
        with self.code.block(f"if ({self.element(which, index)} == {case})"):
            self.code.line(f"{result} = {self.element(cases[case], index)};")
        return result

    def _folded(self, op: Op, index: Index) -> list[str]:
        """One element of each result of a reduction, by a fold of `prelude.h`."""
        code = self.code
        count = len(op.outputs)
        axes = op.params["axes"]
        arrays = op.inputs[:count]
        starts = op.inputs[count:]
        shape = tuple(arrays[0].shape[axis] for axis in axes)
        kind, term, combine, k = (code.name(prefix) for prefix in ("Totals", "f", "f", "k"))
        members = " ".join(f"{type_name(var.dtype)} _{n};" for n, var in enumerate(op.outputs))
        code.line(f"struct {kind} {{ {members} }};")

        def totals(variables: Sequence[Var], index: Sequence[Position] = ()) -> str:
            return f"{kind}{{{', '.join(self.element(var, index) for var in variables)}}}"

        with code.repeated(math.prod(shape)), code.block(f"auto {term} = [&](int {k})", ";"):
            inner = iter(code.unravel(k, shape))
            outer = iter(index)
            source = [next(inner if a in axes else outer) for a in range(len(arrays[0].shape))]
            code.line(f"return {totals(arrays, source)};")
        with code.block(f"auto {combine} = [&]({kind} a, {kind} b)", ";"):
            (region,) = op.regions
            names = (f"{side}._{n}" for side in "ab" for n in range(count))
            for var, name in zip(region.inputs, names, strict=True):
                self.held[var] = [code.constant(type_name(var.dtype), name)]
            code.line(f"return {totals(region.outputs)};")
        fold = "fold_by_warp" if op.params["by_warp"] else "fold"
        call = f"{fold}<{math.prod(shape)}>(thread, {totals(starts)}, {term}, {combine})"
        result = code.constant(kind, call)
        return [f"{result}._{n}" for n in range(count)]
