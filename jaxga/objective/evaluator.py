"""What gives points their values, everywhere outside a compiled loop."""

import abc
from collections.abc import Callable

import numpy as np

from jaxga.objective.points import Buffer, Points, Tags
from jaxga.objective.settings import Settings

POLL_SECONDS = 0.05
"""The longest that `wait` blocks on other workers, so that signals and deadlines are noticed."""


class Evaluator(abc.ABC):
    """Takes points with `submit`, and fills in the values of some of them in each `wait`.

    Attributes:
        settings: The settings of JAX that must hold around `wait`.
        size: How many calls it makes at once.
        keeps_batches: Whether a batch shares one stream of noise, and so must not be split.
        is_in_thread: Whether `wait` itself makes the calls, in Python.
    """

    settings: Settings
    size = 1
    keeps_batches = False
    is_in_thread = False
    first_failure: str | None = None

    @abc.abstractmethod
    def submit(self, points: Points) -> None: ...

    @abc.abstractmethod
    def wait(self, is_over: Callable[[], bool]) -> None:
        """Evaluate some of the submitted points. It returns early once the call `is_over`."""

    @property
    def backlog(self) -> int:
        """The number of points that no worker has been given yet."""
        return 0

    def close(self) -> None:  # noqa: B027
        """Drop the points that wait, and end any workers."""

    def complete(self, points: Points, is_over: Callable[[], bool] = lambda: False) -> None:
        """Evaluate points while no others are out: at least one, and all unless it `is_over`."""
        self.submit(points)
        self.wait(is_over)
        while not (points.are_all_known or is_over()):
            self.wait(is_over)

    def evaluate(self, rows: np.ndarray, tags: Tags | None = None) -> Buffer:
        """The values of some rows."""
        with self.settings.applied():
            self.complete(points := Points.of(rows, tags))
        return points.buffer
