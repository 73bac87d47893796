"""Writes a function's statements: the loops that store arrays, scatters, loops and branches."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jax.lax import GatherScatterMode as Mode

from jaxga.engine.kernels import arithmetic, indexing
from jaxga.engine.kernels.allocation import Allocation
from jaxga.engine.kernels.arithmetic import type_name
from jaxga.engine.kernels.code import Index, Position
from jaxga.engine.kernels.ir import SCATTERS, Op, Region, Var
from jaxga.engine.kernels.overwriting import Overwriting
from jaxga.engine.kernels.reader import Reader, Registers
from jaxga.engine.kernels.storage import Guard, cost_of, slots
from jaxga.engine.kernels.team import Team

_LONGEST_ROW = 16  # that a thread computes in its registers
# Instructions: to move an element, to find its place in a loop, and to find that of a source.
_ELEMENT = 4
_TURN = 12
_SOURCE = 4
_BRANCH_SHARE = 0.5  # the costly branches are mostly the rare ones

Place = Allocation | Registers


class Writer(Reader):
    def __init__(
        self, code: Team, stored: set[Var], guards: dict[Op, Guard], overwriting: Overwriting
    ) -> None:
        super().__init__(code, guards)
        self._stored = stored
        self._overwriting = overwriting

    def region(self, region: Region) -> None:
        for op in region.ops:
            if op.name in SCATTERS:
                self._scatter(op)
            elif op.name in ("while", "scan", "map", "cond"):
                getattr(self, f"_{op.name}")(op)
            elif op.outputs[0].is_small:
                self.held.update({var: self.elements(var) for var in op.outputs})
            elif wanted := [var for var in op.outputs if var in self._stored]:
                self._store(wanted)

    def fill(self, buffers: Sequence[Allocation], arrays: Sequence[Var], *first: Position) -> None:
        """Write arrays of one shape to buffers, or to one of their rows.

        All are read at an index before any is written there.
        """
        code = self.code
        shape = arrays[0].shape
        if self._goes_by_rows(arrays):
            with code.spread(shape[:-1]) as row, code.repeated(shape[-1]):
                self._fill_row(buffers, arrays, first, row)
            return
        with code.spread(shape) as index:
            values = [self.element(var, index) for var in arrays]
            for buffer, value in zip(buffers, values, strict=True):
                code.line(f"{code.slot(buffer, (*first, *index))} = {value};")

    def _goes_by_rows(self, arrays: Sequence[Var]) -> bool:
        """Whether a thread should take a whole row, and so find its place and its sources once.

        That leaves more threads idle, and its longer text pays only in a loop.
        """
        code = self.code
        shape = arrays[0].shape
        if code.is_alone or len(shape) < 2 or not 1 < shape[-1] <= _LONGEST_ROW:
            return False
        formulas = self._formulas(arrays, lambda op, var: var.size >= arrays[0].size)
        each = sum(map(cost_of, formulas)) + _ELEMENT * len(arrays)
        once = _TURN + _SOURCE * sum(op.name in ("gather", "broadcast_in_dim") for op in formulas)
        by_rows = slots(math.prod(shape[:-1]), code.size) * (shape[-1] * each + once)
        return code.is_in_loop and by_rows < slots(math.prod(shape), code.size) * (each + once)

    def _fill_row(
        self, buffers: Sequence[Allocation], arrays: Sequence[Var], first: Index, row: Index
    ) -> None:
        """The C++ compiler sees what its elements share if no write or branch lies among them."""
        code = self.code
        shape = arrays[0].shape
        aligned = self._formulas(
            arrays, lambda op, var: arithmetic.is_elementwise(op) and var.shape == shape
        )
        joins = [op for op in aligned if op.name == "concatenate"]
        joined = {
            op.outputs[0]: self._joined_row(op, row)
            for op in joins
            if op.params["dimension"] < len(row)
        }
        rows = [self._blank_row(var) for var in arrays]
        with code.loop(shape[-1], unrolled=True) as column:
            for var, name in joined.items():
                self.knows(var, (*row, column), f"{name}[{column}]")
            for name, var in zip(rows, arrays, strict=True):
                code.line(f"{name}[{column}] = {self.element(var, (*row, column))};")
        with code.loop(shape[-1], unrolled=True) as column:
            for name, buffer in zip(rows, buffers, strict=True):
                code.line(f"{code.slot(buffer, (*first, *row, column))} = {name}[{column}];")

    def _joined_row(self, op: Op, row: Index) -> str:
        """A row of a concatenation, with one branch for all its elements."""
        name = self._blank_row(op.outputs[0])
        axis = op.params["dimension"]
        for part, position in indexing.parts_at(self.code, op, row[axis]):
            with self.code.loop(part.shape[-1], unrolled=True) as column:
                index = *row[:axis], position, *row[axis + 1 :], column
                self.code.line(f"{name}[{column}] = {self.element(part, index)};")
        return name

    def _blank_row(self, var: Var) -> str:
        name = self.code.name("r")
        self.code.line(f"{type_name(var.dtype)} {name}[{var.shape[-1]}];")
        return name

    def _formulas(self, arrays: Sequence[Var], follows: Callable[[Op, Var], bool]) -> list[Op]:
        """The operations behind some arrays, as far as one `follows` each to its inputs."""
        found = list(arrays)
        for var in found:
            if var.op and var not in self.held:
                found += [v for v in var.op.inputs if follows(var.op, v) and v not in found]
        return [var.op for var in found if var.op and var not in self.held]

    def _store(self, arrays: list[Var]) -> None:
        buffers = [self.code.buffer(var.shape, var.dtype) for var in arrays]
        with self.code.stage():
            if arrays[0].op and (arrays[0].op.name, len(arrays)) != ("empty", 1):
                self.fill(buffers, arrays)
        self.held.update(zip(arrays, buffers, strict=True))

    def _scatter(self, op: Op) -> None:
        target = op.inputs[0]
        (result,) = op.outputs
        if not target.is_small:
            buffer = self.held[result] = self._buffer_of(target)
            with self.code.stage():
                self._update(op, buffer)
            return
        with self.code.alone():  # registers have no index, so each thread makes an array of them
            buffer = self.code.buffer(target.shape, target.dtype)
            self.fill([buffer], [target])
            self._update(op, buffer)
        self._settle(result, buffer)

    def _update(self, op: Op, buffer: Allocation) -> None:
        """Updates that might meet in one element are made by one thread, in their order."""
        code = self.code
        (target, starts, updates) = op.inputs
        numbers = op.params["dimension_numbers"]
        combine = SCATTERS[op.name]
        window_axes, _, indexed, _, batches = numbers
        along = dict(zip(indexing.open_axes(target, numbers), window_axes, strict=True))
        sizes = [updates.shape[along[a]] if a in along else 1 for a in range(len(target.shape))]
        if not (target.size and updates.size):
            return
        axes = range(len(updates.shape))
        is_atomic = combine == "add" and target.dtype in (np.int32, np.uint32) and not code.is_alone
        is_unique = op.params["unique_indices"] or math.prod(starts.shape[:-1]) == 1
        batch_axes = [axis for axis in axes if axis not in window_axes]
        apart = [along[a] for a in along if a not in indexed] + [batch_axes[k] for k in batches]
        apart = list(axes) if is_unique or is_atomic else sorted(apart)
        in_turn = [axis for axis in axes if axis not in apart]
        shared, serial = (tuple(updates.shape[a] for a in part) for part in (apart, in_turn))
        with (
            code.spread(shared) as own,
            code.repeated(math.prod(serial)),
            code.loops(serial) as turn,
        ):
            positions = dict(zip(apart + in_turn, own + turn, strict=True))
            index = tuple(positions[axis] for axis in axes)
            place, is_inside = indexing.window(self, op, index, numbers, sizes)
            with code.block("" if op.params["mode"] is Mode.CLIP else f"if ({is_inside})"):
                value = self.element(updates, index)
                slot = code.slot(buffer, place)
                if is_atomic and not is_unique:
                    code.line(f"atomic_add(&{slot}, {value});")
                    return
                if combine is not None:
                    value = arithmetic.applied(combine, [slot, value], target.dtype, target.dtype)
                code.line(f"{slot} = {value};")

    def _while(self, op: Op) -> None:
        (condition, body) = op.regions
        places = self._carried(op)
        with self.code.turns("while (true)", op.turns):
            self._enter(body.inputs, places)
            self.region(condition)
            self.code.line(f"if (!{self.element(condition.outputs[0], ())}) break;")
            self.region(body)
            self._leave(body, places)
        self._enter(op.outputs, places)

    def _scan(self, op: Op) -> None:
        code = self.code
        (body,) = op.regions
        places = self._carried(op)
        stacks = self._stacks(op)
        step = code.name("s")
        code.begin_lives()
        with code.turns(f"for (int {step} = 0; {step} < {op.turns}; {step}++)", op.turns):
            turn = code.affine(step, -1, op.turns - 1) if op.params["reverse"] else step
            self._enter(body.inputs, [*places, [str(turn)]])
            self.region(body)
            if stacks:
                with code.stage():
                    self._stack(body, stacks, turn)
            self._leave(body, places)
        self._enter(op.outputs, places)
        for var, stack in zip(op.outputs[len(places) :], stacks, strict=True):
            self._settle(var, stack)

    def _map(self, op: Op) -> None:
        code = self.code
        (body,) = op.regions
        stacks = self._stacks(op)
        with code.stage(), code.spread((op.turns,)) as (turn,), code.alone():
            self._enter(body.inputs, [[str(turn)]])
            self.region(body)
            self._stack(body, stacks, turn)
        for var, stack in zip(op.outputs, stacks, strict=True):
            self._settle(var, stack)

    def _cond(self, op: Op) -> None:
        code = self.code
        given = self._overwriting.places[op]
        places = [
            self._buffer_of(given[k]) if k in given else self._blank(var)
            for k, var in enumerate(op.outputs)
        ]
        which = code.let("int", f"within({self.element(op.inputs[0], ())}, {len(op.regions) - 1})")
        for k, branch in enumerate(op.regions):
            test = f"if ({which} == {k})" if k < len(op.regions) - 1 else ""
            with (
                code.repeated(_BRANCH_SHARE / len(op.regions)),
                code.branch(f"{'else ' * bool(k)}{test}"),
            ):
                self.region(branch)
                self._leave(branch, places)
        self._enter(op.outputs, places)

    def _carried(self, op: Op) -> list[Place]:
        """Where a loop keeps what it carries, with the first values in place."""
        return [
            [self.code.variable(type_name(var.dtype), name) for name in self.elements(var)]
            if var.is_small
            else self._buffer_of(var)
            for var in op.inputs
        ]

    def _blank(self, var: Var) -> Place:
        if var.is_small:
            return [self.code.variable(type_name(var.dtype), "0") for _ in range(var.size)]
        return self.code.buffer(var.shape, var.dtype)

    def _stacks(self, op: Op) -> list[Allocation]:
        return [self.code.buffer(var.shape, var.dtype) for var in op.outputs[len(op.inputs) :]]

    def _stack(self, body: Region, stacks: list[Allocation], turn: Position) -> None:
        for stack, row in zip(stacks, body.outputs[len(body.outputs) - len(stacks) :], strict=True):
            self.fill([stack], [row], turn)

    def _enter(self, variables: Sequence[Var], places: Sequence[Place]) -> None:
        """The first variables are what lies in these places now. Registers may change later."""
        for var, place in zip(variables, places, strict=False):
            if isinstance(place, list):
                place = [self.code.constant(type_name(var.dtype), name) for name in place]
            self.held[var] = place

    def _leave(self, region: Region, places: Sequence[Place]) -> None:
        """Put a region's first outputs into these places."""
        for var, place in zip(region.outputs, places, strict=False):
            if isinstance(place, list):
                for name, value in zip(place, self.elements(var), strict=True):
                    self.code.line(f"{name} = {value};")
        for group in self._overwriting.moves[region]:
            targets = {k: place for k, place in enumerate(places) if isinstance(place, Allocation)}
            if moved := [k for k in group if k in targets]:
                with self.code.stage():
                    self.fill([targets[k] for k in moved], [region.outputs[k] for k in moved])

    def _settle(self, var: Var, buffer: Allocation) -> None:
        """The variable is what lies in this buffer. A small one moves to registers."""
        indices: list[Index] = list(np.ndindex(*var.shape)) if var.is_small else []
        self.held[var] = [self.loaded(buffer, i) for i in indices] if var.is_small else buffer

    def _buffer_of(self, var: Var) -> Allocation:
        buffer = self.held[var]
        assert isinstance(buffer, Allocation)
        return buffer
