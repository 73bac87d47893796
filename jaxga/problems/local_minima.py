"""The local minima of the two-variable test functions, found to full precision in NumPy."""

from collections.abc import Callable

import numpy as np

Surface = Callable[[np.ndarray], np.ndarray]
"""From points along the first axis, `(2, ...)`, to their values."""

_LATTICE = 400
_STENCIL = np.array([(0, 0), *((i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j)]).T


def local_minima(surface: Surface, bounds: np.ndarray) -> np.ndarray:
    """All the minima that a fine lattice resolves, those on the boundary included, best first."""
    lattice = np.stack(np.meshgrid(*np.linspace(bounds[:, 0], bounds[:, 1], _LATTICE).T))
    values = surface(lattice)
    padded = np.pad(values, 1, constant_values=np.inf)
    lowest = np.lib.stride_tricks.sliding_window_view(padded, values.shape).min(axis=(0, 1))
    points = polished(surface, lattice[:, values == lowest].T, bounds)
    points = points[np.argsort(surface(points.T), kind="stable")]
    gaps = np.abs((points[:, None] - points) / np.ptp(bounds, axis=1)).max(axis=-1)
    return points[~np.tril(gaps < 1 / _LATTICE, -1).any(axis=1)]


def polished(surface: Surface, points: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Compass search from `(n, 2)` points: step to the best neighbour, or halve the step."""
    low, high = bounds.T[..., None, None]
    step = np.full(len(points), 1 / _LATTICE)
    points = points.T
    while step.max() > 1e-17:
        trials = np.clip(points[:, None] + _STENCIL[..., None] * step * (high - low), low, high)
        best = surface(trials).argmin(axis=0)
        points = trials[:, best, np.arange(len(best))]
        step = np.where(best == 0, step / 2, step)
    return points.T
