"""An augmented Lagrangian, by which a descent slides along constraints and crosses them freely.

It follows Atamna, Auger and Hansen (2017) and Dufossé and Hansen (2021). It needs no solver and no
further evaluation. Its values change from one generation to the next, so only a descent's ranking
and stopping rules see them: whatever is stored keeps the folded fitness.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.niche_search.archive import lowest
from jaxga.algorithms.niche_search.strategy import MAX_BATCHES
from jaxga.algorithms.niche_search.values import void
from jaxga.arrays import put, take

_NO_ROUNDING = 1e-3  # in a constraint's unit
_MANY_CONSTRAINTS = 1000  # from here the readings of all batches outgrow a core's cache


class Readings(NamedTuple):
    """The objective and the constraints, for each batch of a generation. NaN is no reading."""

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
        constraints = jnp.maximum(constraints, -void(constraints.dtype))
        batch = jnp.where(usable, objective, jnp.nan), jnp.where(usable[:, None], constraints, 0)
        return Readings(
            *(put(old, index, new, mask.any()) for old, new in zip(self, batch, strict=True))
        )


class Prices(NamedTuple):
    """What one descent has learnt of each constraint.

    Attributes:
        rise: By how much the objective varied when the descent began, and `step` over what length.
        unit: The same for each constraint, which is measured in this unit. 0 until it has varied.
        price, stiffness: The multiplier, and the factor on the squared violation.
        side: From -1 to 1, whether the leaders have lately been inside or outside.
    """

    rise: Array
    step: Array
    unit: Array
    price: Array
    stiffness: Array
    side: Array

    @classmethod
    def none(cls, count: int, step: Array) -> Self:
        zero = jnp.zeros(count, step.dtype)
        return cls(jnp.zeros_like(step), step, zero, zero, zero, zero)

    def scaled_to(self, readings: Readings, dim: int) -> "Prices":
        """With the units that it still lacks, from a generation's first batch."""
        objective, constraints = readings.objective[0], readings.constraints[0]
        constraints = jnp.where(jnp.isnan(objective)[:, None], jnp.nan, constraints)
        rise = jnp.where(self.rise > 0, self.rise, _variation(objective))
        known = self.unit > 0
        return self._replace(
            rise=rise,
            unit=jnp.where(known, self.unit, _variation(constraints)),
            stiffness=jnp.where(known, self.stiffness, 2.2 * jnp.where(rise > 0, rise, 1) / dim),
        )

    def lagrangian(self, readings: Readings, batches: Array) -> Array:
        """Its value in the first `batches`. It is `void` without a reading, or beyond a step."""

        def of_first() -> Array:
            first = self._lagrangian(Readings(*(part[:1] for part in readings)))
            return jnp.broadcast_to(first, readings.objective.shape)

        if len(self.price) < _MANY_CONSTRAINTS:
            return self._lagrangian(readings)
        return jax.lax.cond(batches == 1, of_first, lambda: self._lagrangian(readings))

    def _lagrangian(self, readings: Readings) -> Array:
        measured = self._measured(readings.constraints)
        felt = jnp.maximum(measured, -self.price / self.stiffness)
        value = readings.objective + jnp.sum(felt * (self.price + self.stiffness / 2 * felt), -1)
        nothing = void(value.dtype)
        # Where violations are equal, as for a constraint of yes or no, no slope would lead back.
        is_worst = (measured == measured.max(axis=1, keepdims=True)) & (measured > _NO_ROUNDING)
        is_met = (measured <= 0) & (value < nothing)[..., None]
        is_step = (is_worst.sum(axis=1, keepdims=True) > 1) & is_met.any(axis=(0, 1))
        has_value = (value < nothing) & ~jnp.any(is_step & (measured > 0), axis=-1)
        return jnp.where(has_value, jnp.maximum(value, -nothing), nothing)

    def updated(self, readings: Readings, values: Array, dim: int, blurred: Array) -> "Prices":
        """After a generation whose `lagrangian` had these `values`.

        A constraint stiffens while the leaders keep to one side of it. All stiffen once the values
        are `blurred` by rounding, since they could not lead any closer to the boundary otherwise.
        """
        slot = lowest(values.ravel())
        leader = self._measured(take(readings.constraints.reshape(values.size, -1), slot))
        felt = leader > -self.price / self.stiffness
        side = self.side + (jnp.sign(leader) * felt - self.side) / (dim + 5)
        growth = felt * ((side**2 - 0.03) / dim + 0.3 * blurred)
        most = jnp.sqrt(void(values.dtype))
        return self._replace(
            price=jnp.clip(self.price + self.stiffness * leader / 5, 0, most),
            stiffness=jnp.minimum(self.stiffness * jnp.exp(growth), most),
            side=side,
        )

    def merit(self, readings: Readings) -> Array:
        """For a first batch, the objective plus an exact penalty. It is `void` without a reading.

        Between two points on a curved boundary the way is a little infeasible, but has no ridge.
        """
        violation = jnp.maximum(self._measured(readings.constraints[0]), 0)
        charge = 2 * (self.price + jnp.where(self.rise > 0, self.rise, 1))
        value = readings.objective[0] + jnp.sum(charge * violation, axis=-1)
        return jnp.where(value < void(value.dtype), value, void(value.dtype))

    def _measured(self, constraints: Array) -> Array:
        return constraints / jnp.where(self.unit > 0, self.unit, 1)


def _variation(values: Array) -> Array:
    """The geometric mean of the differences along the first axis, or 0. Outliers hardly move it."""
    gaps = jnp.abs(values[1:] - values[:-1])
    counts = jnp.sum(gaps > 0, axis=0, dtype=values.dtype)
    logs = jnp.sum(jnp.log(jnp.where(gaps > 0, gaps, 1)), axis=0)
    return jnp.where(counts > 0, jnp.exp(logs / jnp.maximum(counts, 1)), 0)
