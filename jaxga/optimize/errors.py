"""The standard errors of a least-squares fit, from the Jacobian of its residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxga.objective.tally import Point
from jaxga.optimize.budget import Budget
from jaxga.optimize.slopes import Slope, SlopeSearch

# Shares of the largest singular value, below which a direction is lost in the Jacobian's error.
_EXACT = 0.6  # as a power of the machine's precision
_BY_DIFFERENCES = 0.38
_PART_OF_NULL = 1e-4  # a variable with more than this in such a direction is not determined
_ACCURACY = 0.03  # of a standard error from finite differences, or else it is unknown
_MOST_ROUNDS = 12  # of steps, after the first
_USUAL_ROUNDS = 4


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


class _Inverse(NamedTuple):
    """That of the Jacobian's product with itself, in the directions that the data pin down.

    Attributes:
        inflation: For each variable, by what factor the others widen its standard error.
        spare: The degrees of freedom.
    """

    matrix: np.ndarray
    inflation: np.ndarray
    is_free: np.ndarray
    spare: int

    @classmethod
    def of(cls, residuals: np.ndarray, jacobian: np.ndarray, least: float) -> "_Inverse":
        """A residual that is 0 and stays so is only padding."""
        jacobian = jacobian[(residuals != 0) | (jacobian != 0).any(axis=1)]
        norms = np.hypot.reduce(np.abs(jacobian), axis=0, initial=0)
        count = jacobian.shape[1]
        norms[norms == 0] = 1
        square = np.vstack([jacobian / norms, np.zeros((count, count))])
        _, singular, axes = np.linalg.svd(square, full_matrices=False)
        is_seen = singular > singular[0] * least
        root = axes[is_seen] / singular[is_seen, None]
        is_free = np.abs(axes[~is_seen]).max(axis=0, initial=0) > _PART_OF_NULL
        matrix = (root / norms).T @ (root / norms)
        return cls(matrix, np.linalg.norm(root, axis=0), is_free, len(jacobian) - is_seen.sum())


def least_cost(free: int, has_gradients: bool) -> int:
    """The evaluations that `errors_at` needs if its first steps are good ones."""
    return 1 if has_gradients else 2 * free + 1


def spare_cost(free: int) -> int:
    """The further ones that it is likely to need if they are not."""
    return 2 * free * _USUAL_ROUNDS


def errors_at(budget: Budget, best: Point, absolute_sigma: bool) -> Errors:
    """By the linearised model. The residuals' variance is 1, or else that of their scatter."""
    scaling = budget.scaling
    free = budget.scaling.free
    genes = scaling.clip(scaling.variables.genes(best.row))
    inverse = None
    with budget.spending(heeds_target=False):
        inverse = _inverse_at(budget, genes) if best.is_usable and len(free) else None
    if inverse is None:
        return Errors.unknown(len(genes))
    scatter = best.f / inverse.spare if inverse.spare else np.nan
    own = inverse.matrix * (1 if absolute_sigma else scatter)
    is_free = inverse.is_free
    own[is_free] = own[:, is_free] = np.nan
    own[is_free, is_free] = np.inf

    errors = Errors(np.zeros((len(genes), len(genes))), np.zeros(len(genes), bool))
    errors.undetermined[free] = np.sqrt(own.diagonal()) >= (scaling.high - scaling.low)[free]
    slopes = np.where(scaling.variables.log, best.row, 1)[free]
    errors.cov[np.ix_(free, free)] = own * np.outer(slopes, slopes)
    whole = np.flatnonzero(scaling.variables.whole)  # the others' errors hold for these values
    errors.cov[whole, whole] = np.nan
    return errors


def _inverse_at(budget: Budget, genes: np.ndarray) -> _Inverse | None:
    _, values, jacobian = budget.evaluate(genes[None])
    residuals = values[0, 1:]
    free = budget.scaling.free
    if not np.isfinite(residuals).all():
        return None
    if jacobian is not None and np.isfinite(jacobian[1:, free]).all():
        return _Inverse.of(residuals, jacobian[1:, free], budget.eps**_EXACT)
    return _by_differences(budget, genes, residuals)


def _by_differences(budget: Budget, genes: np.ndarray, residuals: np.ndarray) -> _Inverse | None:
    """Try other steps for each variable whose slopes are too rough for the errors."""

    def inverse_of(slopes: Sequence[Slope]) -> _Inverse:
        jacobian = np.column_stack([slope.column for slope in slopes])
        return _Inverse.of(residuals, jacobian, budget.eps**_BY_DIFFERENCES)

    free = budget.scaling.free.tolist()
    searches = [SlopeSearch(budget.scaling, genes, own, residuals) for own in free]
    due = searches
    is_rough = np.ones(len(searches), bool)
    for _ in range(1 + _MOST_ROUNDS):
        due = due[: (budget.limit - budget.evals) // 2]
        if not due:
            break
        values = budget.evaluate(np.vstack([search.points() for search in due]))[1][:, 1:]
        for search, pair in zip(due, np.split(values, len(due)), strict=True):
            search.take(pair)
        inverse = inverse_of([search.best for search in searches])
        flaws = np.array([search.best.flaw for search in searches])
        is_rough = ~(flaws * np.maximum(inverse.inflation, 1) <= _ACCURACY)
        if not is_rough.any():
            return inverse
        due = [search for search, rough in zip(searches, is_rough, strict=True) if rough]
    # A flaw overstates the harm of rounding and of a bend alike, so a second opinion may do.
    rough = [search for search, own in zip(searches, is_rough, strict=True) if own]
    if not all(np.isfinite(search.second.flaw) for search in rough):
        return None
    other = inverse_of([own.second if own in rough else own.best for own in searches])
    agrees = np.allclose(inverse.matrix.diagonal(), other.matrix.diagonal(), _ACCURACY, 0)
    return inverse if agrees and inverse.spare == other.spare else None
