"""The algorithms' parts, as pure functions for one run: use them under `jit` and `vmap`.

Lower fitness is better. It may be infinite, but not NaN.
"""

from jaxga._jax import provenance
from jaxga.operators.crossover import blend, intermediate, one_point, pcx, pnx, sbx, vsbx
from jaxga.operators.infusion import DiversityGrid
from jaxga.operators.mutation import gaussian_mutation, grid_coordinates, grid_mutation
from jaxga.operators.niching import clearing, crowding, distances, fitness_sharing
from jaxga.operators.replacement import probabilistic_crowding
from jaxga.operators.selection import tournament, truncation

__all__ = [
    "DiversityGrid",
    "blend",
    "clearing",
    "crowding",
    "distances",
    "fitness_sharing",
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
