"""The local searches' evolution strategy, which adapts its covariance without decomposing it.

This is the MA-ES of Beyer and Sendhoff (2017), with mirrored samples and with the negative
weights and learning rates of Hansen's CMA-ES tutorial (2016). A generation is any number of
batches, up to `MAX_BATCHES`, so the population can grow while no array changes its shape.
"""

import functools
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import draws
from jaxga._jax.arrays import repeated, stored, take
from jaxga.algorithms.adaptation import Rates, expected_length, preference, product, ranking
from jaxga.algorithms.niche_search.values import huge

MAX_BATCHES = 20  # tuned: the largest population, which sets the size of a generation's arrays
_LONG_PATH = 3  # tuned: a path's squared length, over its expected one, from which it is damped


class Generation(NamedTuple):
    """The batches told so far: their standard normal draws, their values and their ranking keys."""

    z: Array
    f: Array
    keys: Array

    @classmethod
    def empty(cls, size: int, like: Array) -> Self:
        values = jnp.zeros((MAX_BATCHES, size), like.dtype)
        return cls(jnp.zeros((MAX_BATCHES, size, len(like)), like.dtype), values, values)


class Quantiles(NamedTuple):
    """A generation's best value, its median and its third quartile, leaving out `huge` ones."""

    best: Array
    median: Array
    quartile: Array


class Strategy(NamedTuple):
    """A normal distribution, `mean + width * step * shape @ z`, where `shape` has rms row 1.

    `shape` may be a vector, which stands for a diagonal matrix (Ros and Hansen, 2008).
    """

    mean: Array
    step: Array
    shape: Array
    path: Array
    batches: Array

    @classmethod
    def around(
        cls, mean: Array, step: Array, batches: Array, width: Array, diagonal: bool = False
    ) -> Self:
        shape = (width > 0 if diagonal else jnp.diag(width > 0)).astype(mean.dtype)
        return cls(mean, step, shape, jnp.zeros_like(mean), batches)

    @property
    def diagonal(self) -> bool:
        return self.shape.ndim == 1

    @property
    def deviation(self) -> Array:
        """The standard deviation in each variable, as a fraction of its width."""
        return self.step * (self.shape if self.diagonal else jnp.linalg.norm(self.shape, axis=1))

    def sample(self, key: Array, size: int, width: Array) -> tuple[Array, Array]:
        """A batch of points in mirrored pairs, and their standard normal draws."""
        half = draws.normal(key, (math.ceil(size / 2), len(self.mean))).astype(self.mean.dtype)
        z = stored(jnp.concatenate([half, -half])[:size])
        return self.mean + width * self.step * self._shaped(z), z

    def updated(self, generation: Generation, width: Array) -> tuple["Strategy", Quantiles]:
        """The distribution after a whole generation."""
        _, size, dim = generation.z.shape
        all_weights, all_rates = _tables(size, dim, self.diagonal, self.mean.dtype)
        rates = Rates(*take(all_rates, self.batches - 1))
        shift, rank_mu, quantiles = self._moments(generation, all_weights)

        path = (1 - rates.c_sigma) * self.path
        path = stored(path + jnp.sqrt(rates.c_sigma * (2 - rates.c_sigma) * rates.mu_eff) * shift)
        length = jnp.sum(path**2)
        # While the step is far too small the path is long, and would distort the shape.
        c_1 = rates.c_1 * jnp.minimum(1, _LONG_PATH * dim / length)
        heading, move = self._shaped(jnp.stack([path, shift]))
        if self.diagonal:
            shape = self.shape * jnp.exp((c_1 * path**2 + rates.c_mu * rank_mu - rates.decay) / 2)
        else:
            change = c_1 * jnp.outer(heading, path) + rates.c_mu * rank_mu
            shape = stored(self.shape + (change - rates.decay * self.shape) / 2)
        size_of_shape = jnp.sqrt(jnp.sum(shape**2) / jnp.sum(width > 0))

        growth = rates.c_sigma / rates.d_sigma * (jnp.sqrt(length) / expected_length(dim) - 1)
        step = self.step * size_of_shape * jnp.exp(jnp.minimum(growth, 1))
        mean = self.mean + width * self.step * move
        return Strategy(mean, step, shape / size_of_shape, path, self.batches), quantiles

    def _shaped(self, z: Array) -> Array:
        return z * self.shape if self.diagonal else product(z, self.shape.T)

    def _rank_mu(self, z: Array, weights: Array) -> Array:
        """The weighted sum of `shape @ outer(z, z)`, or if it is diagonal of `z**2`."""
        if self.diagonal:
            return jnp.sum(weights[:, None] * z**2, axis=0)
        return product(product(self.shape, z.T), weights[:, None] * z)

    def _moments(self, generation: Generation, table: np.ndarray) -> tuple[Array, Array, Quantiles]:
        """The weighted sum of `z`, the rank-mu term and the quantiles, taken a batch at a time."""
        _, size, dim = generation.z.shape
        count = self.batches * size
        missing = huge(self.mean.dtype)
        ranks_of = ranking(generation.keys, count)
        cutoffs = jnp.stack([jnp.zeros_like(count), count // 2, count * 3 // 4])

        def add(batch: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            z = take(generation.z, batch)
            f = take(generation.f, batch)
            rank = ranks_of(batch)
            weight = stored(take(table.ravel(), (self.batches - 1) * table.shape[1] + rank))
            # Bad samples count as if of average length, which keeps the shape regular.
            scaled = jnp.where(weight > 0, weight, weight * dim / jnp.sum(z**2, axis=1))
            scaled = jnp.where(rank < count, scaled, 0)
            counted = (rank <= cutoffs[:, None]) & (f < missing)
            return (
                sums[0] + jnp.sum(jnp.maximum(weight, 0)[:, None] * z, axis=0),
                sums[1] + self._rank_mu(z, scaled),
                jnp.maximum(sums[2], jnp.max(jnp.where(counted, f, -jnp.inf), axis=1)),
            )

        zeros = jnp.zeros_like(self.mean), jnp.zeros_like(self.shape)
        start: tuple[Array, ...] = (*zeros, jnp.full(3, -jnp.inf, self.mean.dtype))
        shift, rank_mu, levels = repeated(self.batches, add, start)
        return shift, rank_mu, Quantiles(*jnp.where(levels > -jnp.inf, levels, missing))


@functools.cache
def _tables(size: int, dim: int, diagonal: bool, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """For each number of batches, the weights by rank and the `Rates`."""
    weights = np.zeros((MAX_BATCHES, MAX_BATCHES * size))
    rates = []
    for row, count in enumerate(size * np.arange(1, MAX_BATCHES + 1)):
        rates.append(Rates.of(int(count), dim, diagonal))
        weights[row, :count] = rates[-1].weights(preference(count, np.arange(count)))
    return weights.astype(dtype), np.array(rates, dtype)
