"""One descent, in legs. Each leg scales the problem afresh for one of SciPy's methods."""

import contextlib
import functools
import math
from typing import Any

import numpy as np

from jaxga.compat.cobyqa import cobyqa
from jaxga.solve.budget import Meter, Point
from jaxga.solve.differences import Differences

MOST_DENSE = 200
"""The most variables for SLSQP, whose steps take a time that is cubic in their number."""
_HOPE = 10
"""How many times its recent gain a descent may yet make."""
_LEGS, _CONSTRAINED_LEGS = 100, 10
_WALL = 1e3  # what a method is told where there is no value, in its own units
_HUGE, _ENDLESS = 1e100, 10**9


class _LegOver(Exception):
    pass


class _Blind(Exception):
    """A constraint is violated, and has no slope that would show the way back."""


class _Passing(BaseException):
    """Carries the objective's exception through a method that would take it for its own."""


class Descent:
    """It keeps the best point that it has evaluated, whichever one the method ends on.

    Attributes:
        rival: A value to match. The descent is abandoned once its progress shows that it cannot.
        fineness: The gain, in ties, below which it has stalled.
        is_stationary: Whether it ended where the slopes vanish, or where constraints balance them.
    """

    def __init__(
        self, meter: Meter, start: np.ndarray, rival: float = math.inf, fineness: float = 1e-3
    ) -> None:
        self.meter, self.rival, self.fineness = meter, rival, fineness
        self.is_stationary = False
        self._scaling, self._free = meter.scaling, meter.scaling.free
        self._start = self._genes = start
        self.first = self.best = Point(self._scaling.rows(start), math.nan)
        self._values: Any = None
        self._slopes: Any = None
        self._best_slopes: Any = None
        """At the best point, or with finite differences at one that is as good."""
        self._differences = Differences(self._around, self._scaling)
        self._has_begun = False

    @property
    def has_moved(self) -> bool:
        return self.best.rank < self.first.rank

    def begin(self) -> Point:
        """Evaluate the start."""
        if not self._has_begun:
            self._visit(self._genes)
            self.first, self._has_begun = self.best, True
        return self.first

    def follow_slopes(self, step: float) -> None:
        """Go on for as long as that pays. The first `step` of a leg is in the scaling's lengths."""
        self.begin()
        for leg in range(_CONSTRAINED_LEGS if self.meter.constraints else _LEGS):
            before = self.best
            if not math.isfinite(before.f):
                return
            try:
                with contextlib.suppress(_LegOver):
                    self._leg(step, leg)
            except _Blind:
                return
            after, tie = self.best, self.meter.tie(self.best.f)
            if not self.meter.constraints:
                self.is_stationary = self._is_level()
            has_gained = after.violation < before.violation / 2 or after.f < before.f - tie
            is_behind = after.f > self.rival + tie or (after.violation > 0 and leg > 0)
            if is_behind or not has_gained:
                return
            step = min(step, 1e-2) if not self.meter.constraints else step

    def follow_models(self, step: float, evals: int) -> None:
        """A leg of COBYQA (Ragonneau, 2022), which fits quadratics to the values so far."""
        if not math.isfinite((start := self.begin()).f):
            return
        bounds, worst = self._frame(1), start.f

        def value(u: np.ndarray) -> float:
            nonlocal worst
            try:
                f = self._at(u)[0]
            except Exception as error:
                raise _Passing(error) from None
            worst = max(worst, f) if f < _HUGE else worst
            return max(f, -_HUGE) if f < _HUGE else worst

        try:
            cobyqa(value, bounds, step, evals)
        except _Passing as passing:
            error = passing.args[0]
        else:
            return
        if not isinstance(error, _LegOver):
            raise error

    def _leg(self, step: float, number: int) -> None:
        """In the method's units the leg starts at 0, with a value of 0 and slopes of length 1."""
        from scipy import optimize

        meter, zero = self.meter, np.zeros(len(self._free))
        bounds = self._frame(step)
        self._differences.is_central |= number > 0
        f0, norms = float(self._at(zero)[0]), _norms(self._slopes_at(zero))
        if not norms.any():
            return
        norms = np.where(norms > 0, norms, 1)
        trail, window = [], 6 + min(len(zero), 60) // 4

        def value(u: np.ndarray) -> float:
            f = (float(self._at(u)[0]) - f0) / float(norms[0])
            return min(max(f, -_HUGE), _HUGE) if math.isfinite(f) else _WALL

        def gradient(u: np.ndarray) -> np.ndarray:
            if not meter.constraints:  # with them, most steps on the way are infeasible
                trail.append(self.best.f)
                if len(trail) > window and self._has_stalled(trail[-1 - window] - trail[-1]):
                    raise _LegOver
            slopes = self._slopes_at(u)
            if ((self._values[1:] > 0) & ~slopes[1:].any(axis=1)).any():
                raise _Blind
            return slopes[0] / norms[0]

        solve = functools.partial(optimize.minimize, value, zero, jac=gradient, bounds=bounds)
        if meter.constraints:
            # It aims a little inside, since it nears a curved boundary from without.
            caution = 30 ** min(number + 1, 3) if self.best.violation else 1
            inside, most = caution * meter.eps**0.8 / step, meter.tolerances / norms[1:]
            # Any further inside one side of an equality would be outside the other.
            limits = self._limits(norms[1:], np.where(inside > most, most, inside))
            options = {"maxiter": 150, "ftol": meter.eps**0.85 / step}
            end = solve(method="SLSQP", constraints=limits, options=options)
            if end.success and self.best.is_usable:
                gap = abs(f0 + end.fun * norms[0] - self.best.f)
                self.is_stationary |= bool(gap <= meter.tie(self.best.f))
        elif meter.has_slopes or len(zero) > MOST_DENSE:
            endless = {"maxiter": _ENDLESS, "maxfun": _ENDLESS, "ftol": 0, "gtol": 0}
            solve(method="L-BFGS-B", options=endless | {"maxcor": 20})
        else:  # its line search needs no slopes, of which each costs an evaluation here
            solve(method="SLSQP", options={"maxiter": _ENDLESS, "ftol": meter.eps})

    def _limits(self, norms: np.ndarray, inside: np.ndarray) -> dict[str, Any]:
        """The constraints as SLSQP takes them."""

        def room(u: np.ndarray) -> np.ndarray:
            excess = self._at(u)[1:]
            with np.errstate(all="ignore"):
                excess = np.where(excess < math.inf, (excess / norms).clip(-_HUGE, _HUGE), _WALL)
            return -excess - inside

        return {
            "type": "ineq",
            "fun": room,
            "jac": lambda u: -self._slopes_at(u)[1:] / norms[:, None],
        }

    def _has_stalled(self, gain: float) -> bool:
        f, tie = self.best.f, self.meter.tie(self.best.f)
        hope = max(_HOPE, len(self._free) / 2)  # a long valley is walked a variable at a time
        return gain <= self.fineness * tie or f - hope * gain > self.rival + tie

    def _is_level(self) -> bool:
        """A method also stalls on a kink, where the slopes stay steep, or on a terrace."""
        if self._best_slopes is None:
            return False
        genes, slopes = self._scaling.variables.genes(self.best.row), self._best_slopes[0]
        free, f = self._free, self.best.f
        ahead = np.where(
            slopes > 0, (genes - self._scaling.low)[free], (self._scaling.high - genes)[free]
        )
        fall = (np.abs(slopes) * np.minimum(ahead, self._scaling.lengths(genes)[free])).max()
        unit = min(self.meter.depth(f), max(abs(f), 1))
        return bool((self.has_moved or slopes.any()) and fall <= self.meter.eps**0.2 * unit)

    def _frame(self, step: float) -> Any:
        """Put the origin at the best point, and return the bounds from there."""
        from scipy.optimize import Bounds

        genes = self._scaling.variables.genes(self.best.row) if self.has_moved else self._start
        self._origin = self._scaling.clip(genes)
        self._lengths = self._scaling.lengths(self._origin)[self._free]
        self._units, self._u = step * self._lengths, b""
        ends = (self._scaling.low, self._scaling.high)
        return Bounds(*((end - self._origin)[self._free] / self._units for end in ends))

    def _at(self, u: np.ndarray) -> np.ndarray:
        """The value and the constraints."""
        if u.tobytes() != self._u:
            if not np.isfinite(u).all():
                raise _LegOver
            genes = self._origin.copy()
            genes[self._free] += u * self._units
            genes, self._u = self._scaling.clip(genes), u.tobytes()
            if (genes != self._genes).any():
                self._visit(genes)
        return self._values

    def _slopes_at(self, u: np.ndarray) -> np.ndarray:
        self._at(u)
        if self._slopes is None:
            slopes = self._differences.slopes(self._genes, self._values, self._lengths)
            self._slopes = _finite(slopes)
            self._best_slopes = self._slopes if self._ties(self._point) else self._best_slopes
        return self._slopes * self._units

    def _visit(self, genes: np.ndarray) -> None:
        self._point, values, slopes = self.meter(genes[None])
        self._genes, self._values = genes, values[0]
        self._slopes = None if slopes is None else _finite(slopes[:, self._free])
        if self._point.rank < self.best.rank or self._is_flatter():
            self._keep(self._point, self._slopes)

    def _keep(self, point: Point, slopes: np.ndarray | None) -> None:
        if slopes is not None or not self._ties(point):
            self._best_slopes = slopes
        self.best = point

    def _ties(self, point: Point) -> bool:
        return abs(point.f - self.best.f) <= self.meter.tie(self.best.f)

    def _is_flatter(self) -> bool:
        """Close to a minimum the values are equal after rounding, but the slope still tells."""
        if self._point.rank != self.best.rank or self._slopes is None or self._best_slopes is None:
            return False
        return bool(np.abs(self._slopes[0]).max() < np.abs(self._best_slopes[0]).max())

    def _around(self, genes: np.ndarray) -> np.ndarray:
        """The values at the points of finite differences."""
        leader, values, _ = self.meter(genes)
        if leader.rank < self.best.rank:
            self._keep(leader, None)
        return values


def _finite(slopes: np.ndarray) -> np.ndarray:
    return np.where(np.abs(slopes) < _HUGE, slopes, 0)


def _norms(slopes: np.ndarray) -> np.ndarray:
    return np.hypot.reduce(np.abs(slopes), axis=1)
