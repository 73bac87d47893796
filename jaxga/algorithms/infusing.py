"""What the algorithms that take in random newcomers share."""

import math
from typing import Any

from jaxga import parameters
from jaxga.operators.infusion import MAX_SLOTS, DiversityGrid
from jaxga.space import Space


def resolution() -> Any:
    """Declares the grid's intervals per variable."""
    return parameters.size(10, high=MAX_SLOTS)


def empty_grid(space: Space, infusion: str, resolution: int) -> DiversityGrid:
    """Uniform infusion is a grid of one cell, which costs nothing to keep."""
    return DiversityGrid.over(
        space.low, space.high, resolution=resolution if infusion == "grid" else 1
    )


def watched(grid: DiversityGrid) -> dict[str, Any]:
    """Uniform infusion counts no visits."""
    return {"visited": grid.visited_share if grid.resolution > 1 else math.nan}
