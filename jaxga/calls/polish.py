"""A last few steps of L-BFGS, for objectives that JAX can differentiate."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.niche_search.frame import Frame
from jaxga.arrays import choose
from jaxga.objective.constants import copied
from jaxga.objective.problem import Problem
from jaxga.objective.traced import Objective
from jaxga.space import Space

_FIRST_STEP = 1e-3
"""As a fraction of the box. It is short, so that a point stays in its own basin."""
_MOST_FAILURES = 12


class _Point(NamedTuple):
    x: Array
    f: Array
    slope: Array
    """The gradient in fractions of the box, and zero where a bound blocks the way down."""


class _Walk(NamedTuple):
    here: _Point
    memory: Any
    direction: Array
    failures: Array
    evals: Array


def is_differentiable(objective: Objective, problem: Problem, space: Space) -> bool:
    """Whether JAX has a reverse-mode gradient for it; a `while_loop` or a callback has none."""
    gradient = jax.grad(functools.partial(_value, objective, copied(problem.args)))
    try:
        jax.eval_shape(gradient, space.init_low)
    except Exception:
        return False
    return True


def polished(
    objective: Objective, problem: Problem, space: Space, x: np.ndarray, f: np.ndarray, budget: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Points that are no worse than `x`, their values, and how much of `budget` that took.

    A value with its gradient counts as one evaluation. The points take turns, and each may use
    its share of what is left.
    """
    x, f, left = x.copy(), f.copy(), budget
    sign, args = space.dtype.type(-1 if problem.maximize else 1), copied(problem.args)
    for index in np.flatnonzero(np.isfinite(f)).tolist():
        share = min(left, max(left // (len(x) - index), 5))
        if share < 2:
            break
        end, value, evals = _descend(objective, args, sign, space, x[index], np.int32(share))
        left -= int(evals)
        if value <= sign * f[index]:
            x[index], f[index] = end, sign * value
    return x, f, budget - left


def _value(objective: Objective, args: Any, x: Array) -> Array:
    return objective(x[None], jnp.zeros((), int), args)[0]


@functools.partial(jax.jit, static_argnums=0)
def _descend(
    objective: Objective, args: Any, sign: Array, space: Space, start: Array, budget: Array
) -> tuple[Array, Array, Array]:
    """Projected L-BFGS with backtracking, so that each turn of the loop is one evaluation."""
    import optax

    lbfgs, width = optax.scale_by_lbfgs(), Frame.of(space).around(start).width

    def evaluated(x: Array) -> _Point:
        f, gradient = jax.value_and_grad(lambda x: sign * _value(objective, args, x))(x)
        blocked = jnp.where(gradient > 0, x <= space.low, x >= space.high)
        return _Point(x, f, jnp.where(blocked | ~jnp.isfinite(gradient), 0, gradient * width))

    def trial(walk: _Walk) -> Array:
        return space.clip(walk.here.x - walk.direction * width)

    def step(walk: _Walk) -> _Walk:
        here, there, first = walk.here, evaluated(trial(walk)), walk.evals == 0
        # Close to a minimum the values are equal after rounding, but the slope still tells.
        flatter = jnp.abs(there.slope).max() < jnp.abs(here.slope).max()
        accepted = first | (there.f < here.f) | (there.f == here.f) & flatter

        position = (there.x - start) / jnp.where(width > 0, width, 1)
        direction, memory = lbfgs.update(there.slope, walk.memory, position)
        direction = jnp.where(there.slope == 0, 0, direction)
        # Where the curvature is negative, the proposal points uphill.
        direction *= jnp.sign(jnp.sum(direction * there.slope))
        longest = jnp.where(
            first, _FIRST_STEP, jnp.maximum(4 * jnp.abs(position).max(), _FIRST_STEP)
        )
        length = jnp.abs(direction).max()
        direction *= jnp.where(first | (length > longest), longest / length, 1)
        direction = jnp.where(jnp.isfinite(direction), direction, 0)

        onward = _Walk(there, memory, direction, jnp.zeros_like(walk.failures), walk.evals + 1)
        back = _Walk(here, walk.memory, walk.direction / 8, walk.failures + 1, walk.evals + 1)
        return choose(accepted, onward, back)

    def goes_on(walk: _Walk) -> Array:
        moves = (walk.failures < _MOST_FAILURES) & jnp.any(trial(walk) != walk.here.x)
        return (walk.evals == 0) | moves & (walk.evals < budget)

    still, zero = jnp.zeros_like(start), jnp.int32(0)
    unknown = _Point(start, jnp.full((), jnp.inf, start.dtype), still)
    walk = jax.lax.while_loop(goes_on, step, _Walk(unknown, lbfgs.init(still), still, zero, zero))
    return walk.here.x, walk.here.f, walk.evals
