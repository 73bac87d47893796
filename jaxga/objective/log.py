"""The evaluation log: points that Python has evaluated, so that none is paid for twice.

A local search depends on nothing but the values that it is given, so it resumes from a checkpoint
by getting them from the log again.
"""

import contextlib
import hashlib
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxga.objective.points import Points

# A record is a head and a body of float64. The head has the key, and the body's size and checksum.
# The body has the values and a flag for failure, and from format 3 on the instance and the point.
_HEAD = struct.Struct("<16sII")
_FILE, _FILE_OF_FORMAT_2 = "evaluations.bin", "descents.bin"
_MOST_VALUES = 2000  # a larger Jacobian is quicker to compute again than to write
_MOST_BYTES = 2**28  # past this size of the file, records leave their points out


class EvaluationLog:
    """In memory, or in a checkpoint's folder, where it recalls only what earlier calls recorded."""

    def __init__(self, folder: Path | None = None, may_write: bool = True) -> None:
        self._folder, self._may_write = folder, may_write
        self._bodies: dict[bytes, bytes] = {}
        for name in (_FILE_OF_FORMAT_2, _FILE) if folder else ():
            self._bodies.update(self._read(name))

    def __len__(self) -> int:
        return len(self._bodies)

    def recall(self, points: Points, instance: int = 0) -> None:
        """Fill in the values of the points that the log holds."""
        width = points.buffer.values.shape[1]
        for row, place in zip(points.rows, points.places, strict=True) if self._bodies else ():
            if body := self._bodies.get(_key(instance, width, row)):
                numbers = np.frombuffer(body, "<f8")
                points.buffer.fill([place], numbers[None, :width], failed=bool(numbers[width]))

    def record(self, points: Points, instance: int = 0) -> None:
        """Add those of the points that have their values."""
        buffer, width = points.buffer, points.buffer.values.shape[1]
        entries = list(zip(points.rows[points.known], points.places[points.known], strict=True))

        def body(place: int, *point: Any) -> bytes:
            numbers = np.hstack([buffer.values[place], buffer.failed[place], *point])
            return numbers.astype("<f8").tobytes()

        if self._folder is None:
            self._bodies |= {_key(instance, width, row): body(place) for row, place in entries}
        elif self._may_write and width < _MOST_VALUES:
            with (self._folder / _FILE).open("ab") as file:
                for row, place in entries:
                    has_room = file.tell() < _MOST_BYTES
                    own = body(place, instance, row) if has_room else body(place)
                    file.write(_HEAD.pack(_key(instance, width, row), len(own), zlib.crc32(own)))
                    file.write(own)

    def clear(self) -> None:
        self._bodies.clear()
        for name in (_FILE_OF_FORMAT_2, _FILE) if self._folder and self._may_write else ():
            (self._folder / name).unlink(missing_ok=True)  # type: ignore[operator]

    def _read(self, name: str) -> Iterator[tuple[bytes, bytes]]:
        """A file's records. One that was cut off while it was written is removed."""
        assert self._folder is not None
        path, end = self._folder / name, 0
        content = path.read_bytes() if path.exists() else b""
        with contextlib.suppress(struct.error):
            while True:
                key, size, checksum = _HEAD.unpack_from(content, end)
                body = content[end + _HEAD.size : end + _HEAD.size + size]
                if not body or zlib.crc32(body) != checksum:
                    break
                end += _HEAD.size + size
                yield key, body
        if end < len(content) and self._may_write:
            with path.open("ab") as file:
                file.truncate(end)


def _key(instance: int, width: int, row: np.ndarray) -> bytes:
    return hashlib.blake2b(f"{instance} {width}".encode() + row.tobytes(), digest_size=16).digest()
