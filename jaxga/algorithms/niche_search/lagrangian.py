"""An augmented Lagrangian, by which a local search slides along constraints and crosses them.

It follows Atamna, Auger and Hansen (2017) and Dufossé and Hansen (2021). It needs no solver and no
further evaluation. Its values change from one generation to the next, so only a local search's
ranking and stopping rules see them: whatever is stored keeps the folded fitness.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxga._jax.arrays import put, take
from jaxga.algorithms.niche_search.archive import lowest
from jaxga.algorithms.niche_search.strategy import MAX_BATCHES
from jaxga.algorithms.niche_search.values import huge

_MANY_CONSTRAINTS = 1000  # from here the values of all batches outgrow a core's cache
# The others are tuned.
_CLEAR_VIOLATION = 1e-3  # in a constraint's scale: more than rounding could cause
_FIRST_PENALTY = 2.2  # in the objective's scale, and divided by the number of variables
_DAMPING = 5  # of the multipliers' update
_SIDE_MEMORY = 5  # generations over which `side` is averaged, and one more for each variable
_SIDE_BALANCE = 0.03  # a penalty grows while `side**2` is above this, and shrinks otherwise
_BLURRED_GROWTH = 0.3  # of a penalty's logarithm, in a generation that rounding has blurred
_EXACT_PENALTY = 2  # `merit` charges this multiple of a multiplier, since it must exceed it


class Readings(NamedTuple):
    """The objective and the constraints in each batch of a generation. NaN marks a missing row."""

    objective: Array
    constraints: Array

    @classmethod
    def none(cls, size: int, count: int, like: Array) -> Self:
        objective = jnp.full((MAX_BATCHES, size), jnp.nan, like.dtype)
        return cls(objective, jnp.zeros((MAX_BATCHES, size, count), like.dtype))

    def with_batch(
        self, index: Array, objective: Array, constraints: Array, mask: Array
    ) -> "Readings":
        usable = mask & jnp.isfinite(objective) & jnp.all(constraints < jnp.inf, axis=1)
        constraints = jnp.maximum(constraints, -huge(constraints.dtype))
        batch = jnp.where(usable, objective, jnp.nan), jnp.where(usable[:, None], constraints, 0)
        return Readings(
            *(put(old, index, new, mask.any()) for old, new in zip(self, batch, strict=True))
        )


class Lagrangian(NamedTuple):
    """One local search's coefficients. The last four have an entry for each constraint.

    Attributes:
        rise: By how much the objective varied when the search began, and `step` over what length.
        scale: By how much a constraint varied then. It is divided by this, unless that is still 0.
        multiplier, penalty: The factors on a constraint and on half its square.
        side: From -1 to 1, whether the generations' best points have lately met it or violated it.
    """

    rise: Array
    step: Array
    scale: Array
    multiplier: Array
    penalty: Array
    side: Array

    @classmethod
    def none(cls, count: int, step: Array) -> Self:
        zero = jnp.zeros(count, step.dtype)
        return cls(jnp.zeros_like(step), step, zero, zero, zero, zero)

    def scaled_to(self, evaluations: Readings, dim: int) -> "Lagrangian":
        """With the scales and penalties that it still lacks, from a generation's first batch."""
        objective = evaluations.objective[0]
        constraints = evaluations.constraints[0]
        constraints = jnp.where(jnp.isnan(objective)[:, None], jnp.nan, constraints)
        rise = jnp.where(self.rise > 0, self.rise, _variation(objective))
        known = self.scale > 0
        scale = jnp.where(known, self.scale, _variation(constraints))
        penalty = jnp.where(known, self.penalty, _FIRST_PENALTY * _or_one(rise) / dim)
        return self._replace(rise=rise, scale=scale, penalty=penalty)

    def values(self, evaluations: Readings, batches: Array) -> Array:
        """Its values in the first `batches`: `huge` in a missing row, or past a step constraint."""

        def of_first() -> Array:
            first = self._values(Readings(*(part[:1] for part in evaluations)))
            return jnp.broadcast_to(first, evaluations.objective.shape)

        if len(self.multiplier) < _MANY_CONSTRAINTS:
            return self._values(evaluations)
        return jax.lax.cond(batches == 1, of_first, lambda: self._values(evaluations))

    def _values(self, evaluations: Readings) -> Array:
        scaled = evaluations.constraints / _or_one(self.scale)
        g = jnp.maximum(scaled, -self.multiplier / self.penalty)
        value = evaluations.objective + jnp.sum(g * (self.multiplier + self.penalty / 2 * g), -1)
        missing = huge(value.dtype)
        # Where violations are equal, as for a constraint of yes or no, no slope would lead back.
        is_worst = (scaled == scaled.max(axis=1, keepdims=True)) & (scaled > _CLEAR_VIOLATION)
        is_met = (scaled <= 0) & (value < missing)[..., None]
        is_step = (is_worst.sum(axis=1, keepdims=True) > 1) & is_met.any(axis=(0, 1))
        has_value = (value < missing) & ~jnp.any(is_step & (scaled > 0), axis=-1)
        return jnp.where(has_value, jnp.maximum(value, -missing), missing)

    def updated(
        self, evaluations: Readings, values: Array, dim: int, blurred: Array
    ) -> "Lagrangian":
        """The coefficients after a generation that had these `values`.

        A penalty grows while the best points keep to one side of its constraint. All active ones
        grow once rounding has `blurred` the values, which could lead no closer to the boundary.
        """
        slot = lowest(values.ravel())
        g = take(evaluations.constraints.reshape(values.size, -1), slot) / _or_one(self.scale)
        active = g > -self.multiplier / self.penalty
        side = self.side + (jnp.sign(g) * active - self.side) / (dim + _SIDE_MEMORY)
        growth = active * ((side**2 - _SIDE_BALANCE) / dim + _BLURRED_GROWTH * blurred)
        most = jnp.sqrt(huge(values.dtype))
        return self._replace(
            multiplier=jnp.clip(self.multiplier + self.penalty * g / _DAMPING, 0, most),
            penalty=jnp.minimum(self.penalty * jnp.exp(growth), most),
            side=side,
        )

    def merit(self, evaluations: Readings) -> Array:
        """The first batch's objective plus an exact penalty, or `huge` in a missing row.

        Valley tests use it: the way between two points on a curved boundary is a little
        infeasible, and the folded fitness would show that as a hill.
        """
        violation = jnp.maximum(evaluations.constraints[0] / _or_one(self.scale), 0)
        charge = _EXACT_PENALTY * (self.multiplier + _or_one(self.rise))
        value = evaluations.objective[0] + jnp.sum(charge * violation, axis=-1)
        return jnp.where(value < huge(value.dtype), value, huge(value.dtype))


def _or_one(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)


def _variation(values: Array) -> Array:
    """The geometric mean of the differences along the first axis, or 0. Outliers hardly move it."""
    gaps = jnp.abs(values[1:] - values[:-1])
    counts = jnp.sum(gaps > 0, axis=0, dtype=values.dtype)
    logs = jnp.sum(jnp.log(_or_one(gaps)), axis=0)
    return jnp.where(counts > 0, jnp.exp(logs / jnp.maximum(counts, 1)), 0)
