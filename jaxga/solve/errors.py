"""The standard errors of a least-squares fit, from the Jacobian of its residuals."""

from typing import NamedTuple

import numpy as np

from jaxga.solve.budget import Budget
from jaxga.solve.point import Point

# Shares of the largest singular value, below which a direction is lost in the Jacobian's error.
_EXACT, _BY_DIFFERENCES = 0.6, 0.38  # as powers of the machine's precision
_PART_OF_NULL = 1e-4  # a variable with more than this in such a direction is not determined
_SMALLEST = 1e-4  # of its length: the least size of a gene, for the step of a difference


class Errors(NamedTuple):
    """In the user's units. NaN stands for what is unknown, and a fixed variable has 0.

    Attributes:
        undetermined: A mask of the variables that the data leave free, or that they pin down less
            than their range does.
    """

    cov: np.ndarray
    undetermined: np.ndarray

    @classmethod
    def unknown(cls, dim: int) -> "Errors":
        return cls(np.full((dim, dim), np.nan), np.zeros(dim, bool))


def cost(free: int, has_gradients: bool) -> int:
    """The evaluations that `errors_at` needs."""
    return 1 if has_gradients else 2 * free + 1


def errors_at(budget: Budget, best: Point) -> Errors:
    """By the linearised model, with the residuals' variance estimated from their sum of squares."""
    scaling, free = budget.scaling, budget.scaling.free
    genes, jacobian = scaling.clip(scaling.variables.genes(best.row)), None
    with budget.spending(heeds_target=False):
        jacobian = _jacobian(budget, genes) if best.is_usable and len(free) else None
    if jacobian is None or not np.isfinite(jacobian).all():
        return Errors.unknown(len(genes))
    norms = np.linalg.norm(jacobian, axis=0)
    norms[norms == 0] = 1
    square = np.vstack([jacobian / norms, np.zeros((len(free), len(free)))])
    _, singular, axes = np.linalg.svd(square, full_matrices=False)
    is_seen = singular > singular[0] * budget.eps ** (
        _EXACT if budget.has_gradients else _BY_DIFFERENCES
    )
    spare = len(jacobian) - is_seen.sum()
    root = axes[is_seen] / singular[is_seen, None] / norms
    own = root.T @ root * (best.f / spare if spare else np.nan)
    is_free = np.abs(axes[~is_seen]).max(axis=0, initial=0) > _PART_OF_NULL
    own[is_free] = own[:, is_free] = np.nan
    own[is_free, is_free] = np.inf

    errors = Errors(np.zeros((len(genes), len(genes))), np.zeros(len(genes), bool))
    errors.undetermined[free] = np.sqrt(own.diagonal()) >= (scaling.high - scaling.low)[free]
    slopes = np.where(scaling.variables.log, best.row, 1)[free]
    errors.cov[np.ix_(free, free)] = own * np.outer(slopes, slopes)
    whole = np.flatnonzero(scaling.variables.whole)  # the others' errors hold for these values
    errors.cov[whole, whole] = np.nan
    return errors


def _jacobian(budget: Budget, genes: np.ndarray) -> np.ndarray:
    """With a row for each datum. A residual that is 0 and stays so is only padding."""
    residuals, jacobian = _linearised(budget, genes)
    return jacobian[(residuals != 0) | (jacobian != 0).any(axis=1)]


def _linearised(budget: Budget, genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals at or beside a point, and their Jacobian."""
    scaling, free = budget.scaling, budget.scaling.free
    if budget.has_gradients:
        _, values, jacobian = budget.evaluate(genes[None])
        assert jacobian is not None
        return values[0, 1:], jacobian[1:, free]
    lengths = scaling.lengths(genes)
    sizes = np.where(scaling.variables.log, 1, np.abs(genes).clip(_SMALLEST * lengths, lengths))
    steps = np.diag(budget.eps**0.3 * sizes)[free]
    ends = scaling.clip(genes + np.vstack([steps, -steps])).astype(scaling.dtype).astype(float)
    above, below = np.split(budget.evaluate(ends)[1][:, 1:], 2)
    return above[0], (above - below).T / np.subtract(*np.split(ends, 2)).sum(axis=1)
