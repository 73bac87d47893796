"""The sub-GA of Tsutsui (section 3.1), from which `BiPopulation` and `Ladder` are built."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import draws, operators
from jaxga._jax.arrays import stored, take
from jaxga.algorithms.contract import Population


def fittest(x: Array, fitness: Array, count: int) -> Population:
    """The best `count` points. Of two that tie, the earlier one is better."""
    chosen = operators.truncation(fitness, count)
    return Population(take(x, chosen), take(fitness, chosen))


def survivors(members: Population, x: Array, fitness: Array) -> Population:
    """(mu + lambda) selection, in which a member wins a tie."""
    pool = jnp.concatenate([members.population, x]), jnp.append(members.fitness, fitness)
    return fittest(*pool, len(members.fitness))


def brood_size(size: int) -> int:
    """With an odd size, one member sits out."""
    return size // 2 * 2


def offspring(key: Array, population: Array, alpha: float, p_mut: float, stretch: float) -> Array:
    """Two children of each pair, after a shuffle into disjoint pairs."""
    shuffle_key, cross_key = draws.split(key)
    order = _shuffled(shuffle_key, len(population))[: brood_size(len(population))]
    a, b = stored((take(population, order), take(population, stored(order[::-1]))))
    # Flat, the genes fill whole vectors.
    children = operators.blend(cross_key, a.ravel(), b.ravel(), alpha, p_mut, stretch)
    return stored(children).reshape(a.shape)


def _shuffled(key: Array, size: int) -> Array:
    """A random order, from words that have their own index in the low bits: those sort fastest."""
    index_bits = np.uint32(2 ** size.bit_length() - 1)
    words = draws.bits(key, (size,)) & ~index_bits | jnp.arange(size, dtype=jnp.uint32)
    return (jax.lax.sort(words, is_stable=False) & index_bits).astype(jnp.int32)


def shown(members: Population, exists: Array) -> Population:
    """NaN in place of a sub-GA that is not running."""
    return Population(*(jnp.where(exists, part, jnp.nan) for part in members))


class StallWindow(NamedTuple):
    """A sub-GA's best values in its last generations, in a ring, and whether it has stalled."""

    recent: Array
    age: Array
    stalled: Array

    @classmethod
    def of(cls, members: Population, slots: int) -> "StallWindow":
        return cls(jnp.full(slots, members.fitness.min()), jnp.int32(0), jnp.array(False))

    def after(self, members: Population, patience: int, min_gain: Array | float) -> "StallWindow":
        """It stalls if `patience` generations have gained no more than `min_gain`."""
        age = self.age + 1
        best = members.fitness.min()
        gaining = take(self.recent, age % patience) - best > min_gain  # false for inf - inf
        return StallWindow(
            self.recent.at[age % patience].set(best), age, (age >= patience) & ~gaining
        )
