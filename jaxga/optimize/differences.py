"""Gradients by finite differences, also from values that have few digits."""

from collections.abc import Callable

import numpy as np

from jaxga.optimize.scaling import Scaling

_BLOCK = 128  # of points, so that thousands of variables do not fill the memory
_GROWTH = 10  # of a step that changed no value, which gains a digit
_MORE_DIGITS = 1000  # times the step at which a coarse value first changes
_FAR = 1e-2  # a share of the misfit
_SHRINKAGE = 100  # the factor by which a step that goes so far shrinks
_LONGEST = 1e-2  # in the scaling's lengths; beyond it a difference is no longer a derivative


class Differences:
    """Finite differences within the bounds, for one descent.

    A step that changes no value says nothing of the gradient: the value may have been computed in
    float32, or read from a program's output. Such a step grows until the change shows. A step that
    changes much of a fit's misfit has jumped over a narrow feature, and shrinks.
    """

    def __init__(self, evaluate: Callable[[np.ndarray], np.ndarray], scaling: Scaling) -> None:
        self._evaluate = evaluate
        self._scaling = scaling
        self.is_central = False
        self._stretch, self._shrinkage = np.ones((2, len(scaling.free)))
        self._eps = float(np.finfo(scaling.dtype).eps)
        self._is_coarse = False
        """Whether the objective has been level in every direction."""

    def jacobian(
        self, genes: np.ndarray, values: np.ndarray, lengths: np.ndarray, misfit: float
    ) -> np.ndarray:
        """A row for each of the `values` at `genes`, and a column for each free gene.

        `misfit` is the size of a fit's residuals where it is poor, and infinite for other problems.
        """
        free = self._scaling.free
        is_constrained = len(values) > 1
        jacobian = np.zeros((len(values), len(free)))
        due = np.arange(len(free))
        least = 16 * self._eps * np.maximum(np.abs(genes[free]), self._eps * lengths)
        while len(due):
            shortest = np.maximum(self._usual(lengths), least)
            longest = np.maximum(shortest, _LONGEST * lengths)[due]
            # On a constraint the gradient does not vanish, so it needs more than its first digit.
            factor = _MORE_DIGITS if self._is_coarse and is_constrained else 1
            size = np.minimum((shortest * self._stretch * factor)[due], longest)
            jacobian[:, due], is_unchanged = self._quotients(genes, values, free[due], size)
            with np.errstate(all="ignore"):
                change = np.linalg.norm(jacobian[1:, due], axis=0) * size
            is_far = (change > _FAR * misfit) & (self._stretch[due] == 1) & (size > least[due])
            if is_far.any() and not self._is_coarse:
                self._shrinkage[due[is_far]] /= _SHRINKAGE
                continue
            self._is_coarse |= len(due) == len(free) and bool(is_unchanged[:, 0].all())
            is_blurred = is_unchanged[:, 0] if self._is_coarse else is_unchanged.all(axis=1)
            if self.is_central:
                due = due[is_blurred & (size < longest)]
                self._stretch[due] *= _GROWTH
            elif is_blurred.any():  # the others may have met one of the values' rare steps
                self.is_central = True
            else:
                break
        if self._is_coarse and is_constrained:  # exact constraints are better off with short steps
            exact, is_unchanged = self._quotients(genes, values, free, shortest)
            jacobian[1:] = np.where(is_unchanged.T, jacobian, exact)[1:]
        return jacobian

    def _usual(self, lengths: np.ndarray) -> np.ndarray:
        return 0.1 * lengths * self._eps ** (0.4 if self.is_central else 0.5) * self._shrinkage

    def _quotients(
        self, genes: np.ndarray, values: np.ndarray, own: np.ndarray, size: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives by the genes `own`, and for each the values that a step left alone."""
        scaling = self._scaling
        here = genes[own]
        low = scaling.low[own]
        high = scaling.high[own]
        start = here.astype(scaling.dtype)
        near = np.where(here + size <= high, here + size, np.maximum(here - size, low))
        near, rises = self._shifted(genes, own, near)
        far = start
        base = values
        is_unchanged = rises == values
        if self.is_central:
            far, base = self._shifted(genes, own, np.clip(2 * here - near, low, high))
            is_unchanged |= (base == values) & (np.abs(far - start) > size / 2)[:, None]
        with np.errstate(all="ignore"):
            return (rises - base).T / (near - far), is_unchanged

    def _shifted(
        self, genes: np.ndarray, own: np.ndarray, to: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those places as rounded, and the values with one gene at a time moved `to` them."""
        parts = []
        for start in range(0, len(own), _BLOCK):
            moved = own[start : start + _BLOCK]
            points = genes[None].repeat(len(moved), axis=0)
            points[np.arange(len(moved)), moved] = to[start : start + _BLOCK]
            parts.append(self._evaluate(points))
        return to.astype(self._scaling.dtype), np.concatenate(parts)
