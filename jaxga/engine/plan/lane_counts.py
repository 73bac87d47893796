"""How many runs lie side by side on a device, and how many points the objective takes at once."""

import math

from jaxga.engine.compiled.layout import Layout
from jaxga.engine.kernels.allocation import LARGEST_TEAM
from jaxga.engine.kernels.ir import WARP
from jaxga.engine.plan.memory import LANE_COPIES
from jaxga.engine.plan.shapes import Shapes, size_of
from jaxga.objective.tracing.cost import Cost

# A CPU wants just enough genes in a step to hide the cost of launching its kernels, and so stays
# in cache: 32 lanes for SPC, and 1 for a GGA of 200. A step from Python takes more to hide.
_CPU_GENES = 2**10
_STEPWISE_GENES = 2**14
_CPU_LANES = 32
_ACCELERATOR_GENES = 2**23  # enough to fill the device
ACCELERATOR_LANES = 2**14
# Enough reserves to keep a segment of short runs busy, while their outputs stay cheap to copy.
_RESERVES_PER_LANE = 32
_RESERVE_BYTES = 2**20
_MOST_RESERVES_PER_LANE = 256
# A run's shared memory grows with its genes, and its threads keep a multiprocessor as busy.
_THREAD_BYTES = 128
_SMALLEST_TEAM = 8

# Work is counted in additions, of which a core does a few in a nanosecond.
COSTLY_POINT = 4e3
"""From this work on, it pays to evaluate in blocks and to skip the masked points."""
COSTLY_GENERATION = 1e7
"""From this work on, it pays to share one run's generation among the cores."""
_COSTLY_GENE = 1000  # with less work for each, handing over the genes takes most of the gain
_BLOCKS_PER_BATCH = 8  # so a run's last, partly empty block wastes at most an eighth
_NARROWEST_BLOCK = 2
_WIDEST_BLOCK = 32  # a wider one gains nothing more from the vector units
_WORTH_COMPILING = 1e13  # a few seconds of an accelerator


def is_shared(work: float, candidates: int, dim: int) -> bool:
    """Whether the cores share out each generation, for which Python must hand them its points."""
    is_costly = work * candidates >= COSTLY_GENERATION and work >= _COSTLY_GENE * dim
    return is_costly and candidates > 4


def stepwise_layout(shapes: Shapes, cpu_lanes: int | None, lanes: int | None) -> Layout:
    """The layout of runs that are stepped from Python."""
    return Layout(
        lanes or _cpu_lanes(shapes, cpu_lanes, _STEPWISE_GENES), 0, shapes.candidates, True
    )


def cpu_layout(
    shapes: Shapes, cpu_lanes: int | None, lanes: int | None, cost: Cost, room: int
) -> Layout:
    """The layout of a JAX objective's runs on one core, within `room` bytes."""
    lanes = lanes or _cpu_lanes(shapes, cpu_lanes, _CPU_GENES)
    layout = Layout(lanes, _reserves(shapes, lanes, _RESERVES_PER_LANE), shapes.candidates, True)
    if cost.work >= COSTLY_POINT and lanes * shapes.candidates > 1:
        return layout._replace(block=min(cpu_block(shapes, cost, room), lanes * shapes.candidates))
    return _within(layout, shapes, cost, room)


def for_millions(layout: Layout, shapes: Shapes) -> Layout:
    """With more reserves, if it has any, so that the shortest runs seldom return to Python."""
    if not layout.reserves:
        return layout
    return layout._replace(reserves=_reserves(shapes, layout.lanes, _MOST_RESERVES_PER_LANE))


def _reserves(shapes: Shapes, lanes: int, per_lane: int) -> int:
    return lanes * min(per_lane, _RESERVE_BYTES // (lanes * size_of(shapes.outputs)))


def cpu_block(shapes: Shapes, cost: Cost, room: int) -> int:
    """A block's width: narrow enough for one run to waste little, and wide enough to vectorise."""
    usual = min(max(-(-shapes.candidates // _BLOCKS_PER_BATCH), _NARROWEST_BLOCK), _WIDEST_BLOCK)
    return max(min(usual, room // (2 * cost.scratch + 1)), 1)


def accelerator_layout(
    shapes: Shapes, lanes: int | None, runs: int, cost: Cost, room: int
) -> Layout:
    """The layout of a device's `runs`. Lanes are a power of two, so that studies share programs."""
    fit = min(accelerator_lanes(shapes), room // (2 * _lane_bytes(shapes)))
    lanes = lanes or min(_power_below(fit), _power_above(runs))
    return _within(Layout(lanes, 0, shapes.candidates, False), shapes, cost, room)


def kernel_layout(shapes: Shapes, lanes: int | None, runs: int) -> Layout:
    """Its lanes are only the most runs of a launch: no run depends on them."""
    return Layout(lanes or min(runs, ACCELERATOR_LANES), 0, shapes.candidates, False)


def team_for(shapes: Shapes) -> int:
    """The threads for one run of a kernel: a warp, unless a generation is very small or large."""
    genes = shapes.asked[".x"]
    team = max(min(_power_below(genes.size), WARP), _power_above(size_of(genes) // _THREAD_BYTES))
    return min(max(team, _SMALLEST_TEAM), LARGEST_TEAM)


def accelerator_lanes(shapes: Shapes) -> int:
    """How many fill a device."""
    return max(min(_ACCELERATOR_GENES // shapes.asked[".x"].size, ACCELERATOR_LANES), 1)


def for_tail(layout: Layout, running: int, generations: int, work: float) -> Layout:
    """A narrower layout for the last runs of a study, if it saves more than compiling it costs."""
    lanes = _power_above(running)
    saved = (layout.lanes - lanes) * layout.candidates * generations * work
    if 4 * lanes > layout.lanes or saved < _WORTH_COMPILING:
        return layout
    return _with_lanes(layout, lanes)


def halved(layout: Layout, shapes: Shapes, cost: Cost) -> Layout | None:
    """The layout with half the lanes or half the block, whichever takes more memory, or `None`."""
    points = layout.block or layout.lanes * max(shapes.candidates, shapes.first_count)
    if layout.lanes > 1 and (
        points == 1 or layout.lanes * _lane_bytes(shapes) > points * cost.scratch
    ):
        return _with_lanes(layout, layout.lanes // 2)
    return layout._replace(block=points // 2) if points > 1 else None


def _with_lanes(layout: Layout, lanes: int) -> Layout:
    block = layout.block and min(layout.block, lanes * layout.candidates)
    return layout._replace(
        lanes=lanes, reserves=layout.reserves // layout.lanes * lanes, block=block
    )


def _within(layout: Layout, shapes: Shapes, cost: Cost, room: int) -> Layout:
    """The layout, with blocks if the objective's scratch memory for all points would not fit."""
    left = room - layout.lanes * _lane_bytes(shapes)
    fit = max(left // (2 * cost.scratch + 1), 1)  # the compiler may hold an array in two forms
    if fit >= layout.lanes * max(shapes.candidates, shapes.first_count):
        return layout
    points = layout.lanes * shapes.candidates
    return layout._replace(block=-(-points // -(-points // fit)))


def _cpu_lanes(shapes: Shapes, cpu_lanes: int | None, genes: int) -> int:
    return _power_below(cpu_lanes or min(genes // shapes.asked[".x"].size, _CPU_LANES))


def _lane_bytes(shapes: Shapes) -> int:
    return LANE_COPIES * size_of((shapes.lane, shapes.asked)) + size_of(
        (shapes.first, shapes.outputs)
    )


def _power_below(count: int) -> int:
    return 2 ** math.floor(math.log2(max(count, 1)))


def _power_above(count: int) -> int:
    return 2 ** math.ceil(math.log2(max(count, 1)))
