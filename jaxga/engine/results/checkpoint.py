"""A study's progress in a folder, from which the same call resumes.

    study.json     the format version, and what the study is
    runs-*.npz     finished runs; such a file is written once and never changed
    lanes-*.npz    the runs that one process of one call had in flight

A run is known by its setting, instance and seed, so a call with more or fewer of them, or with
another number of processes, reuses the files. Since a run depends on nothing else, any subset of
the `.npz` files is a valid checkpoint.
"""

import contextlib
import dataclasses
import io
import time
import uuid
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from jaxga import files
from jaxga.engine.plan.plan import Group
from jaxga.engine.results import header, identity, migration
from jaxga.engine.results.fingerprint import OBJECTIVE, Difference, Evidence, Fingerprint, refusal
from jaxga.engine.results.header import Header
from jaxga.engine.results.register import Register
from jaxga.engine.results.snapshots import Snapshot
from jaxga.engine.results.table import Results, Rows
from jaxga.objective import witnesses
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.witnesses import Witness

_RUNS_FILE_BYTES = 2**26
_LABELS = "setting", "instance", "seed"


class Processes(Protocol):
    """The processes that share a folder, of which the first looks after it."""

    index: int

    @property
    def is_first(self) -> bool: ...

    def together(self) -> contextlib.AbstractContextManager[None]: ...


class Checkpoint:
    """The folder of one study's results.

    Args:
        options: Those of the call that its study does not show.
        further_witnesses: Gives those of any evaluations that the caller keeps in the folder.
    """

    _header: Header

    def __init__(
        self,
        results: Results,
        options: dict[str, Any] | None = None,
        further_witnesses: Callable[[], Sequence[Witness]] = tuple,
    ) -> None:
        self.results = results
        self.plan = results.plan
        assert self.plan.study.checkpoint is not None
        self.folder = self.plan.study.checkpoint
        self._options = options or {}
        self._further_witnesses = further_witnesses
        self._path = self.folder / header.NAME
        self._began = self._saved_at = time.monotonic()
        self._written = np.zeros_like(results.finished)
        self._shared: set[Path] = set()  # files that also hold lanes of other runs
        self._needed: set[Path] = set()  # files with lanes that no other file has outdone
        self._snapshots: list[Snapshot | None] = [None] * len(self.plan.groups)

    @contextlib.contextmanager
    def opened(self, cluster: Processes, evaluator: Evaluator) -> Iterator[list[Snapshot | None]]:
        """Hold the folder, put what it has into the results, and yield each group's open runs."""
        self._lanes_file = self.folder / f"lanes-{cluster.index}-{uuid.uuid4().hex}.npz"
        with contextlib.ExitStack() as stack:
            with cluster.together():
                if cluster.is_first:
                    stack.enter_context(files.locked(self.folder / "lock"))
                    self._claim(evaluator)
            with cluster.together():
                if not cluster.is_first:
                    self._load(Header.of(header.read(self._path), self._path))
            if cluster.is_first:
                self._drop_lanes(but=self._needed)
                stack.callback(self._forget_state)
            yield self._snapshots
            if cluster.is_first and self.results.finished.all():
                self._drop_lanes(but=set())

    @property
    def interval(self) -> float:
        """By default a tenth of the time so far, between a second and a minute."""
        so_far = time.monotonic() - self._began
        every = self.plan.study.checkpoint_every
        return min(max(so_far / 10, 1), 60) if every is None else every

    def due(self) -> bool:
        return time.monotonic() >= self._saved_at + self.interval

    def save(self, snapshots: Sequence[Sequence[Snapshot | None]]) -> None:
        """Write the finished runs, and each group's latest of those in flight."""
        fresh = np.flatnonzero(self.results.finished & ~self._written)
        step = max(1, _RUNS_FILE_BYTES // self.results.row_bytes)
        for start in range(0, len(fresh), step):
            runs = fresh[start : start + step]
            rows = self._labels(runs) | self.results.rows(runs)
            _write(self.folder / f"runs-{uuid.uuid4().hex}.npz", rows)
            self._written[runs] = True

        arrays: Rows = {}
        for number, own in enumerate(snapshots):
            if snapshot := Snapshot.latest(own, self._written):
                named = self._labels(snapshot.runs) | snapshot.lanes
                arrays |= {f"{number}/{name}": array for name, array in named.items()}
        if arrays:
            _write(self._lanes_file, arrays)
        else:
            self._lanes_file.unlink(missing_ok=True)
        self._saved_at = time.monotonic()

    def _claim(self, evaluator: Evaluator) -> None:
        """Write down what the study is. If one is written down, it must be this one."""
        fingerprint = self.results.identity.probed(evaluator)
        options = identity.options_of(self.plan) | self._options
        fingerprint = dataclasses.replace(fingerprint, options=options)
        given = Header(fingerprint, Register.of(self.plan.study), origin={})
        if self._path.exists():
            self._resume(given, evaluator)
        elif (
            any(self.folder.glob("runs-*.npz"))
            or any(self.folder.glob("lanes-*.npz"))
            or self._further_witnesses()
        ):
            raise ValueError(f"{self._path} is missing: restore it, or choose another folder")
        else:
            given.write(self._path)
            self._load(given)
        for pattern in (header.NAME, "runs-*.npz", "lanes-*.npz"):
            files.remove_drafts(self.folder, pattern)

    def _resume(self, given: Header, evaluator: Evaluator) -> None:
        """No file is changed before the study has passed every check."""
        read = header.read(self._path)
        stored, found = migration.upgraded_header(read, self._path, self.plan, given)
        old = stored.fingerprint
        new = given.fingerprint
        found += [own for own in old.differences(new) if not self._may_be_state(own)]
        if words := stored.register.difference(given.register):
            found.append(Difference(Evidence.OPTION, words))
        self._refuse([own for own in found if own.subject != header.SHARE] or found)
        self._load(stored._replace(register=stored.register.joined(given.register)))
        if not self.plan.study.trust_objective:
            self._require_same_objective(new, evaluator)
        elif found := old.differences(new):
            self.results.stand_by(old)
        kept = old.extended(new) if found else new.extended(old)
        options = old.options | new.options
        self._header = self._header._replace(fingerprint=dataclasses.replace(kept, options=options))
        if self._header != stored or read["jaxga_checkpoint"] < header.FORMAT:
            self._header.write(self._path)

    @staticmethod
    def _may_be_state(difference: Difference) -> bool:
        """Only a call of the objective shows which of its data are counters."""
        is_data = difference.evidence in (Evidence.DOUBT, Evidence.PROOF)
        return is_data and difference.subject == OBJECTIVE

    def _require_same_objective(self, given: Fingerprint, evaluator: Evaluator) -> None:
        """Its stored values settle any doubt, if they can be had again."""
        objective = self.plan.objective
        dtype = self.plan.study.dtype
        stored = [*self.results.witnesses(), *self._further_witnesses()]
        asked = [
            stored[i] for i in witnesses.chosen(np.array([own.f for own in stored]), objective)
        ]
        words = witnesses.contradiction(asked, objective, evaluator, dtype)
        found = [Difference(Evidence.PROOF, words)] if words else []
        found += self._header.fingerprint.differences(self.results.identity.without_state(given))
        least = Evidence.EDIT if witnesses.can_repeat(objective.problem) else Evidence.DOUBT
        self._refuse([own for own in found if own.evidence >= least])

    def _refuse(self, differences: list[Difference]) -> None:
        require_same_study(self.folder, differences, self.plan.study.trust_objective)

    def _forget_state(self) -> None:
        """The same objects resume, whether they are fresh or as this call has left them."""
        fingerprint = self.results.identity.without_state(self._header.fingerprint)
        if fingerprint != self._header.fingerprint:
            with contextlib.suppress(OSError):  # which would hide why the call has ended
                self._header._replace(fingerprint=fingerprint).write(self._path)

    def _load(self, stored: Header) -> None:
        self._header = stored
        self._numbers = *stored.register.numbers_of(Register.of(self.plan.study)), self.plan.seeds
        """What the files call this study's settings, instances and seeds."""
        self._orders = [np.argsort(numbers) for numbers in self._numbers]
        for path in sorted(self.folder.glob("runs-*.npz")):
            rows = _read(path)
            runs, wanted = self._runs(rows)
            self.results.store(runs[wanted], {name: rows[name][wanted] for name in rows})
        self._written = self.results.finished.copy()
        lanes = {path: _by_group(_read(path)) for path in self.folder.glob("lanes-*.npz")}
        self._snapshots = [self._furthest(lanes, group) for group in self.plan.groups]

    def _furthest(self, stored: dict[Path, list[Rows]], group: Group) -> Snapshot | None:
        """A group's unfinished runs where they have got furthest."""
        found = [
            (path, snapshot)
            for path, parts in stored.items()
            for arrays in parts
            if (snapshot := self._snapshot(path, arrays, group))
        ]
        latest = Snapshot.latest([snapshot for _, snapshot in found], self._written)
        if latest is not None:
            self.results.store_accounts(latest)
            furthest = np.full(self.plan.study.size, -1)
            furthest[latest.runs] = latest.lanes[".account.evals"]
            for path, snapshot in found:
                is_best = furthest[snapshot.runs] == snapshot.lanes[".account.evals"]
                if is_best.any():
                    furthest[snapshot.runs[is_best]] = -1
                    self._needed.add(path)
        return latest

    def _snapshot(self, path: Path, arrays: Rows, group: Group) -> Snapshot | None:
        """Those of some stored lanes that belong to a group."""
        runs, wanted = self._runs(arrays)
        if not wanted.all():
            self._shared.add(path)
        wanted &= np.isin(np.unravel_index(runs, self.plan.study.shape)[0], group.settings)
        wanted &= ~self._written[runs]
        if not wanted.any():
            return None
        if (lanes := migration.upgraded_lanes(arrays, group.shapes.lane)) is None:
            raise ValueError(
                f"the runs in flight in {path} have another state than the algorithm has now: "
                "give the algorithm that began them, or delete that file to begin them again"
            )
        return Snapshot(runs, lanes).part(np.flatnonzero(wanted))

    def _drop_lanes(self, but: set[Path]) -> None:
        for path in set(self.folder.glob("lanes-*.npz")) - self._shared - but:
            path.unlink(missing_ok=True)

    def _labels(self, runs: np.ndarray) -> Rows:
        places = np.unravel_index(runs, self.plan.study.shape)
        return {name: own[at] for name, own, at in zip(_LABELS, self._numbers, places, strict=True)}

    def _runs(self, arrays: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `_labels`, and whether this study has each of those runs."""
        arrays = migration.upgraded_labels(arrays, self._header)
        places = []
        wanted = np.ones(len(arrays["seed"]), bool)
        for name, numbers, order in zip(_LABELS, self._numbers, self._orders, strict=True):
            rank = np.searchsorted(numbers, arrays[name], sorter=order).clip(max=len(order) - 1)
            places.append(order[rank])
            wanted &= numbers[places[-1]] == arrays[name]
        return np.ravel_multi_index(places, self.plan.study.shape), wanted


def require_same_study(folder: Path, differences: list[Difference], trust_objective: bool) -> None:
    if words := refusal(differences, trust_objective):
        raise ValueError(
            f"the checkpoint {folder} holds a different study: {words}. "
            "Repeat the earlier call, or choose another folder"
        )


def _by_group(arrays: Rows) -> list[Rows]:
    groups: dict[str, Rows] = {}
    for key, array in arrays.items():
        number, _, name = key.partition("/")
        groups.setdefault(number, {})[name] = array
    return list(groups.values())


def _write(path: Path, arrays: Rows) -> None:
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **arrays)
    files.write_sealed(path, content.getvalue())


def _read(path: Path) -> Rows:
    try:
        with np.load(io.BytesIO(files.read_sealed(path)), allow_pickle=False) as arrays:
            return dict(arrays)
    except (zipfile.BadZipFile, EOFError, ValueError, NotImplementedError) as error:
        raise ValueError(
            f"the checkpoint file {path} is truncated or damaged: "
            "delete that file, and only the runs in it will be repeated"
        ) from error
