"""A local search on a noisy objective, where the best value seen is mostly luck.

Its step stays long enough for the values to differ by more than their noise, and its population
doubles whenever progress stops. Its point is the average of its means since it last made
progress. At the end that point is resampled, and the archive gets the mean of those values.
"""

import jax.numpy as jnp
from jax import Array

from jaxga._jax.arrays import choose
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.algorithms.niche_search.local_search import MIN_AGE, Decision, LocalSearch
from jaxga.algorithms.niche_search.strategy import MAX_BATCHES, Generation
from jaxga.algorithms.niche_search.values import Tolerances, huge

# All of these are tuned.
RESAMPLINGS = 8  # batches of evaluations at a search's result
_GROWTH_PATIENCE = 3  # generations without gain, after which it doubles
_FINAL_PATIENCE = 24  # and after which it ends
_PATIENCE_PER_VARIABLE = 3  # evaluations that are added to both
_CONTRAST = 2  # the deviation of a generation's values to aim for, in deviations of the noise
_HOLD_BELOW = 1.3  # the share of that aim at which the step is held
_HOLD_AFTER = 2  # generations without gain, before it is
_HOLD_RATE = 0.4  # how fast a held step follows the aim
_LONGEST_HELD = 0.1
_HOPELESS_SPREADS = 2  # a stalled median that is so far above any wanted value is abandoned
_MEMORY = 6  # the last variance counts as so many pairs
_MEMORY_CAP = 4  # and is at most so many times the values' own


def advanced(
    search: LocalSearch, frame: Frame, tolerances: Tolerances, generation: Generation
) -> tuple[LocalSearch, Tolerances, Array]:
    """`LocalSearch.advanced` for a noisy objective."""
    old = search.trend
    batches = search.strategy.batches
    missing = huge(search.f.dtype)
    new, quantiles, shrunk = search.updated(frame, generation)
    count = batches * generation.f.shape[1]
    spread = quantiles.quartile - quantiles.best
    gains = quantiles.median < old.level - spread / jnp.sqrt(count.astype(spread.dtype))
    stall = jnp.where(gains, 0, old.stall + 1)
    full = batches == MAX_BATCHES
    patience = jnp.where(full, _FINAL_PATIENCE, _GROWTH_PATIENCE)
    stalled = stall > patience + _PATIENCE_PER_VARIABLE * frame.space.dim // count
    grows = stalled & ~full

    values = jnp.where(jnp.arange(MAX_BATCHES)[:, None] < batches, generation.f, missing)
    variance = _variance(search, values)
    signal = mean_and_deviation(values)[1] / (_CONTRAST * jnp.sqrt(variance))
    least = jnp.minimum(search.strategy.step * jnp.exp(_HOLD_RATE * (1 - signal)), _LONGEST_HELD)
    # While it gains the step is free, since the noise may shrink along with the values.
    least = jnp.where((signal < _HOLD_BELOW) & (stall >= _HOLD_AFTER), least, 0)
    weight = 2 / (stall + 2).astype(spread.dtype)  # later means count more, in a straight line
    new = new._replace(
        strategy=new.strategy._replace(
            batches=jnp.where(grows, jnp.minimum(2 * batches, MAX_BATCHES), batches),
            step=jnp.clip(new.strategy.step, least, frame.longest_step),
        ),
        trend=new.trend._replace(
            stall=jnp.where(grows, 0, stall),
            level=jnp.where(gains | grows, quantiles.median, old.level),
        ),
        x=(1 - weight) * search.x + weight * frame.fold(new.strategy.mean),
        f=quantiles.best / 2 + quantiles.median / 2,
        variance=variance,
    )

    exact = (new.trend.spread <= tolerances.precision(new.f)) & (old.age >= MIN_AGE)
    exact &= new.f < missing
    hopeless = stalled & tolerances.has_best
    hopeless &= ~tolerances.is_wanted(quantiles.median - _HOPELESS_SPREADS * spread)
    decision = jnp.where(shrunk | grows, Decision.TEST, Decision.CONTINUE)
    decision = jnp.where(exact | stalled & full, Decision.CONVERGED, decision)
    decision = jnp.where(hopeless, Decision.ABANDONED, decision)
    new = choose(search.fleeing, new.fled(tolerances, shrunk), new)
    return new, tolerances, jnp.where(search.fleeing, Decision.CONTINUE, decision)


def with_replicate(rows: Array) -> Array:
    """A batch whose last row repeats its first, so that their values show the noise."""
    return rows.at[-1].set(rows[0])


def mean_and_deviation(values: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of the values below `huge`, or `huge` and 0 if none is."""
    counted = values < huge(values.dtype)
    least = values.min()
    count = jnp.maximum(jnp.sum(counted, dtype=values.dtype), 1)
    excess = jnp.where(counted, values - least, 0)
    mean = jnp.sum(excess / count)
    deviation = jnp.sqrt(jnp.sum((excess - mean) ** 2, where=counted) / count)
    return least + mean, jnp.where(deviation < jnp.inf, deviation, 0)


def _variance(search: LocalSearch, values: Array) -> Array:
    """The variance of the noise, from a generation's replicated pairs and the last estimate."""
    assert search.variance is not None
    pairs = jnp.maximum(values[:, 0], values[:, -1]) < huge(values.dtype)
    squares = jnp.sum(jnp.where(pairs, values[:, 0] - values[:, -1], 0) ** 2) / 2
    # Noise may shrink with the values, so an estimate from far above them is cut down.
    last = jnp.minimum(search.variance, _MEMORY_CAP * mean_and_deviation(values)[1] ** 2)
    memory = jnp.minimum(search.trend.age, _MEMORY).astype(values.dtype)
    return (memory * last + squares) / jnp.maximum(memory + pairs.sum(dtype=values.dtype), 1)
