"""A checkpoint's `study.json`, which says what the study is."""

import contextlib
import json
from pathlib import Path
from typing import Any, NamedTuple, Self

from jaxga import files
from jaxga.engine.results.fingerprint import Fingerprint
from jaxga.engine.results.register import Register

FORMAT = 4
NAME = "study.json"
SHARE = "the search's share of max_evals"
"""An option of a caller that spends some of its `max_evals` elsewhere."""
_KEYS = "jaxga_checkpoint", "checksum", "fingerprint", "register"


class Header(NamedTuple):
    """The contents of the file.

    Attributes:
        origin: What the migration has noted of a study that was begun in an earlier format.
    """

    fingerprint: Fingerprint
    register: Register
    origin: dict[str, Any]

    @classmethod
    def of(cls, stored: dict[str, Any], path: Path) -> Self:
        """From what `read` gives for a file of today's format."""
        with contextlib.suppress(KeyError, TypeError):
            register = Register(**stored["register"])
            if register.checksum == stored["checksum"]:
                fingerprint = Fingerprint(**stored["fingerprint"])
                origin = {name: own for name, own in stored.items() if name not in _KEYS}
                return cls(fingerprint, register, origin)
        raise _damaged(path)

    def write(self, path: Path) -> None:
        own = FORMAT, self.register.checksum, self.fingerprint, self.register
        stored = dict(zip(_KEYS, own, strict=True)) | self.origin
        with files.replacing(path) as draft:
            draft.write_text(json.dumps(stored, indent=1, default=vars))


def read(path: Path) -> dict[str, Any]:
    """The file as it is, in any format up to today's."""
    try:
        stored = json.loads(path.read_text())
        version = int(stored["jaxga_checkpoint"])
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(path) from error
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, and this jaxga reads {FORMAT}: upgrade it")
    return stored


def _damaged(path: Path) -> ValueError:
    return ValueError(
        f"the checkpoint file {path} is truncated or damaged: make the same calls with an empty "
        "folder and max_seconds=0, and copy its study.json over this one"
    )
