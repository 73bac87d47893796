"""Points on their way to be evaluated. Workers import this, so it does without JAX."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import numpy as np


class Tags(NamedTuple):
    """Which evaluation a point is, for an objective that depends on it."""

    generation: Any
    instance: Any
    seed: Any
    """As in `Run`."""
    ordinal: Any

    @classmethod
    def blank(cls, *shape: int, counter: Any = np.int64) -> Self:
        zeros = functools.partial(np.zeros, shape)
        return cls(
            zeros(counter), zeros(np.int32), np.zeros((*shape, 3), np.uint32), zeros(counter)
        )


@dataclasses.dataclass(slots=True)
class Points:
    """Rows that want their values, and the `places` in which those belong."""

    rows: np.ndarray
    tags: Tags | None
    places: np.ndarray
    sheet: Any = None
    """What has those places, and takes the values with `fill(places, values, failed)`."""

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: Any) -> "Points":
        tags = self.tags and Tags(*(column[part] for column in self.tags))
        return Points(self.rows[part], tags, self.places[part], self.sheet)
