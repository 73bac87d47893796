"""One local search: an evolution strategy, its best point, and its stopping rules."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._jax.arrays import choose
from jaxga.algorithms.niche_search import integers
from jaxga.algorithms.niche_search.archive import best_of
from jaxga.algorithms.niche_search.frame import MAX_STEP, Frame
from jaxga.algorithms.niche_search.strategy import Generation, Quantiles, Strategy
from jaxga.algorithms.niche_search.values import Tolerances, huge
from jaxga.space import Space

# All of these are tuned. Ages and patiences are in generations.
MIN_AGE = 3  # before a search may converge
_MIN_AGE_INTEGERS = 10  # the same where a jump to a better whole number may take some tries
_MIN_AGE_HOPELESS = 4  # before it may be abandoned as not good enough
_PATIENCE = 25  # generations without gain, after which it is stuck
_PATIENCE_PER_VARIABLE = 30  # in evaluations
_CONSTRAINED_PATIENCE = 60
_CONSTRAINED_PATIENCE_PER_VARIABLE = 10
_FLIGHT = 5  # the longest that it flees
_FLIGHT_PER_VARIABLE = 1.5
_SHRINKAGE = 4  # of the step, from one valley test to the next
_SHRINKAGE_AFTER_FLIGHT = 2
_RETURNS = 3  # how often it may go back to its best point
_RETURN_SHRINKAGE = 5  # of the step, when it does
# How fast the `Trend` forgets.
_PACE_RATE = 0.2
_SPREAD_DECAY = 0.6
# How optimistic `_possible_gain` is.
_GAIN_FACTOR = 2.5
_GAIN_HORIZON = 6
_PENALTY_DROP = 1e4  # a median that falls by so many spreads has left a region of penalties
_FEASIBLE_GAP = 0.02  # between the best feasible value and the Lagrangian's, in tolerances


class Decision:
    """What follows a generation. `TEST` is a valley test, after which the search may go on."""

    CONTINUE, TEST, ABANDONED, CONVERGED = map(np.int32, range(4))


class Trend(NamedTuple):
    """The statistics of past generations that the stopping rules read.

    Attributes:
        age: Generations so far.
        level: The lowest median, and `stall` the generations since it was reached.
        pace: A moving average of the fall of that level in a generation.
        spread: A decaying maximum of the gap between a generation's best value and third quartile.
    """

    age: Array
    stall: Array
    level: Array
    pace: Array
    spread: Array

    @classmethod
    def none(cls, like: Array) -> Self:
        zero = jnp.zeros_like(like)
        return cls(jnp.int32(0), jnp.int32(0), zero + huge(like.dtype), zero, zero)

    def after(self, quantiles: Quantiles) -> "Trend":
        level = jnp.minimum(self.level, quantiles.median)
        fall = jnp.where(self.level < huge(level.dtype), self.level - level, 0)
        return Trend(
            self.age + 1,
            jnp.where(level < self.level, 0, self.stall + 1),
            level,
            (1 - _PACE_RATE) * self.pace + _PACE_RATE * fall,
            jnp.maximum(quantiles.quartile - quantiles.best, _SPREAD_DECAY * self.spread),
        )

    def unstalled(self, where: Array) -> "Trend":
        return self._replace(stall=jnp.where(where, 0, self.stall))


class LocalSearch(NamedTuple):
    """An evolution strategy, with all that decides when it stops.

    Attributes:
        x, f, step_at_best: The best point so far, and the step size with which it was found.
        fleeing: Whether it still ranks by deflated values, which repel it from the best optima.
        test_at: The step size at which to stop fleeing, or to make a valley test.
        returns: How often it has gone back to a best point that it had strayed from.
        variance: With a noisy objective, the variance of a value where it is searching.
    """

    strategy: Strategy
    trend: Trend
    x: Array
    f: Array
    step_at_best: Array
    fleeing: Array
    test_at: Array
    returns: Array
    variance: Array | None = None

    @classmethod
    def start(
        cls,
        frame: Frame,
        x: Array,
        f: Array,
        step: Array,
        batches: Array,
        fleeing: Array,
        diagonal: bool,
    ) -> Self:
        strategy = Strategy.around(frame.unfold(x), step, batches, frame.width, diagonal)
        test_at = step / _SHRINKAGE
        variance = jnp.zeros_like(f) if frame.space.noisy else None
        return cls(strategy, Trend.none(f), x, f, step, fleeing, test_at, jnp.int32(0), variance)

    def with_best_of(self, space: Space, x: Array, f: Array) -> "LocalSearch":
        """With the best point of a batch, if that is its best so far."""
        found = *best_of(x, f), self.strategy.step
        better = found[1] < self.f
        x, f, step = choose(better, found, (self.x, self.f, self.step_at_best))
        new = self._replace(x=x, f=f, step_at_best=step)
        return new._replace(trend=self.trend.unstalled(better)) if space.constraints else new

    def updated(
        self, frame: Frame, generation: Generation
    ) -> tuple["LocalSearch", Quantiles, Array]:
        """The search after a generation, that one's quantiles, and whether `test_at` is reached."""
        width = integers.stretched_width(frame, self.strategy)
        strategy, quantiles = self.strategy.updated(generation, width)
        step = jnp.minimum(strategy.step, frame.longest_step)
        shrunk = step < self.test_at
        trend = self.trend.after(quantiles)
        if frame.space.constraints:
            # The multipliers shift the values, so a shrinking step counts as progress instead.
            stall = self.trend.unstalled(shrunk).stall + 1
            trend = trend._replace(level=quantiles.median, stall=stall)
        new = self._replace(
            strategy=strategy._replace(mean=frame.clip_mean(strategy.mean), step=step),
            trend=trend,
            test_at=jnp.where(shrunk, step / _SHRINKAGE, self.test_at),
        )
        return new, quantiles, shrunk

    def advanced(
        self, frame: Frame, tolerances: Tolerances, generation: Generation
    ) -> tuple["LocalSearch", Tolerances, Array]:
        """The search and the tolerances after a whole generation, and the `Decision`."""
        new, quantiles, shrunk = self.updated(frame, generation)
        # The scale of the values shows in a first generation, and in one that has left a penalty.
        rise = quantiles.median - quantiles.best
        fresh = (self.trend.level - quantiles.median > _PENALTY_DROP * rise) & ~self.fleeing
        step = frame.step_at(self.x, self.strategy.step)
        tolerances = tolerances.rescaled(self.f, rise * fresh, step)

        stops = new._constrained_stops if frame.space.constraints else new._stops
        size = generation.f.shape[1]
        converged, stuck, hopeless = stops(tolerances, quantiles, frame.space, size)
        converged |= new.strategy.step < jnp.finfo(self.f.dtype).eps
        hopeless &= new.trend.age >= _MIN_AGE_HOPELESS
        if frame.space.loose:  # the next restarts have windows that suit the place it has reached
            hopeless |= new.strategy.step == MAX_STEP
        astray = quantiles.best > self.f + tolerances.at(self.f)
        if frame.space.integers or frame.space.constraints:  # there may be no value to judge by
            astray &= quantiles.best < huge(self.f.dtype)
        decision = jnp.where(shrunk, Decision.TEST, Decision.CONTINUE)
        decision = jnp.where(converged | stuck | hopeless, Decision.ABANDONED, decision)
        decision = jnp.where(converged & ~astray, Decision.CONVERGED, decision)

        goes_back = astray & (converged | stuck | (quantiles.best - new._possible_gain > self.f))
        goes_back &= tolerances.is_wanted(self.f) & (self.returns < _RETURNS) & ~self.fleeing
        new = jax.lax.cond(
            goes_back | self.fleeing,
            lambda: choose(goes_back, new._returned(frame), new.fled(tolerances, shrunk)),
            lambda: new,
        )
        return new, tolerances, jnp.where(goes_back | self.fleeing, Decision.CONTINUE, decision)

    @property
    def _possible_gain(self) -> Array:
        """An optimistic estimate of how much further its values may fall."""
        recent = self.trend.spread + _GAIN_HORIZON * self.trend.pace
        return _GAIN_FACTOR * math.sqrt(len(self.x)) * recent

    def _stops(
        self, tolerances: Tolerances, quantiles: Quantiles, space: Space, size: int
    ) -> tuple[Array, Array, Array]:
        """Whether it has converged, is stuck, or has no wanted value in reach."""
        trend = self.trend
        count = size * self.strategy.batches
        stuck = trend.stall > _PATIENCE + _PATIENCE_PER_VARIABLE * space.dim // count
        flat = (quantiles.quartile == quantiles.best) & (trend.stall >= MIN_AGE)
        enough = jnp.where(stuck, tolerances.at(self.f), tolerances.precision(self.f))
        converged = flat | (trend.spread <= enough) & (trend.age >= MIN_AGE)
        hopeless = ~tolerances.is_wanted(self.f - self._possible_gain)
        if space.integers:
            has_waited = trend.stall >= _MIN_AGE_INTEGERS
            converged &= has_waited | ~flat & (trend.age >= _MIN_AGE_INTEGERS)
        return converged, stuck, hopeless

    def _constrained_stops(
        self, tolerances: Tolerances, quantiles: Quantiles, space: Space, size: int
    ) -> tuple[Array, Array, Array]:
        """`_stops` under constraints, where a feasible point must match the least Lagrangian."""
        trend = self.trend
        best = quantiles.best
        tolerance = tolerances.at(quantiles.best)
        stuck = trend.stall > _CONSTRAINED_PATIENCE + _CONSTRAINED_PATIENCE_PER_VARIABLE * space.dim
        judged = best < huge(self.f.dtype)
        gap = self.f - best
        close = (trend.spread <= tolerances.precision(best)) & (gap <= _FEASIBLE_GAP * tolerance)
        converged = (close | stuck & (jnp.maximum(trend.spread, gap) <= tolerance)) & judged
        hopeless = judged & ~tolerances.is_wanted(jnp.minimum(self.f, best) - self._possible_gain)
        min_age = _MIN_AGE_INTEGERS if space.integers else MIN_AGE
        return converged & (trend.age >= min_age), stuck, hopeless

    def _returned(self, frame: Frame) -> "LocalSearch":
        """A narrower search around the best point, whose basin was too small to hold this one."""
        step = self.step_at_best / _RETURN_SHRINKAGE
        batches = self.strategy.batches
        again = LocalSearch.start(
            frame, self.x, self.f, step, batches, self.fleeing, self.strategy.diagonal
        )
        return again._replace(returns=self.returns + 1)

    def fled(self, tolerances: Tolerances, shrunk: Array) -> "LocalSearch":
        """After a generation of fleeing, whose best point is kept only if it beats the archive.

        The flight ends on such a point, when the step has `shrunk`, or at its age limit.
        """
        record = self.f < tolerances.best
        ends = record | shrunk | (self.trend.age > _FLIGHT + _FLIGHT_PER_VARIABLE * len(self.x))
        return self._replace(
            trend=choose(ends, Trend.none(self.f), self.trend),
            f=jnp.where(record, self.f, huge(self.f.dtype)),
            fleeing=~ends,
            test_at=jnp.where(ends, self.strategy.step / _SHRINKAGE_AFTER_FLIGHT, self.test_at),
        )
