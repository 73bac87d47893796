"""The search space, as algorithms see it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import draws
from jaxga.eager import relaxed


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """All that an algorithm may know of a problem. `Problem.space()` makes one.

    Attributes:
        low, high: The bounds of each variable, infinite where there is none.
        init_low, init_high: The box of the first population, always finite.
        bounded: Whether every bound is finite.
        dynamic: Whether the objective changes from one generation to the next.
        constraints: How many values `tell_constrained` gets for each point.
        noisy: Whether two evaluations of one point may differ.
        integers: The genes that are rounded to whole numbers for the objective. Their bounds lie
            half a unit beyond the end values, and `tell` gets them unrounded.
        choices: Those of `integers` that are codes with no order.
        guess: The user's starting point, which is also row 0 of the first population.
    """

    low: Array
    high: Array
    init_low: Array
    init_high: Array
    bounded: bool = dataclasses.field(metadata={"static": True})
    dynamic: bool = dataclasses.field(metadata={"static": True})
    constraints: int = dataclasses.field(default=0, metadata={"static": True})
    noisy: bool = dataclasses.field(default=False, metadata={"static": True})
    integers: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    choices: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    guess: Array | None = None

    @property
    def dim(self) -> int:
        return self.low.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.low.dtype

    @property
    def width(self) -> Array:
        """The range of each variable, which is zero for a fixed one."""
        return self.high - self.low

    @relaxed
    def clip(self, x: Array) -> Array:
        """The nearest points inside the bounds. A NaN gene goes to its lower bound."""
        return jnp.where(x > self.high, self.high, jnp.where(x >= self.low, x, self.low))

    def among(self, genes: tuple[int, ...]) -> np.ndarray:
        """A `(dim,)` mask of some genes, such as `integers`."""
        return np.isin(np.arange(self.dim), genes)

    def rounded(self, x: Array) -> Array:
        """Points inside the bounds, with each integer gene at its nearest allowed value."""
        if not self.integers:
            return x
        whole = jnp.clip(jnp.round(x), jnp.floor(self.low) + 1, jnp.ceil(self.high) - 1)
        return jnp.where(self.among(self.integers), whole, x)

    @relaxed
    def sample(self, key: Array, count: int) -> Array:
        """`count` uniform points in the box of the first population."""
        position = draws.uniform(key, (count, self.dim), self.dtype)
        return self.clip(self.init_low + position * (self.init_high - self.init_low))
