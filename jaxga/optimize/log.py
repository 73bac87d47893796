"""The evaluation log: points that Python has evaluated, so that none is paid for twice.

A descent depends on nothing but the values that it is given, so it resumes from a checkpoint
by getting them from the log again.
"""

import collections
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxga.objective.evaluator import Evaluator
from jaxga.objective.points import Points
from jaxga.objective.tally import Point, Tally
from jaxga.objective.witnesses import Witness
from jaxga.optimize import log_file
from jaxga.optimize.log_file import LogFile
from jaxga.problem.problem import Problem

MOST_BYTES = 2**28
"""In memory. Past this the log drops residuals and derivatives, and then further points."""
_MOST_BYTES_ON_DISK = 2**31  # past this, the file gets points and values alone
_BYTES_PER_ENTRY = 300  # of Python's own objects

Key = tuple[int, bytes]
"""A point's instance, and the bytes of its row plus 0, which has no negative zero."""


class LogEntry(NamedTuple):
    key: Key
    values: list[float]
    """The value in the user's sign, and then the constraints."""
    failed: bool = False


class EvaluationLog:
    """In memory, and in a checkpoint's folder once it is `attach`ed.

    Args:
        constraints: How many follow a value, or `None` if all that follows are constraints.
        tallies: By instance, the accounts in which it enters each evaluation.
        keeps_all: Whether it is never full, and gives a point that comes again another entry.

    Attributes:
        entries: In the order in which they were paid for.
        spread: By instance, the most by which two values of one point have differed.
        lacks_details: Whether an earlier call had no room for the residuals of some points.
    """

    def __init__(
        self,
        problem: Problem,
        dtype: np.dtype,
        constraints: int | None,
        tallies: list[Tally] | None = None,
        keeps_all: bool = False,
    ) -> None:
        self._problem = problem
        self._dtype = dtype
        self._tallies = tallies
        self._sign = -1 if problem.maximize else 1
        self._width = None if constraints is None else 1 + constraints
        self._keeps_all = keeps_all
        self._lists_repeats = keeps_all or bool(problem.noisy)
        self.entries: list[LogEntry] = []
        self.spread: dict[int, float] = collections.defaultdict(float)
        self._repeated: set[Key] = set()
        self.is_full = self.lacks_details = False
        self._first: dict[Key, LogEntry] = {}
        self._details: collections.OrderedDict[Key, np.ndarray] = collections.OrderedDict()
        """All the values of the points that have residuals or derivatives, oldest first."""
        self._on_disk: dict[Key, tuple[int, int]] = {}
        """Where the file has those, and how many they are."""
        self._known: set[Key] = set()  # whose values may have been rounded
        self._file: LogFile | None = None
        self._may_write = False
        self._bytes = 0

    def __len__(self) -> int:
        """The number of different points."""
        return len(self._first)

    def attach(self, folder: Path, may_write: bool) -> None:
        """Take in what earlier calls have written to a folder, and write there from now on."""
        if self._file is not None:
            return
        self._file = LogFile(folder / log_file.NAME)
        self._may_write = may_write
        dim = self._problem.dim
        for body, start in self._file.records():
            values, (failed, instance), row = np.split(body, [-dim - 2, -dim])
            key = int(instance), (row.astype(self._dtype) + 0).tobytes()
            if key[0] < len(self._problem.instances or [0]):
                self._add(
                    LogEntry(key, values[: self._width].tolist(), bool(failed)), may_drop=False
                )
            if len(values) > (self._width or math.inf):
                self._on_disk[key] = start, len(values)
        self.lacks_details = self._file.size > _MOST_BYTES_ON_DISK

    def witnesses(self) -> list[Witness]:
        """The points with the highest and the lowest value."""
        paid = (entry for key, entry in self._first.items() if key not in self._known)
        valued = [entry for entry in paid if math.isfinite(entry.values[0])]
        ends = [pick(valued, key=lambda own: own.values[0]) for pick in (min, max) if valued]
        points = [(self.point(entry), entry) for entry in ends]
        return [Witness(p.row, own.values[0], p.violation, own.key[0]) for p, own in points]

    def point(self, entry: LogEntry) -> Point:
        row = np.frombuffer(entry.key[1], self._dtype)
        return Point.of(row, self._sign * entry.values[0], entry.values[1:])

    def get(self, row: np.ndarray, instance: int = 0) -> LogEntry | None:
        return self._first.get((instance, (row + 0).tobytes()))

    def has_repeated(self, row: np.ndarray, instance: int) -> bool:
        return (instance, (row + 0).tobytes()) in self._repeated

    def may_hold_any(self, keys: list[Key]) -> bool:
        """A quick test that spares most batches a `recall`."""
        return not self._first.keys().isdisjoint(keys)

    def recall(self, points: Points) -> None:
        """Fill in the values that the log holds, if it has enough for the buffer's rows.

        A buffer that has no width yet waits for residuals.
        """
        if self._problem.noisy or not len(self):
            return
        buffer = points.buffer
        for key, place in zip(keys_of(points), points.places.tolist(), strict=True):
            entry = self._first.get(key)
            if entry is None:
                continue
            if entry.failed or len(entry.values) == buffer.width:
                buffer.fill([place], [entry.values], entry.failed)
            elif len(values := self._detailed(key)) >= (buffer.width or 1):
                buffer.fill([place], [values[: buffer.width]])

    def record(self, points: Points) -> None:
        """Add those of the points that have their values."""
        buffer = points.buffer
        points = points if points.are_all_known else points[points.known]
        values = buffer.values[points.places]
        keys = keys_of(points)
        failed = buffer.failed[points.places].tolist()
        for entry in map(LogEntry, keys, values[:, : self._width].tolist(), failed):
            self._add(entry)
        if self._may_write and keys:
            self._write(keys, values, failed)
        if values.shape[1] > (self._width or math.inf):
            for key, own in zip(keys, values, strict=True):
                self._keep_details(key, own.copy())

    def take_known(self, rows: np.ndarray, values: np.ndarray) -> None:
        """Add evaluations of the first instance that were paid for before the call."""
        for row, own in zip(rows, values.tolist(), strict=True):
            entry = LogEntry((0, (row + 0).tobytes()), own)
            if self._first.setdefault(entry.key, entry) is entry:
                self.entries.append(entry)
                self._known.add(entry.key)

    def _add(self, entry: LogEntry, may_drop: bool = True) -> None:
        key = entry.key
        first = self._first.get(entry.key)
        is_new = first is None or self._lists_repeats
        if first is not None and key not in self._known:
            self._repeated.add(key)
            if math.isfinite(gap := entry.values[0] - first.values[0]):
                self.spread[key[0]] = max(self.spread[key[0]], abs(gap))
        if self._tallies is not None:
            tally = self._tallies[key[0]]
            tally.failures += entry.failed
            # This runs for every evaluation, so it makes no point without need.
            best = tally.best
            if not is_new or (best.violation == 0 and self._sign * entry.values[0] >= best.f):
                tally.evals += 1
            else:
                tally.add(self.point(entry))
        size = _BYTES_PER_ENTRY + len(key[1]) + 32 * len(entry.values)
        if is_new and (self._has_room(size) or self._keeps_all or not may_drop):
            self.entries.append(entry)
            self._first.setdefault(key, entry)
        else:
            self.is_full |= is_new

    def _has_room(self, size: int) -> bool:
        """Take so many bytes, from the oldest details if need be."""
        while self._bytes + size > MOST_BYTES and self._details:
            self._bytes -= self._details.popitem(last=False)[1].nbytes
        has_room = self._bytes + size <= MOST_BYTES
        self._bytes += size * has_room
        return has_room

    def _keep_details(self, key: Key, values: np.ndarray) -> None:
        if key not in self._details and self._has_room(values.nbytes):
            self._details[key] = values

    def _detailed(self, key: Key) -> np.ndarray:
        if key not in self._details and key in self._on_disk and self._file is not None:
            return self._file.numbers(*self._on_disk[key])
        return self._details.get(key, np.empty(0))

    def _write(self, keys: list[Key], values: np.ndarray, failed: list[bool]) -> None:
        assert self._file is not None
        values = values if self._file.size <= _MOST_BYTES_ON_DISK else values[:, : self._width]
        rows = np.frombuffer(b"".join(key[1] for key in keys), self._dtype).reshape(len(keys), -1)
        bodies = np.column_stack([values, failed, [key[0] for key in keys], rows])
        width = values.shape[1]
        starts = self._file.append(bodies)
        if width > (self._width or math.inf):
            self._on_disk |= {key: (start, width) for key, start in zip(keys, starts, strict=True)}


class Logged(Evaluator):
    """An evaluator that takes what it can from a log, and evaluates no point twice.

    It calls `after_values` whenever some have come in.
    """

    def __init__(
        self, inner: Evaluator, log: EvaluationLog, is_noisy: bool, after_values: Callable[[], None]
    ) -> None:
        self.inner = inner
        self._log = log
        self._after_values = after_values
        self.settings = inner.settings
        self.keeps_batches = inner.keeps_batches
        self.is_in_thread = inner.is_in_thread
        self._is_noisy = is_noisy
        self._out: list[Points] = []
        self._twins: list[Points] = []

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.inner.size

    @property
    def backlog(self) -> int:
        return self.inner.backlog

    def submit(self, points: Points) -> None:
        keys = keys_of(points)
        if self._log.may_hold_any(keys):
            self._log.recall(points)
            points = points[~points.known]
            keys = keys_of(points)
        if len(set(keys)) < len(keys) and not (self._is_noisy or self._log.is_full):
            is_first = np.zeros(len(keys), bool)
            is_first[
                list({key: place for place, key in reversed(list(enumerate(keys)))}.values())
            ] = True
            self._twins.append(points[~is_first])
            points = points[is_first]
        if len(points):
            self._out.append(points)
            self.inner.submit(points)

    def wait(self, is_over: Callable[[], bool]) -> None:
        try:
            if self._out:
                self.inner.wait(is_over)
        finally:
            for points in self._out:
                self._log.record(points)
            self._out = _unknown(self._out)
            for points in self._twins:
                self._log.recall(points)
            self._twins = _unknown(self._twins)
        if self._log.is_full:  # their twins may not have been kept
            twins = self._twins
            self._twins = []
            for points in twins:
                self.submit(points)
        self._after_values()


def _unknown(batches: list[Points]) -> list[Points]:
    return [points[~points.known] for points in batches if not points.are_all_known]


def keys_of(points: Points) -> list[Key]:
    instances = points.tags.instance.tolist() if points.tags else [0] * len(points)
    rows = np.add(points.rows, 0, order="C")
    as_bytes = rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel().tolist()
    return list(zip(instances, as_bytes, strict=True))
