"""Refuses a study that cannot fit in memory, before anything is allocated."""

import contextlib
import math
from pathlib import Path
from typing import Any

import jax
import psutil

from jaxga.engine.compiled.steps import Shapes
from jaxga.engine.plan.study import Study

_BOOKKEEPING_PER_RUN = 112  # the status as a word, the seed, and the run's place in the queue
_BYTES_PER_SETTING = 600
_LANE_COPIES = 4  # a step holds its inputs, its outputs and scratch space
_REMEDIES = {
    "history": "history=0",
    "population": "keep_population=False",
    "hit_evals": "fewer targets",
    "hit_f": "fewer targets",
    "record": "a larger record_every",
}


def size_of(tree: Any) -> int:
    """The bytes of a pytree of arrays, or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def require_room(study: Study, groups: list[Shapes]) -> None:
    free = available()
    lane = _LANE_COPIES * max(size_of((shapes.lane, shapes.asked)) for shapes in groups)
    if lane > free:
        raise MemoryError(
            f"a single run needs {_gigabytes(lane)} of memory and {_gigabytes(free)} is free: "
            "use a smaller population, or a larger record_every"
        )
    sizes = {
        name: study.size * max(size_of(shapes.outputs.get(name)) for shapes in groups)
        for name in set().union(*(shapes.outputs for shapes in groups))
    }
    total = sum(sizes.values())
    total += study.size * _BOOKKEEPING_PER_RUN + study.sweep.count * _BYTES_PER_SETTING
    if total + lane > free:
        largest = max(sizes, key=sizes.__getitem__)
        option = _REMEDIES.get(largest.partition("/")[0])
        saving = f"{option} saves up to {_gigabytes(sizes[largest])}; or " if option else ""
        raise MemoryError(
            f"the result of {study.size:,} runs needs {_gigabytes(total)} of memory and "
            f"{_gigabytes(free)} is free: {saving}use fewer seeds or a smaller sweep"
        )


def available() -> int:
    """Free bytes, within the limit that a container or a cluster job has set."""
    limits = [psutil.virtual_memory().available]
    with contextlib.suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().rpartition(":")[2].strip())
        for level in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # no such file, or the word "max"
                limits.append(int(Path(f"/sys/fs/cgroup{level}/memory.max").read_text()))
    return min(limits)


def _gigabytes(size: int) -> str:
    return f"{size / 1e9:,.1f} GB"
