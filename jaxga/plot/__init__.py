"""Figures of results. Each draws on the axes given, or on a new figure, and most return them."""

from jaxga.plot.animations import animation
from jaxga.plot.bars import sensitivity
from jaxga.plot.curves import convergence, peaks, watched
from jaxga.plot.dimensions import scaling
from jaxga.plot.ranks import critical_difference
from jaxga.plot.runtimes import ecdf, ecdf_grid
from jaxga.plot.surface import landscape
from jaxga.plot.sweeps import heatmap, intervals, profile
from jaxga.plot.tails import survival

__all__ = [
    "animation",
    "convergence",
    "critical_difference",
    "ecdf",
    "ecdf_grid",
    "heatmap",
    "intervals",
    "landscape",
    "peaks",
    "profile",
    "scaling",
    "sensitivity",
    "survival",
    "watched",
]
