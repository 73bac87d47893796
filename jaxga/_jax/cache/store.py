"""The cache folder. An entry that is missing, damaged or unwritable only counts as a miss."""

import contextlib
import functools
import hashlib
import itertools
import json
import os
import platform
import sys
import time
import zlib
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy
import platformdirs

from jaxga import files
from jaxga._jax import provenance
from jaxga._jax.compat.runtime import compiler_flags

MOST_BYTES = 2**29  # hundreds of programs, and still little on a disk
_LARGEST_SHARE = 8  # one entry may take an eighth of that, so that it cannot evict all the others
_SUFFIX = ".program"
_ABANDONED_SECONDS = 3600  # a draft this old was left by a process that died
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def read(key: str) -> tuple[dict[str, Any], bytes] | None:
    """What `write` stored under this key, if it is there and whole."""
    path = _path(key)
    with contextlib.suppress(OSError, ValueError, zlib.error):
        if path is not None and _is_private(path.stat()):
            stored = path.read_bytes()
            checksum = stored[:_CHECKSUM_BYTES]
            packed = stored[_CHECKSUM_BYTES:]
            if checksum == _checksum(path, packed):
                with contextlib.suppress(OSError):
                    path.touch()  # the longest unused go first
                facts, _, content = zlib.decompress(packed).partition(b"\n")
                return json.loads(facts), content
    return None


def write(key: str, facts: dict[str, Any], content: bytes = b"") -> None:
    """Store JSON `facts` and some bytes under a key, and keep the folder within its size."""
    path = _path(key)
    if path is None:
        return
    packed = zlib.compress(json.dumps(facts).encode() + b"\n" + content, level=1)
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if len(packed) < MOST_BYTES // _LARGEST_SHARE:
            with files.replacing(path) as draft:
                draft.touch(mode=0o600)
                draft.write_bytes(_checksum(path, packed) + packed)
        _trim(path.parent)


def is_on() -> bool:
    return _folder() is not None


def _folder() -> Path | None:
    given = os.environ.get("JAXGA_CACHE", "").strip()
    if given.lower() == "off":
        return None
    try:
        return Path(given).expanduser() if given else platformdirs.user_cache_path("jaxga", False)
    except (OSError, RuntimeError):  # there is no home
        return None


def _path(key: str) -> Path | None:
    """The key's file. `None` if the cache is off, or jaxga's source or XLA's flags are unknown."""
    folder = _folder()
    if folder is None:
        return None
    facts = provenance.source_digest(), compiler_flags(), _installation(), key
    if None in facts:
        return None
    return folder / (hashlib.sha256(repr(facts).encode()).hexdigest()[:40] + _SUFFIX)


def _checksum(path: Path, packed: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    """An entry is machine code, so one that somebody else could have written is not run."""
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _trim(folder: Path) -> None:
    entries = []
    for path in (*folder.glob(f"*{_SUFFIX}"), *folder.glob(f".*{_SUFFIX}.*.draft")):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = path.stat()
            if path.suffix == _SUFFIX:
                entries.append((status.st_mtime, status.st_size, path))
            elif status.st_mtime < time.time() - _ABANDONED_SECONDS:
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


@functools.cache
def _installation() -> str:
    """The versions of the libraries, and the CPU."""
    versions = jax.__version__, jaxlib.__version__, numpy.__version__, sys.version_info[:2]
    return f"{versions} {sys.platform} {_processor()}"


def _processor() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        first = itertools.takewhile(str.strip, lines)  # a blank line ends the first core
        names = ("model name", "flags", "Features", "CPU part", "cpu\t", "isa")
        return "".join(line for line in first if line.startswith(names))
    return f"{platform.machine()} {platform.processor()} {platform.node()}"
