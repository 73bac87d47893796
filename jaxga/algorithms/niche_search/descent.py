"""One local search from start to end: its best point, and when to stop it."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.niche_search.archive import leader
from jaxga.algorithms.niche_search.frame import FAR, Frame
from jaxga.algorithms.niche_search.strategy import MAX_BATCHES, Generation, Standing, Strategy
from jaxga.algorithms.niche_search.values import Yardstick, void
from jaxga.arrays import choose

_SHRINKAGE = 4
"""By how much the step shrinks between looks at whether the basin is a known one."""
_RETURNS = 3


class Verdict:
    GO_ON, LOOK_AROUND, ABANDONED, SETTLED = map(np.int32, range(4))


class Progress(NamedTuple):
    """How the generations' values have developed.

    Attributes:
        age: Generations so far.
        level: The lowest median, and `stall` the generations since it was reached.
        pace: By how much that level has lately fallen in a generation.
        spread: How far the values have lately differed within a generation.
    """

    age: Array
    stall: Array
    level: Array
    pace: Array
    spread: Array

    @classmethod
    def none(cls, like: Array) -> Self:
        zero = jnp.zeros_like(like)
        return cls(jnp.int32(0), jnp.int32(0), zero + void(like.dtype), zero, zero)

    def after(self, standing: Standing) -> "Progress":
        level = jnp.minimum(self.level, standing.median)
        fall = jnp.where(self.level < void(level.dtype), self.level - level, 0)
        return Progress(
            self.age + 1,
            jnp.where(level < self.level, 0, self.stall + 1),
            level,
            0.8 * self.pace + 0.2 * fall,
            jnp.maximum(standing.quartile - standing.top, 0.6 * self.spread),
        )


class Descent(NamedTuple):
    """An evolution strategy under supervision.

    Attributes:
        x, f, step_at_best: The best point so far, and the step with which it was found.
        fleeing: Whether it is still being driven away from the best optima.
        look_at: The step at which to stop fleeing, or to look around.
        returns: How often it has gone back to a best point that it had strayed from.
    """

    strategy: Strategy
    progress: Progress
    x: Array
    f: Array
    step_at_best: Array
    fleeing: Array
    look_at: Array
    returns: Array

    @classmethod
    def start(
        cls, frame: Frame, x: Array, f: Array, step: Array, batches: Array, fleeing: Array
    ) -> Self:
        strategy = Strategy.around(frame.unfold(x), step, batches, frame.width)
        return cls(strategy, Progress.none(f), x, f, step, fleeing, step / _SHRINKAGE, jnp.int32(0))

    def seen(self, x: Array, f: Array) -> "Descent":
        """With the best of a batch, if that is its best so far."""
        found = *leader(x, f), self.strategy.step
        x, f, step = choose(found[1] < self.f, found, (self.x, self.f, self.step_at_best))
        return self._replace(x=x, f=f, step_at_best=step)

    def advanced(
        self, frame: Frame, yardstick: Yardstick, generation: Generation
    ) -> tuple["Descent", Yardstick, Array]:
        """The descent and the yardstick after a whole generation, and the `Verdict`."""
        strategy, standing = self.strategy.updated(generation, frame.width)
        step = jnp.minimum(strategy.step, frame.longest_step)
        # The scale of the values shows in a first generation, and in one that has left a penalty.
        rise = standing.median - standing.top
        fresh = (self.progress.level - standing.median > 1e4 * rise) & ~self.fleeing
        yardstick = yardstick.rescaled(self.f, rise * fresh, self.strategy.step)
        strategy = strategy._replace(mean=frame.tether(strategy.mean), step=step)
        shrunk = step < self.look_at
        new = self._replace(
            strategy=strategy,
            progress=self.progress.after(standing),
            look_at=jnp.where(shrunk, step / _SHRINKAGE, self.look_at),
        )
        converged, stuck, hope = new._outlook(yardstick, standing, generation.f.shape[1])
        astray = standing.top > self.f + yardstick.tie(self.f)
        hopeless = (new.progress.age >= 4) & ~yardstick.is_wanted(self.f - hope)
        if frame.space.loose:  # the next episodes have windows that suit the place it has reached
            hopeless |= step == FAR
        verdict = jnp.where(shrunk, Verdict.LOOK_AROUND, Verdict.GO_ON)
        verdict = jnp.where(converged | stuck | hopeless, Verdict.ABANDONED, verdict)
        verdict = jnp.where(converged & ~astray, Verdict.SETTLED, verdict)

        goes_back = astray & (converged | stuck | (standing.top - hope > self.f))
        goes_back &= yardstick.is_wanted(self.f) & (self.returns < _RETURNS) & ~self.fleeing
        new = jax.lax.cond(
            goes_back | self.fleeing,
            lambda: choose(goes_back, new._returned(frame), new._fled(yardstick, shrunk)),
            lambda: new,
        )
        verdict = jnp.where(goes_back | self.fleeing, Verdict.GO_ON, verdict)
        return new, yardstick, verdict

    def _outlook(
        self, yardstick: Yardstick, standing: Standing, size: int
    ) -> tuple[Array, Array, Array]:
        """Whether it has converged, whether it is stuck, and how much it may yet gain."""
        progress, dim = self.progress, len(self.x)
        stuck = progress.stall > 25 + 30 * dim // (size * self.strategy.batches)
        flat = (standing.quartile == standing.top) & (progress.stall >= 3)
        enough = jnp.where(stuck, yardstick.tie(self.f), yardstick.precision(self.f))
        converged = flat | (progress.spread <= enough) & (progress.age >= 3)
        converged |= self.strategy.step < jnp.finfo(self.f.dtype).eps
        return converged, stuck, 2.5 * math.sqrt(dim) * (progress.spread + 6 * progress.pace)

    def _returned(self, frame: Frame) -> "Descent":
        """A narrower search around the best point, whose basin was too small to hold this one."""
        step, batches = self.step_at_best / 5, self.strategy.batches
        again = Descent.start(frame, self.x, self.f, step, batches, self.fleeing)
        return again._replace(returns=self.returns + 1)

    def _fled(self, yardstick: Yardstick, shrunk: Array) -> "Descent":
        """A flight forgets its values. It ends once it has chosen a region, or sets a record."""
        record = self.f < yardstick.best
        ends = record | shrunk | (self.progress.age > 5 + 1.5 * len(self.x))
        return self._replace(
            progress=choose(ends, Progress.none(self.f), self.progress),
            f=jnp.where(record, self.f, void(self.f.dtype)),
            fleeing=~ends,
            look_at=jnp.where(ends, self.strategy.step / 2, self.look_at),
        )


def empty_generation(size: int, like: Array) -> Generation:
    values = jnp.zeros((MAX_BATCHES, size), like.dtype)
    return Generation(jnp.zeros((MAX_BATCHES, size, len(like)), like.dtype), values, values)
