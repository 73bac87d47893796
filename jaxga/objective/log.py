"""The evaluation log: points that Python has evaluated, so that none is paid for twice.

A local search depends on nothing but the values that it is given, so it resumes from a checkpoint
by getting them from the log again.
"""

import array
import collections
import hashlib
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxga import checks
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.points import Points

# A record is a head and a body of float64. The head has the key, and the body's size and checksum.
# The body has the values and a flag for failure, and from format 3 on the instance and the point.
_HEAD = struct.Struct("<16sII")
_WORD = 8  # bytes; every record begins at a multiple of this
_FILE, _FILE_OF_FORMAT_2 = "evaluations.bin", "descents.bin"
MOST_BYTES = 2**28
"""In memory. Past this, the log keeps no further points."""
_BYTES_PER_ENTRY = 300  # of Python's own objects

Key = tuple[int, bytes]
"""A point's instance, and the bytes of its row plus 0, which has no negative zero."""


class Entry(NamedTuple):
    values: list[float]
    """The value and the constraints, followed by any residuals and derivatives."""
    failed: bool = False


class EvaluationLog:
    """In memory, and in a checkpoint's `folder` if there is one.

    Attributes:
        entries: In the order in which they were paid for.
        repeats: The later values of points of a noisy objective, of which none is ever recalled.
        paid: By instance, the value of each evaluation that it was told of, or NaN where that was
            infeasible. Those known beforehand are left out.
        constraints: How many follow the value in an entry.
    """

    def __init__(self, is_noisy: bool = False) -> None:
        self.entries: dict[Key, Entry] = {}
        self.repeats: list[tuple[Key, Entry]] = []
        self.is_full, self.failures = False, 0
        self.paid: dict[int, Any] = collections.defaultdict(lambda: array.array("d"))
        self.is_noisy, self.constraints, self._bytes = is_noisy, 0, 0
        self._by_hash: dict[bytes, np.ndarray] = {}  # records that do not hold their points
        self._folder: Path | None = None

    def __len__(self) -> int:
        return len(self.entries) + len(self._by_hash)

    def attach(self, folder: Path, dim: int, dtype: np.dtype, may_write: bool) -> None:
        """Take in what earlier calls have written to a folder, and write there from now on."""
        for name in (_FILE_OF_FORMAT_2, _FILE):
            for digest, numbers in _read(folder / name, may_write):
                width = len(numbers) - dim - 2
                with np.errstate(all="ignore"):
                    key = (
                        int(numbers[-dim - 1 :][:1].astype(int)[0]),
                        numbers[-dim:].astype(dtype).tobytes(),
                    )
                if width > 0 and digest == _digest(key, width):
                    key = key[0], (np.frombuffer(key[1], dtype) + 0).tobytes()
                    self._add(key, Entry(numbers[:width].tolist(), bool(numbers[width])))
                else:
                    self._by_hash[digest] = numbers
        self._folder, self._dtype = folder if may_write else None, dtype

    def may_hold_any(self, keys: list[Key]) -> bool:
        """A quick test that spares most batches a `recall`."""
        return bool(self._by_hash) or not self.entries.keys().isdisjoint(keys)

    def recall(self, points: Points, wider_than: int = 0) -> None:
        """Fill in the values that the log holds, if it has enough for the buffer's rows.

        A buffer that has no width yet takes only entries that are `wider_than` so many values.
        """
        if self.is_noisy or not len(self):
            return
        buffer = points.buffer
        for key, place in zip(_keys(points), points.places.tolist(), strict=True):
            entry = self.entries.get(key) or self._hashed(key, buffer.width)
            if entry and (entry.failed or len(entry.values) >= (buffer.width or wider_than + 1)):
                buffer.fill([place], [entry.values[: buffer.width]], entry.failed)

    def record(self, points: Points) -> None:
        """Add those of the points that have their values."""
        buffer, known = points.buffer, points.known
        points = points if known.all() else points[known]
        values, failed = buffer.values[points.places], buffer.failed[points.places].tolist()
        entries = map(Entry, values.tolist(), failed)
        added = [pair for pair in zip(_keys(points), entries, strict=True) if self._add(*pair)]
        self._write(added)

    def take_known(self, rows: np.ndarray, values: np.ndarray) -> None:
        """Add evaluations of the first instance that were paid for before the call."""
        for row, own in zip(rows, values.tolist(), strict=True):
            self.entries.setdefault((0, (row + 0).tobytes()), Entry(own))

    def take_from(self, other: "EvaluationLog") -> None:
        self._write(
            [
                pair
                for pair in other.entries.items()
                if pair[0] not in self.entries and self._add(*pair)
            ]
        )

    def clear(self) -> None:
        """Forget the entries in memory. No file is touched."""
        self.entries.clear()
        self._by_hash.clear()
        self.paid.clear()
        self.failures = self._bytes = 0

    def _add(self, key: Key, entry: Entry) -> bool:
        (instance, row), (values, failed), count = key, entry, self.constraints
        # This runs for every evaluation, so it makes no generator without need.
        is_feasible = not count or all(excess <= 0 for excess in values[1 : 1 + count])
        self.paid[instance].append(values[0] if values and is_feasible else np.nan)
        self.failures += failed
        self._bytes += _BYTES_PER_ENTRY + len(row) + 32 * len(values)
        self.is_full |= self._bytes > MOST_BYTES
        if self.is_noisy and key in self.entries and not self.is_full:
            self.repeats.append((key, entry))
        elif not self.is_full:
            self.entries[key] = entry
        return not self.is_full

    def _hashed(self, key: Key, width: int | None) -> Entry | None:
        numbers = self._by_hash.get(_digest(key, width)) if self._by_hash and width else None
        if numbers is None:
            return None
        self._add(key, entry := Entry(numbers[:width].tolist(), bool(numbers[width])))
        return entry

    def _write(self, entries: list[tuple[Key, Entry]]) -> None:
        if self._folder is None or not entries:
            return
        with (self._folder / _FILE).open("ab") as file:
            for key, (values, failed) in entries:
                row = np.frombuffer(key[1], self._dtype).tolist()
                body = np.array([*values, failed, key[0], *row], "<f8").tobytes()
                file.write(
                    _HEAD.pack(_digest(key, len(values)), len(body), zlib.crc32(body)) + body
                )


class Logged(Evaluator):
    """An evaluator that takes what it can from a log, and evaluates no point twice.

    It calls `after_values` whenever some have come in.
    """

    def __init__(
        self, inner: Evaluator, log: EvaluationLog, after_values: Callable[[], None]
    ) -> None:
        self.inner, self._log, self._after_values = inner, log, after_values
        self.settings, self.keeps_batches = inner.settings, inner.keeps_batches
        self._out: list[Points] = []
        self._twins: list[Points] = []

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.inner.size

    @property
    def backlog(self) -> int:
        return self.inner.backlog

    def submit(self, points: Points) -> None:
        keys = _keys(points)
        if self._log.may_hold_any(keys):
            self._log.recall(points)
            points = points[~points.known]
            keys = _keys(points)
        if len(set(keys)) < len(keys) and not (self._log.is_noisy or self._log.is_full):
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
            twins, self._twins = self._twins, []
            for points in twins:
                self.submit(points)
        self._after_values()


def _unknown(batches: list[Points]) -> list[Points]:
    return [points[~known] for points in batches if not (known := points.known).all()]


def _keys(points: Points) -> list[Key]:
    instances = points.tags.instance.tolist() if points.tags else [0] * len(points)
    return list(zip(instances, map(np.ndarray.tobytes, points.rows + 0), strict=True))


def _digest(key: Key, width: int) -> bytes:
    return hashlib.blake2b(f"{key[0]} {width}".encode() + key[1], digest_size=16).digest()


def _read(path: Path, may_write: bool) -> Iterator[tuple[bytes, np.ndarray]]:
    """A file's sound records. A last one that was cut off while it was written is removed."""
    content, start, end = path.read_bytes() if path.exists() else b"", 0, 0
    while start + _HEAD.size < len(content):
        digest, size, checksum = _HEAD.unpack_from(content, start)
        first, last = start + _HEAD.size, start + _HEAD.size + size
        is_plausible = size and not size % _WORD and last <= len(content)
        if not (is_plausible and zlib.crc32(memoryview(content)[first:last]) == checksum):
            start += _WORD
            continue
        if start > end:
            checks.warn(f"{path} is damaged near byte {end:,}, so what it held there is repeated")
        start = end = last
        yield digest, np.frombuffer(content[first:last], "<f8")
    if end < len(content) and may_write:
        with path.open("ab") as file:
            file.truncate(end)
