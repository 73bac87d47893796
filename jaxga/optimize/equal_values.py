"""The tolerance for equal values, scaled by the typical values that Python has seen."""

import math

from jaxga.algorithms.tolerance import tolerance

_MOST_SAMPLES = 15  # enough for a quartile


class Tolerance:
    """Called with a value, it gives the difference within which another is as good."""

    def __init__(self, eps: float) -> None:
        self._eps = eps
        self._samples: list[float] = []
        self._typical = math.inf

    def __call__(self, f: float) -> float:
        if not math.isfinite(f):
            return 0.0
        return tolerance(f, min(self.depth(f), 1), self._eps)

    def note_typical(self, f: float) -> None:
        """Take the value of a random point as a sample of the objective's scale."""
        if math.isfinite(f) and len(self._samples) < _MOST_SAMPLES:
            self._samples.append(f)
            # The lower quartile, since many values may be penalties.
            self._typical = sorted(self._samples)[len(self._samples) // 4]

    def fix_typical(self, f: float) -> None:
        """Take an earlier call's. A call that starts at its best point would see too low a one."""
        for _ in range(_MOST_SAMPLES):
            self.note_typical(f)

    def depth(self, f: float) -> float:
        """How far a value lies from the typical one."""
        return abs(self._typical - f)

    def size(self, f: float) -> float:
        """The larger of a value and the typical one, if there is one."""
        return max(f, self._typical) if self._samples else f

    def ceiling(self, f: float) -> float:
        """The highest value that is as good as `f`."""
        return f + self(f)
