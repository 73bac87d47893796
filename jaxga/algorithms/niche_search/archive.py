"""The optima found so far. They are also the population from which new starts are bred."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxga._jax.arrays import put, take
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.algorithms.niche_search.values import Tolerances, huge


class Archive(NamedTuple):
    """A slot for each basin. Distances are those of `Frame.squared_distance`.

    Attributes:
        x, f: The best point known in the basin. An empty slot has the value `huge`.
        converged: Whether a search converged there. The others were abandoned as not good enough.
        tries: How often the entry has been a parent.
        to_better, to_best: The distance to the nearest better entry, and to one of the best.
        lost: The best value of a converged optimum for which there was no room.
    """

    x: Array
    f: Array
    converged: Array
    tries: Array
    to_better: Array
    to_best: Array
    lost: Array

    @classmethod
    def empty(cls, size: int, like: Array) -> Self:
        ones = jnp.ones(size, like.dtype)
        missing = jnp.array(huge(like.dtype), like.dtype)
        x = jnp.broadcast_to(like, (size, len(like)))
        return cls(x, ones * missing, ones < 0, ones * 0, ones, ones, missing)

    @property
    def used(self) -> Array:
        return self.f < huge(self.f.dtype)

    def nearest(
        self, frame: Frame, x: Array, up_to: ArrayLike, beyond: ArrayLike
    ) -> tuple[Array, Array]:
        """The nearest slot with a value `up_to` the given one, and its distance (or infinity).

        Only slots `beyond` a distance count, so repeated calls walk through the neighbours.
        """
        distance = frame.squared_distance(self.x, x)
        distance = jnp.where(self.used & (self.f <= up_to) & (distance > beyond), distance, jnp.inf)
        slot = lowest(distance)
        return slot, take(distance, slot)

    def inserted(
        self,
        frame: Frame,
        tolerances: Tolerances,
        x: Array,
        f: Array,
        converged: Array,
        same_basin: Array,
    ) -> tuple["Archive", Array]:
        """The archive with a search's result, and whether that is a wanted optimum it lacked.

        The result competes with the entry in the slot `same_basin`, or with the worst if it is -1.
        """
        is_known = same_basin >= 0
        slot = jnp.where(is_known, same_basin, lowest(-self.f))
        old_f = take(self.f, slot)
        old_converged = take(self.converged, slot)
        same = is_known & (jnp.abs(f - old_f) <= tolerances.at(f))
        wins = f < old_f - jnp.where(is_known, 0, tolerances.at(f))
        loser_f = jnp.where(wins, old_f, f)
        loses_optimum = ~is_known & jnp.where(wins, old_converged, converged)

        distance = frame.squared_distance(self.x, x)
        others = self.used & (jnp.arange(len(self.f)) != slot)
        to_better = jnp.where(
            wins & (f < self.f), jnp.minimum(self.to_better, distance), self.to_better
        )
        to_best = jnp.where(
            wins & tolerances.is_best(f), jnp.minimum(self.to_best, distance), self.to_best
        )
        to_best = jnp.where(f < tolerances.best - tolerances.at(f), distance, to_best)
        targets = others & jnp.stack([self.f <= f, tolerances.is_best(self.f)])
        own_to_better, own_to_best = jnp.min(jnp.where(targets, distance, 1), axis=1)
        archive = Archive(
            put(self.x, slot, x, wins),
            put(self.f, slot, f, wins),
            put(self.converged, slot, converged | (same & old_converged), wins | same),
            put(self.tries, slot, jnp.zeros_like(f), wins & ~is_known),
            put(to_better, slot, own_to_better, wins),
            put(to_best, slot, own_to_best, wins),
            jnp.where(loses_optimum, jnp.minimum(self.lost, loser_f), self.lost),
        )
        return archive, wins & ~same & tolerances.is_wanted(f)


def lowest(values: Array) -> Array:
    """The int32 index of the first lowest value."""
    return jax.lax.argmin(values, 0, jnp.int32)


def best_of(x: Array, f: Array) -> tuple[Array, Array]:
    """The point with the lowest value, and that value."""
    index = lowest(f)
    return take(x, index), take(f, index)
