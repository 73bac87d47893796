"""A descent on a noisy objective, where the best value seen is mostly luck.

Its step stays long enough for the values to differ by more than their noise, and its population
doubles whenever progress stops. Its point is the average of its centres since it last made
progress. At the end that point is evaluated many times, and the mean is what is filed.
"""

import jax.numpy as jnp
from jax import Array

from jaxga.algorithms.niche_search.descent import Descent, Verdict
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.algorithms.niche_search.strategy import MAX_BATCHES, Generation
from jaxga.algorithms.niche_search.values import Yardstick, void
from jaxga.arrays import choose

GAUGINGS = 8
"""Batches of evaluations at a descent's result."""
_CONTRAST = 2
"""The deviation of a generation's values that the step keeps up, in deviations of the noise."""
_LONGEST_HELD = 0.1


def advanced(
    descent: Descent, frame: Frame, yardstick: Yardstick, generation: Generation
) -> tuple[Descent, Yardstick, Array]:
    """What `Descent.advanced` is to an exact objective."""
    old, batches, nothing = descent.progress, descent.strategy.batches, void(descent.f.dtype)
    new, standing, shrunk = descent.moved(frame, generation)
    count, spread = batches * generation.f.shape[1], standing.quartile - standing.top
    gains = standing.median < old.level - spread / jnp.sqrt(count.astype(spread.dtype))
    stall = jnp.where(gains, 0, old.stall + 1)
    full = batches == MAX_BATCHES
    stalled = stall > jnp.where(full, 24, 3) + 3 * frame.space.dim // count
    grows = stalled & ~full

    values = jnp.where(jnp.arange(MAX_BATCHES)[:, None] < batches, generation.f, nothing)
    variance = _variance(descent, values)
    clarity = gauged(values)[1] / (_CONTRAST * jnp.sqrt(variance))
    least = jnp.minimum(descent.strategy.step * jnp.exp(0.4 * (1 - clarity)), _LONGEST_HELD)
    # While it gains the step is free, since the noise may shrink along with the values.
    least = jnp.where((clarity < 1.3) & (stall >= 2), least, 0)
    weight = 2 / (stall + 2).astype(spread.dtype)
    new = new._replace(
        strategy=new.strategy._replace(
            batches=jnp.where(grows, jnp.minimum(2 * batches, MAX_BATCHES), batches),
            step=jnp.clip(new.strategy.step, least, frame.longest_step),
        ),
        progress=new.progress._replace(
            stall=jnp.where(grows, 0, stall),
            level=jnp.where(gains | grows, standing.median, old.level),
        ),
        x=(1 - weight) * descent.x + weight * frame.fold(new.strategy.mean),
        f=standing.top / 2 + standing.median / 2,
        noise=variance,
    )

    exact = (new.progress.spread <= yardstick.precision(new.f)) & (old.age >= 3) & (new.f < nothing)
    hopeless = stalled & yardstick.has_best & ~yardstick.is_wanted(standing.median - 2 * spread)
    verdict = jnp.where(shrunk | grows, Verdict.LOOK_AROUND, Verdict.GO_ON)
    verdict = jnp.where(exact | stalled & full, Verdict.SETTLED, verdict)
    verdict = jnp.where(hopeless, Verdict.ABANDONED, verdict)
    new = choose(descent.fleeing, new.fled(yardstick, shrunk), new)
    return new, yardstick, jnp.where(descent.fleeing, Verdict.GO_ON, verdict)


def with_twin(rows: Array) -> Array:
    """A batch whose last row repeats its first, so that their values show the noise."""
    return rows.at[-1].set(rows[0])


def gauged(values: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of the values that are not void, or `void` and 0."""
    counted, least = values < void(values.dtype), values.min()
    count = jnp.maximum(jnp.sum(counted, dtype=values.dtype), 1)
    excess = jnp.where(counted, values - least, 0)
    mean = jnp.sum(excess / count)
    deviation = jnp.sqrt(jnp.sum((excess - mean) ** 2, where=counted) / count)
    return least + mean, jnp.where(deviation < jnp.inf, deviation, 0)


def _variance(descent: Descent, values: Array) -> Array:
    """Of the noise, from a generation's twins. The last estimate counts as a few more of them."""
    assert descent.noise is not None
    twins = jnp.maximum(values[:, 0], values[:, -1]) < void(values.dtype)
    squares = jnp.sum(jnp.where(twins, values[:, 0] - values[:, -1], 0) ** 2) / 2
    # Noise may shrink with the values, so an estimate from far above them is cut down.
    last = jnp.minimum(descent.noise, 4 * gauged(values)[1] ** 2)
    memory = jnp.minimum(descent.progress.age, 6).astype(values.dtype)
    return (memory * last + squares) / jnp.maximum(memory + twins.sum(dtype=values.dtype), 1)
