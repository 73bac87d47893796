"""The algorithms' parts, as pure functions for one run: use them under `jit` and `vmap`.

Lower fitness is better. It may be infinite, but not NaN.
"""

from jaxga import provenance
from jaxga.operators.crossover import blend, intermediate, one_point, pcx, pnx, sbx, vsbx
from jaxga.operators.infusion import DiversityGrid
from jaxga.operators.mutation import gaussian_mutation, grid_coordinates, grid_mutation
from jaxga.operators.replacement import probabilistic_crowding
from jaxga.operators.selection import tournament, truncation

__all__ = [
    "DiversityGrid",
    "blend",
    "gaussian_mutation",
    "grid_coordinates",
    "grid_mutation",
    "intermediate",
    "one_point",
    "pcx",
    "pnx",
    "probabilistic_crowding",
    "sbx",
    "tournament",
    "truncation",
    "vsbx",
]


provenance.seal(__name__)
