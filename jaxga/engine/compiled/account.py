"""The account of one run: what it has spent, the best it has seen, and whether it has ended."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._jax.arrays import nan_argmin, read_first, running_count, stored, take
from jaxga._jax.target import for_accelerator
from jaxga.algorithms.contract import Algorithm, Breach, Candidates
from jaxga.engine.compiled.layout import TINY_BATCH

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
    NAN_FIRST = 7
    """This and the next are never in a result: `require_no_breach` raises an error instead."""
    NAN_ASKED = 8
    FAILED = 9
    """An `External` optimiser has raised an exception."""


def require_no_breach(algorithm: Algorithm, status: np.ndarray) -> None:
    """Raise the error that compiled code could not, if a run ended on candidates that are NaN."""
    for code, step in {Status.NAN_FIRST: "first_population", Status.NAN_ASKED: "ask"}.items():
        if np.any(status == code.value):
            fault = "gives only points with NaN in them: jaxga.check_algorithm may show the cause"
            raise Breach.of(algorithm, step, fault)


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
    all_exist: Any = None
    """A mask of ones, if the algorithm's own is known to be that while tracing."""
    is_nan: Any = None
    """Which of a user's candidates had NaN in them. Their evaluations count as failed."""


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
    zero = jnp.zeros_like(limits.max_evals)
    nan = jnp.full((), jnp.nan, x.dtype)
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
    ordinal = evals + running_count(asked.mask)
    mask = running & asked.mask & (ordinal <= limits.max_evals)
    all_exist = isinstance(asked.mask, np.ndarray) and asked.mask.all()
    return Batch(asked.x, mask, ordinal, asked.notes, asked.mask if all_exist else None)


def updated(
    account: Account, limits: Limits, batch: Batch, values: Array, forget: bool, seldom: Seldom
) -> Account:
    """The account after one generation. With `forget`, only this generation can hold the best."""
    values = stored(jnp.where(batch.mask, values, jnp.nan))
    least, place, spent = nan_argmin(values, batch.mask.astype(account.evals.dtype))
    evals = account.evals + spent
    best_before = jnp.where(spent > 0, jnp.nan, account.best_f) if forget else account.best_f

    def noted(old: Milestones) -> Milestones:
        marks = limits.marks
        passed = (account.evals < marks) & (marks <= evals)

        def best_by(marks: Array) -> Array:
            return jnp.fmin(best_before, _least_by(marks, batch.ordinal, values))

        if for_accelerator() or len(values) <= TINY_BATCH:
            history = jnp.where(passed, best_by(marks), old.history)
        else:  # a CPU would spend as long on the other marks as on the generation
            history = _set_each(old.history, passed, lambda i: best_by(take(marks, i)[None])[0])
        new = _with_hits(old._replace(history=history), limits.levels, batch.ordinal, values)
        return _awaiting(new, limits, evals)

    milestones = account.milestones
    due = (evals >= milestones.next_mark) | (least <= milestones.next_level)
    milestones = seldom(due, noted, milestones)
    best_x = jnp.where(_beats(least, best_before), take(batch.x, place), account.best_x)

    least, spent, best_x, history = read_first((least, spent, best_x, milestones.history))
    evals = account.evals + spent
    generations = account.generations + (spent > 0)
    status = account.status
    for ended, reason in (  # later reasons take precedence
        (generations >= limits.max_generations, Status.MAX_GENERATIONS),
        (evals >= limits.max_evals, Status.MAX_EVALS),
        (spent == 0, Status.CONVERGED),
        (least <= limits.levels[0], Status.TARGET),
    ):
        status = jnp.where(account.running & ended, reason.value, status)
    best_f = jnp.where(_beats(least, best_before), least, best_before)
    return Account(status, evals, generations, best_f, best_x, milestones._replace(history=history))


def _beats(value: Array, best: Array) -> Array:
    return (value < best) | (jnp.isnan(best) & ~jnp.isnan(value))


def _set_each(array: Array, where: Array, value: Callable[[Array], Array]) -> Array:
    """Set `array[i]` to `value(i)` where `where` holds, which is in one unbroken stretch."""
    if len(array) == 0:
        return array
    # Not `argmax`: a sort keeps XLA from making one kernel of the whole loop over generations,
    # in which it leaves some objectives unvectorised and three times slower.
    first = jax.lax.sort(jnp.where(where, jnp.arange(len(array)), len(array)), is_stable=False)[0]
    return jax.lax.fori_loop(
        first, first + where.sum(), lambda i, old: old.at[i].set(value(i)), array
    )


def _least_by(marks: Array, ordinal: Array, values: Array) -> Array:
    """For each mark, the least of the values up to that evaluation. NaN only if they all are."""
    counted = jnp.where(ordinal[:, None] <= marks, values[:, None], jnp.nan)
    return jax.lax.reduce(counted, np.array(np.nan, values.dtype), _lesser, (0,))


def _lesser(a: Array, b: Array) -> Array:
    return jnp.where((a < b) | jnp.isnan(b), a, b)


def _with_hits(old: Milestones, levels: Array, ordinal: Array, values: Array) -> Milestones:
    """Note the levels that this generation is the first to hit, exact to the evaluation."""

    def earlier(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.minimum(a[0], b[0]), jnp.where(a[0] < b[0], a[1], b[1])

    never = np.array(np.iinfo(ordinal.dtype).max, ordinal.dtype)
    when = jnp.where(values <= levels[:, None], ordinal, never)
    hits = when, jnp.broadcast_to(values, when.shape)
    hit_evals, hit_f = jax.lax.reduce(hits, (never, np.zeros((), values.dtype)), earlier, (1,))
    is_first = (old.hit_evals == 0) & (hit_evals < never)
    return old._replace(
        hit_evals=jnp.where(is_first, hit_evals, old.hit_evals),
        hit_f=jnp.where(is_first, hit_f, old.hit_f),
    )


def _awaiting(milestones: Milestones, limits: Limits, evals: Array) -> Milestones:
    """With the mark and the level that are due next."""
    ahead = jnp.where(limits.marks > evals, limits.marks, limits.max_evals + 1)
    return milestones._replace(
        next_mark=ahead.min(initial=limits.max_evals + 1),
        next_level=jnp.nanmax(jnp.where(milestones.hit_evals == 0, limits.levels, jnp.nan)),
    )
