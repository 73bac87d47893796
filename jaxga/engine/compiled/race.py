"""The final race of a noisy run, which resamples its best points to choose the answer.

The last tenth of the budget is kept back. Half of it finds the best of the finalists by successive
halving (Karnin, Koren and Somekh, 2013). The rest evaluates it afresh, for an unbiased mean.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms import Candidates
from jaxga.algorithms.feasibility import folded
from jaxga.engine.compiled.account import Account, Limits

_ROUNDS = 4  # empirical: the most halvings
_FINALISTS = 2**_ROUNDS
_FEWEST_STEPS = 24  # empirical: generations in a race, so that its rounds end near their due time


class RaceBudget(NamedTuple):
    """The evaluations and generations that the search leaves for the race."""

    evals: Any
    generations: Any
    target: Any
    """The run's target, which is compared only with the final mean."""


class Race(NamedTuple):
    x: Array
    """The finalists, of which the first `2 ** rounds` are still in."""
    rounds: Array
    """Those yet to be decided, or -1 while the search goes on."""
    all_rounds: Array
    budget: Array
    step: Array
    """Evaluations in a generation."""
    spent: Array
    counts: Array
    means: Array
    squares: Array
    """Summed squared deviations from the mean, of the objective alone."""

    @property
    def is_on(self) -> Array:
        return self.rounds >= 0

    @property
    def has_answer(self) -> Array:
        return (self.rounds == 0) & (self.counts[0] > 0)

    @property
    def standard_error(self) -> Array:
        count = self.counts[0]
        return jnp.where(
            self.has_answer & (count > 1), jnp.sqrt(self.squares[0] / (count - 1) / count), jnp.nan
        )


def unstarted(account: Account, width: int) -> Race:
    """The race of a run whose search has yet to end."""
    x = jnp.zeros((_FINALISTS, *account.best_x.shape), account.best_x.dtype)
    zero = 0 * account.evals
    zeros = jnp.zeros(_FINALISTS, x.dtype)
    rounds = zero - 1
    means = jnp.zeros((_FINALISTS, width), x.dtype)
    return Race(x, rounds, zero, zero, zero, zero, zeros, means, zeros)


def search_limits(limits: Limits, race_budget: RaceBudget | None) -> Limits:
    if race_budget is None:
        return limits
    return limits._replace(
        max_evals=limits.max_evals - race_budget.evals,
        max_generations=limits.max_generations - race_budget.generations,
    )


def started(
    race: Race,
    finalists: Array,
    guess: Array | None,
    account: Account,
    limits: Limits,
    race_budget: RaceBudget,
    size: int,
) -> Race:
    """`finalists` come best first, and a generation has room for `size` candidates."""
    finalists = finalists[: _FINALISTS - 3].astype(race.x.dtype)
    centre = jnp.nanmean(finalists, axis=0)  # around one optimum, their errors cancel
    others = account.best_x, *(() if guess is None else (guess,))
    x = jnp.vstack([finalists[:1], centre, *others, finalists[1:]])
    x = jnp.vstack([x, jnp.full((_FINALISTS - len(x), x.shape[1]), jnp.nan, x.dtype)])
    missing = jnp.isnan(x).any(axis=1)
    order = jnp.argsort(missing, stable=True)
    present = jnp.maximum(jnp.sum(~missing), 1)
    x = x[order[jnp.arange(_FINALISTS) % present]]

    generations = jnp.minimum(limits.max_generations - account.generations, race_budget.evals)
    budget = jnp.minimum(limits.max_evals - account.evals, race_budget.evals)
    budget = jnp.where(generations < -(-budget // size), generations * size, budget)
    step = jnp.maximum(budget // _FEWEST_STEPS, -(-budget // jnp.maximum(generations, 1)))
    step = jnp.clip(step, 1, size)
    # A round takes two steps and an evaluation of each finalist, at the least.
    numbers = jnp.arange(1, _ROUNDS + 1)
    rounds = jnp.sum(2 * numbers * jnp.maximum(2**numbers, step) <= budget, dtype=budget.dtype)
    return race._replace(x=x, rounds=rounds, all_rounds=rounds, budget=budget, step=step)


def asked(race: Race, size: int) -> Candidates:
    turns = jnp.arange(size)
    mask = (turns < race.step) & (race.spent + turns < race.budget)
    return Candidates(race.x[_entrants(race, size)], mask)


def told(race: Race, mask: Array, values: Array) -> Race:
    """`values` are `(size, width)`, in the sign that is minimised."""
    owns = mask[:, None] & (_entrants(race, len(mask))[:, None] == jnp.arange(_FINALISTS))
    owns &= ~jnp.isnan(values).any(axis=1, keepdims=True)
    added = owns.sum(axis=0, dtype=race.counts.dtype)
    counts = race.counts + added
    # The means and squares of two samples are merged as by Chan, Golub and LeVeque (1983).
    own = (
        jnp.where(owns[..., None], values[:, None], 0).sum(axis=0) / jnp.maximum(added, 1)[:, None]
    )
    within = jnp.where(owns, (values[:, :1] - own[:, 0]) ** 2, 0).sum(axis=0)
    share = (added / jnp.maximum(counts, 1))[:, None]
    between = jnp.where(
        added * race.counts > 0, (own - race.means)[:, 0] ** 2 * race.counts * share[:, 0], 0
    )
    means = jnp.where(
        share == 1, own, jnp.where(share > 0, (1 - share) * race.means + share * own, race.means)
    )
    spent = race.spent + mask.sum(dtype=race.spent.dtype)
    race = race._replace(
        spent=spent, counts=counts, means=means, squares=race.squares + within + between
    )

    played = race.all_rounds - race.rounds + 1
    is_due = (race.rounds > 0) & (
        spent >= race.budget // (2 * jnp.maximum(race.all_rounds, 1)) * played
    )
    score = folded(means[:, 0], jnp.maximum(means[:, 1:], 0).sum(axis=1))
    is_in = (jnp.arange(_FINALISTS) < _alive(race)) & (counts > 0)
    order = jnp.where(
        is_due, jnp.argsort(jnp.where(is_in, score, jnp.inf), stable=True), jnp.arange(_FINALISTS)
    )
    rounds = race.rounds - is_due
    keeps = ~(is_due & (rounds == 0))  # the winner's luck is forgotten
    counts, means, squares = (jnp.where(keeps, a[order], 0) for a in (counts, means, race.squares))
    return race._replace(
        x=race.x[order], rounds=rounds, counts=counts, means=means, squares=squares
    )


def _alive(race: Race) -> Array:
    return 1 << jnp.maximum(race.rounds, 0)


def _entrants(race: Race, size: int) -> Array:
    return (race.spent + jnp.arange(size)) % _alive(race)
