"""How runs lie on a device, and how XLA is to compile them."""

from typing import Any, NamedTuple

import jax

_FEW_CANDIDATES = 8
TINY_BATCH = 16


class Layout(NamedTuple):
    """On a CPU it never depends on the number of runs, so neither do their bits."""

    lanes: int
    reserves: int
    """Runs that wait inside a segment for a lane, so that a short run costs no call from Python."""
    candidates: int
    """Of one run in one generation."""
    on_cpu: bool
    block: int | None = None
    """How many points the objective takes at once, if not all of a generation's."""

    @property
    def stride(self) -> int:
        """Generations between looks at whether to go on, for which an accelerator has to stop."""
        return 1 if self.on_cpu else 32

    @property
    def is_tiny(self) -> bool:
        """Whether a generation is less work than it takes to wake a thread."""
        return self.lanes == 1 and self.candidates <= TINY_BATCH

    def compiler_options(self, has_one_kernel: bool = False) -> dict[str, Any] | None:
        if not self.on_cpu:
            return None
        options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}  # where the CPU has them
        # Each core has runs of its own, so splitting a kernel over the cores only adds waiting.
        skipped = ["cpu-parallel-task-assigner"]
        if self.is_tiny and self.block is None:  # a library's call would wake another thread
            options["xla_cpu_experimental_ynn_fusion_type"] = ""
        # Older versions drop the barriers of `arrays.stored` too early, but a kernel can hold none.
        if jax.__version_info__ < (0, 12) and not has_one_kernel:
            skipped.append("cse_barrier_expander")
        is_thin = self.lanes > 1 and self.candidates <= _FEW_CANDIDATES
        if jax.__version_info__ < (0, 11) and not is_thin:
            # The older code generator needs 60% of the time, and slows only such thin batches.
            options["xla_cpu_use_fusion_emitters"] = False
        return options | {"xla_disable_hlo_passes": ",".join(skipped)}
