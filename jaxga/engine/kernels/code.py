"""C++ text while it is written: lines, nested blocks, and names that are computed once."""

import contextlib
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

from jaxga.engine.kernels.ir import Shape

Position = int | str
"""A place along an axis: a number if it is known now, and otherwise the name of an `int`."""
Index = tuple[Position, ...]
Result = TypeVar("Result")


class Code:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self._blocks: list[dict[Hashable, Any]] = [{}]
        self._numbers = itertools.count()

    def line(self, text: str) -> None:
        self.lines.append(" " * len(self._blocks) + text)

    def name(self, prefix: str) -> str:
        return f"{prefix}_{next(self._numbers)}"

    @contextlib.contextmanager
    def block(self, head: str, tail: str = "") -> Iterator[None]:
        self.line(f"{head} {{".lstrip())
        self._blocks.append({})
        yield
        self._blocks.pop()
        self.line("}" + tail)

    def once(self, key: Hashable, make: Callable[[], Result]) -> Result:
        """What `make` gave for this key in a block that is still open, or else gives now."""
        for block in self._blocks:
            if key in block:
                return block[key]
        found = self._blocks[-1][key] = make()
        return found

    def constant(self, kind: str, text: str) -> str:
        """A name for the value that an expression has at this line."""
        name = self.name("v")
        self.line(f"const {kind} {name} = {text};")
        return name

    def variable(self, kind: str, text: str) -> str:
        name = self.name("m")
        self.line(f"{kind} {name} = {text};")
        return name

    def let(self, kind: str, text: str) -> str:
        """A name for an expression of constants."""
        return self.once((kind, text), lambda: self.constant(kind, text))

    @contextlib.contextmanager
    def loop(self, count: int, unrolled: bool = False) -> Iterator[Position]:
        if count == 1:
            yield 0
            return
        turn = self.name("i")
        if unrolled:
            self.line("#pragma unroll")
        with self.block(f"for (int {turn} = 0; {turn} < {count}; {turn}++)"):
            yield turn

    @contextlib.contextmanager
    def loops(self, shape: Shape) -> Iterator[Index]:
        with contextlib.ExitStack() as stack:
            yield tuple(stack.enter_context(self.loop(count)) for count in shape)

    def affine(self, position: Position, factor: int = 1, offset: Position = 0) -> Position:
        """`position * factor + offset`."""
        if isinstance(position, int):
            if isinstance(offset, int):
                return int(position * factor + offset)
            return self.affine(offset, 1, int(position * factor))
        if factor == 1 and offset == 0:
            return position
        product = position if factor == 1 else f"{position} * {factor}"
        return self.let("int", product if offset == 0 else f"{product} + {offset}")

    def ravel(self, index: Sequence[Position], shape: Shape) -> Position:
        """The place of an element in row-major order."""

        def computed() -> Position:
            flat: Position = 0
            for position, count in zip(index, shape, strict=True):
                flat = self.affine(flat, count, position)
            return flat

        return self.once(("ravel", tuple(index), shape), computed)

    def unravel(self, flat: Position, shape: Shape) -> Index:
        """The inverse of `ravel`. Each is remembered by the other, so neither undoes the other."""

        def computed() -> Index:
            index = []
            rest = flat
            for axis in reversed(range(len(shape))):
                is_first = math.prod(shape[:axis]) == 1
                rest, position = (0, rest) if is_first else self.divmod(rest, shape[axis])
                index.append(0 if shape[axis] == 1 else position)
            return tuple(index[::-1])

        index = self.once(("unravel", flat, shape), computed)
        self.once(("ravel", index, shape), lambda: flat)
        return index

    def divmod(self, position: Position, count: int) -> tuple[Position, Position]:
        if count <= 1:
            return position, 0
        if isinstance(position, int):
            return divmod(position, count)
        quotient = self.let("int", f"(u32){position} / {count}u")
        return quotient, self.let("int", f"{position} - {quotient} * {count}")
