"""Places a kernel's arrays in memory. Two arrays may overlap if a barrier parts their lives."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxga.engine.kernels.ir import USUAL_TURNS, WARP, Shape

MOST_SHARED = 2**16
"""The bytes of shared memory that every supported GPU gives a block of threads."""
_SHARED_PER_THREAD = 512  # with more, too few warps fit on a multiprocessor to hide its latency
LARGEST_TEAM = 256
_TINY = 512  # bytes of a buffer that cost next to nothing
_LEAST = 1024  # and those of a team
_ALIGNMENT = 8


@dataclasses.dataclass(eq=False)
class Allocation:
    """An array in memory. Its life is counted in stages, which are the team's loops that write."""

    name: str
    shape: Shape
    dtype: np.dtype
    first: int = 0
    last: int = 0
    traffic: float = 0
    """An estimate of the reads and writes of its elements."""
    is_in_loop: bool = False

    @property
    def nbytes(self) -> int:
        return -(-math.prod(self.shape) * self.dtype.itemsize // _ALIGNMENT) * _ALIGNMENT


def padded(shape: Shape) -> Shape:
    """With longer rows, if threads that take a row each would otherwise meet in a few banks."""
    return (*shape[:-1], shape[-1] + 1) if len(shape) > 1 and shape[-1] % 8 == 0 else shape


def place(
    buffers: Sequence[Allocation], team: int
) -> tuple[dict[Allocation, int], dict[Allocation, int]]:
    """The offsets of the buffers in shared memory, and of the others in the device's memory.

    The busiest come first. The less shared memory a team takes, the more teams run at once. So one
    that is seldom used gets some only if there is plenty, and one outside all loops only the gaps.
    """
    most = MOST_SHARED // teams_per_block(team) - _ALIGNMENT
    near = []
    far = []
    filled = np.zeros(max((b.last for b in buffers), default=0) + 1, int)
    for buffer in sorted(buffers, key=lambda b: (not b.is_in_loop, -b.traffic / b.nbytes)):
        is_busy = buffer.traffic >= USUAL_TURNS * math.prod(buffer.shape)
        room = most if is_busy or buffer.nbytes <= _TINY else min(_SHARED_PER_THREAD * team, most)
        life = filled[buffer.first : buffer.last + 1]
        if life.max() + buffer.nbytes <= (room if buffer.is_in_loop else max(filled.max(), _LEAST)):
            life += buffer.nbytes
            near.append(buffer)
        else:
            far.append(buffer)
    while size(shared := offsets(near)) > most:  # the gaps between them count too
        far.append(near.pop())
    return shared, offsets(far)


def offsets(buffers: Sequence[Allocation]) -> dict[Allocation, int]:
    """From the largest down, each takes the first gap among those that live when it does."""
    found: dict[Allocation, int] = {}
    for buffer in sorted(buffers, key=lambda buffer: -buffer.nbytes):
        rivals = [b for b in found if b.first <= buffer.last and buffer.first <= b.last]
        offset = 0
        for rival in sorted(rivals, key=found.__getitem__):
            if found[rival] < offset + buffer.nbytes:
                offset = max(offset, found[rival] + rival.nbytes)
        found[buffer] = offset
    return found


def size(placed: dict[Allocation, int]) -> int:
    return max((offset + buffer.nbytes for buffer, offset in placed.items()), default=0)


def filling_team(planned: int, shared: int) -> int:
    """A larger team, if so few fit into a multiprocessor that it would stand idle."""
    return min(max(planned, 2 ** (shared // _SHARED_PER_THREAD).bit_length()), LARGEST_TEAM)


def teams_per_block(team: int) -> int:
    """Small teams share a warp."""
    return max(WARP // team, 1)
