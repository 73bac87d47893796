"""The runs of one group that wait for a lane. Any worker may take them."""

import threading

import numpy as np

from jaxga.engine.compiled.lane import Arrays
from jaxga.engine.results.snapshots import Snapshot


class Queue:
    """Some runs of a group that are in no lane. Those that have `saved` lanes come first."""

    def __init__(self, runs: np.ndarray, saved: Snapshot | None, workers: int) -> None:
        self._workers = workers
        self._lock = threading.RLock()
        self._runs = runs
        self._next = 0
        self._lent = 0
        self.share = -(-len(runs) // workers)
        """Of the runs, for each worker."""
        self._put_first(saved)

    def __len__(self) -> int:
        """Runs on loan count, since they may come back."""
        with self._lock:
            return self.waiting + self._lent

    @property
    def waiting(self) -> int:
        return len(self._runs) - self._next

    def take(self, count: int) -> np.ndarray:
        with self._lock:
            taken = self._runs[self._next : self._next + count].copy()
            self._next += len(taken)
        return taken

    def restored(
        self, runs: np.ndarray, slots: np.ndarray, lanes: Arrays
    ) -> tuple[Arrays, np.ndarray]:
        """`lanes` with the saved ones of `runs[slots]` put in, and which slots those are."""
        saved = self.saved
        if saved is None or not (slots := slots[np.isin(runs[slots], saved.runs)]).size:
            return lanes, slots[:0]
        rows = np.searchsorted(saved.runs, runs[slots])
        lanes = {name: np.array(leaf) for name, leaf in lanes.items()}
        for name, leaf in lanes.items():
            leaf[slots] = saved.lanes[name][rows]
        return lanes, slots

    def give_back(self, runs: np.ndarray, saved: Snapshot | None) -> None:
        """Runs that have lost their lanes. `saved` replaces what was saved before."""
        with self._lock:
            self._runs = np.concatenate([runs, self._runs[self._next :]])
            self._next = 0
            self._put_first(saved)

    def lend(self, most: int) -> np.ndarray:
        """Fresh runs for a segment's reserves, few enough that the other workers keep busy."""
        with self._lock:
            share = self.waiting // (2 * self._workers - 1)
            loan = self.take(min(most, share) if self._next >= self._resumes else 0)
            self._lent += len(loan)
        return loan

    def settle(self, loan: np.ndarray, unused: np.ndarray) -> None:
        """End a loan. The runs that did not start are the next to be taken."""
        with self._lock:
            self._lent -= len(loan)
            if len(unused) and len(unused) > self._next - self._resumes:
                self.give_back(unused, self.saved)
            else:
                self._next -= len(unused)
                self._runs[self._next : self._next + len(unused)] = unused

    def _put_first(self, saved: Snapshot | None) -> None:
        resumes = np.isin(self._runs, () if saved is None else saved.runs)
        self._runs = np.concatenate([self._runs[resumes], self._runs[~resumes]])
        self.saved = saved
        self._resumes = int(resumes.sum())
