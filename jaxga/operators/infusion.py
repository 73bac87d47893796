"""Where newcomers are placed: the grid diversity operator of Salah and Hart (2015)."""

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxga import checks, draws
from jaxga._jax.arrays import take
from jaxga._jax.eager import compiled_once, relaxed
from jaxga._jax.target import for_accelerator

MAX_SLOTS = 2**16
_FEW_DARTS = 16  # for more, an accelerator sums the whole table once and bisects it
_UNUSED = 2**31 - 1  # a count that gives a slot no chance


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DiversityGrid:
    """A histogram of visits to the cells of a box, which sends newcomers where few have been.

        grid = DiversityGrid.over(low, high, resolution=10)
        grid = grid.visited(population)     # in every generation
        newcomers = grid.draw(key, 20)

    If the cells outnumber the table's slots, as many axes as fit give a cell's slot, and a hash
    of the other axes shifts it. Equally many cells then share each slot, and with it their
    visits. The draw stays exact for those shared counts.

    Attributes:
        counts: The int32 visits of each slot. Where every cell has its own slot and no variable
            is fixed, `counts.reshape((resolution,) * dim)` is the histogram.
        low, high: The box.
        resolution: Intervals per variable. With 1, newcomers are uniform.
    """

    counts: Array
    low: Array
    high: Array
    resolution: int = dataclasses.field(metadata={"static": True})

    @classmethod
    @relaxed
    def over(
        cls, low: ArrayLike, high: ArrayLike, *, resolution: int = 10, max_slots: int = MAX_SLOTS
    ) -> Self:
        """An unvisited grid on a finite box, with a table of at most `max_slots` counts."""
        max_slots = checks.whole("max_slots", max_slots, 1, 2**30)
        resolution = checks.whole("resolution", resolution, 1, max_slots)
        low = jnp.asarray(low)
        high = jnp.asarray(high)
        if low.ndim != 1 or low.shape != high.shape:
            raise ValueError(
                f"low has shape {low.shape} and high {high.shape}: give one value per variable"
            )
        slots = resolution ** _axes_within(max_slots, resolution, len(low))
        dtype = jnp.result_type(low, high, float)
        return cls(jnp.zeros(slots, jnp.int32), low.astype(dtype), high.astype(dtype), resolution)

    @compiled_once
    def visited(self, x: Array, where: ArrayLike = True) -> Self:
        """The grid after a visit by each of the `(n, dim)` points for which `where` holds."""
        if self.resolution == 1:
            return self
        visits = jnp.broadcast_to(where, x.shape[:-1]).astype(jnp.int32)
        return dataclasses.replace(self, counts=self.counts.at[self._slot(x)].add(visits))

    @compiled_once
    def visits(self, x: Array) -> Array:
        """The count of each point's cell. A grid of resolution 1 does not count."""
        return take(self.counts, self._slot(x))

    @property
    def visited_share(self) -> Array:
        """The share of the table's slots that have been visited."""
        return jnp.sum(self.counts > 0, dtype=self.low.dtype) / self._layout()[1].astype(
            self.low.dtype
        )

    @compiled_once
    def draw(self, key: Array, count: int) -> Array:
        """`count` points, each uniform in a cell drawn in proportion to `exp(-visits)`."""
        cell_key, offset_key = draws.split(key)
        position = draws.uniform(offset_key, (count, len(self.low)), self.low.dtype)
        if self.resolution > 1:
            position = (self._draw_cells(cell_key, count) + position) / self.resolution
        return jnp.minimum(self.low + position * (self.high - self.low), self.high)

    def _draw_cells(self, key: Array, count: int) -> Array:
        # The paper's rejection loop has this law, but needs exp(visits) trials for a newcomer.
        slot_key, cell_key = draws.split(key)
        strides, slots = self._layout()
        counts = jnp.where(jnp.arange(len(self.counts)) < slots, self.counts, _UNUSED)
        darts = draws.uniform(slot_key, (count,), self.low.dtype)
        is_few = for_accelerator() and count <= _FEW_DARTS
        slot = _hit_by_blocks(counts, darts) if is_few else _hit(counts, darts)

        # The hashed axes are uniform, and undoing their shift gives the axes that are not.
        cell = draws.below(cell_key, self.resolution, (count, len(self.low)))
        index = (slot.astype(jnp.int32) - self._shift(cell)) % slots
        indexed = index[:, None] // jnp.maximum(strides, 1) % self.resolution
        return jnp.where(strides > 0, indexed, cell)

    def _slot(self, x: Array) -> Array:
        position = (x - self.low) / jnp.where(self.high > self.low, self.high - self.low, 1)
        cell = jnp.clip((position * self.resolution).astype(jnp.int32), 0, self.resolution - 1)
        strides, slots = self._layout()
        return (jnp.sum(cell * strides, axis=-1, dtype=jnp.int32) + self._shift(cell)) % slots

    def _layout(self) -> tuple[Array, Array]:
        """Each axis's step through the table (0 if it is hashed or fixed), and the slots in use."""
        free = self.high > self.low
        room = _axes_within(len(self.counts), self.resolution, len(self.low))
        powers = jnp.array([self.resolution**axes for axes in range(room + 1)], jnp.int32)
        later = free.sum() - jnp.cumsum(free)
        strides = jnp.where(free & (later < room), powers[jnp.minimum(later, room)], 0)
        return strides, powers[jnp.minimum(free.sum(), room)]

    def _shift(self, cell: Array) -> Array | int:
        """A hash, below the number of slots, of the axes that have no room in the table."""
        if len(self.counts) == self.resolution ** len(self.low):
            return 0
        strides, slots = self._layout()
        salts = draws.mix(jnp.arange(1, len(self.low) + 1, dtype=jnp.uint32))
        words = draws.mix(salts + cell.astype(jnp.uint32))
        hashed = (strides == 0) & (self.high > self.low)
        total = jnp.sum(words, axis=-1, where=hashed, dtype=jnp.uint32)
        return (total % slots.astype(jnp.uint32)).astype(jnp.int32)


def _hit(counts: Array, darts: Array) -> Array:
    """The slots in which darts from 0 to 1 land, if each is as wide as `exp(-count)`."""
    ends = jnp.cumsum(jnp.exp((counts.min() - counts).astype(darts.dtype)))
    return jnp.searchsorted(ends, ends[-1] * darts)


def _hit_by_blocks(counts: Array, darts: Array) -> Array:
    """`_hit` with no running sum over the whole table, which an accelerator would store."""
    width = math.isqrt(len(counts))
    blocks = jnp.pad(counts, (0, -len(counts) % width), constant_values=_UNUSED).reshape(-1, width)
    fewest = counts.min()

    def widths(counts: Array) -> Array:
        return jnp.exp((fewest - counts).astype(darts.dtype))

    def landed(widths: Array, darts: Array) -> tuple[Array, ...]:
        """The last place with a width that starts before each dart, and where it starts."""
        places = jnp.arange(widths.shape[-1], dtype=jnp.int32)
        starts = jnp.sum(jnp.where(places < places[:, None], widths[..., None, :], 0), axis=-1)
        is_passed = (starts <= darts[:, None]) & (widths > 0)
        return tuple(jnp.max(jnp.where(is_passed, a, 0), axis=-1) for a in (places, starts))

    sums = widths(blocks).sum(axis=1)
    block, start = landed(sums, darts * sums.sum())
    return block * width + landed(widths(take(blocks, block)), darts * sums.sum() - start)[0]


def _axes_within(slots: int, resolution: int, dim: int) -> int:
    """How many axes a table of this size can index."""
    return max(axes for axes in range(min(dim, 30) + 1) if resolution**axes <= slots)
