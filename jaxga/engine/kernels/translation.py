"""The passes in their order, and the frame of the kernel around their text."""

import dataclasses
import importlib.resources
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxga.engine.kernels import allocation, arithmetic, overwriting, records, storage
from jaxga.engine.kernels.allocation import Allocation
from jaxga.engine.kernels.arithmetic import type_name
from jaxga.engine.kernels.flatten import flatten
from jaxga.engine.kernels.ir import Var
from jaxga.engine.kernels.records import Fields
from jaxga.engine.kernels.team import Team
from jaxga.engine.kernels.writer import Writer

Arrays = Mapping[str, Any]

_MOST_INLINED = 48  # calls of functions such as the sine


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """CUDA C++ that makes many calls of a function, each by one team of threads.

    Each argument and each result is an array of records. Call `i` reads the row `rows[i, k]` of
    argument `k`, and writes row `i` of each result. The sizes are in bytes.

    Attributes:
        source: It works for any `TEAM`, which is to be defined before it, as is `SHARED`.
        team: The number of threads that suits it on a GPU.
        tables: The function's constants, as the bytes of one record.
        shared: A team's shared memory.
        scratch: A team's arrays in the device's memory.
        private: A thread's own arrays.
    """

    source: str
    tables: bytes
    arguments: list[Fields]
    results: list[Fields]
    team: int
    shared: int
    scratch: int
    private: int


def translate(fn: Callable[..., Sequence[Arrays]], args: Sequence[Arrays], team: int) -> Kernel:
    """The kernel for a function from some dicts of arrays to others, or else `Unsupported`.

    It is planned for a `team` of so many threads, a power of two. A result depends neither on that
    nor on what else the function returns.
    """
    args = [dict(sorted(arrays.items())) for arrays in args]  # as JAX orders their leaves
    jaxpr, results = jax.make_jaxpr(fn, return_shape=True)(*args)
    function = flatten(jaxpr)
    stored = storage.decide(function, team)
    arranged = overwriting.arrange(function, stored)
    writer = Writer(Team(team), stored, storage.guards(function, stored), arranged)
    inputs, outputs = ([records.fields_of(arrays) for arrays in side] for side in (args, results))
    pointers: list[str] = []

    def buffers(base: str, fields: Fields, qualifier: str = "const ") -> list[Allocation]:
        found = []
        for name, dtype, shape in fields:
            found.append(Allocation(writer.code.name("a"), shape, np.dtype(dtype)))
            pointers.append(_pointer(found[-1], base, records.offset(fields, name), qualifier))
        return found

    given = [b for k, fields in enumerate(inputs) for b in buffers(f"in{k}", fields)]
    writer.held.update(zip(function.inputs, given, strict=True))
    writer.region(function)
    wanted = [b for k, fields in enumerate(outputs) for b in buffers(f"out{k}", fields, "")]
    with writer.code.stage():
        for buffer, var in zip(wanted, function.outputs, strict=True):
            writer.fill([buffer], [var])

    tables = _tables(writer.tables, pointers)
    shared, scratch = allocation.place(writer.code.buffers, team)
    for base, offsets in (("shared", shared), ("scratch", scratch)):
        pointers += [_pointer(buffer, base, offset) for buffer, offset in offsets.items()]
    sizes = (
        allocation.size(shared) | 8,
        allocation.size(scratch),
    )  # neighbouring teams use other banks
    is_long = sum(map(arithmetic.is_a_function, function.walk())) > _MOST_INLINED
    source = _source(sizes[1], inputs, outputs, [*pointers, *writer.code.lines])
    source = f"#define IS_LONG {is_long:d}\n{source}"
    private = sum(buffer.nbytes for buffer in writer.code.private)
    return Kernel(
        source, tables, inputs, outputs, allocation.filling_team(team, sizes[0]), *sizes, private
    )


def _pointer(buffer: Allocation, base: str, offset: int, qualifier: str = "") -> str:
    kind = f"{qualifier}{type_name(buffer.dtype)}*"
    return f" {kind} const {buffer.name} = ({kind})({base} + {offset});"


def _tables(tables: dict[Var, Allocation], pointers: list[str]) -> bytes:
    arrays = {buffer.name: var.constant for var, buffer in tables.items()}
    fields = records.fields_of(arrays)
    for buffer in tables.values():
        pointers.append(_pointer(buffer, "tables", records.offset(fields, buffer.name), "const "))
    return records.packed(arrays, fields).tobytes()


def _source(scratch: int, inputs: list[Fields], outputs: list[Fields], lines: list[str]) -> str:
    """The parameters are the number of calls, and pointers in the order that `Launcher` gives."""
    rows = {f"in{k}": f"rows[call * {len(inputs)} + {k}]" for k in range(len(inputs))}
    rows |= {f"out{k}": "call" for k in range(len(outputs))} | {"scratch": "call"}
    sizes = [*(records.record(fields).itemsize for fields in inputs + outputs), scratch]
    parameters = ["int count", "const int* __restrict__ rows", "const char* __restrict__ tables"]
    parameters += [f"{'const ' * name.startswith('in')}char* __restrict__ {name}" for name in rows]
    parameters[-1] = "char* scratch"  # other threads write to it too
    moves = zip(rows.items(), sizes, strict=True)
    return "\n".join(
        [
            importlib.resources.files(__package__).joinpath("prelude.h").read_text(),
            f"KERNEL void calls({', '.join(parameters)}) {{",
            " const int call = own_call(), thread = own_thread();",
            " if (call >= count) return;",
            " char* const shared = own_shared();",
            *(f" {name} += (u64){row} * {size};" for (name, row), size in moves),
            *lines,
            "}",
            "",
        ]
    )
