"""The file in which a checkpoint keeps the evaluation log. It only ever grows."""

import mmap
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxga import checks

NAME = "evaluations.bin"
# A record is a head and a body of float64. The head has 16 spare bytes, and the body's size and
# checksum. The body has the values, a flag for failure, the instance and the point.
HEAD = struct.Struct("<16xII")
_WORD = 8  # bytes; every record begins at a multiple of this


class Record(NamedTuple):
    body: np.ndarray
    start: int
    """Where the body begins in the file."""


class LogFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = 0

    def records(self) -> Iterator[Record]:
        """The sound ones. Damage is named, unless a last record was cut off as it was written."""
        self.size = self.path.stat().st_size if self.path.exists() else 0
        if not self.size:
            return
        with (
            self.path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
        ):
            start = end = 0
            while start + HEAD.size < self.size:
                size, checksum = HEAD.unpack_from(content, start)
                first = start + HEAD.size
                last = start + HEAD.size + size
                is_whole = size and not size % _WORD and last <= self.size
                if not (is_whole and zlib.crc32(body := content[first:last]) == checksum):
                    start += _WORD
                    continue
                self._warn_of_damage(content[end:start], end)
                start = end = last
                yield Record(np.frombuffer(body, "<f8"), first)
            self._warn_of_damage(content[end:], end)

    def append(self, bodies: np.ndarray) -> list[int]:
        """Returns where each body begins."""
        starts = []
        with self.path.open("ab") as file:
            self.size += file.write(bytes(-self.size % _WORD))  # after a record that was cut off
            for numbers in bodies:
                body = numbers.astype("<f8").tobytes()
                starts.append(self.size + HEAD.size)
                self.size += file.write(HEAD.pack(len(body), zlib.crc32(body)) + body)
        return starts

    def numbers(self, start: int, count: int) -> np.ndarray:
        return np.fromfile(self.path, "<f8", count, offset=start)

    def _warn_of_damage(self, gap: bytes, start: int) -> None:
        if len(gap) <= HEAD.size:
            return
        (size, checksum) = HEAD.unpack_from(gap)
        body = gap[HEAD.size :]
        if len(body) >= size or zlib.crc32(body) == checksum:
            checks.warn(
                f"{self.path} is damaged near byte {start:,}, so what it held there is repeated"
            )
