"""How runs lie on a device, and how XLA is to compile them."""

import math
from typing import Any, NamedTuple

import jax

from jaxga.engine.lane import Shapes
from jaxga.engine.memory import size_of

# A CPU wants just enough genes in a step to hide the cost of launching its kernels, and so stays
# in cache. With a host objective, each step is also a call from Python, which takes more to hide.
# An accelerator wants enough to fill it.
_CPU_GENES, _HOST_GENES, _CPU_LANES = 2**10, 2**15, 32
_ACCELERATOR_GENES, _ACCELERATOR_LANES, _ACCELERATOR_BYTES = 2**23, 2**14, 2**30
_RESERVES_PER_LANE, _RESERVE_BYTES = 32, 2**20
_FEW_CANDIDATES = 8


class Layout(NamedTuple):
    """It never depends on the number of runs, so neither do their bits."""

    lanes: int
    reserves: int
    """Runs that wait inside a segment for a lane, so that a short run costs no call from Python."""
    candidates: int
    """Of one run in one generation."""
    on_cpu: bool

    @classmethod
    def of(
        cls, shapes: Shapes, cpu_lanes: int | None, lanes: int | None, on_host: bool
    ) -> "Layout":
        """With the user's `lanes`, or on a CPU the algorithm's `cpu_lanes`, or as many as fit."""
        genes, on_cpu = shapes.asked.x.size, jax.default_backend() == "cpu"
        if on_cpu or on_host:
            fit = cpu_lanes or min((_HOST_GENES if on_host else _CPU_GENES) // genes, _CPU_LANES)
        else:
            room = _ACCELERATOR_BYTES // size_of(shapes.lane)
            fit = min(_ACCELERATOR_GENES // genes, _ACCELERATOR_LANES, room)
        lanes = lanes or 2 ** math.floor(math.log2(max(fit, 1)))
        rounds = min(_RESERVES_PER_LANE, _RESERVE_BYTES // (lanes * size_of(shapes.outputs)))
        return cls(lanes, rounds * lanes if on_cpu else 0, len(shapes.asked.x), on_cpu)

    @property
    def stride(self) -> int:
        """Generations between looks at whether to go on, for which an accelerator has to stop."""
        return 1 if self.on_cpu else 32

    def compiler_options(self) -> dict[str, Any] | None:
        if not self.on_cpu:
            return None
        options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}  # where the CPU has them
        # Each core has runs of its own, so splitting a kernel over the cores only adds waiting.
        skipped = ["cpu-parallel-task-assigner"]
        if jax.__version_info__ < (0, 12):  # it drops the barriers of `arrays.stored` too early
            skipped.append("cse_barrier_expander")
        is_thin = self.lanes > 1 and self.candidates <= _FEW_CANDIDATES
        if jax.__version_info__ < (0, 11) and not is_thin:
            # The older code generator needs 60% of the time, and slows only such thin batches.
            options["xla_cpu_use_fusion_emitters"] = False
        return options | {"xla_disable_hlo_passes": ",".join(skipped)}
