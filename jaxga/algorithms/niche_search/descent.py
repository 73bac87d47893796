"""One local search from start to end: its best point, and when to stop it."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.niche_search import integers
from jaxga.algorithms.niche_search.archive import leader
from jaxga.algorithms.niche_search.frame import FAR, Frame
from jaxga.algorithms.niche_search.strategy import MAX_BATCHES, Generation, Standing, Strategy
from jaxga.algorithms.niche_search.values import Yardstick, void
from jaxga.arrays import choose
from jaxga.space import Space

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

    def revived(self, where: Array) -> "Progress":
        return self._replace(stall=jnp.where(where, 0, self.stall))


class Descent(NamedTuple):
    """An evolution strategy under supervision.

    Attributes:
        x, f, step_at_best: The best point so far, and the step with which it was found.
        fleeing: Whether it is still being driven away from the best optima.
        look_at: The step at which to stop fleeing, or to look around.
        returns: How often it has gone back to a best point that it had strayed from.
        noise: With a noisy objective, the variance of a value where it is searching.
    """

    strategy: Strategy
    progress: Progress
    x: Array
    f: Array
    step_at_best: Array
    fleeing: Array
    look_at: Array
    returns: Array
    noise: Array | None = None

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
        look_at, noise = step / _SHRINKAGE, jnp.zeros_like(f) if frame.space.noisy else None
        return cls(strategy, Progress.none(f), x, f, step, fleeing, look_at, jnp.int32(0), noise)

    def seen(self, space: Space, x: Array, f: Array) -> "Descent":
        """With the best of a batch, if that is its best so far."""
        found = *leader(x, f), self.strategy.step
        better = found[1] < self.f
        x, f, step = choose(better, found, (self.x, self.f, self.step_at_best))
        new = self._replace(x=x, f=f, step_at_best=step)
        return new._replace(progress=self.progress.revived(better)) if space.constraints else new

    def moved(self, frame: Frame, generation: Generation) -> tuple["Descent", Standing, Array]:
        """After a whole generation: the descent, its values, and whether to look around."""
        width = integers.stretched_width(frame, self.strategy)
        strategy, standing = self.strategy.updated(generation, width)
        step = jnp.minimum(strategy.step, frame.longest_step)
        shrunk = step < self.look_at
        progress = self.progress.after(standing)
        if frame.space.constraints:
            # Prices move the values, so a lowest median means nothing and the step must tell.
            stall = self.progress.revived(shrunk).stall + 1
            progress = progress._replace(level=standing.median, stall=stall)
        new = self._replace(
            strategy=strategy._replace(mean=frame.tether(strategy.mean), step=step),
            progress=progress,
            look_at=jnp.where(shrunk, step / _SHRINKAGE, self.look_at),
        )
        return new, standing, shrunk

    def advanced(
        self, frame: Frame, yardstick: Yardstick, generation: Generation
    ) -> tuple["Descent", Yardstick, Array]:
        """The descent and the yardstick after a whole generation, and the `Verdict`."""
        new, standing, shrunk = self.moved(frame, generation)
        # The scale of the values shows in a first generation, and in one that has left a penalty.
        rise = standing.median - standing.top
        fresh = (self.progress.level - standing.median > 1e4 * rise) & ~self.fleeing
        yardstick = yardstick.rescaled(self.f, rise * fresh, self.strategy.step)

        outlook = new._priced_outlook if frame.space.constraints else new._outlook
        converged, stuck, hopeless = outlook(
            frame.space, yardstick, standing, generation.f.shape[1]
        )
        converged |= new.strategy.step < jnp.finfo(self.f.dtype).eps
        hopeless &= new.progress.age >= 4
        if frame.space.loose:  # the next episodes have windows that suit the place it has reached
            hopeless |= new.strategy.step == FAR
        astray = standing.top > self.f + yardstick.tie(self.f)
        if frame.space.integers or frame.space.constraints:  # there may be no value to judge by
            astray &= standing.top < void(self.f.dtype)
        verdict = jnp.where(shrunk, Verdict.LOOK_AROUND, Verdict.GO_ON)
        verdict = jnp.where(converged | stuck | hopeless, Verdict.ABANDONED, verdict)
        verdict = jnp.where(converged & ~astray, Verdict.SETTLED, verdict)

        goes_back = astray & (converged | stuck | (standing.top - new._hope > self.f))
        goes_back &= yardstick.is_wanted(self.f) & (self.returns < _RETURNS) & ~self.fleeing
        new = jax.lax.cond(
            goes_back | self.fleeing,
            lambda: choose(goes_back, new._returned(frame), new.fled(yardstick, shrunk)),
            lambda: new,
        )
        verdict = jnp.where(goes_back | self.fleeing, Verdict.GO_ON, verdict)
        return new, yardstick, verdict

    @property
    def _hope(self) -> Array:
        """How much it may yet gain."""
        return 2.5 * math.sqrt(len(self.x)) * (self.progress.spread + 6 * self.progress.pace)

    def _outlook(
        self, space: Space, yardstick: Yardstick, standing: Standing, size: int
    ) -> tuple[Array, Array, Array]:
        """Whether it has converged, whether it is stuck, and whether it is hopeless."""
        progress = self.progress
        stuck = progress.stall > 25 + 30 * space.dim // (size * self.strategy.batches)
        flat = (standing.quartile == standing.top) & (progress.stall >= 3)
        enough = jnp.where(stuck, yardstick.tie(self.f), yardstick.precision(self.f))
        converged = flat | (progress.spread <= enough) & (progress.age >= 3)
        hopeless = ~yardstick.is_wanted(self.f - self._hope)
        if space.integers:  # a jump to a better value may take some tries
            converged &= (progress.stall >= 10) | ~flat & (progress.age >= 10)
        return converged, stuck, hopeless

    def _priced_outlook(
        self, space: Space, yardstick: Yardstick, standing: Standing, size: int
    ) -> tuple[Array, Array, Array]:
        """The same under constraints. A feasible point must match the Lagrangian's least value."""
        progress, tie = self.progress, yardstick.tie(standing.top)
        stuck = progress.stall > 60 + 10 * space.dim
        judged, gap = standing.top < void(self.f.dtype), self.f - standing.top
        close = (progress.spread <= yardstick.precision(standing.top)) & (gap <= 0.02 * tie)
        converged = (close | stuck & (jnp.maximum(progress.spread, gap) <= tie)) & judged
        hopeless = judged & ~yardstick.is_wanted(jnp.minimum(self.f, standing.top) - self._hope)
        return converged & (progress.age >= (10 if space.integers else 3)), stuck, hopeless

    def _returned(self, frame: Frame) -> "Descent":
        """A narrower search around the best point, whose basin was too small to hold this one."""
        step, batches = self.step_at_best / 5, self.strategy.batches
        again = Descent.start(
            frame, self.x, self.f, step, batches, self.fleeing, self.strategy.diagonal
        )
        return again._replace(returns=self.returns + 1)

    def fled(self, yardstick: Yardstick, shrunk: Array) -> "Descent":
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
