"""The account of one run: what it has spent, the best it has seen, and whether it has ended."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms import Candidates
from jaxga.arrays import take

Seldom = Callable[[Array, Callable[[Any], Any], Any], Any]
"""`seldom(due, update, value)` is `update(value)`, which must change nothing unless it is due."""


class Status(enum.IntEnum):
    """Results spell these in lower case. Checkpoints hold the numbers, so they never change."""

    UNFINISHED = 0
    RUNNING = 1
    TARGET = 2
    MAX_EVALS = 3
    MAX_GENERATIONS = 4
    CONVERGED = 5
    ONLY_NAN = 6


class Limits(NamedTuple):
    """When a run ends and what it notes on the way. Values are in the sign that is minimised."""

    max_evals: Array
    max_generations: Array
    levels: Array
    """The target (NaN for none), then further values whose first hit is noted."""
    marks: Array
    """The evaluation counts at which the best value is noted."""


class Batch(NamedTuple):
    """A generation's candidates, as the account sees them."""

    x: Array
    mask: Array
    ordinal: Array
    """Which evaluation of the run each one is, from 1."""
    notes: Any = None


class Milestones(NamedTuple):
    history: Array
    hit_evals: Array
    hit_f: Array
    next_mark: Array
    next_level: Array


class Account(NamedTuple):
    status: Array
    evals: Array
    generations: Array
    best_f: Array
    best_x: Array
    milestones: Milestones

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value


def fresh(limits: Limits, x: Array) -> Account:
    """The account of a run that has yet to evaluate its first population, `x`."""
    zero, nan = jnp.zeros_like(limits.max_evals), jnp.full((), jnp.nan, x.dtype)
    milestones = Milestones(
        history=jnp.full(limits.marks.shape, nan),
        hit_evals=jnp.full(limits.levels.shape, zero),
        hit_f=jnp.full(limits.levels.shape, nan),
        next_mark=zero,
        next_level=nan,
    )
    best_x = jnp.full(x.shape[1:], nan)
    return Account(jnp.int32(Status.RUNNING), zero, zero - 1, nan, best_x, milestones)


def admitted(asked: Candidates, limits: Limits, evals: Array, running: Array) -> Batch:
    """Number the candidates, and mask those that lie past the budget or after the run's end."""
    ordinal = evals + asked.mask.cumsum(dtype=evals.dtype)
    return Batch(
        asked.x, running & asked.mask & (ordinal <= limits.max_evals), ordinal, asked.notes
    )


def updated(
    account: Account, limits: Limits, batch: Batch, values: Array, forget: bool, seldom: Seldom
) -> Account:
    """The account after one generation. With `forget`, only this generation can hold the best."""
    values = jnp.where(batch.mask, values, jnp.nan)
    least, place, spent = _survey(values, batch.mask.astype(account.evals.dtype))
    evals, generations = account.evals + spent, account.generations + (spent > 0)
    best_before = jnp.where(forget & (spent > 0), jnp.nan, account.best_f)
    improved = (least < best_before) | (jnp.isnan(best_before) & ~jnp.isnan(least))

    milestones = seldom(
        (evals >= account.milestones.next_mark) | (least <= account.milestones.next_level),
        lambda old: _noted(old, limits, batch.ordinal, values, evals, best_before),
        account.milestones,
    )
    status = account.status
    for ended, reason in (  # later reasons take precedence
        (generations >= limits.max_generations, Status.MAX_GENERATIONS),
        (evals >= limits.max_evals, Status.MAX_EVALS),
        (spent == 0, Status.CONVERGED),
        (least <= limits.levels[0], Status.TARGET),
    ):
        status = jnp.where(account.running & ended, reason.value, status)
    return Account(
        status,
        evals,
        generations,
        jnp.where(improved, least, best_before),
        jnp.where(improved, take(batch.x, place), account.best_x),
        milestones,
    )


def _survey(values: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The least value that is not NaN, its first place, and the sum of `counts`, in one kernel."""

    def merge(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        keeps = (a[0] < b[0]) | (a[0] == b[0]) & (a[1] < b[1]) | jnp.isnan(b[0])
        return jnp.where(keeps, a[0], b[0]), jnp.where(keeps, a[1], b[1]), a[2] + b[2]

    nothing = np.array(np.nan, values.dtype), np.int32(0), np.zeros((), counts.dtype)
    places = jnp.arange(len(values), dtype=jnp.int32)
    return jax.lax.reduce((values, places, counts), nothing, merge, (0,))


def _noted(
    old: Milestones, limits: Limits, ordinal: Array, values: Array, evals: Array, best_before: Array
) -> Milestones:
    """Note the marks and levels that this generation passes, exact to the evaluation."""
    # Any number hits the level of infinity, and a mark before that has seen only NaN.
    levels = jnp.append(limits.levels, jnp.inf)
    first = jnp.argmax(values <= levels[:, None], axis=1)
    hit_f = take(values, first)
    hit_at = jnp.where(hit_f <= levels, take(ordinal, first), limits.max_evals + 1)
    news = (old.hit_evals == 0) & (hit_at[:-1] <= evals)
    hit_evals = jnp.where(news, hit_at[:-1], old.hit_evals)

    counts = (ordinal[:, None] <= limits.marks) & ~jnp.isnan(values)[:, None]
    least = jnp.where(counts, values[:, None], jnp.inf).min(axis=0)
    by_mark = jnp.where(hit_at[-1] <= limits.marks, least, jnp.nan)
    passed = (old.next_mark <= limits.marks) & (limits.marks <= evals)
    ahead = jnp.append(limits.marks, limits.max_evals + 1)
    return Milestones(
        history=jnp.where(passed, jnp.fmin(best_before, by_mark), old.history),
        hit_evals=hit_evals,
        hit_f=jnp.where(news, hit_f[:-1], old.hit_f),
        next_mark=take(ahead, jnp.argmax(ahead > evals)),
        next_level=jnp.nanmax(jnp.where(hit_evals == 0, limits.levels, jnp.nan)),
    )
