"""The compiler's form of a function: regions of operations on arrays, each defined once.

An operation has the name and the parameters of its JAX primitive, but for these:

    while   regions (condition, body), which share their inputs: the arrays that are carried
    scan    one region from (*carried, turn) to (*carried, *rows); the rows are stacked
    map     a scan that carries nothing, so that each turn can have a thread of its own
    cond    a region for each branch; its first input chooses among them
    reduce  one region that combines scalars
    row     `array[index]`, for an index that is known to be in range
    empty   an array whose contents do not matter

A region may read any variable of the regions around it.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

Shape = tuple[int, ...]

FEW = 4
"""The most elements of an array that every thread computes for itself, and holds in registers."""
WARP = 32
USUAL_TURNS = 8
"""What estimates assume of a `while` loop."""

LOOPS = frozenset({"while", "scan", "map"})
SCATTERS = {"scatter": None} | {f"scatter-{op}": op for op in ("add", "sub", "mul", "min", "max")}
"""With the operation that joins an update to the element that it meets."""
STATEMENTS = frozenset({"cond", *LOOPS, *SCATTERS})
"""The operations whose results are no formula, and so are always stored."""


class Unsupported(Exception):
    """Why a function cannot become a kernel, in words for the user."""


@dataclasses.dataclass(eq=False)
class Var:
    """An array: a `constant`, a result of `op`, or else an input of a region."""

    shape: Shape
    dtype: np.dtype
    constant: np.ndarray | None = None
    op: "Op | None" = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.size = math.prod(self.shape)
        self.is_small = self.size <= FEW


@dataclasses.dataclass(eq=False)
class Op:
    name: str
    inputs: list[Var]
    outputs: list[Var]
    params: dict[str, Any] = dataclasses.field(default_factory=dict)
    regions: list["Region"] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        for var in self.outputs:
            var.op = self

    @property
    def captures(self) -> list[Var]:
        """What its regions read from outside."""
        return [var for region in self.regions for var in region.captures]

    @property
    def reads(self) -> list[Var]:
        return self.inputs + self.captures

    @property
    def turns(self) -> int:
        """Of a loop."""
        return self.params.get("length", USUAL_TURNS)


@dataclasses.dataclass(eq=False)
class Region:
    inputs: list[Var]
    ops: list[Op]
    outputs: list[Var]
    captures: list[Var] = dataclasses.field(default_factory=list)
    """What it reads from outside, which `prune` finds."""

    def walk(self) -> Iterator[Op]:
        """Its operations at every depth, each after those of its own regions."""
        for op in self.ops:
            for region in op.regions:
                yield from region.walk()
            yield op


def prune(region: Region) -> None:
    """Drop all that the region's outputs do not need, and note what it captures."""
    needed = dict.fromkeys(region.outputs)
    kept = []
    for op in reversed(region.ops):
        if any(var in needed for var in op.outputs):
            _prune_regions(op, {k for k, var in enumerate(op.outputs) if var in needed})
            kept.append(op)
            needed.update(dict.fromkeys(op.reads))
    region.ops = kept[::-1]
    own = {*region.inputs, *(var for op in kept for var in op.outputs)}
    region.captures = [var for var in needed if var not in own and var.constant is None]


def _prune_regions(op: Op, used: set[int]) -> None:
    """A branch or a scan also loses the results that are not `used`, unless it carries them."""
    if op.name in ("cond", "scan", "map"):
        carried = 0 if op.name == "cond" else len(op.inputs)
        places = sorted(used.union(range(carried)))
        op.outputs = [op.outputs[k] for k in places]
        for region in op.regions:
            region.outputs = [region.outputs[k] for k in places]
    for region in op.regions:
        prune(region)
