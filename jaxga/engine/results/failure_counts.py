"""What `failure_rate` keeps of its runs, and the checkpoint that holds it."""

import contextlib
import dataclasses
import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxga import files
from jaxga.engine.plan.plan import Plan
from jaxga.engine.results.checkpoint import require_same_study
from jaxga.engine.results.fingerprint import Fingerprint
from jaxga.engine.results.identity import Identity, options_of
from jaxga.engine.results.register import Register
from jaxga.objective.evaluator import Evaluator

MOST_LISTED = 1000
_FORMAT = 1
_FILE = "failures.json"


class FailureCounts:
    """Each setting has run the seeds from 0 on, each seed on every instance.

    A setting's count ends with the seed that brings its failures to `enough`, even if later ones
    have run too. So the counts do not depend on how the seeds were shared out.

    Attributes:
        seeds, failures: How many there were, by setting.
        listed: By setting, the seed and the instance's place of its first failures.
    """

    def __init__(self, settings: int, instances: int, enough: int, most_seeds: int) -> None:
        self.instances = instances
        self.enough = enough
        self.most_seeds = most_seeds
        self.seeds = np.zeros(settings, np.int64)
        self.failures = np.zeros(settings, np.int64)
        self.listed = [np.zeros((0, 2), np.int64)] * settings

    @property
    def runs(self) -> np.ndarray:
        return self.seeds * self.instances

    @property
    def is_open(self) -> np.ndarray:
        """Which settings need more seeds."""
        return (self.failures < self.enough) & (self.seeds < self.most_seeds)

    def seeds_to_come(self) -> np.ndarray:
        """How many more each setting should need, if its rate stays as it was."""
        with np.errstate(divide="ignore", invalid="ignore"):
            needed = np.ceil((self.enough - self.failures) / self.failures * self.seeds)
        return np.where(self.is_open, np.fmin(needed, self.most_seeds - self.seeds), 0)

    def add(self, settings: np.ndarray, has_failed: np.ndarray) -> None:
        """Take in the next seeds of some settings, as a `(settings, instances, seeds)` mask."""
        for setting, own in zip(settings, has_failed, strict=True):
            seed, instance = own.T.nonzero()
            missing = self.enough - self.failures[setting]
            used = seed[missing - 1] + 1 if len(seed) >= missing else own.shape[1]
            found = np.column_stack([self.seeds[setting] + seed, instance])[seed < used]
            room = MOST_LISTED - len(self.listed[setting])
            self.listed[setting] = np.concatenate([self.listed[setting], found[:room]])
            self.failures[setting] += len(found)
            self.seeds[setting] += used


class CountsCheckpoint:
    """A single small file of counts in a folder. Only one process may `claim` it and `save`."""

    def __init__(self, folder: Path, counts: FailureCounts) -> None:
        self._path = folder / _FILE
        self._counts = counts

    @contextlib.contextmanager
    def claimed(self, plan: Plan, evaluator: Evaluator) -> Iterator[None]:
        """Hold the folder, unless it is in use or has the counts of another study."""
        with files.locked(self._path.with_suffix(".lock")):
            files.remove_drafts(self._path.parent, _FILE)
            self._identity = Identity(plan)
            register = Register.of(plan.study)
            options = options_of(plan) | register.fixed | register.swept
            options |= {"the sweep": list(register.swept), "the instances": register.instances}
            self._fingerprint = dataclasses.replace(
                self._identity.probed(evaluator), options=options
            )
            if stored := self._read():
                before = Fingerprint.from_text(stored["fingerprint"])
                found = before.differences(self._fingerprint)
                require_same_study(self._path.parent, found, plan.study.trust_objective)
                self._fingerprint = before if found else self._fingerprint
            yield

    def load(self) -> None:
        if stored := self._read():
            self._counts.seeds[:] = stored["seeds"]
            self._counts.failures[:] = stored["failures"]
            self._counts.listed = [
                np.array(own, np.int64).reshape(-1, 2) for own in stored["listed"]
            ]

    def save(self) -> None:
        counts = {
            "seeds": self._counts.seeds.tolist(),
            "failures": self._counts.failures.tolist(),
            "listed": [own.tolist() for own in self._counts.listed],
        }
        stored = {"jaxga_failures": _FORMAT, **counts, "checksum": _checksum(counts)}
        stored["fingerprint"] = self._identity.without_state(self._fingerprint).as_text()
        with files.replacing(self._path) as draft:
            draft.write_text(json.dumps(stored))

    def _read(self) -> dict[str, Any]:
        if not self._path.exists():
            return {}
        try:
            stored = json.loads(self._path.read_text())
            version = int(stored["jaxga_failures"])
            if version == _FORMAT and stored["checksum"] != _checksum(stored):
                raise ValueError("the checksum is wrong")
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"the checkpoint file {self._path} is truncated or damaged: "
                "delete it, and the count starts again"
            ) from error
        if version > _FORMAT:
            raise ValueError(
                f"{self._path} has format {version}, and this jaxga reads {_FORMAT}: upgrade it"
            )
        return stored


def _checksum(stored: dict[str, Any]) -> int:
    return zlib.crc32(
        json.dumps([stored[name] for name in ("seeds", "failures", "listed")]).encode()
    )
