"""The rules for primitives that only move elements: where each element of a result comes from."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
from jax.lax import GatherScatterMode as Mode

from jaxga.engine.kernels.arithmetic import literal, type_name
from jaxga.engine.kernels.code import Code, Index, Position
from jaxga.engine.kernels.ir import SCATTERS, Op, Shape, Var


class Elements(Protocol):
    @property
    def code(self) -> Code: ...
    def element(self, var: Var, index: Sequence[Position]) -> str: ...


Rule = Callable[[Elements, Op, Index], str]

RULES: dict[str, Rule] = {}
_PARAMS: dict[str, set[str]] = {
    name: {"dimension_numbers", "mode", "unique_indices", "update_jaxpr"} for name in SCATTERS
}


def has_rule(op: Op) -> bool:
    """A parameter that a later JAX adds might change the meaning, so it is not passed over."""
    if op.name == "scatter" and op.params.get("update_jaxpr") is not None:
        return False
    is_plain = op.params.get("mode") is not Mode.ONE_HOT
    return op.name in _PARAMS and op.params.keys() <= _PARAMS[op.name] and is_plain


def cost(op: Op) -> int:
    """Roughly, the instructions for one element."""
    return {"gather": 3, "concatenate": 2, "pad": 3}.get(op.name, 0)


def _rule(*params: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        name = rule.__name__.lstrip("_")
        RULES[name] = rule
        _PARAMS[name] = set(params)
        return rule

    return register


@_rule("shape", "dtype")
def _empty(reader: Elements, op: Op, index: Index) -> str:
    return literal(0, op.outputs[0].dtype)


@_rule("shape", "dtype", "dimension")
def _iota(reader: Elements, op: Op, index: Index) -> str:
    return reader.code.let(type_name(op.outputs[0].dtype), str(index[op.params["dimension"]]))


@_rule()
def _copy(reader: Elements, op: Op, index: Index) -> str:
    return reader.element(op.inputs[0], index)


@_rule("shape", "broadcast_dimensions")
def _broadcast_in_dim(reader: Elements, op: Op, index: Index) -> str:
    return reader.element(op.inputs[0], [index[a] for a in op.params["broadcast_dimensions"]])


@_rule("permutation")
def _transpose(reader: Elements, op: Op, index: Index) -> str:
    return reader.element(op.inputs[0], [index[a] for a in np.argsort(op.params["permutation"])])


@_rule("dimensions")
def _reshape(reader: Elements, op: Op, index: Index) -> str:
    (x,) = op.inputs
    order = op.params["dimensions"]
    shape = x.shape if order is None else tuple(x.shape[axis] for axis in order)
    source = _regrouped(reader.code, index, op.outputs[0].shape, shape)
    return reader.element(x, source if order is None else [source[a] for a in np.argsort(order)])


@_rule("dimensions")
def _squeeze(reader: Elements, op: Op, index: Index) -> str:
    (x,) = op.inputs
    return reader.element(x, _regrouped(reader.code, index, op.outputs[0].shape, x.shape))


@_rule("dimensions")
def _rev(reader: Elements, op: Op, index: Index) -> str:
    (x,) = op.inputs
    source = list(index)
    for axis in op.params["dimensions"]:
        source[axis] = reader.code.affine(index[axis], -1, x.shape[axis] - 1)
    return reader.element(x, source)


@_rule("start_indices", "limit_indices", "strides")
def _slice(reader: Elements, op: Op, index: Index) -> str:
    strides = op.params["strides"] or [1] * len(index)
    steps = zip(index, strides, op.params["start_indices"], strict=True)
    source = [
        reader.code.affine(position, int(step), int(start)) for position, step, start in steps
    ]
    return reader.element(op.inputs[0], source)


@_rule()
def _row(reader: Elements, op: Op, index: Index) -> str:
    x, turn = op.inputs
    position = reader.element(turn, ()) if turn.constant is None else int(turn.constant)
    return reader.element(x, (position, *index))


@_rule("dimension")
def _concatenate(reader: Elements, op: Op, index: Index) -> str:
    code = reader.code
    axis = op.params["dimension"]
    result = code.variable(type_name(op.outputs[0].dtype), "0")
    for part, position in parts_at(code, op, index[axis]):
        value = reader.element(part, (*index[:axis], position, *index[axis + 1 :]))
        code.line(f"{result} = {value};")
    return result


def parts_at(code: Code, op: Op, position: Position) -> Iterator[tuple[Var, Position]]:
    """The parts of a concatenation, each within the branch in which a position lies in it."""
    parts = [part for part in op.inputs if part.size]
    starts = np.cumsum([0] + [part.shape[op.params["dimension"]] for part in parts]).tolist()
    for k, part in enumerate(parts):
        if not isinstance(position, int):
            test = f"if ({position} < {starts[k + 1]})" if k < len(parts) - 1 else ""
            with code.block(f"{'else ' * bool(k)}{test}"):
                yield part, code.affine(position, 1, -starts[k])
        elif starts[k] <= position < starts[k + 1]:
            yield part, position - starts[k]


@_rule("padding_config")
def _pad(reader: Elements, op: Op, index: Index) -> str:
    code = reader.code
    (x, filler) = op.inputs
    result = code.variable(type_name(x.dtype), reader.element(filler, ()))
    source = []
    tests = ["true"]
    for position, count, (low, _, gap) in zip(
        index, x.shape, op.params["padding_config"], strict=True
    ):
        moved = code.affine(position, 1, -int(low))
        place, rest = code.divmod(moved, int(gap) + 1)
        tests.append(f"{moved} >= 0 && {place} < {count} && {rest} == 0")
        source.append(min(max(place, 0), count - 1) if isinstance(place, int) else place)
    with code.block(f"if ({' && '.join(tests)})"):
        code.line(f"{result} = {reader.element(x, source)};")
    return result


@_rule("impl")
def _random_wrap(reader: Elements, op: Op, index: Index) -> str:
    low, high = (reader.element(op.inputs[0], (*index, word)) for word in (0, 1))
    return reader.code.let("u64", f"(u64){high} << 32 | {low}")


@_rule()
def _random_unwrap(reader: Elements, op: Op, index: Index) -> str:
    return reader.code.let("u32", f"{reader.element(op.inputs[0], index[:-1])} >> 32 * {index[-1]}")


@_rule("dimension_numbers", "slice_sizes", "mode", "fill_value", "unique_indices")
def _gather(reader: Elements, op: Op, index: Index) -> str:
    x = op.inputs[0]
    numbers = op.params["dimension_numbers"]
    source, is_inside = window(reader, op, index, numbers, op.params["slice_sizes"])
    value = reader.element(x, source)
    if op.params["mode"] is not Mode.FILL_OR_DROP:
        return value
    filler = literal(op.params["fill_value"], x.dtype)
    return reader.code.let(type_name(x.dtype), f"{is_inside} ? {value} : {filler}")


def window(
    reader: Elements, op: Op, index: Index, numbers: Sequence[Sequence[int]], sizes: Sequence[int]
) -> tuple[Index, str]:
    """The operand's element for one of a gather's result or a scatter's updates.

    Its window is moved into the operand. The second result tells whether it lay there already.
    The dimension `numbers` of the two primitives have other names, but the same order and meaning.
    """
    code = reader.code
    (x, starts) = op.inputs[:2]
    window_axes, _, indexed, batched, batches = numbers
    batch = [position for axis, position in enumerate(index) if axis not in window_axes]
    source: list[Position] = [0] * len(x.shape)
    tests = ["true"]
    for k, axis in enumerate(indexed):
        start = reader.element(starts, (*batch, k))
        last = int(x.shape[axis] - sizes[axis])
        tests.append(f"(u64){start} <= {last}")
        source[axis] = code.let("int", f"within({start}, {last})") if last > 0 else 0
    for axis, batch_axis in zip(batched, batches, strict=True):
        source[axis] = batch[batch_axis]
    for axis, own in zip(open_axes(x, numbers), window_axes, strict=True):
        source[axis] = code.affine(source[axis], 1, index[own])
    return tuple(source), " && ".join(tests)


def open_axes(x: Var, numbers: Sequence[Sequence[int]]) -> list[int]:
    """The operand's axes along which a window extends."""
    _, collapsed, _, batched, _ = numbers
    return [axis for axis in range(len(x.shape)) if axis not in (*collapsed, *batched)]


def _regrouped(code: Code, index: Index, shape: Shape, other: Shape) -> Index:
    """The same element in another shape. Only the axes that are split or joined cost arithmetic."""
    source: list[Position] = []
    start = 0
    for end in range(len(shape) + 1):
        size = math.prod(shape[:end])
        ends = [k for k in range(len(source), len(other) + 1) if math.prod(other[:k]) == size]
        if ends:
            flat = code.ravel(index[start:end], shape[start:end])
            source += code.unravel(flat, other[len(source) : ends[-1]])
            start = end
    return tuple(source)
