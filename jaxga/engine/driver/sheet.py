"""Candidates that wait for their values."""

from typing import Any

import numpy as np


class Sheet:
    """A row of candidates for each lane. A *place* numbers them through all the lanes."""

    def __init__(self, count: int, dim: int, width: int, dtype: np.dtype) -> None:
        self.rows, self.values = (np.zeros((0, count, last), dtype) for last in (dim, width))
        self.asked, self.known, self.failed = np.zeros((3, 0, count), bool)
        self.open = np.zeros(0, bool)
        """The lanes whose candidates have been posted."""
        self._missing = np.zeros(0, int)

    def add_lanes(self, count: int) -> None:
        """The places of the lanes so far stay valid."""
        for name in ("rows", "values", "asked", "known", "failed", "open", "_missing"):
            setattr(self, name, extended(getattr(self, name), count))
        self.flat_rows, self._values = (a.reshape(-1, a.shape[2]) for a in (self.rows, self.values))
        self._known, self._failed = self.known.reshape(-1), self.failed.reshape(-1)

    def post(self, lanes: np.ndarray) -> np.ndarray:
        """Open some lanes, whose rows have been written. Returns the places that want a value."""
        wanted = self.asked & lanes[:, None]
        self.known[lanes] = self.failed[lanes] = False
        self.open |= lanes
        self._missing += wanted.sum(axis=1)
        return wanted.ravel().nonzero()[0]

    def ready(self) -> np.ndarray | None:
        """The open lanes that have all their values, if there are any."""
        ready = self.open & (self._missing == 0)
        return ready if ready.any() else None

    def is_complete(self) -> bool:
        return not self._missing.any()

    def fill(self, places: np.ndarray, values: Any, failed: bool = False) -> None:
        if not len(places):
            return
        width = self._values.shape[1]
        if not failed:
            values = _rows(values, len(places), width)
        with np.errstate(over="ignore"):  # float32 may round a value to infinity
            self._values[places] = values
        self._known[places], self._failed[places] = True, failed
        self._missing -= np.bincount(places // self.asked.shape[1], minlength=len(self.open))

    def fill_in(self, evaluated: dict[bytes, np.ndarray | None], places: np.ndarray) -> np.ndarray:
        """Use up the values that are there already, by row. Returns the other places."""
        for place in places[: len(evaluated), None]:
            if (row := self.flat_rows[place[0]].tobytes()) in evaluated:
                values = evaluated.pop(row)
                self.fill(place, np.nan if values is None else values[None], failed=values is None)
        evaluated.clear()
        return places[~self._known[places]]


def extended(array: np.ndarray, count: int, value: int = 0) -> np.ndarray:
    """With `count` more rows that hold the `value`."""
    return np.concatenate([array, np.full((count, *array.shape[1:]), value, array.dtype)])


def _rows(values: Any, count: int, width: int) -> np.ndarray:
    try:
        return np.asarray(values, float).reshape(count, width)
    except ValueError:
        other = next(size - 1 for size in map(np.size, values) if size != width)
        raise ValueError(
            f"the constraints gave {width - 1} values at one point and {other} at another: "
            "make them return as many at every point"
        ) from None
