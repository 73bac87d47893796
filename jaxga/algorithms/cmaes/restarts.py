"""When CMA-ES starts again, and with what population and step.

IPOP is by Auger and Hansen (2005). BIPOP and the rules for stopping are by Hansen (2009), here in
forms that keep no history of values.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxga import draws
from jaxga.algorithms.niche_search.values import huge


class Stagnation(NamedTuple):
    """The statistics of the values since the last start, which the stopping rules read.

    Attributes:
        age: Generations.
        level: The best value of some generation, which those of the `flat` next ones have matched.
        top, median: The lowest such values of a generation, and `stall` the generations since
            either of them fell.
    """

    age: Array
    level: Array
    flat: Array
    top: Array
    median: Array
    stall: Array

    @classmethod
    def none(cls, like: Array) -> Self:
        zero = jnp.zeros_like(like)
        worst = jnp.full_like(like, jnp.inf)
        return cls(zero, worst, zero, worst, worst, zero)

    def after(self, top: Array, median: Array) -> "Stagnation":
        top = jnp.clip(top, -huge(top.dtype), huge(top.dtype))
        eps = float(jnp.finfo(top.dtype).eps)
        # The paper's 1e-12, but relative for values that are tiny or huge.
        tolerance = eps**0.77 * jnp.minimum(jnp.abs(top), 1) + 4 * eps * jnp.abs(top)
        is_flat = jnp.abs(top - self.level) <= tolerance
        return Stagnation(
            self.age + 1,
            jnp.where(is_flat, self.level, top),
            jnp.where(is_flat, self.flat + 1, 0),
            jnp.minimum(self.top, top),
            jnp.minimum(self.median, median),
            jnp.where((top < self.top) | (median < self.median), 0, self.stall + 1),
        )

    def has_ended(self, dim: int, count: Array) -> Array:
        """TolHistFun and Stagnation, for generations of `count` samples."""
        window = 30 * dim / count
        return (self.flat >= 10 + window) | (self.stall >= 120 + window + 0.2 * self.age)


class Regime(NamedTuple):
    """The size of this start's population, and the account that BIPOP keeps of the earlier ones.

    Attributes:
        batches: The population, in multiples of the first one.
        allowance: The batches that this start may spend: finite only for BIPOP's small ones.
        large: The last large population, and `last_spent` the batches that it spent.
        lead: How many more batches the large populations have spent than the small ones.
    """

    restarts: Array
    batches: Array
    allowance: Array
    large: Array
    last_spent: Array
    lead: Array

    @classmethod
    def first(cls, like: Array) -> Self:
        zero = jnp.zeros_like(like)
        return cls(jnp.int32(0), jnp.int32(1), zero + jnp.inf, jnp.int32(1), zero, zero)

    def next(self, key: Array, spent: Array, most: int, bipop: bool) -> tuple["Regime", Array]:
        """The regime after a start that `spent` so many batches, and the factor of its step."""
        was_large = self.allowance == jnp.inf
        last_spent = jnp.where(was_large, spent, self.last_spent)
        lead = jnp.where(self.restarts == 0, 0, self.lead + jnp.where(was_large, spent, -spent))
        is_small = (lead > 0) & bipop
        large = jnp.where(is_small, self.large, jnp.minimum(2 * self.large, most))
        u, v = draws.uniform(key, (2,), spent.dtype)
        small = jnp.round((large.astype(spent.dtype) / 2) ** (u**2)).astype(jnp.int32)
        batches = jnp.where(is_small, jnp.maximum(small, 1), large)
        allowance = jnp.where(is_small, last_spent / 2, jnp.inf)
        regime = Regime(self.restarts + 1, batches, allowance, large, last_spent, lead)
        return regime, jnp.where(is_small, 10 ** (-2 * v), 1)
