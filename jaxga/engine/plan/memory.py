"""Refuses a study that cannot fit in memory, before anything is allocated."""

import contextlib
import functools
import math
from pathlib import Path
from typing import Any

import psutil

from jaxga.engine.plan.shapes import Shapes, size_of
from jaxga.objective.objective import Objective

_BOOKKEEPING_PER_RUN = 112  # the status as a word, the seed, and the run's place in the queue
_BYTES_PER_SETTING = 600  # the Python objects of one setting of a sweep
LANE_COPIES = 4  # a step holds its inputs, its outputs and scratch space
_REMEDIES = {
    "history": "history=0",
    "population": "keep_population=False",
    "hit_evals": "fewer targets",
    "hit_f": "fewer targets",
    "record": "a larger record_every",
}


def require_room(shape: tuple[int, int, int], groups: list[Shapes]) -> None:
    """Raise a `MemoryError` if one run, or the result of all of them, exceeds the free memory.

    `shape` has the numbers of settings, instances and seeds.
    """
    runs = math.prod(shape)
    free = available()
    lane = LANE_COPIES * max(size_of((shapes.lane, shapes.asked)) for shapes in groups)
    if lane > free:
        raise MemoryError(
            f"a single run needs {_gigabytes(lane)} of memory and {_gigabytes(free)} is free: "
            "use a smaller population, or a larger record_every"
        )
    sizes = {
        name: runs * max(size_of(shapes.outputs.get(name)) for shapes in groups)
        for name in set().union(*(shapes.outputs for shapes in groups))
    }
    total = sum(sizes.values())
    total += runs * _BOOKKEEPING_PER_RUN + shape[0] * _BYTES_PER_SETTING
    if total + lane > free:
        largest = max(sizes, key=sizes.__getitem__)
        option = _REMEDIES.get(largest.partition("/")[0])
        saving = f"{option} saves up to {_gigabytes(sizes[largest])}; or " if option else ""
        raise MemoryError(
            f"the result of {runs:,} runs needs {_gigabytes(total)} of memory and "
            f"{_gigabytes(free)} is free: {saving}use fewer seeds or a smaller sweep"
        )


def require_room_for(objective: Objective, device: Any, room: int) -> int:
    """What is left of a device's `room` after the objective's data, if one point fits in that."""
    assert objective.traced is not None
    data = size_of(objective.traced.data)
    if data > room:
        raise too_large("the objective's data", data, room)
    # The estimate ignores what the compiler fuses away, so only the compiler may refuse.
    if (
        data + objective.traced.cost.scratch > room
        and (needed := objective.peak_bytes(device)) > room
    ):
        raise too_large("the objective at one point", needed, room)
    return room - data


def too_large(what: str, size: int, room: int) -> MemoryError:
    return MemoryError(
        f"{what} takes {_gigabytes(size)} of memory, and the device allows {_gigabytes(room)}: "
        "use less data, a smaller population or dtype='float32', or raise JAXGA_DEVICE_MEMORY"
    )


def available() -> int:
    """Free bytes."""
    return _limited(psutil.virtual_memory().available)


@functools.cache
def total() -> int:
    return _limited(psutil.virtual_memory().total)


def _limited(size: int, root: Path = Path("/")) -> int:
    """`size`, or the lower limit that a container or a cluster job has set by a control group."""
    return min([size, *_limits(root)])


@functools.cache
def _limits(root: Path) -> list[int]:
    limits = []
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            # Version 1 has a tree for each controller, and version 2 names no controller.
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for level in (Path(group), *Path(group).parents):
                with contextlib.suppress(OSError, ValueError):  # no such file, or the word "max"
                    path = root / "sys/fs/cgroup" / controllers / level.relative_to("/") / name
                    limits.append(int(path.read_text()))
    return limits


def _gigabytes(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:,.3g} MB"
