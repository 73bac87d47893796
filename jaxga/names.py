"""Users' labels: what they say of a problem, and how results and file names hold them."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

OPTIONAL_OUTCOMES = {"violation", "best_f_se", "failures", "offline_error", "error_before_change"}
"""The variables that only some results have, and that bear on a run's score."""

RECORDED_POPULATION = "recorded_population"
RECORDED_FITNESS = "recorded_fitness"
"""The variables of `record=True`."""

_LONGEST = 40
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_BBOB_LABEL = re.compile(r"(bbob|coco)-f(\d+)(?:-i(\d+))?(@\d+)?")


class BbobLabel(NamedTuple):
    """The parts of `bbob-f1-i2@5` or of `coco-f1-i2@5`."""

    suite: str
    function: int
    instance: int
    size: str


def bbob_label(label: object) -> BbobLabel | None:
    parts = _BBOB_LABEL.fullmatch(str(label))
    return parts and BbobLabel(parts[1], int(parts[2]), int(parts[3] or 1), parts[4] or "")


def function_label(label: str, dim: int) -> str:
    """A problem's label without its instance and its dimension."""
    bbob = bbob_label(label)
    return f"{bbob.suite}-f{bbob.function}" if bbob else label.removesuffix(f"@{dim}")


def safe_name(label: str) -> str:
    """A name that every file system takes, that leads nowhere else, and that no other label has."""
    readable = re.sub(r"[^A-Za-z0-9]+", "-", label)[:_LONGEST].strip("-")
    digest = hashlib.sha256(label.encode(errors="backslashreplace")).hexdigest()[:10]
    return f"{readable}_{digest}".lstrip("_")


def as_text(kind: str, label: Any) -> str:
    """A label as text that netCDF can hold, and that is the same in every process."""
    text = str(label)
    if _UNSTORABLE.search(text):
        raise ValueError(f"in {kind}, the label {text!r} could not be saved: give plain text")
    if not isinstance(label, str) and _ADDRESS.search(text):
        raise ValueError(
            f"in {kind}, the label {text} holds a memory address, which differs in every process: "
            "give text or a number, or give its class a __repr__"
        )
    return text


def require_apart(kind: str, labels: Iterable[Any], stored: Sequence[Any]) -> None:
    """Refuse different labels that a result would store as the same one."""
    first: dict[Any, Any] = {}
    for label, key in zip(labels, stored, strict=True):
        other = first.setdefault(key, label)
        if other is not label and other != label:
            raise ValueError(
                f"in {kind}, the labels {other!r} and {label!r} would both be saved as {key!r}: "
                "change one of them"
            )
