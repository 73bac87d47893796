"""A trust-region search on quadratic models, which takes any points in any order.

COBYQA asks for one point at a time, and takes only the points that it has asked for. Here a model
is a Bayesian regression on all the values so far, which trusts each less the further it lies from
the best point. The first proposal is the model's least point, and the second that within a smaller
radius. Further ones are those of models drawn from the posterior (Thompson 1933). So several can be
evaluated at once, and integers can be rounded. Points lie in the unit box, and distances are those
of the largest offset.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

MOST_VARIABLES = 20
"""With more, fitting a model takes too long."""
_LEAST_RADIUS = 1e-8
_WIDEST_RADIUS = 0.4
# These are tuned on ten BBOB functions in 2 to 6 variables, and on Hartmann's.
_FIRST_RADIUS = 0.2
_GROWTH = 2.0
_SHRINKAGE = 0.65
_REACHES = 1, 0.4, 0.4, 0.15  # of the radius, for the points of a round in turn
_LEAST_GAIN = 1e-3  # a share of the depth reached
_PATIENCE = 3  # points for each variable
_STEEPEST = 1e3  # times the usual slope, which caps the values that a model sees
_CUBIC_ERRORS = 1e-4, 0.03, 0.5, 8  # how far from a quadratic it may be; the values choose one
_TRIES = 30  # for a proposal that is new


@dataclasses.dataclass
class TrustRegion:
    """All of a search's state but its points.

    Attributes:
        first: The number of the point with which this start began.
        stall: The points since the last gain that was worth the name.
        bottom: The best value of the starts that have converged.
    """

    first: int = 0
    radius: float = _FIRST_RADIUS
    stall: int = 0
    draws: int = 0
    bottom: float = math.nan


class ModelSearch:
    """Proposes points, and restarts far from the known ones whenever it has converged.

    Args:
        start: The first point.
        snapped: Gives the nearest points that can be evaluated.
        grain: For each variable, the least step that changes it, which is 0 for a real one.
    """

    def __init__(
        self,
        start: np.ndarray,
        snapped: Callable[[np.ndarray], np.ndarray],
        grain: np.ndarray,
        seed: int,
    ) -> None:
        self._start = start
        self._snapped = snapped
        self._grain = grain
        self._seed = seed
        self.x = np.empty((0, len(start)))
        self.f = np.empty(0)
        self.region = TrustRegion()

    def tell(self, x: np.ndarray, f: np.ndarray) -> None:
        """Take the points of one round, with values of which less is better and NaN the worst."""
        f = np.where(np.isnan(f), np.inf, f)
        surveyed = self.survey_left
        self.x = np.vstack([self.x, x[:surveyed]])
        self.f = np.append(self.f, f[:surveyed])
        if len(f) <= surveyed:
            return
        x = x[surveyed:]
        f = f[surveyed:]
        dim = x.shape[1]
        region = self.region
        own = self.f[self.region.first :]
        best = self._best()
        leader = f.argmin()
        self.x = np.vstack([self.x, x])
        self.f = np.append(self.f, f)
        gain = self.f[best] - f[leader] if f[leader] < math.inf else 0
        if gain > 0:
            step = np.abs(x[leader] - self.x[best]).max()
            radius = max(_GROWTH * step, _SHRINKAGE * region.radius)
        else:
            radius = region.radius * _SHRINKAGE ** (min(len(f), len(_REACHES)) / math.sqrt(dim))
        region.radius = min(radius, _WIDEST_RADIUS)
        finite = own[np.isfinite(own)]
        depth = np.median(finite) - f[leader] if gain > 0 and len(finite) else 0
        region.stall = 0 if gain > _LEAST_GAIN * depth else region.stall + len(f)
        if region.radius < _LEAST_RADIUS or region.stall > _PATIENCE * dim + 10:
            self._restart()

    def propose(self, count: int, pending: np.ndarray) -> np.ndarray:
        """Up to so many points that are neither known nor `pending`."""
        rng = np.random.default_rng([self._seed, self.region.draws])
        self.region.draws += 1
        taken = np.vstack([self.x, pending])
        model = None
        has_model = len(self.x) > max(self.region.first, 1)  # a slope takes two values
        for _ in range(count):
            number = len(taken) - self.region.first
            for attempt in range(_TRIES):
                if number <= 2 * len(self._start) or not has_model:
                    point = self._surveying(number, taken, attempt, rng)
                else:
                    model = model or _Model(self.x, self.f, self._best(), self._radii)
                    point = self._modelled(model, len(taken) - len(self.x), attempt, rng)
                point = self._snapped(point.clip(0, 1))
                if (
                    not len(taken)
                    or np.abs(taken - point).max(axis=1).min() > 1e-3 * self.region.radius
                ):
                    taken = np.vstack([taken, point])
                    break
        return taken[len(self.x) + len(pending) :]

    @property
    def has_converged(self) -> bool:
        """Whether the best point is that of a start that has converged."""
        return bool(len(self.f) and self.f.min() == self.region.bottom)

    @property
    def survey_left(self) -> int:
        """How many points of this start's first look around have yet to be told."""
        return max(2 * len(self._start) + 1 - len(self.x) + self.region.first, 0)

    @property
    def _radii(self) -> np.ndarray:
        return np.maximum(self.region.radius, self._grain)

    def _best(self) -> int:
        own = self.f[self.region.first :]
        return self.region.first + int(own.argmin()) if len(own) else 0

    def _restart(self) -> None:
        self.region = TrustRegion(len(self.x), draws=self.region.draws, bottom=float(self.f.min()))

    def _surveying(
        self, number: int, taken: np.ndarray, attempt: int, rng: np.random.Generator
    ) -> np.ndarray:
        """A start, and then a step either way in each variable."""
        dim = len(self._start)
        first = self.region.first
        if number == 0 and first == 0:
            return self._start
        if number == 0 or number > 2 * dim or attempt > 1:
            others = rng.uniform(0.1, 0.9, (20, dim)) if attempt < 5 else rng.random((1, dim))
            room = np.linalg.norm(others[:, None] - taken[None], axis=2).min(axis=1)
            return others[room.argmax()]
        axis = (number - 1) % dim
        point = taken[first].copy()
        step = self._radii[axis] * (1 if number <= dim else -1)
        is_inside = 0 <= point[axis] + step <= 1 and not attempt
        point[axis] += step if is_inside else -2 * step
        return point

    def _modelled(
        self, model: "_Model", place: int, attempt: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The point that has this `place` among those that are out."""
        centre = self.x[self._best()]
        radii = self._radii
        if attempt >= 3:  # the models keep leading to known points
            moves = rng.random(len(centre)) < 2 / len(centre)
            return centre + moves * radii * 1.3 ** (attempt - 3) * rng.uniform(-1, 1, len(centre))
        gradient, hessian = model.drawn(None if place < 2 and not attempt else rng)
        reach = np.maximum(_REACHES[place % len(_REACHES)], self._grain / radii)
        low = np.maximum(-centre / radii, -reach)
        high = np.minimum((1 - centre) / radii, reach)
        step = _least(gradient, hessian, low, high)
        if self._grain.any():  # the reals then adapt to the rounded integers
            step = (self._snapped(centre + radii * step) - centre) / radii
            whole = self._grain > 0
            step = _least(
                gradient, hessian, np.where(whole, step, low), np.where(whole, step, high)
            )
        return centre + radii * step


class _Model:
    """The posterior over quadratics around the best point, in units of the radii."""

    def __init__(self, x: np.ndarray, f: np.ndarray, best: int, radii: np.ndarray) -> None:
        dim = x.shape[1]
        unit = radii.max()
        self._pairs = np.triu_indices(dim)
        near = np.linalg.norm(x - x[best], axis=1).argsort()[1 : 1 + 2 * (dim + 1) * (dim + 2)]
        offsets = x[near] - x[best]
        rises = np.nan_to_num(f[near] - min(f[best], 1e300), posinf=np.inf).clip(-1e300, None)
        distances = np.linalg.norm(offsets, axis=1).clip(min=1e-12)
        # A penalty or a failure says only that the way is bad.
        slopes = np.abs(rises / distances)[np.isfinite(rises)]
        rises = np.minimum(
            rises,
            _STEEPEST * (np.median(slopes) if len(slopes) else 1) * np.maximum(distances, unit),
        )
        rises /= max(np.abs(rises).max(), 1e-300)
        products = offsets[:, self._pairs[0]] * offsets[:, self._pairs[1]]
        priors = np.append(np.ones(dim), np.full(products.shape[1], 3))
        features = np.hstack([offsets, products]) * priors
        fits = (
            _fitted(features, rises, cubic * distances**3 + 1e-9 * distances)
            for cubic in _CUBIC_ERRORS
        )
        _, triangle = min(fits, key=lambda fit: fit[0])
        self._root = triangle[:-1, :-1]
        self._mean = triangle[:-1, -1]
        self._size = abs(triangle[-1, -1]) / math.sqrt(len(near))
        self._units = priors * np.append(radii, radii[self._pairs[0]] * radii[self._pairs[1]])

    def drawn(self, rng: np.random.Generator | None) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Hessian of a sample, or without `rng` of the mean."""
        from scipy.linalg import solve_triangular

        noise = 0 if rng is None else self._size * rng.standard_normal(len(self._mean))
        weights = solve_triangular(self._root, self._mean + noise) * self._units
        weights /= max(np.abs(weights).max(), 1e-300)
        dim = self._pairs[0].max() + 1
        upper = np.zeros((dim, dim))
        upper[self._pairs] = weights[dim:]
        return weights[:dim], upper + upper.T


def _fitted(
    features: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> tuple[float, np.ndarray]:
    """Minus the log of the evidence, and the triangle of the least squares with a unit prior."""
    count, size = features.shape
    rows = np.column_stack([features, values]) / errors[:, None]
    triangle: Any = np.linalg.qr(np.vstack([rows, np.eye(size, size + 1)]), mode="r")
    logs = np.log(np.abs(triangle.diagonal()).clip(min=1e-300))
    return count * logs[-1] + logs[:-1].sum() + np.log(errors).sum(), triangle


def _least(
    gradient: np.ndarray, hessian: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """A local minimum of a quadratic in a box."""
    from scipy.optimize import Bounds, minimize

    def model(step: np.ndarray) -> tuple[float, np.ndarray]:
        bent = hessian @ step
        return step @ (gradient + bent / 2), gradient + bent

    options = {"ftol": 1e-15, "gtol": 1e-13, "maxiter": 100}
    start = np.zeros(len(low)).clip(low, high)
    bounds = Bounds(low, high)
    return minimize(model, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options).x
