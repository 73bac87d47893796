"""A differential evolution that takes one small batch at a time, and so needs no sorting.

It has the mutation and the adaptation of JADE (Zhang and Sanderson 2009), and like L-SHADE (Tanabe
and Fukunaga 2014) it weights successes by their gains and shrinks its population to a horizon.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import draws
from jaxga._jax.arrays import put, take
from jaxga.algorithms import boundary
from jaxga.algorithms.contract import Candidates
from jaxga.algorithms.de import binomial_crossover
from jaxga.algorithms.niche_search.archive import lowest
from jaxga.algorithms.niche_search.values import huge
from jaxga.space import Space

# All of these are tuned, on hybrid functions like those of CEC 2022 with other optima.
_MEMBERS_PER_VARIABLE = 13
_MOST_MEMBERS = 400
_FEWEST_MEMBERS = 6
_SHRINKING_POWER = 2.3  # of the share of the horizon that is left
_TOURNAMENT = 4  # members, of which a mutant heads for the best
_P_FORMER = 0.35  # the chance that a difference starts from a member's former place
_FIRST_MEANS = (0.4, 0.9)  # of F and CR
_WIDTHS = (0.1, 0.17)  # of the distributions of those two
_LEARNING_RATE = 0.12


class Evolution(NamedTuple):
    """The first `size` rows are the members, which meet their trials in turn.

    Attributes:
        former: Where each member was before its last gain.
        cursor: The next member to meet a trial.
        spent, horizon: Its evaluations so far, and in all.
        means: Those of F and CR.
        moments: The first two of the F and CR that have succeeded in this round of the members.
    """

    x: Array
    f: Array
    former: Array
    size: Array
    cursor: Array
    spent: Array
    horizon: Array
    means: Array
    moments: Array

    @classmethod
    def unstarted(cls, batch: int, space: Space) -> Self:
        rows = batch * max(min(_MEMBERS_PER_VARIABLE * space.dim, _MOST_MEMBERS) // batch, 1)
        x = jnp.zeros((rows, space.dim), space.dtype)
        zero = jnp.int32(0)
        f = jnp.full(rows, huge(x.dtype), x.dtype)
        means = jnp.array(_FIRST_MEANS, x.dtype)
        return cls(x, f, x, zero + rows, zero, zero, zero, means, jnp.zeros((2, 2), x.dtype))

    @property
    def is_running(self) -> Array:
        return self.horizon > 0

    def has_ended(self, precision: Array) -> Array:
        """Whether it has reached the horizon, or its values agree to this precision."""
        spread = take(self.f, self._worst) - self.f.min()
        return (self.spent >= self.horizon) | (spread <= precision) & ~self._is_filling

    def trials(self, key: Array, batch: int, space: Space) -> Candidates:
        """For the next members. The notes are each trial's F and CR."""
        normal_key, member_key, former_key, cross_key, first_key = draws.split(key, 5)
        rows = self._first_row(batch) + jnp.arange(batch, dtype=jnp.int32)
        above, below, normal = draws.normal(normal_key, (3, batch, 1)).astype(space.dtype)
        cauchy = above / jnp.where(below == 0, 1, below)
        f = jnp.minimum(jnp.abs(self.means[0] + _WIDTHS[0] * cauchy), 1)
        cr = jnp.clip(self.means[1] + _WIDTHS[1] * normal, 0, 1)

        # Each is one of the members other than the one that it is counted on from.
        steps = 1 + draws.below(member_key, self.size - 1, (2 + _TOURNAMENT, batch))
        r_1, best, *others = (rows + steps[1:]) % self.size
        r_2 = (r_1 + steps[0]) % self.size
        for other in others:
            best = jnp.where(take(self.f, other) < take(self.f, best), other, best)
        is_former = draws.bernoulli(former_key, _P_FORMER, (batch, 1))
        second = jnp.where(is_former, take(self.former, r_2), take(self.x, r_2))
        x = take(self.x, rows)
        mutants = x + f * (take(self.x, best) - x + (take(self.x, r_1) - second))
        trials = binomial_crossover(cross_key, x, boundary.halfway(mutants, x, space), cr)
        trials = jnp.where(self._is_filling, boundary.anywhere(first_key, batch, space), trials)
        return Candidates(trials, rows < self.size, jnp.hstack([f, cr]))

    def updated(self, trials: Candidates, f: Array) -> "Evolution":
        """After a batch, of which at least one exists. The values are at most `huge`."""
        batch = len(f)
        first = self._first_row(len(f))
        x, old_f, former = (jax.lax.dynamic_slice_in_dim(old, first, batch) for old in self[:3])
        wins = trials.mask & (f <= old_f)
        gains = wins & (f < old_f) & ~self._is_filling
        parts = (
            jnp.where(wins[:, None], trials.x, x),
            jnp.where(wins, f, old_f),
            jnp.where(gains[:, None], x, jnp.where(self._is_filling, trials.x, former)),
        )
        x, f_now, former = (
            jax.lax.dynamic_update_slice_in_dim(old, new, first, 0)
            for old, new in zip(self[:3], parts, strict=True)
        )
        weights = jnp.where(gains, (old_f - f) / _MOST_MEMBERS, 0)[:, None]  # their sum is finite
        moments = self.moments + jnp.sum(weights * jnp.stack([trials.notes, trials.notes**2]), 1)
        spent = self.spent + trials.mask.sum(dtype=jnp.int32)
        new = self._replace(x=x, f=f_now, former=former, spent=spent, moments=moments)
        return new._replace(cursor=first + batch)._adapted()._shrunk()

    @property
    def _is_filling(self) -> Array:
        """Whether the first population has yet to be evaluated."""
        return self.spent < len(self.f)

    @property
    def _worst(self) -> Array:
        return lowest(jnp.where(jnp.arange(len(self.f)) < self.size, -self.f, jnp.inf))

    def _first_row(self, batch: int) -> Array:
        return jnp.clip(self.size - batch, 0, self.cursor)

    def _adapted(self) -> "Evolution":
        """At the end of a round, the means move towards the Lehmer means of what has succeeded."""
        is_over = self.cursor >= self.size
        (first, second) = self.moments
        learns = is_over & (first[0] > 0)
        lehmer = second / jnp.where(first > 0, first, 1)
        return self._replace(
            cursor=jnp.where(is_over, 0, self.cursor),
            means=self.means + jnp.where(learns, _LEARNING_RATE * (lehmer - self.means), 0),
            moments=jnp.where(is_over, 0, self.moments),
        )

    def _shrunk(self) -> "Evolution":
        """Without the worst member, if there are too many. The last one takes its row."""
        rows = len(self.f)
        fewest = min(_FEWEST_MEMBERS, len(self.f))
        left = jnp.clip((self.horizon - self.spent) / (self.horizon - rows), 0, 1)
        shrinks = self.size > fewest + (rows - fewest) * left**_SHRINKING_POWER + 0.5
        worst = self._worst
        last = self.size - 1
        x, f, former = (put(old, worst, take(old, last), shrinks) for old in self[:3])
        return self._replace(x=x, f=f, former=former, size=self.size - shrinks)
