"""A descent by SciPy's methods. Each restart scales the problem afresh at the best point."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxga._jax.compat.cobyqa import cobyqa
from jaxga.objective.tally import Point
from jaxga.optimize.budget import Budget
from jaxga.optimize.differences import Differences
from jaxga.optimize.verdict import End

MOST_DENSE = 200
"""The most variables for SLSQP, whose steps take a time that is cubic in their number."""
_HOPE = 10
"""How many times its recent gain a descent may yet make."""
_FINENESS = 1e-3  # of the tolerance, which is enough to tell basins apart
_RESTARTS = 100  # at most; one without a gain is the last
_CONSTRAINED_RESTARTS = 10
_POLISH_STEP = 1e-3  # in the scaling's lengths, and short, so that a point stays in its own basin
_LEAST_GRADIENTS = 5  # for each point that is polished, since fewer would gain nothing
FIT_WINDOW = 8  # iterations over which a fit's progress is judged
_NUDGE = 1e-9  # SciPy moves a start that is nearer than a tenth of this to a bound
_WALL = 1e3  # what a method is told where there is no value, in its own units
_HUGE = 1e100  # its square is still finite
_ENDLESS = 10**9  # iterations, since the budget is what ends a method


class _Stalled(Exception):
    """Ends a method that has stalled, or that asks for a point that is not finite."""


class _NoWayBack(Exception):
    """A constraint is violated, and has no gradient that would show the way back."""


class _Passing(BaseException):
    """Carries the objective's exception through a method that would take it for its own."""


class Descent:
    """Goes downhill from some genes, and keeps the best point that it has evaluated.

    Attributes:
        to_match: It is abandoned once its progress shows that it cannot reach this value.
        fineness: The gain, as a share of the tolerance, below which it has stalled.
        is_stationary: Whether it ended where the gradient vanishes, or constraints balance it.
    """

    def __init__(
        self,
        budget: Budget,
        start: np.ndarray,
        to_match: float = math.inf,
        fineness: float = _FINENESS,
    ) -> None:
        self.budget = budget
        self.to_match = to_match
        self.fineness = fineness
        self.is_stationary = False
        self._scaling = budget.scaling
        self._free = budget.scaling.free
        self._start = self._genes = start
        self.first = self.best = Point(self._scaling.rows(start), math.nan)
        self._values: Any = None
        self._jacobian: Any = None
        self._best_jacobian: Any = None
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
            self.first = self.best
            self._has_begun = True
        return self.first

    def follow_gradient(self, step: float) -> None:
        """Restart for as long as that gains. The first `step` is in the scaling's lengths."""
        self.begin()
        for restart in range(_CONSTRAINED_RESTARTS if self.budget.constraints else _RESTARTS):
            before = self.best
            if not math.isfinite(before.f):
                return
            try:
                with contextlib.suppress(_Stalled):
                    self._restart(step, restart)
            except _NoWayBack:
                return
            after = self.best
            tolerance = self.budget.tolerance(self.best.f)
            if not self.budget.constraints:
                self.is_stationary = self._is_level()
            has_gained = after.violation < before.violation / 2 or after.f < before.f - tolerance
            is_behind = after.f > self.to_match + tolerance or (after.violation > 0 and restart > 0)
            is_fitted = self.budget.is_fit and self.is_stationary and self.fineness > 0
            if is_behind or is_fitted or not has_gained:
                return
            step = min(step, 1e-2) if not self.budget.constraints else step

    def follow_models(self, step: float, evals: int) -> None:
        """Run COBYQA (Ragonneau, 2022), which fits quadratics to the values so far."""
        if not math.isfinite((start := self.begin()).f):
            return
        bounds = self._frame(1)
        worst = start.f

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
        if not isinstance(error, _Stalled):
            raise error

    def _restart(self, step: float, number: int) -> None:
        """Run one method, in units in which it starts at 0 with a gradient of length 1."""
        from scipy import optimize

        budget = self.budget
        zero = np.zeros(len(self._free))
        bounds = self._frame(step)
        self._differences.is_central |= number > 0
        f0 = float(self._at(zero)[0])
        norms = _norms(self._jacobian_at(zero))
        if not norms.any():
            return
        if budget.is_fit:
            self._fit(bounds)
            return
        norms = np.where(norms > 0, norms, 1)
        trail = []
        window = 6 + min(len(zero), 60) // 4

        def value(u: np.ndarray) -> float:
            f = (float(self._at(u)[0]) - f0) / float(norms[0])
            return min(max(f, -_HUGE), _HUGE) if math.isfinite(f) else _WALL

        def gradient(u: np.ndarray) -> np.ndarray:
            if not budget.constraints:  # with them, most steps on the way are infeasible
                trail.append(self.best.f)
                if len(trail) > window and self._has_stalled(trail[-1 - window] - trail[-1]):
                    raise _Stalled
            jacobian = self._jacobian_at(u)
            if ((self._values[1:] > 0) & ~jacobian[1:].any(axis=1)).any():
                raise _NoWayBack
            return jacobian[0] / norms[0]

        solve = functools.partial(optimize.minimize, value, zero, jac=gradient, bounds=bounds)
        if budget.constraints:
            # It aims a little inside, since it nears a curved boundary from without.
            caution = 30 ** min(number + 1, 3) if self.best.violation else 1
            inside = caution * budget.eps**0.8 / step
            most = budget.slack / norms[1:]
            # Any further inside one side of an equality would be outside the other.
            constraints = self._constraints(norms[1:], np.where(inside > most, most, inside))
            options = {"maxiter": 150, "ftol": budget.eps**0.85 / step}
            end = solve(method="SLSQP", constraints=constraints, options=options)
            if end.success and self.best.is_usable:
                gap = abs(f0 + end.fun * norms[0] - self.best.f)
                self.is_stationary |= bool(gap <= budget.tolerance(self.best.f))
        elif budget.has_gradients or len(zero) > MOST_DENSE:
            endless = {"maxiter": _ENDLESS, "maxfun": _ENDLESS, "ftol": 0, "gtol": 0}
            solve(method="L-BFGS-B", options=endless | {"maxcor": 20})
        else:  # its line search needs no gradients, which cost an evaluation for each variable
            solve(method="SLSQP", options={"maxiter": _ENDLESS, "ftol": budget.eps})

    def _fit(self, bounds: Any) -> None:
        """Run the trust-region reflective method of Branch, Coleman and Li (1999)."""
        from scipy.optimize import least_squares

        zero = np.zeros(len(self._free))
        trail = []
        size = math.sqrt(self._at(zero)[0]) or 1

        # SciPy nudges a start off its bounds, and the start's norm is then the first trust radius.
        is_on_bound = np.minimum(-bounds.lb, bounds.ub).min() < _NUDGE
        start = zero + is_on_bound / math.sqrt(len(zero))
        bounds = bounds.lb + start, bounds.ub + start

        def residuals(u: np.ndarray) -> np.ndarray:
            values = self._at(u - start)[1:] / size
            return np.where(np.abs(values) < _WALL, values, _WALL)

        def jacobian(u: np.ndarray) -> np.ndarray:
            trail.append(self.best.f)
            if len(trail) > FIT_WINDOW and self._has_stalled(trail[-1 - FIT_WINDOW] - trail[-1]):
                raise _Stalled
            return self._jacobian_at(u - start)[1:] / size

        # Only the polish needs every digit.
        ends = dict.fromkeys(
            ("ftol", "xtol", "gtol"), self.budget.eps ** (0.55 if self.fineness else 0.95)
        )
        with np.errstate(all="ignore"):
            least_squares(residuals, start, jacobian, bounds, max_nfev=_ENDLESS, **ends)

    def _constraints(self, norms: np.ndarray, inside: np.ndarray) -> dict[str, Any]:
        """The constraints as SLSQP takes them."""

        def room(u: np.ndarray) -> np.ndarray:
            excess = self._at(u)[1:]
            with np.errstate(all="ignore"):
                excess = np.where(excess < math.inf, (excess / norms).clip(-_HUGE, _HUGE), _WALL)
            return -excess - inside

        return {
            "type": "ineq",
            "fun": room,
            "jac": lambda u: -self._jacobian_at(u)[1:] / norms[:, None],
        }

    def _has_stalled(self, gain: float) -> bool:
        return has_stalled(self.budget, self.best.f, gain, self.to_match, self.fineness)

    def _is_level(self) -> bool:
        """Whether the gradient vanishes. A method also stalls on a kink or a terrace."""
        if self._best_jacobian is None:
            return False
        genes = self._scaling.variables.genes(self.best.row)
        jacobian = self._best_jacobian[0]
        free = self._free
        f = self.best.f
        ahead = np.where(
            jacobian > 0, (genes - self._scaling.low)[free], (self._scaling.high - genes)[free]
        )
        fall = (np.abs(jacobian) * np.minimum(ahead, self._scaling.lengths(genes)[free])).max()
        unit = min(self.budget.tolerance.depth(f), max(abs(f), 1))
        return bool((self.has_moved or jacobian.any()) and fall <= self.budget.eps**0.2 * unit)

    def _frame(self, step: float) -> Any:
        """Put the origin at the best point, and return the bounds from there."""
        from scipy.optimize import Bounds

        genes = self._scaling.variables.genes(self.best.row) if self.has_moved else self._start
        self._origin = self._scaling.clip(genes)
        self._lengths = self._scaling.lengths(self._origin)[self._free]
        self._units = step * self._lengths
        self._u = b""
        ends = (self._scaling.low, self._scaling.high)
        return Bounds(*((end - self._origin)[self._free] / self._units for end in ends))

    def _at(self, u: np.ndarray) -> np.ndarray:
        """The value and the constraints."""
        if u.tobytes() != self._u:
            if not np.isfinite(u).all():
                raise _Stalled
            genes = self._origin.copy()
            genes[self._free] += u * self._units
            genes = self._scaling.clip(genes)
            self._u = u.tobytes()
            if (genes != self._genes).any():
                self._visit(genes)
        return self._values

    def _jacobian_at(self, u: np.ndarray) -> np.ndarray:
        self._at(u)
        if self._jacobian is None:
            misfit = (
                self.budget.tolerance.size(self.best.f) ** 0.5 if self.budget.is_fit else math.inf
            )
            jacobian = self._differences.jacobian(self._genes, self._values, self._lengths, misfit)
            if self.budget.is_fit:  # which has more digits than a difference of the sums
                jacobian[0] = 2 * self._values[1:] @ _finite(jacobian[1:])
            self._jacobian = _finite(jacobian)
            self._best_jacobian = (
                self._jacobian if self._is_as_good(self._point) else self._best_jacobian
            )
        return self._jacobian * self._units

    def _visit(self, genes: np.ndarray) -> None:
        self._point, values, jacobian = self.budget.evaluate(genes[None])
        self._genes = genes
        self._values = values[0]
        self._jacobian = None
        # JAX's slope of a power of 0 is NaN, though the model may be smooth in its variables.
        if jacobian is not None and not has_nan_slopes(values[0], jacobian[:, self._free]):
            self._jacobian = _finite(jacobian[:, self._free])
        if self._point.rank < self.best.rank or self._is_flatter():
            self._keep(self._point, self._jacobian)

    def _keep(self, point: Point, jacobian: np.ndarray | None) -> None:
        if jacobian is not None or not self._is_as_good(point):
            self._best_jacobian = jacobian
        self.best = point

    def _is_as_good(self, point: Point) -> bool:
        return abs(point.f - self.best.f) <= self.budget.tolerance(self.best.f)

    def _is_flatter(self) -> bool:
        """Close to a minimum the values are equal after rounding, but the gradient still tells."""
        if (
            self._point.rank != self.best.rank
            or self._jacobian is None
            or self._best_jacobian is None
        ):
            return False
        return bool(np.abs(self._jacobian[0]).max() < np.abs(self._best_jacobian[0]).max())

    def _around(self, genes: np.ndarray) -> np.ndarray:
        """The values at the points of finite differences."""
        leader, values, _ = self.budget.evaluate(genes)
        if leader.rank < self.best.rank:
            self._keep(leader, None)
        return values


def has_stalled(
    budget: Budget, f: float, gain: float, to_match: float, fineness: float = _FINENESS
) -> bool:
    """Whether a search at `f` has gained next to nothing, or too little `to_match` a value."""
    tolerance = budget.tolerance(f)
    hope = max(_HOPE, len(budget.scaling.free) / 2)  # a long valley is walked a variable at a time
    return gain <= fineness * tolerance or f - hope * gain > to_match + tolerance


def polished(budget: Budget, points: Sequence[Point], step: float | None = None) -> list[End]:
    """Points that are no worse. They take turns, and each may use its share of what is left."""
    scaling = budget.scaling
    limit = budget.limit
    ends = []
    least = _LEAST_GRADIENTS * (1 if budget.has_gradients else len(scaling.free) + 1)
    for index, point in enumerate(points):
        share = max((limit - budget.evals) // (len(points) - index), least)
        budget.limit = min(budget.evals + share, limit)
        end = End(point, False, False)
        if np.isfinite(point.f):
            search = Descent(budget, scaling.clip(scaling.genes([point])[0]), fineness=0)
            with budget.spending():
                search.follow_gradient(step or _POLISH_STEP)
            best = search.best if search.best.rank <= point.rank else point
            end = End(best, False, search.is_stationary)
        ends.append(end)
    budget.limit = limit
    return ends


def has_nan_slopes(values: np.ndarray, jacobian: np.ndarray) -> bool:
    return bool(np.isnan(jacobian).any() and np.isnan(jacobian[np.isfinite(values)]).any())


def _finite(jacobian: np.ndarray) -> np.ndarray:
    return np.where(np.abs(jacobian) < _HUGE, jacobian, 0)


def _norms(jacobian: np.ndarray) -> np.ndarray:
    return np.hypot.reduce(np.abs(jacobian), axis=1)
