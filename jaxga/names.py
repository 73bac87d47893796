"""What labels say of a problem, and how they become parts of file names."""

import hashlib
import re
from typing import NamedTuple

_LONGEST = 40
_BBOB_LABEL = re.compile(r"bbob-f(\d+)(?:-i(\d+))?(@\d+)?")


class BbobLabel(NamedTuple):
    """The parts of `bbob-f1-i2@5`."""

    function: int
    instance: int
    size: str


def bbob_label(label: object) -> BbobLabel | None:
    parts = _BBOB_LABEL.fullmatch(str(label))
    return BbobLabel(int(parts[1]), int(parts[2] or 1), parts[3] or "") if parts else None


def safe_name(label: str) -> str:
    """A name that every file system takes, that leads nowhere else, and that no other label has."""
    readable = re.sub(r"[^A-Za-z0-9]+", "-", label)[:_LONGEST].strip("-")
    digest = hashlib.sha256(label.encode(errors="backslashreplace")).hexdigest()[:10]
    return f"{readable}_{digest}".lstrip("_")
