"""The runs that wait for a lane. It is all that workers share."""

import threading

import numpy as np

from jaxga.engine.compiled.steps import Lane
from jaxga.engine.plan.plan import Group


class Queue:
    """The runs of a group that have not started. Those that a checkpoint holds come first."""

    def __init__(
        self, group: Group, runs: np.ndarray, saved: dict[int, Lane], workers: int
    ) -> None:
        self.group, self.saved, self._workers = group, saved, workers
        resumes = np.isin(runs, list(saved))
        self._runs = np.concatenate([runs[resumes], runs[~resumes]])
        self._next, self._lent, self._resumes = 0, 0, int(resumes.sum())
        self._lock = threading.RLock()

    def __len__(self) -> int:
        """Runs on loan count, since they may come back."""
        with self._lock:
            return len(self._runs) - self._next + self._lent

    def take(self, count: int) -> np.ndarray:
        with self._lock:
            taken = self._runs[self._next : self._next + count].copy()
            self._next += len(taken)
        return taken

    def lend(self, most: int) -> np.ndarray:
        """Fresh runs for a segment's reserves, few enough that the other workers keep busy."""
        with self._lock:
            share = (len(self._runs) - self._next) // (2 * self._workers - 1)
            loan = self.take(min(most, share) if self._next >= self._resumes else 0)
            self._lent += len(loan)
        return loan

    def settle(self, loan: np.ndarray, unused: np.ndarray) -> None:
        """End a loan. The runs that did not start are the next to be taken."""
        with self._lock:
            self._lent -= len(loan)
            self._next -= len(unused)
            self._runs[self._next : self._next + len(unused)] = unused
