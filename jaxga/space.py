"""The search space, as algorithms see it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import draws
from jaxga._jax import provenance
from jaxga._jax.eager import relaxed

_LOOSE_64 = 1e6  # empirical
_LOOSE_32 = 1e4  # float32 runs out of digits in a narrower range


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """All that an algorithm may know of a problem. `Problem.space()` makes one.

    Attributes:
        low, high: The bounds of each variable, infinite where there is none.
        init_low, init_high: The box of the first population, always finite.
        bounded: Whether every bound is finite.
        dynamic: Whether the objective changes while a run goes on.
        constraints: How many values `tell_constrained` gets for each point.
        noisy: Whether two evaluations of one point may differ.
        integers: The genes that are rounded to whole numbers for the objective. Their bounds lie
            half a unit beyond the end values, and `tell` gets them unrounded.
        choices: Those of `integers` that are codes with no order.
        guess: The user's starting point, which is also row 0 of the first population.
        loose: Whether any variable `is_loose`. It follows from the bounds, unless they are traced.
        shares_noise: Whether all the candidates of one `ask` meet the same noise.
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
    loose: bool | None = dataclasses.field(default=None, metadata={"static": True})
    shares_noise: bool = dataclasses.field(default=False, metadata={"static": True})

    def __post_init__(self) -> None:
        if self.loose is None:
            ends = self.low, self.high, self.init_low, self.init_high
            known = not any(isinstance(end, jax.core.Tracer) for end in ends)
            loose = known and self.is_loose(*_finite_box(np, *map(np.asarray, ends))).any()
            object.__setattr__(self, "loose", bool(loose))

    @staticmethod
    def is_loose(low: Array, high: Array) -> Array:
        """Whether a range spans so many orders of magnitude that it may stand for "no bound"."""
        nearest_to_zero = low.clip(min=0) - high.clip(max=0)
        widest = _LOOSE_64 if low.dtype.itemsize > 4 else _LOOSE_32
        return (high - low) / nearest_to_zero.clip(min=1) > widest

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

    @property
    def box(self) -> tuple[Array, Array]:
        """The bounds, with those of the first population in place of infinite ones."""
        return _finite_box(jnp, self.low, self.high, self.init_low, self.init_high)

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


def _finite_box(xp: Any, low: Any, high: Any, init_low: Any, init_high: Any) -> tuple[Any, Any]:
    return xp.where(xp.isfinite(low), low, init_low), xp.where(xp.isfinite(high), high, init_high)


provenance.seal(__name__)
