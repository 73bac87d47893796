"""How children stray. Results may leave the bounds: clip them."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxga import draws
from jaxga._jax.arrays import stored
from jaxga._jax.eager import compiled_once


@compiled_once
def gaussian_mutation(key: Array, x: Array, p_mut: ArrayLike, sigma: ArrayLike) -> Array:
    """With probability `p_mut`, each gene gains normal noise of deviation `sigma`."""
    event_key, noise_key = draws.split(key)
    mutates = draws.bernoulli(event_key, p_mut, x.shape)
    return x + jnp.where(mutates, draws.normal(noise_key, x.shape), 0) * jnp.asarray(sigma, x.dtype)


@compiled_once
def grid_coordinates(x: ArrayLike, delta: ArrayLike) -> tuple[Array, Array]:
    """The GGA's genotype `(s, alpha)` of `x = s delta + alpha` (Chaquet and Carmona, eq. 2)."""
    s = jnp.floor(x / jnp.where(delta == 0, jnp.inf, delta))
    return s.astype(int), jnp.asarray(x) - s * delta


@compiled_once
def grid_mutation(
    key: Array,
    x: Array,
    delta: ArrayLike,
    p_mut: ArrayLike,
    p_alpha: ArrayLike,
    sigma_alpha: ArrayLike,
    sigma_s: ArrayLike,
) -> Array:
    """The GGA's mutation on a grid of step `delta` (Chaquet and Carmona, eqs. 4 to 6).

    Each gene mutates with probability `p_mut`. With probability `p_alpha` it then moves uniformly
    by up to `sigma_alpha` cells; otherwise it jumps by whole cells, `sigma_s` on average.
    """
    p_mut, p_alpha, sigma_alpha, sigma_s = (
        jnp.asarray(value, jnp.float32) for value in (p_mut, p_alpha, sigma_alpha, sigma_s)
    )
    event_key, amount_key = draws.split(key)
    event = draws.uniform(event_key, (x.size,))
    amount = 2 * draws.uniform(amount_key, (x.size,)) - 1
    jump = _geometric_difference(amount, sigma_s)
    cells = jnp.where(event < p_mut * p_alpha, amount * sigma_alpha, jump)
    return x + stored(jnp.where(event < p_mut, cells, 0)).reshape(x.shape) * delta


def _geometric_difference(u: Array, sigma: Array) -> Array:
    """Z1 - Z2 of eq. 5 from one uniform on (-1, 1), since P(|Z1 - Z2| >= k) = 2 q^k / (1 + q)."""
    log_q = -jnp.arcsinh(1 / sigma)  # q = 1 - psi of eq. 6
    return jnp.sign(u) * jnp.floor(jnp.log(jnp.abs(u) * (1 + jnp.exp(log_q)) / 2) / log_q)
