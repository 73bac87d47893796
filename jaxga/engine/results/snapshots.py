"""Copies of runs in flight, for a checkpoint or for other lanes."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from jaxga.engine.compiled.lane import Arrays
from jaxga.engine.plan.plan import IDLE


class Snapshot(NamedTuple):
    """Some runs of one group, and their lanes. It is never changed, so any thread may save it."""

    runs: np.ndarray
    lanes: Arrays

    def part(self, rows: np.ndarray) -> "Snapshot":
        return Snapshot(
            self.runs[rows], {name: np.asarray(leaf)[rows] for name, leaf in self.lanes.items()}
        )

    @classmethod
    def latest(cls, snapshots: Iterable[Self | None], finished: np.ndarray) -> "Snapshot | None":
        """Each unfinished run once, where it has got furthest, in the order of the runs."""
        found = [snapshot for snapshot in snapshots if snapshot is not None]
        if not found:
            return None
        runs = np.concatenate([snapshot.runs for snapshot in found])
        lanes = {
            name: np.concatenate([np.asarray(f.lanes[name]) for f in found])
            for name in found[0].lanes
        }
        order = np.lexsort((-lanes[".account.evals"], runs))
        order = order[np.unique(runs[order], return_index=True)[1]]
        order = order[(runs[order] != IDLE) & ~finished[runs[order]]]
        return cls(runs, lanes).part(order) if len(order) else None
