"""The length that suits each gene, and where descents may start."""

from collections.abc import Sequence

import numpy as np

from jaxga.objective.tally import Point
from jaxga.problem.coding import Coding
from jaxga.problem.problem import Problem, function_of, space_of

_MANY_TIMES = 30  # between the ends of a range, from which on it spans orders of magnitude
_MOST_TIMES = 1e4  # between a wide gene's largest and least length


class Scaling:
    """Steps and distances are measured in each gene's *length*, which usually is its range.

    A gene is *wide* if its range spans orders of magnitude. Its own size is then its length.
    """

    def __init__(self, problem: Problem, dtype: np.dtype) -> None:
        space = space_of(problem, dtype)
        self.dtype = dtype
        self.variables = function_of(problem).variables
        self.coding = Coding.of(problem, dtype)
        self.low, self.high = np.array([space.low, space.high], float)
        self.guess = None if space.guess is None else np.array(space.guess, float)
        self.free = np.flatnonzero((self.high > self.low) & ~self.variables.whole)
        """The genes that a descent moves."""
        self.movable = np.flatnonzero(np.ptp(self.variables.bounds, axis=1) > 0)
        """Those and the whole ones that have several values."""
        self._first_box = np.array([space.init_low, space.init_high], float)
        ends = np.array([self.low, self.high])
        low, high = np.where(np.isfinite(ends), ends, self._first_box)
        self._is_open = ~np.isfinite(ends).all(axis=0)
        self._width = np.where(high > low, high - low, 1)
        self._most = np.maximum(-low, high)
        nearest = np.abs(np.clip(0, low, high))
        self._is_loose = np.asarray(space.is_loose(low.astype(dtype), high.astype(dtype)))
        # A bound such as 1e-9 may only stand for "positive", and say nothing of the gene's size.
        self._least = np.maximum(nearest, np.minimum(self._most / _MOST_TIMES, 1))
        is_far_apart = (nearest > 0) & (self._most / _MANY_TIMES > nearest) & ~self.variables.log
        self._is_wide = self._is_loose | is_far_apart

    @property
    def is_plain_box(self) -> bool:
        """Whether first points come from the whole box, and each range is its gene's length."""
        is_whole_box = np.array_equal(self._first_box, [self.low, self.high])
        return is_whole_box and not (self._is_wide & ~self.variables.whole).any()

    def rows(self, genes: np.ndarray) -> np.ndarray:
        genes = genes.astype(self.dtype)
        return genes if self.coding is None else self.coding.rows(genes, np).astype(self.dtype)

    def genes(self, points: Sequence[Point]) -> np.ndarray:
        rows = np.array([point.row for point in points]).reshape(-1, len(self.low))
        return self.variables.genes(rows)

    def clip(self, genes: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(genes, self.low), self.high)

    def lengths(self, genes: np.ndarray) -> np.ndarray:
        size = np.abs(genes)
        usual = np.where(self._is_open, np.maximum(self._width, size), self._width)
        return np.where(self._is_wide, np.maximum(size, self._least), usual)

    def distances(self, genes: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The largest offset of each of the `others`, in lengths."""
        return np.abs((others - genes) / self.lengths(genes)).max(axis=-1)

    def drawn(self, rng: np.random.Generator) -> np.ndarray:
        """A random start. It is uniform, but often keeps wide genes in a window around zero."""
        # A level of 1 is the whole range, and 0 the least length. The odds were tuned on fits.
        level = rng.random(len(self.low)) * 1.25 + (rng.random() < 0.4)
        level = np.where(self._is_loose, (1.1 * rng.random()) ** 4, level).clip(max=1)
        reach = self._least ** (1 - level) * self._most**level
        reach = np.where(self._is_wide & (level < 1), reach, np.inf)
        low, high = np.clip([-reach, reach], *self._first_box)
        share = rng.random(len(low))
        return self.clip((1 - share) * low + share * high)

    def central(self, rng: np.random.Generator) -> np.ndarray:
        """A point near the middle of those that are `drawn`."""
        return np.median([self.drawn(rng) for _ in range(25)], axis=0)

    def on_bound(self, genes: np.ndarray) -> np.ndarray:
        """A mask of the real variables that a bound holds back."""
        gap = np.minimum(genes - self.low, self.high - genes)
        is_near = gap <= np.finfo(self.dtype).eps ** 0.6 * self.lengths(genes)
        return is_near & np.isin(np.arange(len(genes)), self.free)
