"""Writing files whole or not at all, and noticing damage to them."""

import contextlib
import errno
import hashlib
import os
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

_USUALLY_OPEN = 256
_LONGEST_STEM = 56  # characters, which keep a draft's name within 255 bytes
# A checksum follows the end of a file's own format, where readers of HDF5 and zip do not look.
_SEAL = b"jaxga sha256"
_DIGEST_BYTES = 32


def is_writer() -> bool:
    """Whether this is the only process of its study, or the first."""
    jax = sys.modules.get("jax")
    return jax is None or not jax.distributed.is_initialized() or jax.process_index() == 0


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a path to write to, which takes the place of `path` once it is safely on disk."""
    path = Path(path).expanduser().resolve()
    require_writable(path)
    draft = path.with_name(f".{path.name[:_LONGEST_STEM]}.{uuid.uuid4().hex[:8]}.draft")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise unwritable(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_sealed(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    """Write a file whole, with a checksum."""
    with replacing(path) as draft, draft.open("wb") as file:
        file.writelines([content, _SEAL, hashlib.sha256(content).digest()])


def read_sealed(path: str | os.PathLike[str]) -> memoryview:
    """A file's content, unless it is damaged. One that has no checksum is taken as it is."""
    content = memoryview(Path(path).expanduser().read_bytes())
    end = len(content) - len(_SEAL) - _DIGEST_BYTES
    if content[end:-_DIGEST_BYTES] != _SEAL:
        return content
    if hashlib.sha256(content[:end]).digest() != content[-_DIGEST_BYTES:]:
        raise ValueError(f"{path} is damaged, since its checksum is wrong: restore it from a copy")
    return content[:end]


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a checkpoint's folder by this file in it."""
    import filelock

    lock = filelock.FileLock(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise RuntimeError(
            f"the checkpoint {path.parent} is in use by another running study: "
            "wait for that one, or choose another folder. If it was killed on a file system "
            f"without locks, delete {path}"
        ) from None
    except OSError as error:
        raise unwritable(path.parent, error) from error
    try:
        yield
    finally:
        lock.release()


def remove_drafts(folder: Path, pattern: str) -> None:
    """Clear away what a killed `replacing` left of the files that match `pattern`."""
    for draft in folder.glob(f".{pattern}.*.draft"):
        draft.unlink(missing_ok=True)


def require_writable(path: str | os.PathLike[str]) -> None:
    """Fail now if a file could not be written at `path` later."""
    path = Path(path).expanduser().resolve()
    try:
        if path.exists() and not path.is_file():
            raise OSError(errno.EISDIR, "it is a folder or a device")
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise unwritable(path, error) from error


def allow_open(count: int) -> None:
    """Let the process hold so many more files open, if the system allows that."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < (needed := count + _USUALLY_OPEN):
            resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


def unwritable(path: Path, error: OSError) -> OSError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    remedy = "free some space; what was saved before is intact" if full else "choose another path"
    remedy = "raise `ulimit -n`" if error.errno == errno.EMFILE else remedy
    return OSError(error.errno, f"cannot write {path} ({error.strerror or error}): {remedy}")
