"""Points that wait for their values. Worker processes import this, so it does without JAX."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

RACING = -1
"""Under shared noise, the `generation` of the points that measure a run's answer."""


class Tags(NamedTuple):
    """Which evaluation a point is, for an objective that is dynamic, noisy or has instances."""

    generation: Any
    instance: Any
    seed: Any
    """As in `Run`."""
    ordinal: Any
    """The number of the evaluation in its run, from 1. The noise follows from it."""

    def with_shared_noise(self, xp: Any) -> Self:
        """With one ordinal for a whole generation, but for the race, whose own are all higher."""
        ordinal = xp.where(self.generation == RACING, self.ordinal, self.generation + 1)
        return self._replace(ordinal=ordinal.astype(self.ordinal.dtype))

    @classmethod
    def blank(cls, *shape: int, counter: Any = np.int64) -> Self:
        zeros = functools.partial(np.zeros, shape)
        return cls(
            zeros(counter), zeros(np.int32), np.zeros((*shape, 3), np.uint32), zeros(counter)
        )


class Buffer:
    """The values of `count` points, which an evaluator fills in as they arrive.

    Each point has a row of `width` values: the objective, then the constraints. Without a `width`,
    the first point that does not fail sets it.
    """

    def __init__(self, count: int, width: int | None = None, dtype: DTypeLike = float) -> None:
        self.values = np.full((count, width or 1), np.nan, dtype)
        self.width = width
        self.known, self.failed = np.zeros((2, count), bool)

    def fill(self, places: Any, values: Any, failed: bool = False) -> None:
        if not len(places):
            return
        values = np.nan if failed else self._as_rows(values, len(places))
        with np.errstate(over="ignore"):  # float32 may round a value to infinity
            self.values[places] = values
        self.known[places] = True
        self.failed[places] = failed

    def _as_rows(self, values: Any, count: int) -> np.ndarray:
        if self.width is None:
            self.width = np.size(values[0])
            self.values = self.values.repeat(self.width, axis=1)
        try:
            return np.asarray(values, float).reshape(count, self.width)
        except ValueError:
            other = next(size for size in map(np.size, values) if size != self.width)
            raise ValueError(
                f"the constraints or the residuals gave {self.width - 1} values at one point and "
                f"{other - 1} at another: make them return as many at every point"
            ) from None


@dataclasses.dataclass(slots=True)
class Points:
    """Rows to evaluate, and the `places` in a `Buffer` where their values belong."""

    rows: np.ndarray
    tags: Tags | None
    places: np.ndarray
    buffer: Any = None

    @classmethod
    def of(cls, rows: np.ndarray, tags: Tags | None = None, width: int | None = None) -> Self:
        """With a new buffer of their own."""
        return cls(rows, tags, np.arange(len(rows)), Buffer(len(rows), width))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: Any) -> "Points":
        tags = self.tags and Tags(*(column[part] for column in self.tags))
        return Points(self.rows[part], tags, self.places[part], self.buffer)

    @property
    def known(self) -> np.ndarray:
        """A mask of those that have their values."""
        return self.buffer.known[self.places]

    @property
    def are_all_known(self) -> bool:
        return np.count_nonzero(self.known) == len(self.places)  # quicker than `all`
