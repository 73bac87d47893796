"""Hill-valley tests (Ursem, 1999), which take the place of a niche radius.

Two points lie in different basins if some point between them is worse than both.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import draws
from jaxga._jax.arrays import take
from jaxga.algorithms.niche_search.archive import Archive
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.algorithms.niche_search.values import Tolerances, huge

SCREENINGS = 2  # tuned: the optima that a starting point is tested against
_RIVALS = 3  # tuned: the equal or better optima that a result is tested against
# Tuned: where on the way a screening point lies.
_SCREEN_FROM = 0.2
_SCREEN_SPAN = 0.4
_TEST_SPAN = 0.9  # the part of the way that is sampled, since the better end has no hill


class Screening(NamedTuple):
    """A one-point test of each starting point against the better optima, nearest first."""

    round: Array
    slots: Array
    distances: Array

    @classmethod
    def fresh(cls, f: Array) -> Self:
        return cls(jnp.int32(0), jnp.zeros(len(f), jnp.int32), jnp.full_like(f, -1))

    def next_round(
        self, frame: Frame, tolerances: Tolerances, archive: Archive, x: Array, f: Array
    ) -> "Screening":
        """With each point's next optimum. The distance is infinite for a point that has none."""
        nearest = jax.vmap(archive.nearest, (None, 0, 0, 0))
        slots, distances = nearest(frame, x, f + tolerances.at(f), self.distances)
        return Screening(self.round + 1, slots, jnp.where(f < huge(f.dtype), distances, jnp.inf))

    @property
    def mask(self) -> Array:
        return self.distances < jnp.inf

    def points(self, key: Array, optima: Array, x: Array) -> Array:
        """One point on the way from each row of `x` to its optimum."""
        part = _SCREEN_FROM + _SCREEN_SPAN * draws.uniform(key, (len(x), 1))
        return x + part * (optima - x)


class ValleyTest(NamedTuple):
    """A test of a local search's best point against entries of the archive, with a batch for each.

    Attributes:
        ended: Whether the local search is over. If not, only the nearest better entry is tested.
        round: How many entries have been tested.
        slot, distance: The entry that is being tested. Afterwards `slot` is the entry of the same
            basin, or -1 if there is none.
        last: Whether this is the last round.
    """

    ended: Array
    round: Array
    slot: Array
    distance: Array
    last: Array

    @classmethod
    def fresh(cls, ended: Array, f: Array) -> Self:
        return cls(ended, jnp.int32(0), jnp.int32(-1), jnp.full_like(f, -1), jnp.array(False))

    def next_round(
        self, frame: Frame, tolerances: Tolerances, archive: Archive, x: Array, f: Array
    ) -> "ValleyTest":
        """With the next entry to test. The distance is infinite if there is none.

        A wanted result is tested against its nearest equal or better entries, so that no optimum
        is reported twice. Then any result is tested against the nearest entry, to replace it.
        """
        equal = f + tolerances.at(f)
        rivals = jnp.minimum(jnp.sum(archive.f <= equal, dtype=jnp.int32), _RIVALS)
        last = ~self.ended | ~tolerances.is_wanted(f) | (self.round >= rivals)
        up_to = jnp.where(last, jnp.where(self.ended, jnp.inf, f), equal)
        slot, distance = archive.nearest(frame, x, up_to, jnp.where(last, -1, self.distance))
        return ValleyTest(self.ended, self.round + 1, slot, distance, last)

    def points(self, key: Array, archive: Archive, other: Array, x: Array, f: Array) -> Array:
        """Points between `x` and the entry, denser at the worse end, whose basin may be small."""
        size = len(other)
        even = (jnp.arange(size, dtype=x.dtype) + draws.uniform(key, (size,))) / size
        part = _TEST_SPAN * even**2
        part = jnp.where(f > take(archive.f, self.slot), part, 1 - part)
        return x + part[:, None] * (other - x)

    def has_hill(self, tolerances: Tolerances, archive: Archive, f: Array, highest: Array) -> Array:
        """Whether the `highest` value on the way is worse than both `f` and the entry's."""
        worse = jnp.maximum(f, take(archive.f, self.slot))
        return highest > worse + tolerances.barrier(worse)
