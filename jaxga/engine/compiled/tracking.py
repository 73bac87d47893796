"""How closely a run follows an optimum that changes every `period` evaluations.

The measures are Branke's (2002) offline error, which is the mean over all evaluations of the gap
between the optimum and the best value since the last change, and Trojanowski and Michalewicz's
(1999) mean of that gap just before each change. A change may fall inside a generation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxga._jax.arrays import nan_argmin, take
from jaxga.engine.compiled.account import Account, Batch


class Changes(NamedTuple):
    """When a problem changes, and what is best in between."""

    period: Array
    optima: Array | None
    """`(instances, periods)` values, in the sign that is minimised, if they are known."""

    def period_of(self, evaluation: Array) -> Array:
        """From 0. A count of 0 evaluations lies in the period -1."""
        return (evaluation - 1) // self.period


class TrackingErrors(NamedTuple):
    """Sums of the gap: over all evaluations, and over the last ones of the periods."""

    total: Array
    rounding: Array
    """What rounding has added to `total` (Kahan 1965). In float32 it would swamp small gaps."""
    before_change: Array

    def added(self, gaps: Array, ends_period: Array) -> "TrackingErrors":
        addend = gaps.sum() - self.rounding
        total = self.total + addend
        rounding = jnp.where(jnp.isfinite(total), (total - self.total) - addend, 0)
        return TrackingErrors(total, rounding, self.before_change + gaps.sum(where=ends_period))

    def means(self, changes: Changes, evals: Array) -> dict[str, Array]:
        return {
            "offline_error": self.total / evals.astype(self.total.dtype),
            "error_before_change": self.before_change
            / (evals // changes.period).astype(self.total.dtype),
        }


def best_since_change(changes: Changes, before: Account, batch: Batch, score: Array) -> Array:
    """At each evaluation of a generation, the best value of its period so far."""

    def joined(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return b[0], jnp.where(a[0] == b[0], jnp.fmin(a[1], b[1]), b[1])

    periods = changes.period_of(batch.ordinal)
    _, best = jax.lax.associative_scan(joined, (periods, jnp.where(batch.mask, score, jnp.nan)))
    return jnp.where(
        periods == changes.period_of(before.evals), jnp.fmin(before.best_f, best), best
    )


def with_current_best(
    changes: Changes, before: Account, after: Account, batch: Batch, score: Array
) -> Account:
    """The account `after` a generation, with the best point since the last change."""
    now = changes.period_of(after.evals)
    is_current = batch.mask & (changes.period_of(batch.ordinal) == now)
    least, place = nan_argmin(jnp.where(is_current, score, jnp.nan))
    old = jnp.where(changes.period_of(before.evals) == now, before.best_f, jnp.nan)
    keeps = (old <= least) | jnp.isnan(least)
    best_x = jnp.where(keeps, before.best_x, take(batch.x, place))
    return after._replace(best_f=jnp.where(keeps, old, least), best_x=best_x)


def gaps(changes: Changes, instance: Array, batch: Batch, best: Array) -> Array:
    """How far each `best` value falls short of its period's optimum, and 0 where it is masked."""
    assert changes.optima is not None
    periods = changes.period_of(batch.ordinal).clip(0, changes.optima.shape[1] - 1)
    return jnp.where(batch.mask, best - jnp.asarray(changes.optima)[instance, periods], 0)


def at_marks(marks: Array, batch: Batch, values: Array) -> Array:
    """The values of the candidates whose evaluations have these numbers, and else 0."""
    is_there = batch.mask & (batch.ordinal == marks[:, None])
    return jnp.where(is_there, values, 0).sum(axis=1)
