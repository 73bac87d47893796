"""The slopes of a fit's residuals by finite differences, with steps that the data choose."""

import math
from typing import NamedTuple

import numpy as np

from jaxga.optimize.scaling import Scaling

_SMALLEST = 1e-4  # of its length: the least size of a gene, for the first step
_LONGEST = 0.1  # of its length
_FIRST_STRIDE = 100  # the factor from one step to the next
_LOST = 0.2  # a flaw at which the differences say nothing of the slope
_OTHER_SIDE = 0.6  # uneven, so that a model that is odd about the point shows its bend too


class Slope(NamedTuple):
    """A column of the Jacobian, and the share by which the slopes on its two sides differ."""

    column: np.ndarray
    flaw: float
    step: float


class SlopeSearch:
    """Looks for one gene's step: too long a step shows the model's bend, too short its rounding.

    Attributes:
        best, second: The slopes with the least flaws so far. An infinite flaw stands for none.
    """

    def __init__(
        self, scaling: Scaling, genes: np.ndarray, index: int, residuals: np.ndarray
    ) -> None:
        self._scaling = scaling
        self._genes = genes
        self._index = index
        self._residuals = residuals
        length = scaling.lengths(genes)[index]
        eps = float(np.finfo(scaling.dtype).eps)
        size = np.clip(abs(genes[index]), _SMALLEST * length, length)
        self._shortest = 16 * eps * max(abs(genes[index]), eps * length)
        self._longest = max(_LONGEST * length, self._shortest)
        self._step = max(eps**0.3 * (1 if scaling.variables.log[index] else size), self._shortest)
        self._stride = float(_FIRST_STRIDE)
        self._direction = 0
        self._has_changed = False
        self.best = self.second = Slope(np.zeros(len(residuals)), math.inf, self._step)

    def points(self) -> np.ndarray:
        """The genes of the two points to evaluate next. Beside a bound both are on one side."""
        scaling = self._scaling
        index = self._index
        here = self._genes[index]
        ahead = scaling.high[index] - here
        behind = here - scaling.low[index]
        step = math.copysign(
            min(self._step, max(ahead, behind)), ahead - behind if ahead < self._step else 1
        )
        has_room = (behind if step > 0 else ahead) >= _OTHER_SIDE * abs(step)
        points = np.tile(self._genes, (2, 1))
        points[:, index] += step, (-1 if has_room else 1) * _OTHER_SIDE * step
        points = scaling.clip(points).astype(scaling.dtype).astype(float)
        self._offsets = points[:, index] - here
        return points

    def take(self, residuals: np.ndarray) -> None:
        """Take those at the two points, and choose the next step."""
        changes = residuals - self._residuals
        (far, near) = self._offsets
        with np.errstate(all="ignore"):
            sides = changes / self._offsets[:, None]
            column = (far * sides[1] - near * sides[0]) / (far - near)  # that of the parabola
            flaw = float(_norm(sides[0] - sides[1]) / _norm(column))
        self._has_changed |= bool(changes.any())
        if not self._has_changed and self._step >= self._longest:
            self.best = self.second = self.best._replace(flaw=0)  # the gene has no effect
            return
        slope = Slope(column, flaw, self._step)
        before = self.best
        if flaw < _LOST:
            self.best, self.second, _ = sorted([slope, before, self.second], key=lambda s: s.flaw)
        if self.best is slope and self._direction:
            direction = self._direction
        elif before.flaw < _LOST:
            direction = -self._direction
        else:  # a change that stands out from the scatter comes from a long step
            scatter = _norm(self._residuals) / math.sqrt(len(self._residuals))
            direction = 1 if _norm(changes[0]) <= scatter else -1
        if direction == -self._direction:
            self._stride **= 0.5
        self._direction = direction
        start = self.best.step if self.best.flaw < _LOST else self._step
        self._step = float(np.clip(start * self._stride**direction, self._shortest, self._longest))


def _norm(values: np.ndarray) -> np.floating:
    return np.hypot.reduce(np.abs(values))
