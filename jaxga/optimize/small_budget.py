"""Ways to spend a small budget: on quadratic models, or on every point that there is."""

import itertools
import math

import numpy as np

from jaxga.objective.tally import Point
from jaxga.optimize.budget import Budget
from jaxga.optimize.models import MOST_VARIABLES, ModelSearch
from jaxga.optimize.scaling import Scaling
from jaxga.problem.function import Function

SMALL_BUDGET = 200
"""Evaluations for each variable. A population needs more to get anywhere."""
MODELLED = 60
"""The evaluations for each variable that models may take. After that they gain little."""
_BLOCK = 64  # points that are evaluated between two looks at the target


class Models:
    """A `ModelSearch` on a problem's genes, in the box where first points are drawn."""

    def __init__(self, scaling: Scaling, seed: int) -> None:
        self._scaling = scaling
        self._axes = scaling.movable
        rng = np.random.default_rng(seed)
        self._start = scaling.central(rng) if scaling.guess is None else scaling.guess
        self._low = scaling.low[self._axes]
        self._width = (scaling.high - scaling.low)[self._axes]
        grain = np.where(scaling.variables.whole & ~scaling.variables.log, 1.0, 0)[self._axes]
        self.search = ModelSearch(self._unit(self._start), self._snapped, grain / self._width, seed)

    def propose(self, count: int, pending: np.ndarray) -> np.ndarray:
        """The genes of up to so many new points, beside the `pending` rows."""
        others = self._unit(self._scaling.variables.genes(pending))
        return self._genes(self.search.propose(count, others))

    def tell(self, rows: np.ndarray, f: np.ndarray) -> None:
        """The points of one round."""
        self.search.tell(self._unit(self._scaling.variables.genes(rows)), f)

    def _unit(self, genes: np.ndarray) -> np.ndarray:
        return (genes[..., self._axes] - self._low) / self._width

    def _genes(self, unit: np.ndarray) -> np.ndarray:
        genes = np.tile(self._start, (*unit.shape[:-1], 1))
        is_start = unit == self._unit(self._start)  # so that `x0` is evaluated as it was given
        genes[..., self._axes] = np.where(
            is_start, self._start[self._axes], self._low + unit * self._width
        )
        return self._scaling.clip(genes)

    def _snapped(self, unit: np.ndarray) -> np.ndarray:
        rows = self._scaling.rows(self._genes(unit))
        return np.where(
            self._scaling.variables.whole[self._axes],
            self._unit(self._scaling.variables.genes(rows)),
            unit,
        )


def suits_models(scaling: Scaling, function: Function, max_evals: int) -> bool:
    dim = len(scaling.movable)
    is_plain = scaling.is_plain_box and not (function.is_constrained or function.noisy)
    return is_plain and 0 < dim <= MOST_VARIABLES and max_evals <= SMALL_BUDGET * dim


def by_models(budget: Budget, known: list[Point], seed: int, workers: int) -> bool:
    """Spend the budget, with a point for each worker at a time. Returns whether it converged."""
    models = Models(budget.scaling, seed)
    none = np.empty((0, len(budget.scaling.low)))
    for point in known:
        models.tell(point.row[None], np.array([point.f]))
    with budget.spending():
        while len(genes := models.propose(max(workers, models.search.survey_left), none)):
            models.tell(budget.scaling.rows(genes), budget.evaluate(genes)[1][:, 0])
    return models.search.has_converged


def count_of_points(scaling: Scaling) -> float:
    """Infinite, unless every variable is whole or fixed."""
    if len(scaling.free):
        return math.inf
    return math.prod(_levels(scaling, index) for index in range(len(scaling.low)))


def exhaustively(budget: Budget, seed: int, workers: int) -> bool:
    """Evaluate every point, in a random order but `x0` first. Returns whether it got through."""
    scaling = budget.scaling
    variables = budget.scaling.variables
    axes = [
        variables.choices[index].numbers
        if index in variables.choices
        else low + np.arange(_levels(scaling, index))
        for index, low in enumerate(variables.bounds[:, 0])
    ]
    genes = variables.genes(np.random.default_rng(seed).permutation(list(itertools.product(*axes))))
    if scaling.guess is not None:
        genes = genes[np.argsort(np.abs(genes - scaling.guess).max(axis=1) > 1e-9, kind="stable")]
    with budget.spending():
        step = _BLOCK if budget.target is None else workers
        for start in range(0, len(genes), step):
            budget.evaluate(genes[start : start + step])
        return True
    return False


def _levels(scaling: Scaling, index: int) -> float:
    variables = scaling.variables
    if index in variables.choices:
        return len(variables.choices[index].numbers)
    return float(np.ptp(variables.bounds[index])) + 1
