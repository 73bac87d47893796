"""A checkpoint's `study.json`, which says what the study is."""

import contextlib
import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple, Self

from jaxga import files
from jaxga.engine.plan.study import Study
from jaxga.engine.results.fingerprint import Fingerprint
from jaxga.engine.results.register import Register

FORMAT = 4
NAME = "study.json"
SHARE = "the search's share of max_evals"
"""An option of a caller that spends some of its `max_evals` elsewhere."""


class Header(NamedTuple):
    """The contents of the file.

    Attributes:
        old_format: That in which the study was begun, if its runs go on under other rules.
        old_instances: How many it had before format 4, whose files count them among the settings.
    """

    fingerprint: Fingerprint
    register: Register
    old_format: int | None = None
    old_instances: int | None = None

    @classmethod
    def of(cls, stored: dict[str, Any], path: Path) -> Self:
        """From what `read` gives for a file of today's format."""
        with contextlib.suppress(KeyError, TypeError):
            register = Register(**stored["register"])
            if register.checksum == stored["checksum"]:
                fingerprint = Fingerprint(**stored["fingerprint"])
                return cls(fingerprint, register, stored["old_format"], stored["old_instances"])
        raise _damaged(path)

    def write(self, path: Path) -> None:
        stored = {"jaxga_checkpoint": FORMAT, "checksum": self.register.checksum, **self._asdict()}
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


def options_in(folder: Any) -> dict[str, Any] | None:
    """Those of the call that began a checkpoint, or `None` if none can be read there."""
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        stored = read(Path(folder, NAME).expanduser())
        if stored["jaxga_checkpoint"] == FORMAT:
            return stored["fingerprint"]["options"] | {"old_format": stored["old_format"]}
        version = stored["jaxga_checkpoint"]
        old_format = {"old_format": version if version < 3 else None}
        return stored["study"] | (stored.get("call") or {}) | old_format
    return None


def as_begun(study: Study) -> Study:
    """The study under the rules of its checkpoint's format, so that runs go on as they began."""
    old_format = (options_in(study.checkpoint) or {}).get("old_format")
    return dataclasses.replace(study, streams=None, old_format=old_format) if old_format else study


def _damaged(path: Path) -> ValueError:
    return ValueError(
        f"the checkpoint file {path} is truncated or damaged: make the same calls with an empty "
        "folder and max_seconds=0, and copy its study.json over this one"
    )
