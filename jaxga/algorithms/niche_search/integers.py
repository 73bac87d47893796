"""Whole-number genes. Rounding hides small steps, so a search keeps a least deviation in them.

The idea is that of Hamano et al. (2022) and Marty et al. (2024). The strategy itself is unchanged:
it is handed ranges that are stretched until its steps reach the neighbouring values.
"""

import jax.numpy as jnp
from jax import Array

from jaxga import draws
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.algorithms.niche_search.strategy import Strategy
from jaxga.space import Space

LEAST_FIRST_STEP = 0.1  # tuned: with less, a search falls back to a known optimum's integers
# Tuned so that most samples jump in no gene.
_LEAST_DEVIATION = 0.3
_DEVIATION_POWER = -0.2
_P_REDRAW = 0.1  # tuned: the share of a local search's samples that try another option


def stretched_width(frame: Frame, strategy: Strategy) -> Array:
    """The frame's width, or for an integer gene as much more as its least deviation needs."""
    space = frame.space
    if not space.integers:
        return frame.width
    least = _LEAST_DEVIATION * len(space.integers) ** _DEVIATION_POWER
    deviation = jnp.maximum(strategy.deviation, jnp.finfo(space.dtype).eps ** 2)
    stretches = space.among(space.integers) & (frame.width > 0)
    return jnp.where(stretches, jnp.maximum(frame.width, least / deviation), frame.width)


def has_jumped(frame: Frame, strategy: Strategy, x: Array) -> Array:
    """Whether a sample has left the mean's value in a gene on which the search has settled.

    The values of such samples say nothing of how far the other genes have converged.
    """
    space = frame.space
    settled = stretched_width(frame, strategy) > frame.width
    return jnp.any(settled & (space.rounded(x) != space.rounded(frame.fold(strategy.mean))), -1)


def redrawn(key: Array, space: Space, x: Array, where: Array) -> Array:
    """The points with some of their choices drawn anew, since no option is nearer than another."""
    position = draws.uniform(key, x.shape, x.dtype)
    anew = space.init_low + position * (space.init_high - space.init_low)
    return jnp.where(where & space.among(space.choices), anew, x)


def with_some_redrawn(key: Array, space: Space, x: Array) -> Array:
    """A local search's samples, of which a few have a choice drawn anew."""
    if not space.choices:
        return x
    where_key, value_key = draws.split(draws.fold_in(key, 3))
    where = draws.bernoulli(where_key, _P_REDRAW / len(space.choices), x.shape)
    return redrawn(value_key, space, x, where)


def differ(space: Space, a: Array, b: Array) -> Array:
    """Whether two rounded points have other values in any integer gene."""
    return jnp.any(space.among(space.integers) & (a != b))
