"""A last few steps of L-BFGS, for objectives that JAX can differentiate."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.niche_search.frame import Frame
from jaxga.arrays import choose
from jaxga.cache.executables import Key, calling_cpu, executable
from jaxga.objective.coding import Coding
from jaxga.objective.host import Tags
from jaxga.objective.objective import Objective
from jaxga.objective.problem import Problem
from jaxga.objective.traced import Traced, trace
from jaxga.space import Space
from jaxga.target import compiling_for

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


@dataclasses.dataclass(frozen=True, eq=False)
class Polish:
    problem: Problem
    objective: Objective
    gradient: Traced
    """From a row and its tags to the value and its gradient."""
    dtype: np.dtype

    @classmethod
    def of(cls, problem: Problem, objective: Objective, dtype: np.dtype) -> Self | None:
        """`None` unless JAX has a reverse-mode gradient; a `while_loop` or a callback has none."""
        traced = objective.traced
        if traced is None or problem.noisy or objective.constraints:
            return None

        def gradient(data: Any, row: Array, tags: Tags) -> tuple[Array, Array]:
            return jax.value_and_grad(lambda row: traced.apply(data, row, tags)[0])(row)

        try:
            with objective.settings.for_engine().applied():
                return cls(problem, objective, trace(gradient, traced.data, *traced.inputs), dtype)
        except Exception:
            return None

    def improved(
        self, x: np.ndarray, f: np.ndarray, budget: int, instance: int = 0
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Rows that are no worse than `x`, their values, and how much of `budget` that took.

        A value with its gradient counts as one evaluation. The points take turns, and each may use
        its share of what is left.
        """
        x, f, left, sign = x.copy(), f.copy(), budget, -1 if self.problem.maximize else 1
        genes = self.objective.function.variables.genes(x).astype(self.dtype)
        for index in np.flatnonzero(np.isfinite(f)).tolist():
            share = min(left, max(left // (len(x) - index), 5))
            if share < 2:
                break
            end, value, evals = self._descent(genes[index], np.int32(instance), np.int32(share))
            left -= int(evals)
            if value <= sign * f[index]:
                x[index], f[index] = end, sign * value
        return x, f, budget - left

    @functools.cached_property
    def _descent(self) -> Any:
        problem, settings, device = (
            self.problem,
            self.objective.settings.for_engine(),
            calling_cpu(),
        )
        sign = np.array(-1 if problem.maximize else 1, self.dtype)
        with settings.applied(), compiling_for(False):
            shared = (
                self.gradient.data,
                sign,
                problem.space(self.dtype),
                Coding.of(problem, self.dtype),
            )
            example = *shared, shared[2].init_low, np.int32(0), np.int32(0)
            descend = functools.partial(_descend, self.gradient)
            call: Any = executable(descend, Key(f"polish {self.gradient.key}"), example, device)
            placed = jax.device_put(shared, device)

        def descent(*args: Any) -> Any:
            with settings.applied():
                return jax.device_get(call(*placed, *args))

        return descent


def _descend(
    traced: Traced,
    data: Any,
    sign: Array,
    space: Space,
    coding: Coding | None,
    start: Array,
    instance: Array,
    budget: Array,
) -> tuple[Array, Array, Array]:
    """Projected L-BFGS with backtracking, so that each turn of the loop is one evaluation."""
    import optax

    lbfgs, width = optax.scale_by_lbfgs(), Frame.of(space).around(start).width

    tags = Tags.blank(counter=traced.inputs[1].ordinal.dtype)._replace(instance=instance)

    def row_of(x: Array) -> Array:
        return x if coding is None else coding.rows(x, jnp)

    def evaluated(x: Array) -> _Point:
        f, gradient = (sign * part for part in traced.apply(data, row_of(x), tags))
        gradient = gradient if coding is None else gradient * coding.slopes(row_of(x), jnp)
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
    return row_of(walk.here.x), walk.here.f, walk.evals
