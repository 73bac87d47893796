"""CMA-ES's distribution and its update, in the notation of Hansen's tutorial (2016).

A sample is `mean + sigma * y`, where `y = z @ root` and z is standard normal. The tutorial takes
the root of the covariance from its eigenvectors. Cholesky's triangle searches as well (Krause,
Arbonès and Igel 2016), and costs far less.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxga._jax.arrays import stored, take
from jaxga.algorithms.adaptation import SMALL, Rates, expected_length, product, weighted_outer


def learning_rates(count: int, dim: int, diagonal: bool) -> Rates:
    """The tutorial's, with pycma 4.6's for sigma, which damp a large population's more."""
    rates = Rates.of(count, dim, diagonal)
    c_sigma = min((rates.mu_eff + 2) / (dim + rates.mu_eff + 3), 0.5)
    excess = max(3 * (1 - 0.5 ** (dim / 9)), 1) * math.sqrt((rates.mu_eff - 1) / (dim + 1)) - 1
    return rates._replace(c_sigma=c_sigma, d_sigma=1 + c_sigma + 2 * max(excess, 0))


class Samples(NamedTuple):
    z: Array
    y: Array


class Moments(NamedTuple):
    """Weighted sums over a generation: of the better half's z and y, and of all `outer(y, y)`."""

    z: Array
    y: Array
    yy: Array


class Gaussian(NamedTuple):
    """The search distribution. A diagonal one keeps `covariance` and `root` as vectors."""

    mean: Array
    sigma: Array
    covariance: Array
    root: Array
    p_sigma: Array
    p_c: Array
    fading: Array
    """`(1 - c_sigma) ** (2 generations)`: the share of `p_sigma`'s variance that is yet to come."""

    @classmethod
    def around(cls, mean: Array, sigma: Array, diagonal: bool) -> Self:
        unit = jnp.ones_like(mean) if diagonal else jnp.eye(len(mean), dtype=mean.dtype)
        zero = jnp.zeros_like(mean)
        return cls(mean, sigma, unit, unit, zero, zero, jnp.ones_like(sigma))

    @property
    def is_diagonal(self) -> bool:
        return self.root.ndim == 1

    @property
    def deviations(self) -> Array:
        """The standard deviation in each variable."""
        return self.sigma * jnp.sqrt(_diagonal(self.covariance))

    def samples(self, z: Array) -> Samples:
        return Samples(z, z * self.root[None] if self.is_diagonal else product(z, self.root))

    def moments(self, samples: Samples, weights: Array) -> Moments:
        z, y = samples
        good = jnp.maximum(weights, 0)[:, None]
        if self.is_diagonal:
            yy = jnp.sum(weights[:, None] * y**2, axis=0)
        else:  # bad samples count as if of average length, which keeps the covariance definite
            scaled = jnp.where(weights > 0, weights, weights * z.shape[1] / jnp.sum(z**2, axis=1))
            yy = weighted_outer(stored(scaled), y)
        return Moments(jnp.sum(good * z, axis=0), jnp.sum(good * y, axis=0), yy)

    def shaped(self, moments: Moments) -> Moments:
        """The moments of some samples, from those in which z stood in for y."""
        z, _, zz = moments
        if self.is_diagonal:
            return Moments(z, z * self.root, zz * self.root**2)
        yy = product(self.root.T, product(zz, self.root))
        return Moments(z, product(z[None], self.root)[0], (yy + yy.T) / 2)

    def updated(self, moments: Moments, rates: Rates, scale: Array, widest: Array) -> "Gaussian":
        """After one generation. Lengths count in `scale`, and no deviation may exceed `widest`."""
        dim = len(self.mean)
        c_sigma = rates.c_sigma
        c_c = rates.c_c
        mean = self.mean + scale * self.sigma * moments.y

        p_sigma = _cumulated(self.p_sigma, moments.z, c_sigma, rates.mu_eff)
        length = stored(jnp.sqrt(jnp.sum(p_sigma**2))) / expected_length(dim)
        sigma = stored(self.sigma * jnp.exp(jnp.minimum(c_sigma / rates.d_sigma * (length - 1), 1)))

        # While sigma is far too small, h_sigma keeps the long steps out of the covariance.
        fading = self.fading * (1 - c_sigma) ** 2
        h_sigma = length < (1.4 + 2 / (dim + 1)) * jnp.sqrt(1 - fading)
        p_c = stored(_cumulated(self.p_c, jnp.where(h_sigma, moments.y, 0), c_c, rates.mu_eff))
        decay = rates.decay - jnp.where(h_sigma, 0, rates.c_1 * c_c * (2 - c_c))
        rank_one = p_c**2 if self.is_diagonal else jnp.outer(p_c, p_c)
        change = rates.c_1 * rank_one + rates.c_mu * moments.yy - decay * self.covariance

        if self.is_diagonal:  # in the exponent of 2, as in pycma, so that it stays positive
            covariance = self.covariance * jnp.exp2(jnp.minimum(change / self.covariance, 3))
        else:
            covariance = self.covariance + change
        cut = stored(jnp.minimum(widest / (sigma * jnp.sqrt(_diagonal(covariance))), 1))
        covariance *= cut**2 if self.is_diagonal else jnp.outer(cut, cut)
        return Gaussian(mean, sigma, covariance, _root(covariance), p_sigma, cut * p_c, fading)


def _cumulated(path: Array, step: Array, rate: Array, mu_eff: Array) -> Array:
    return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * mu_eff) * step


def _diagonal(covariance: Array) -> Array:
    return covariance if covariance.ndim == 1 else covariance.ravel()[:: len(covariance) + 1]


def _root(covariance: Array) -> Array:
    """The upper triangle for which `root.T @ root` is the covariance, or NaN if there is none.

    A little more on the diagonal keeps rounding from making an ill-conditioned one indefinite.
    """
    if covariance.ndim == 1:
        return jnp.sqrt(covariance)
    dim = len(covariance)
    dtype = covariance.dtype
    covariance *= 1 + 4 * jnp.finfo(dtype).eps * jnp.eye(dim, dtype=dtype)
    if dim > SMALL:
        return jax.lax.linalg.cholesky(covariance, symmetrize_input=False).T

    def eliminated(index: Array, rows: Array) -> Array:
        row = take(rows, index)
        place = jnp.arange(dim)
        row = jnp.where(place >= index, row * jax.lax.rsqrt(take(row, index)), 0)
        return jnp.where((place == index)[:, None], row, rows - jnp.outer(row, row))

    return jax.lax.fori_loop(0, dim, eliminated, covariance)
