"""The candidates of some lanes, while they wait for their values."""

from typing import Any

import numpy as np

from jaxga.objective.points import Buffer


class LaneBuffer(Buffer):
    """`count` places for each lane. The arrays `lane_*` are views with an axis of lanes."""

    def __init__(self, count: int, dim: int, width: int, dtype: np.dtype) -> None:
        super().__init__(0, width, dtype)
        self.count = count
        self.rows = np.zeros((0, count, dim), dtype)
        self.asked = np.zeros((0, count), bool)
        self.open = np.zeros(0, bool)
        """The lanes whose candidates have been posted."""
        self._missing = np.zeros(0, int)

    def add_lanes(self, lanes: int) -> None:
        """The places of the lanes so far stay valid."""
        self.rows, self.asked, self.open, self._missing = (
            extended(array, lanes) for array in (self.rows, self.asked, self.open, self._missing)
        )
        flat = [extended(a, lanes * self.count) for a in (self.values, self.known, self.failed)]
        self.values, self.known, self.failed = flat
        self.lane_values, self.lane_known, self.lane_failed = (
            array.reshape(*self.asked.shape, *array.shape[1:]) for array in flat
        )
        self.flat_rows = self.rows.reshape(-1, self.rows.shape[2])

    def post(self, lanes: np.ndarray) -> np.ndarray:
        """Open some lanes, whose rows have been written. Returns the places that want a value."""
        wanted = self.asked & lanes[:, None]
        self.lane_known[lanes] = self.lane_failed[lanes] = False
        self.open |= lanes
        self._missing += wanted.sum(axis=1)
        return wanted.ravel().nonzero()[0]

    def fill(self, places: Any, values: Any, failed: bool = False) -> None:
        super().fill(places, values, failed)
        self._missing -= np.bincount(np.asarray(places) // self.count, minlength=len(self.open))

    def ready(self) -> np.ndarray | None:
        """The open lanes that have all their values, if there are any."""
        ready = self.open & (self._missing == 0)
        return ready if ready.any() else None

    def is_complete(self) -> bool:
        return not np.count_nonzero(self._missing)


def extended(array: np.ndarray, count: int, value: int = 0) -> np.ndarray:
    """With `count` more rows that hold the `value`."""
    return np.concatenate([array, np.full((count, *array.shape[1:]), value, array.dtype)])
