"""How parents make children. Genes lie along the last axis, and pairs along any others."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxga import draws
from jaxga._jax.eager import compiled_once


@compiled_once
def one_point(key: Array, a: Array, b: Array, p_cross: ArrayLike = 1.0) -> tuple[Array, Array]:
    """With probability `p_cross`, each pair swaps its genes from a uniform cut onward."""
    cross_key, cut_key = draws.split(key)
    pairs = (*a.shape[:-1], 1)
    dim = a.shape[-1]
    cut = 1 + draws.below(cut_key, dim - 1, pairs)
    cut = jnp.where(draws.bernoulli(cross_key, p_cross, pairs), cut, dim)
    head = jnp.arange(dim, dtype=cut.dtype) < cut
    return jnp.where(head, a, b), jnp.where(head, b, a)


@compiled_once
def intermediate(key: Array, a: Array, b: Array, p_cross: ArrayLike = 1.0) -> tuple[Array, Array]:
    """With probability `p_cross`, each pair becomes `phi a + (1 - phi) b` and its mirror image."""
    cross_key, phi_key = draws.split(key)
    pairs = (*a.shape[:-1], 1)
    phi = jnp.where(draws.bernoulli(cross_key, p_cross, pairs), draws.uniform(phi_key, pairs), 1)
    return phi * a + (1 - phi) * b, phi * b + (1 - phi) * a


@compiled_once
def pnx(key: Array, centre: Array, other: Array, eta: ArrayLike = 2.0) -> Array:
    """Parent-centric normal crossover (Ballester and Carter 2004, eq. 3)."""
    return centre + draws.normal(key, centre.shape) * jnp.abs(centre - other) * (1 / eta)


@compiled_once
def sbx(key: Array, centre: Array, other: Array, eta: ArrayLike = 1.0) -> Array:
    """Simulated binary crossover (Deb and Agrawal 1995): the child on the side of `centre`."""
    lower, beta = _spread(key, centre, eta)
    beta = jnp.where(lower, 1 / beta, beta)
    return 0.5 * ((1 + beta) * centre + (1 - beta) * other)


@compiled_once
def vsbx(key: Array, centre: Array, other: Array, eta: ArrayLike = 0.01) -> Array:
    """The variant of SBX that excludes no region (Ballester and Carter 2004, section 3.3)."""
    lower, beta = _spread(key, centre, eta)
    # Not to be simplified to centre + c (centre - other): the rounding error of these sums is
    # what revives a gene on which a small population has collapsed.
    outward = 0.5 * ((1 + beta) * centre + (1 - beta) * other)
    inward = 0.5 * ((3 - beta) * centre - (1 - beta) * other)
    return jnp.where(lower, outward, inward)


@compiled_once
def blend(
    key: Array,
    a: Array,
    b: Array,
    alpha: ArrayLike = 0.5,
    p_mut: ArrayLike = 0.0,
    stretch: ArrayLike = 3.0,
) -> Array:
    """BLX-alpha (Eshelman and Schaffer 1993) with Tsutsui's relative mutation.

    A gene is uniform between its parents' genes, widened on each side by `alpha` times their
    distance. With probability `p_mut`, that interval is `stretch` times as wide.
    """
    place_key, mutate_key = draws.split(key)
    reach = jnp.where(draws.bernoulli(mutate_key, p_mut, a.shape), stretch, 1) * (0.5 + alpha)
    return a + (b - a) * (0.5 + reach * (2 * draws.uniform(place_key, a.shape) - 1))


@compiled_once
def pcx(
    key: Array,
    centre: Array,
    others: Array,
    count: int,
    sigma_zeta: ArrayLike = 0.1,
    sigma_eta: ArrayLike = 0.1,
) -> Array:
    """Parent-centric crossover (Deb, Anand and Joshi 2002): `count` children around `centre`.

    Along the line to the centroid of all parents, a child deviates by `sigma_zeta` times the
    distance to it. Across, it deviates by `sigma_eta` times the mean distance of the `(n, dim)`
    `others` from that line.
    """
    offsets = others - centre
    line = offsets.sum(axis=0) / (len(others) + 1)
    length_squared = jnp.sum(line**2)

    def across(vectors: Array) -> Array:
        along = jnp.sum(vectors * line, axis=-1, keepdims=True)
        return vectors - jnp.where(length_squared > 0, along / length_squared, 0) * line

    spread = jnp.linalg.norm(across(offsets), axis=-1).mean()
    noise = draws.normal(key, (count, len(centre) + 1)).astype(centre.dtype)
    return centre + sigma_zeta * noise[:, :1] * line + sigma_eta * spread * across(noise[:, 1:])


def _spread(key: Array, genes: Array, eta: ArrayLike) -> tuple[Array, Array]:
    """For a uniform u per gene: whether u <= 1/2, and (2 min(u, 1 - u)) ** (-1 / (eta + 1))."""
    u = draws.uniform(key, genes.shape)
    log_tail = jnp.log(2 * jnp.minimum(u, 1 - u)).astype(genes.dtype)
    return u <= 0.5, jnp.exp(log_tail * (-1 / (eta + 1)))
