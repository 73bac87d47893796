"""Text for a team of threads: the loops that they share out, their barriers and their buffers.

Outside those loops every thread does the same, so the team takes all branches together. Inside the
turn of a `map`, a thread is `alone`: its loops are plain, and its buffers are its own.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxga.engine.kernels import allocation
from jaxga.engine.kernels.allocation import Allocation
from jaxga.engine.kernels.arithmetic import type_name
from jaxga.engine.kernels.code import Code, Index, Position
from jaxga.engine.kernels.ir import Shape


class Team(Code):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        self.is_alone = False
        self.buffers: list[Allocation] = []
        self.private: list[Allocation] = []
        self._stage = 0
        self._times = 1.0
        self._may_be_reading = False
        self._open_loops: list[tuple[int, set[Allocation]]] = []

    @property
    def is_in_loop(self) -> bool:
        return bool(self._open_loops)

    def buffer(self, shape: Shape, dtype: np.dtype) -> Allocation:
        """Memory that lives from the next stage on."""
        first = self._stage + 1
        if not self.is_alone:
            self.buffers.append(
                Allocation(self.name("b"), allocation.padded(shape), dtype, first, first)
            )
            return self.buffers[-1]
        self.private.append(Allocation(self.name("p"), shape, dtype, first, first))
        self.line(f"{type_name(dtype)} {self.private[-1].name}[{max(math.prod(shape), 1)}];")
        return self.private[-1]

    def slot(self, buffer: Allocation, index: Sequence[Position]) -> str:
        """An element of a buffer, to read or to write now."""
        buffer.last = max(buffer.last, self._stage)
        buffer.traffic += self._times
        buffer.is_in_loop |= self.is_in_loop
        self._may_be_reading = True
        for start, older in self._open_loops:
            if buffer.first <= start:
                older.add(buffer)
        return f"{buffer.name}[{self.ravel(index, buffer.shape)}]"

    @contextlib.contextmanager
    def stage(self) -> Iterator[None]:
        """A block that writes to buffers, with the barriers that part it from all reading."""
        if self.is_alone:
            yield
            return
        if self._may_be_reading:
            self.line("barrier();")
        self._stage += 1
        yield
        self.line("barrier();")
        self._may_be_reading = False

    @contextlib.contextmanager
    def spread(self, shape: Shape) -> Iterator[Index]:
        """A loop over the indices of an array, which the threads share out."""
        count = math.prod(shape)
        with self.repeated(count):
            if self.is_alone:
                with self.loops(shape) as index:
                    yield index
                return
            flat = self.name("i")
            self.line("#pragma unroll 1")
            with self.block(f"for (int {flat} = thread; {flat} < {count}; {flat} += TEAM)"):
                yield self.unravel(flat, shape)

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        before = self.is_alone
        self.is_alone = True
        yield
        self.is_alone = before

    @contextlib.contextmanager
    def repeated(self, times: float) -> Iterator[None]:
        """A block that runs about so many times, which counts towards its buffers' traffic."""
        before = self._times
        self._times *= times
        yield
        self._times = before

    @contextlib.contextmanager
    def turns(self, head: str, count: int) -> Iterator[None]:
        """A loop that the whole team takes. A buffer that it finds in place lives until its end."""
        older: set[Allocation] = set()
        self._open_loops.append((self._stage, older))
        with self.repeated(count), self.branch(head):
            yield
        self._open_loops.pop()
        for buffer in older:
            buffer.last = max(buffer.last, self._stage)

    @contextlib.contextmanager
    def branch(self, head: str) -> Iterator[None]:
        """A block that the whole team takes or skips. Other ways lead to its start and its end."""
        self._may_be_reading = True
        with self.block(head):
            yield
        self._may_be_reading = True

    def begin_lives(self) -> None:
        """Count the buffers so far as in place, since the loop that comes next fills them."""
        self._stage += 1
