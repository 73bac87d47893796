"""Guards against the faults of a user's algorithm that show only in values, as a run goes on.

Compiled code cannot raise an error, so a guard ends the run with a status of its own, or sets an
output. Built-in algorithms are compiled without guards.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxga._jax.arrays import choose
from jaxga.algorithms import Algorithm, Candidates, rules
from jaxga.engine.compiled.account import Batch, Status
from jaxga.engine.compiled.lane import Lane, Run
from jaxga.space import Space

TAKES_MASKED = "takes_masked"
"""The name of the output of `takes_masked`, which is no part of the result."""


def space_for(step: Callable[..., Any], space: Space) -> Space:
    """The space to give to a step that proposes points."""
    return space if _is_ours(step) else _RevealingSpace(**vars(space))


def after_first(lane: Lane, x: Array, space: Space) -> Lane:
    """End the run if its first population, `x` before it was clipped, is all NaN."""
    return _ended(lane, _are_all_nan(x, jnp.ones(len(x), bool), space), Status.NAN_FIRST)


def after_ask(lane: Lane, asked: Candidates, batch: Batch, space: Space) -> Batch:
    """Mark the candidates that had NaN. If all had, mask them and leave NaN for `after_tell`.

    The run's best point stands in for such a candidate, so that no objective is given NaN.
    """
    is_nan = has_nan(asked.x, space)
    x = jnp.where(is_nan[:, None], space.clip(lane.account.best_x)[None], batch.x)
    ends = lane.account.running & _are_all_nan(asked.x, asked.mask, space)
    return batch._replace(x=jnp.where(ends, jnp.nan, x), mask=batch.mask & ~ends, is_nan=is_nan)


def has_nan(x: Array, space: Space) -> Array:
    """Whether each point has NaN in a variable that is not fixed."""
    return (jnp.isnan(x) & (space.width > 0)[None]).any(axis=1)


def failed(values: Array, is_nan: Array | None) -> Array:
    """A batch's values, with NaN for the candidates that had it."""
    return values if is_nan is None else jnp.where(is_nan[:, None], jnp.nan, values)


def after_tell(lane: Lane, batch: Batch) -> Lane:
    """End the run if `after_ask` found its batch to be NaN."""
    return _ended(lane, lane.account.running & jnp.isnan(batch.x[0, 0]), Status.NAN_ASKED)


def unless_masked(algorithm: Algorithm, mask: Array, new: Any, old: Any) -> Any:
    """The `new` state, or the `old` one in a lane that waits or has ended, whatever `tell` did."""
    is_careful = _is_ours(algorithm.tell) and _is_ours(algorithm.tell_constrained)
    return new if is_careful else choose(mask.any(), new, old)


def takes_masked(
    run: Run, lane: Lane, space: Space, asked: Candidates, told: Callable[..., Any]
) -> Array:
    """Whether a masked point becomes a member, in a trial generation that is then dropped.

    `told(candidates, batch, values, score)` gives the lane's next state.
    """
    count = len(asked.x)
    marker = space.sample(run.key(-1, 1), 1)
    mask = asked.mask & (jnp.arange(count) < min(1, count - 1))
    x = jnp.where(mask[:, None], space.clip(asked.x).astype(space.dtype), marker)
    values = jnp.zeros((count, 1 + space.constraints), space.dtype)
    state = told(Candidates(x, mask, asked.notes), Batch(x, mask, mask), values, values[:, 0])

    def has_marker(points: Array, used: Array) -> Array:
        return jnp.any(used & (points == marker).all(axis=1))

    def is_member(state: Any) -> Array:
        population, fitness = rules.members(run.algorithm, state)
        return has_marker(population, ~jnp.isnan(fitness))

    before = is_member(lane.state)
    after = is_member(state)
    return after & ~before & ~has_marker(x, mask)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _RevealingSpace(Space):
    """Its `clip` does not disguise NaN as the lower bound."""

    def clip(self, x: Array) -> Array:
        return jnp.where(jnp.isnan(x), jnp.nan, super().clip(x))


def _is_ours(step: Callable[..., Any]) -> bool:
    return str(getattr(step, "__module__", "")).startswith("jaxga.")


def _are_all_nan(x: Array, mask: Array, space: Space) -> Array:
    return jnp.any(mask) & jnp.all(has_nan(x, space) | jnp.logical_not(mask))


def _ended(lane: Lane, ends: Array, reason: Status) -> Lane:
    status = jnp.where(ends, reason.value, lane.account.status)
    return lane._replace(account=lane.account._replace(status=status))
