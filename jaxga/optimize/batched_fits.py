"""The multistarts of many fits side by side, so that one call of JAX serves them all.

Their descent is the method of Levenberg and Marquardt, with the damping of Nielsen (1999).
Steps are in the scaling's lengths, and a gene that is pressed against a bound stays there.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxga.objective.points import Tags
from jaxga.objective.tally import Point
from jaxga.optimize.budget import Budget
from jaxga.optimize.descent import FIT_WINDOW, has_stalled
from jaxga.optimize.multistart import Attempt, Multistart
from jaxga.optimize.solver import Solver

Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From rows and their instances to the sum of squares, the residuals and the Jacobian of both."""

_BLOCK = 32  # fits in one call of JAX
_MOST_VALUES = 2**24  # numbers in all Jacobians at once
_FIRST_STEP = 0.1
_LONGEST_STEP = 0.25
_MOST_RELIEF = 5  # of the damping, after a good step
_GROWTH = 4  # and after a failure
_HUGE = 1e100  # its square is still finite


class Fit(NamedTuple):
    """How a descent has ended."""

    best: Point
    has_moved: bool
    is_stationary: bool


def fit_side_by_side(solver: Solver) -> list[int]:
    """Carry out the multistarts of all instances. Returns those that need finite differences."""
    traced = solver.case.local.traced
    budgets = solver.budgets
    assert traced is not None
    evaluator = solver.search.in_blocks(solver.case.local, _BLOCK)

    def evaluate(first: int, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        solver.before_evaluation()
        return evaluator.values(rows, Tags.blank(len(rows))._replace(instance=first + places))

    count = max(_MOST_VALUES // traced.outputs.size, 1)
    remaining = []
    with budgets[0].spending():
        for first in range(0, len(budgets), count):
            fits = _Fits(solver.multistarts[first : first + count], budgets[first : first + count])
            fits.run(functools.partial(evaluate, first))
            remaining += [first + index for index in fits.without_slopes]
    return remaining


class _Fits:
    """Each instance has a row in the arrays, for the descent that it has under way.

    Attributes:
        _trial: The genes to evaluate next, and `_hoped` the share of `_f` that they should gain.
        _gradient, _hessian: Those of the linearised fit at `_genes`, halved and divided by `_f`.
    """

    def __init__(self, multistarts: Sequence[Multistart], budgets: Sequence[Budget]) -> None:
        self._multistarts = multistarts
        self._budgets = budgets
        self._scaling = budgets[0].scaling
        count = len(budgets)
        free = len(self._scaling.free)
        self._genes, self._trial = np.zeros((2, count, len(self._scaling.low)))
        self._gradient = np.zeros((count, free))
        self._hessian = np.zeros((count, free, free))
        self._f, self._first_f, self._earlier_f, self._damping, self._hoped = np.ones((5, count))
        self._age = np.zeros(count, int)
        self._attempts: dict[int, Attempt] = {}
        self._from_guess: dict[int, Fit] = {}
        self.without_slopes: list[int] = []

    def run(self, evaluate: Evaluate) -> None:
        """Until every multistart has ended."""
        for index in range(len(self._budgets)):
            self._multistarts[index].restrict(self._budgets[index])
            self._begin(index)
        while self._attempts:
            own = np.fromiter(self._attempts, int)
            rows = self._scaling.rows(self._trial[own])
            values = evaluate(rows, own).astype(float)
            for index, row, f in zip(own.tolist(), rows, values[:, 0].tolist(), strict=True):
                self._budgets[index].count(Point(row.copy(), f))
            has_slopes = self._sorted_out(own, values)
            own = own[has_slopes]
            rows = rows[has_slopes]
            values = values[has_slopes]
            with np.errstate(all="ignore"):
                self._take(own, rows, values)
                is_stationary, is_stuck = self._propose(own)
            for index, stationary, stuck in zip(own.tolist(), is_stationary, is_stuck, strict=True):
                if stationary or stuck or self._must_end(index):
                    self._end(index, bool(stationary))

    def _sorted_out(self, own: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give up the instances with a value but NaN slopes. Returns a mask of the others."""
        dim = len(self._scaling.low)
        has_value = np.isfinite(values[:, 0])
        width = values.shape[1] // (1 + dim)
        for place in np.flatnonzero(~has_value).tolist():
            if np.isnan(self._budgets[own[place]].best.f):
                self._budgets[own[place]].gaps.note(values[place, None, 1:width])
        gradients = values[:, width : width + dim][:, self._scaling.free]
        lacks_slopes = has_value & np.isnan(gradients).any(axis=1)
        for index in own[lacks_slopes].tolist():
            del self._attempts[index]
            self._multistarts[index].starts -= 1  # so that one from the guess is made again
            self.without_slopes.append(index)
        return ~lacks_slopes

    def _begin(self, index: int) -> None:
        budget = self._budgets[index]
        attempt = None if budget.is_spent else self._multistarts[index].next_attempt(budget)
        self._attempts.pop(index, None)
        if attempt is not None:
            self._attempts[index] = attempt
            self._trial[index] = attempt.genes
            self._age[index] = 0

    def _take(self, own: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
        """Move to the trials that are better. The damping falls if the gain was as hoped."""
        scaling = self._scaling
        width = values.shape[1] // (1 + rows.shape[1])
        f = values[:, 0]
        is_first = self._age[own] == 0
        moves = is_first | (f < self._f[own])
        ratio = (1 - f / self._f[own]) / self._hoped[own]
        relief = np.fmax(1 - (2 * ratio.clip(0, 1) - 1) ** 3, 1 / _MOST_RELIEF)
        self._damping[own] *= np.where(moves, relief * self._f[own] / f, _GROWTH)
        self._age[own] += 1
        self._first_f[own[is_first]] = self._earlier_f[own[is_first]] = f[is_first]

        moved = own[moves]
        rows = rows[moves]
        values = values[moves]
        self._genes[moved] = self._trial[moved]
        self._f[moved] = f[moves]
        units = scaling.lengths(self._genes[moved])
        units = units if scaling.coding is None else units * scaling.coding.slopes(rows, np)
        size = np.sqrt(values[:, :1])
        jacobian = values[:, width:].reshape(len(moved), width, rows.shape[1])[:, 1:]
        jacobian = _finite(jacobian * (units / size)[:, None])[..., scaling.free]
        self._hessian[moved] = jacobian.mT @ jacobian
        self._gradient[moved] = (_finite(values[:, 1:width] / size)[:, None] @ jacobian)[:, 0]
        fresh = own[is_first]
        self._damping[fresh] = np.linalg.norm(self._gradient[fresh], axis=1) / _FIRST_STEP

    def _propose(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Set the next trials. Returns who is at a stationary point, and who cannot move."""
        scaling = self._scaling
        eps = self._budgets[0].eps
        free = self._scaling.free
        genes = self._genes[own]
        gradient = self._gradient[own]
        is_held = np.where(
            gradient > 0, (genes <= scaling.low)[:, free], (genes >= scaling.high)[:, free]
        )
        gradient = np.where(is_held, 0, gradient)
        hessian = np.where(is_held[:, None] | is_held[..., None], 0, self._hessian[own])
        newton, step = (_step(hessian, gradient, d) for d in (0, self._damping[own, None]))
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)

        trial = genes.copy()
        lengths = scaling.lengths(genes)[:, free]
        trial[:, free] += step * lengths
        self._trial[own] = trial = scaling.clip(trial)
        step = (trial - genes)[:, free] / lengths
        self._hoped[own] = -np.vecdot(step, 2 * gradient + (hessian @ step[..., None])[..., 0])
        is_level = (-np.vecdot(newton, gradient) <= eps**0.8) | (np.abs(newton) <= eps**0.8).all(1)
        has_value = np.isfinite(self._f[own])
        return is_level & has_value, ~has_value | (np.abs(step) <= eps).all(axis=1)

    def _must_end(self, index: int) -> bool:
        """Whether its budget is spent, or its recent gain leaves no hope."""
        budget = self._budgets[index]
        if budget.is_spent or self._age[index] % (2 * FIT_WINDOW):
            return budget.is_spent
        f = float(self._f[index])
        gain = self._earlier_f[index] - f
        self._earlier_f[index] = f
        return has_stalled(budget, f, gain, self._attempts[index].to_match)

    def _end(self, index: int, is_stationary: bool) -> None:
        budget = self._budgets[index]
        multistart = self._multistarts[index]
        attempt = self._attempts[index]
        f = float(self._f[index])
        best = Point(self._scaling.rows(self._genes[index]), f)
        fit = Fit(best, bool(f < self._first_f[index]), is_stationary)
        if (first := self._from_guess.pop(index, None)) is not None:
            fit = fit if f < first.best.f - budget.tolerance(f) else first
        else:
            multistart.note_start(budget, attempt, float(self._first_f[index]))
            if attempt.from_guess and is_stationary and not budget.is_spent:
                self._from_guess[index] = fit
                self._age[index] = 0
                self._trial[index] = multistart.off_saddle(self._scaling, best)
                return
        multistart.conclude(budget, attempt, fit)
        self._begin(index)


def _step(hessian: np.ndarray, gradient: np.ndarray, damping: np.ndarray | int) -> np.ndarray:
    """The solution of the damped normal equations, which are scaled so that they never fail."""
    diagonal = hessian.diagonal(axis1=1, axis2=2) + np.fmin(damping, _HUGE**2)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    matrix = hessian * scale[:, None] * scale[..., None]
    axis = np.arange(gradient.shape[1])
    matrix[:, axis, axis] = 1 + 1e-13
    return -scale * np.linalg.solve(matrix, (scale * gradient)[..., None])[..., 0]


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < _HUGE, values, 0)
