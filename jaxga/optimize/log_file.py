"""The file in which a checkpoint keeps the evaluation log. It only ever grows."""

import hashlib
import mmap
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxga import checks

NAME, NAME_IN_FORMAT_2 = "evaluations.bin", "descents.bin"
# A record is a head and a body of float64. The head has a digest, and the body's size and checksum.
# The body has the values and a flag for failure, and from format 3 on the instance and the point.
_HEAD = struct.Struct("<16sII")
_WORD = 8  # bytes; every record begins at a multiple of this


class Record(NamedTuple):
    digest: bytes
    body: np.ndarray
    start: int
    """Where the body begins in the file."""


class LogFile:
    def __init__(self, path: Path) -> None:
        self.path, self.size = path, 0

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
            while start + _HEAD.size < self.size:
                digest, size, checksum = _HEAD.unpack_from(content, start)
                first, last = start + _HEAD.size, start + _HEAD.size + size
                is_whole = size and not size % _WORD and last <= self.size
                if not (is_whole and zlib.crc32(body := content[first:last]) == checksum):
                    start += _WORD
                    continue
                self._warn_of_damage(content[end:start], end)
                start = end = last
                yield Record(digest, np.frombuffer(body, "<f8"), first)
            self._warn_of_damage(content[end:], end)

    def append(self, digests: list[bytes], bodies: list[np.ndarray]) -> list[int]:
        """Returns where each body begins."""
        starts = []
        with self.path.open("ab") as file:
            self.size += file.write(bytes(-self.size % _WORD))  # after a record that was cut off
            for digest, numbers in zip(digests, bodies, strict=True):
                body = numbers.astype("<f8").tobytes()
                starts.append(self.size + _HEAD.size)
                self.size += file.write(_HEAD.pack(digest, len(body), zlib.crc32(body)) + body)
        return starts

    def numbers(self, start: int, count: int) -> np.ndarray:
        return np.fromfile(self.path, "<f8", count, offset=start)

    def _warn_of_damage(self, gap: bytes, start: int) -> None:
        if len(gap) <= _HEAD.size:
            return
        (_, size, checksum), body = _HEAD.unpack_from(gap), gap[_HEAD.size :]
        if len(body) >= size or zlib.crc32(body) == checksum:
            checks.warn(
                f"{self.path} is damaged near byte {start:,}, so what it held there is repeated"
            )


def digest_of(instance: int, row: bytes, width: int) -> bytes:
    """By which format 2 knew a point."""
    return hashlib.blake2b(f"{instance} {width}".encode() + row, digest_size=16).digest()
