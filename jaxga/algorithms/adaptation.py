"""What the evolution strategies share: ranks, weights and learning rates.

A generation is a number of batches, so its size can change while no array changes its shape.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._jax.arrays import stored, summed, take

SMALL = 32  # for a matrix up to this size, a library call would cost more than the arithmetic
_FEW_KEYS = 400
_ROWS_AT_ONCE = 8
_MOST_COMPARED = 128  # in a batch up to this size, comparing all pairs is quicker than sorting


class Rates(NamedTuple):
    """The defaults of Hansen's CMA-ES tutorial (2016) for one population size, by its names.

    Attributes:
        decay: The share of the old covariance that a generation forgets.
        good, bad: The sums of the positive and of the negative `preference`s.
        against: The sum of the negative weights, where that of the positive ones is 1.
    """

    mu_eff: Any
    c_sigma: Any
    d_sigma: Any
    c_c: Any
    c_1: Any
    c_mu: Any
    decay: Any
    good: Any
    bad: Any
    against: Any

    @classmethod
    def of(cls, count: int, dim: int, diagonal: bool = False) -> Self:
        raw = preference(count, np.arange(count))
        good = np.maximum(raw, 0)
        bad = np.maximum(-raw, 0)
        mu_eff, mu_bad = (part.sum() ** 2 / np.sum(part**2) for part in (good, bad))
        c_sigma = (mu_eff + 2) / (dim + mu_eff + 5)
        d_sigma = 1 + c_sigma + 2 * max(0, math.sqrt((mu_eff - 1) / (dim + 1)) - 1)
        samples = mu_eff - 1.75 + 1 / mu_eff
        if diagonal:  # `dim` entries are learnt faster than `dim**2`; these are pycma's rates
            root = math.sqrt(dim)
            c_c = (1 + (1 + mu_eff) / dim) / (root + (1 + 2 * mu_eff) / dim)
            c_1 = 1 / (dim + 2 * root + mu_eff / dim)
            c_mu = min(1 - c_1, samples / (dim + 4 * root + mu_eff / 2))
            keeps_definite = math.inf  # its update is exponential
        else:
            c_c = (4 + mu_eff / dim) / (dim + 4 + 2 * mu_eff / dim)
            c_1 = 2 / ((dim + 1.3) ** 2 + mu_eff)
            c_mu = min(1 - c_1, 2 * samples / ((dim + 2) ** 2 + mu_eff))
            keeps_definite = (1 - c_1 - c_mu) / dim / c_mu
        against = min(1 + c_1 / c_mu, 1 + 2 * mu_bad / (mu_eff + 2), keeps_definite)
        decay = c_1 + c_mu * (1 - against)
        return cls(mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu, decay, good.sum(), bad.sum(), against)

    def weights(self, raw: Any) -> Any:
        """The weights of the samples that have the `preference`s `raw`."""
        return raw.clip(0) / self.good - self.against * (-raw).clip(0) / self.bad


def preference(count: Any, rank: Any) -> Any:
    """Positive for the better half of `count` samples, which are ranked from 0."""
    log = jnp.log if isinstance(rank, Array) else np.log
    return log((count + 1) / 2) - log(rank + 1)


def expected_length(dim: int) -> float:
    """Of a standard normal vector."""
    return math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))


def ranking(keys: Array, count: Array | int) -> Callable[[Any], Array]:
    """From a row's number to its ranks among the first `count` keys. The earlier wins a tie.

    The other keys get ranks from `count` up.
    """
    flat = keys.ravel()
    places = jnp.arange(keys.size, dtype=jnp.int32)
    if keys.shape[1] > _MOST_COMPARED:
        order = jnp.argsort(jnp.where(places < count, flat, jnp.inf), stable=True)
        ranks = places.at[order].set(places, unique_indices=True)
        return functools.partial(take, ranks.reshape(keys.shape))

    # Among many keys, it looks only at the rows that exist, a few at a time.
    rows = len(keys) if keys.size <= _FEW_KEYS else math.gcd(len(keys), _ROWS_AT_ONCE)
    parts = keys.reshape(-1, rows * keys.shape[1])

    def ranks_of(batch: Array) -> Array:
        own = take(keys, batch)[:, None]
        place = batch * keys.shape[1] + places[: keys.shape[1]]

        def ahead_in(part: Array) -> Array:
            others = (take(parts, part) if len(parts) > 1 else flat)[None]
            theirs = (part * parts.shape[1] + places[: parts.shape[1]])[None]
            ahead = jnp.where(others == own, theirs < place[:, None], others < own)
            return jnp.sum(ahead & (theirs < count), axis=1, dtype=jnp.int32)

        ranks = summed(ahead_in, jnp.int32(-(-count // parts.shape[1])), len(parts))
        return jnp.where(place < count, ranks, place)

    return ranks_of


def weighted_outer(weights: Array, rows: Array) -> Array:
    """The sum of `weight * outer(row, row)`."""
    return product(rows.T, weights[:, None] * rows)


def product(a: Array, b: Array) -> Array:
    """`a @ b`."""
    if len(b) <= SMALL:
        return stored(jnp.sum(a[:, :, None] * b[None], axis=1))
    return jnp.matmul(a, b, precision="highest")
