"""The descents' part of a checkpoint.

A descent depends on nothing but the values that it is given, so it resumes by getting them again.
"""

import contextlib
import hashlib
import struct
import zlib
from pathlib import Path

import numpy as np

_HEAD = struct.Struct("<16sII")  # which evaluation it is, and its numbers' size and checksum
_MOST_NUMBERS = 2000  # a larger Jacobian is computed again


class Journal:
    """A file to which each evaluation is appended. One that was cut off in the middle is lost."""

    def __init__(self, path: Path, may_write: bool) -> None:
        self._path, self._may_write = path, may_write
        self._entries: dict[bytes, bytes] = {}
        content, end = path.read_bytes() if path.exists() else b"", 0
        with contextlib.suppress(struct.error):
            while True:
                key, size, checksum = _HEAD.unpack_from(content, end)
                numbers = content[end + _HEAD.size : end + _HEAD.size + size]
                if not numbers or zlib.crc32(numbers) != checksum:
                    break
                self._entries[key], end = numbers, end + _HEAD.size + size
        if end < len(content):
            self._cut(end)

    def read(self, label: str, row: np.ndarray) -> np.ndarray | None:
        """What an earlier call noted for this row."""
        numbers = self._entries.get(_key(label, row))
        return None if numbers is None else np.frombuffer(numbers, "<f8")

    def write(self, label: str, row: np.ndarray, numbers: np.ndarray) -> None:
        if self._may_write and numbers.size <= _MOST_NUMBERS:
            content = numbers.astype("<f8").tobytes()
            with self._path.open("ab") as file:
                file.write(
                    _HEAD.pack(_key(label, row), len(content), zlib.crc32(content)) + content
                )

    def forget(self) -> None:
        self._entries.clear()
        self._cut(0)

    def _cut(self, size: int) -> None:
        if self._may_write:
            with self._path.open("ab") as file:
                file.truncate(size)


def _key(label: str, row: np.ndarray) -> bytes:
    return hashlib.blake2b(label.encode() + row.tobytes(), digest_size=16).digest()
