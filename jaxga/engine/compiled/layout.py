"""How runs lie on a device, and how XLA is to compile them."""

from typing import Any, NamedTuple

from jaxga._jax import provenance
from jaxga._jax.compat.compiler import cpu_options

_THIN_BATCH = 8  # candidates; with so few, only the lanes can fill a vector
TINY_BATCH = 16
"""The most candidates whose generation is less work than it takes to wake a thread."""


class Layout(NamedTuple):
    """The widths of a compiled program.

    On a CPU they never depend on the number of runs, because XLA may round differently at another
    width. So a run has the same bits in a study of any size.
    """

    lanes: int
    reserves: int
    """Runs that wait inside a segment for a lane, so that a short run costs no call from Python."""
    candidates: int
    """How many points one run asks for in a generation."""
    on_cpu: bool
    block: int | None = None
    """How many points the objective takes at once, if not all of a generation's."""

    @property
    def is_tiny(self) -> bool:
        """Whether a generation is less work than it takes to wake a thread."""
        return self.lanes == 1 and self.candidates <= TINY_BATCH

    def compiler_options(self, has_one_kernel: bool = False) -> dict[str, Any]:
        """XLA's options for a program of this layout on a CPU, which may also test another's."""
        is_tiny = self.is_tiny if self.on_cpu else self.candidates <= TINY_BATCH
        return cpu_options(
            is_tiny=is_tiny and self.block is None,
            is_thin=self.lanes > 1 and self.candidates <= _THIN_BATCH,
            has_one_kernel=has_one_kernel,
        )


provenance.seal("jaxga._jax.compat.compiler")
