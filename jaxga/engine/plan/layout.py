"""How many runs lie side by side on a device."""

import math

from jaxga.engine.compiled.layout import Layout
from jaxga.engine.compiled.steps import Shapes
from jaxga.engine.plan.memory import size_of
from jaxga.target import for_accelerator

# A CPU wants just enough genes in a step to hide the cost of launching its kernels, and so stays
# in cache. With a host objective, each step is also a call from Python, which takes more to hide.
# An accelerator wants enough to fill it.
_CPU_GENES, _HOST_GENES, _CPU_LANES = 2**10, 2**15, 32
_ACCELERATOR_GENES, _ACCELERATOR_LANES, _ACCELERATOR_BYTES = 2**23, 2**14, 2**30
_RESERVES_PER_LANE, _RESERVE_BYTES = 32, 2**20


def choose_layout(
    shapes: Shapes, cpu_lanes: int | None, lanes: int | None, on_host: bool
) -> Layout:
    """With the user's `lanes`, or on a CPU the algorithm's `cpu_lanes`, or as many as fit."""
    genes, on_cpu = shapes.asked.x.size, not for_accelerator()
    if on_cpu or on_host:
        fit = cpu_lanes or min((_HOST_GENES if on_host else _CPU_GENES) // genes, _CPU_LANES)
    else:
        room = _ACCELERATOR_BYTES // size_of(shapes.lane)
        fit = min(_ACCELERATOR_GENES // genes, _ACCELERATOR_LANES, room)
    lanes = lanes or 2 ** math.floor(math.log2(max(fit, 1)))
    rounds = min(_RESERVES_PER_LANE, _RESERVE_BYTES // (lanes * size_of(shapes.outputs)))
    return Layout(lanes, rounds * lanes if on_cpu else 0, len(shapes.asked.x), on_cpu)
