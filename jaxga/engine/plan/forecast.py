"""Rough times of a study on a CPU and on an accelerator, from which the planner picks one.

They follow from the study's size alone, and never from the clock or the cache, so that a call
always runs on the same device. The constants are fitted to timings of a CPU and of an H100, whose
rates of arithmetic and of memory under XLA are those of its data sheet.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax

from jaxga.engine.plan import devices, lane_counts
from jaxga.engine.plan.context import most_evals
from jaxga.engine.plan.shapes import Shapes, size_of
from jaxga.engine.plan.study import Study

WORK_PER_GENE = 100
"""What a typical algorithm spends on a gene, in the additions that an objective's cost counts."""

_CPU_COMPILING = 3
_CPU_COMPILING_PER_PROBLEM = 0.4
_CPU_WORK_PER_SECOND = 3e9
_COMPILING = 4
_COMPILING_PER_PROBLEM = 1
_WORK_PER_SECOND = 1e13
_BYTES_PER_SECOND = 2e12
_LAUNCH_SECONDS = 4e-6
_KERNELS_PER_ARRAY = 1.5  # of a generation, for each array of a lane
_OTHER_KERNELS = 10  # the objective's, and as long as it takes to stop for the host
_PASSES = 4  # over a lane's arrays in a generation
_KERNEL_COMPILING = 1.5
_KERNEL_COMPILING_PER_PROBLEM = 0.4
_GENERATION_SECONDS = 2e-6
_THREAD_WORK_PER_SECOND = 3e8
_THREADS_AT_ONCE = 2**16
_KERNEL_PREFERENCE = 2  # a study stays in kernels at any size, unless a CPU is this much quicker


class Load(NamedTuple):
    """One program's runs: so many on each problem, whose points cost so much `work` each."""

    study: Study
    shapes: Shapes
    runs: int
    work: Sequence[float]

    def cpu_seconds(self) -> float:
        problems = len(self.work)
        per_point = sum(self.work) + problems * WORK_PER_GENE * self.study.problem.dim
        is_shared = lane_counts.is_shared(
            max(self.work), self.shapes.candidates, self.study.problem.dim
        )
        cores = devices.cores() if is_shared else min(devices.cores(), self._runs * problems)
        running = self._runs * self._evals * per_point / _CPU_WORK_PER_SECOND / cores
        return _CPU_COMPILING + _CPU_COMPILING_PER_PROBLEM * problems + running

    def accelerator_seconds(self, count: int = 1) -> float:
        """On `count` devices."""
        problems = len(self.work)
        runs = -(-self._runs // count)
        generations = self._evals / self.shapes.candidates
        rounds = problems * -(-runs // lane_counts.accelerator_lanes(self.shapes))
        kernels = _KERNELS_PER_ARRAY * len(self.shapes.lane) + _OTHER_KERNELS
        moved = _PASSES * size_of(self.shapes.lane) * runs * problems * generations
        return (
            _COMPILING
            + _COMPILING_PER_PROBLEM * problems
            + rounds * generations * kernels * _LAUNCH_SECONDS
            + moved / _BYTES_PER_SECOND
            + runs * self._evals * sum(self.work) / _WORK_PER_SECOND
        )

    def kernel_seconds(self, count: int = 1) -> float:
        """On `count` devices, each of which holds only so many teams at once."""
        problems = len(self.work)
        team = lane_counts.team_for(self.shapes)
        candidates = self.shapes.candidates
        genes = self.shapes.asked[".x"].size
        work = WORK_PER_GENE * genes / team + sum(self.work) / problems * -(-candidates // team)
        generation = _GENERATION_SECONDS + work / _THREAD_WORK_PER_SECOND
        rounds = max(self._runs * problems * team / count / _THREADS_AT_ONCE, 1)
        compiling = _KERNEL_COMPILING + _KERNEL_COMPILING_PER_PROBLEM * problems
        return compiling + rounds * self._evals / candidates * generation

    @property
    def _runs(self) -> int:
        return -(-self.runs // jax.process_count())

    @property
    def _evals(self) -> float:
        return float(most_evals(self.study, self.shapes))


def reason_for_cpu(
    loads: Sequence[Load], accelerators: int, in_kernels: bool = False
) -> str | None:
    """In words, why these runs should stay on the CPU, if they should."""
    cpu = sum(load.cpu_seconds() for load in loads)
    seconds = Load.kernel_seconds if in_kernels else Load.accelerator_seconds
    accelerator = sum(seconds(load, accelerators) for load in loads)
    if cpu * (_KERNEL_PREFERENCE if in_kernels else 1) >= accelerator:
        return None
    return (
        f"about {cpu:,.0f} s on the CPU against {accelerator:,.0f} s on the accelerator, by an "
        "estimate that includes compiling; jax.default_device overrides this"
    )
