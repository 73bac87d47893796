"""Valley tests (Ursem, 1999), which take the place of a niche radius.

Two points lie in different basins if some point between them is worse than both.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import draws
from jaxga.algorithms.niche_search.archive import Archive
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.algorithms.niche_search.values import Yardstick, void
from jaxga.arrays import take

SCREENINGS = 2
_RIVALS = 3


class Screen(NamedTuple):
    """A quick test of every scout: one point on the way to a better optimum, nearest first."""

    round: Array
    slots: Array
    distances: Array

    @classmethod
    def fresh(cls, f: Array) -> "Screen":
        return cls(jnp.int32(0), jnp.zeros(len(f), jnp.int32), jnp.full_like(f, -1))

    def aimed(
        self, frame: Frame, yardstick: Yardstick, archive: Archive, x: Array, f: Array
    ) -> "Screen":
        """The next round. A scout with nothing to be tested against gets an infinite distance."""
        nearest = jax.vmap(archive.nearest, (None, 0, 0, 0))
        slots, distances = nearest(frame, x, f + yardstick.tie(f), self.distances)
        return Screen(self.round + 1, slots, jnp.where(f < void(f.dtype), distances, jnp.inf))

    @property
    def mask(self) -> Array:
        return self.distances < jnp.inf

    def points(self, key: Array, archive: Archive, x: Array) -> Array:
        part = 0.2 + 0.4 * draws.uniform(key, (len(x), 1))
        return x + part * (take(archive.x, self.slots) - x)


class Trial(NamedTuple):
    """A thorough test of a descent's best point against one entry of the archive after another.

    Attributes:
        ended: Whether the descent is over. If not, only the nearest better entry is tried.
        round: How many entries have been tried.
        slot, distance: The entry that is being tried.
        last: Whether no other follows it.
    """

    ended: Array
    round: Array
    slot: Array
    distance: Array
    last: Array

    @classmethod
    def fresh(cls, ended: Array, f: Array) -> "Trial":
        return cls(ended, jnp.int32(0), jnp.int32(-1), jnp.full_like(f, -1), jnp.array(False))

    def aimed(
        self, frame: Frame, yardstick: Yardstick, archive: Archive, x: Array, f: Array
    ) -> "Trial":
        """The next round, whose distance is infinite if there is no entry to try.

        A wanted result meets its nearest equals and betters, lest it be reported twice. Then any
        result meets the nearest entry of all, which it may supersede.
        """
        equal = f + yardstick.tie(f)
        rivals = jnp.minimum(jnp.sum(archive.f <= equal, dtype=jnp.int32), _RIVALS)
        last = ~self.ended | ~yardstick.is_wanted(f) | (self.round >= rivals)
        up_to = jnp.where(last, jnp.where(self.ended, jnp.inf, f), equal)
        slot, distance = archive.nearest(frame, x, up_to, jnp.where(last, -1, self.distance))
        return Trial(self.ended, self.round + 1, slot, distance, last)

    def points(self, key: Array, archive: Archive, x: Array, f: Array, size: int) -> Array:
        """Points that crowd toward the worse end, since a shallow basin's rim is close to it."""
        other = take(archive.x, self.slot)
        part = 0.9 * ((jnp.arange(size, dtype=x.dtype) + draws.uniform(key, (size,))) / size) ** 2
        part = jnp.where(f > take(archive.f, self.slot), part, 1 - part)
        return x + part[:, None] * (other - x)

    def separates(self, yardstick: Yardstick, archive: Archive, f: Array, highest: Array) -> Array:
        worse = jnp.maximum(f, take(archive.f, self.slot))
        return highest > worse + yardstick.ridge(worse)
