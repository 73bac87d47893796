"""Who makes room for a child."""

import operator
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxga import draws
from jaxga._jax.arrays import first_least, take
from jaxga._jax.eager import compiled_once


@compiled_once
def probabilistic_crowding(
    key: Array,
    population: Array,
    fitness: Array,
    child: Array,
    child_fitness: Array,
    nrep: Any = 2,
    max_nrep: int | None = None,
    baseline: ArrayLike = jnp.inf,
) -> tuple[Array, Array]:
    """A child's contest with the nearest of `nrep` random members (Ballester and Carter 2004).

    Each of the two is culled in proportion to its excess over `f_best`, the lowest of `baseline`,
    the child and the group. That is the paper's scaled rule (eq. 2). With `baseline=0` it is the
    plain rule (eq. 1) wherever that is defined, which is for values that are not negative.
    A traced `nrep` needs a static `max_nrep`, which does not affect the outcome.

    Returns:
        The index of that member, and whether the child takes its place.
    """
    group_key, cull_key = draws.split(key)
    slots = operator.index(nrep) if max_nrep is None else max_nrep
    group = draws.distinct(group_key, len(fitness), slots)
    group = jnp.where(jnp.arange(slots) < nrep, group, group[0])
    distance = jnp.sum((take(population, group) - child) ** 2, axis=-1)
    rival = take(group, first_least(distance))
    f_best = jnp.minimum(jnp.minimum(baseline, child_fitness), take(fitness, group).min())
    return rival, draws.uniform(cull_key) >= _p_cull(child_fitness, take(fitness, rival), f_best)


def _p_cull(f_child: Array, f_rival: Array, f_best: Array) -> Array:
    p = 1 / (1 + (f_rival - f_best) / (f_child - f_best))
    # Ties and infinities make 0/0 or inf/inf, and are settled by comparison.
    compared = jnp.where(f_child == f_rival, 0.5, (f_child > f_rival).astype(p.dtype))
    return jnp.where(jnp.isnan(p), compared, p)
