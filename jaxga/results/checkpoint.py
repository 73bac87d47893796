"""A study's progress in a folder, from which the same call resumes.

    study.json     the format version, and what the study is
    runs-*.npz     finished runs; such a file is written once and never changed
    lanes-*.npz    the runs that one process of one call had in flight

`minimize` and `find_optima` also keep their evaluation log there.

A run is known by its setting, instance and seed, so other seeds and process counts reuse the files.
If the sweep has grown, `study.json` lists where each setting of the files now lies in it.
Since a run depends on nothing else, any subset of the `.npz` files is a valid checkpoint.
"""

import contextlib
import dataclasses
import json
import time
import uuid
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import filelock
import numpy as np

from jaxga import checks, files
from jaxga.algorithms.stored_names import ADDED_LATER
from jaxga.engine.plan.plan import Group, Plan
from jaxga.engine.plan.study import Study
from jaxga.objective.evaluator import Evaluator
from jaxga.results import code_identity, identity
from jaxga.results.places import places_of, settings_of
from jaxga.results.snapshots import Snapshot
from jaxga.results.table import Results, Rows

FORMAT = 3
_RUNS_FILE_BYTES = 2**26


class Processes(Protocol):
    """The processes that share a folder, of which the first looks after it."""

    index: int

    @property
    def is_first(self) -> bool: ...

    def together(self) -> contextlib.AbstractContextManager[None]: ...


class Checkpoint:
    """`call` holds any arguments of `minimize` or `find_optima` that its study does not show."""

    def __init__(self, folder: Path, results: Results, call: dict[str, Any] | None) -> None:
        self.folder, self.results, self._call = folder, results, call
        self.plan = plan = results.plan
        self._every, self._trust_objective = plan.study.checkpoint_every, plan.study.trust_objective
        self._began = self._saved_at = time.monotonic()
        self._written = np.zeros_like(results.finished)
        self._shared: set[Path] = set()  # files that also hold lanes of other seeds
        self._seed_order = np.argsort(plan.seeds)

    @contextlib.contextmanager
    def opened(
        self, cluster: Processes, evaluator: Evaluator
    ) -> Iterator[dict[Group, Snapshot | None]]:
        """Hold the folder, put what it has into the results, and yield the runs in flight."""
        self._lanes_file = self.folder / f"lanes-{cluster.index}-{uuid.uuid4().hex}.npz"
        with contextlib.ExitStack() as stack:
            with cluster.together():
                if cluster.is_first:
                    stack.enter_context(self._lock())
                    self._claim(identity.identity(self.plan, evaluator) | {"call": self._call})
            with cluster.together():
                self._read_order()
                self._load_runs()
                snapshots, needed = self._load_lanes()
                if cluster.is_first and not self._trust_objective:
                    self._refuse([identity.forgotten(self.plan, self.results, evaluator)])
            if cluster.is_first:
                self._drop_lanes(but=needed)
                stack.callback(self._note_objects)
            yield snapshots
            if cluster.is_first and self.results.finished.all():
                self._drop_lanes(but=set())

    @property
    def interval(self) -> float:
        """By default a tenth of the time so far, between a second and a minute."""
        so_far = time.monotonic() - self._began
        return min(max(so_far / 10, 1), 60) if self._every is None else self._every

    def due(self) -> bool:
        return time.monotonic() >= self._saved_at + self.interval

    def save(self, snapshots: dict[Group, list[Snapshot | None]]) -> None:
        fresh = np.flatnonzero(self.results.finished & ~self._written)
        step = max(1, _RUNS_FILE_BYTES // self.results.row_bytes)
        for start in range(0, len(fresh), step):
            runs = fresh[start : start + step]
            rows = self._labels(runs) | self.results.rows(runs)
            _write(self.folder / f"runs-{uuid.uuid4().hex}.npz", rows)
            self._written[runs] = True

        arrays: Rows = {}
        for number, group in enumerate(self.plan.groups):
            if snapshot := Snapshot.latest(snapshots[group], self._written):
                named = self._labels(snapshot.runs) | snapshot.lanes
                arrays |= {f"{number}/{name}": array for name, array in named.items()}
        if arrays:
            _write(self._lanes_file, arrays)
        else:
            self._lanes_file.unlink(missing_ok=True)
        self._saved_at = time.monotonic()

    @contextlib.contextmanager
    def _lock(self) -> Iterator[None]:
        lock = filelock.FileLock(self.folder / "lock")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise RuntimeError(
                f"the checkpoint {self.folder} is in use by another running study: "
                "wait for that one, or choose another folder. If it was killed on a file system "
                f"without locks, delete {lock.lock_file}"
            ) from None
        except OSError as error:
            raise files.unwritable(self.folder, error) from error
        try:
            yield
        finally:
            lock.release()

    def _claim(self, given: dict[str, Any]) -> None:
        """Write down what the study is, or make sure that it is the one written down."""
        path = self.folder / "study.json"
        if path.exists():
            stored = _read_study(path)
            if stored["study"]["sweep"] != given["study"]["sweep"]:
                stored = self._grown(stored, given)
            self._refuse(identity.differences(stored, given, self._trust_objective))
            self._adopt_code(stored, given["code"])
        elif any(self.folder.glob("runs-*.npz")) or any(self.folder.glob("lanes-*.npz")):
            raise ValueError(f"{path} is missing: restore it, or choose another folder")
        else:
            self._write_study({"jaxga_checkpoint": FORMAT, **given, "notes": self.results.notes})
        for pattern in ("study.json", "runs-*.npz", "lanes-*.npz"):
            files.remove_drafts(self.folder, pattern)

    def _grown(self, stored: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        """The stored study with the given sweep, if that has all the stored settings."""
        before, after = (
            settings_of(dict(study["sweep"]), study["sweep dimensions"] == ["config"])
            for study in (stored["study"], given["study"])
        )
        places = places_of(before, after)
        if places is None:
            return stored
        sweep = {name: given["study"][name] for name in ("sweep", "sweep dimensions")}
        grown = stored | {"study": stored["study"] | sweep}
        study, code = self.plan.study, given["code"]
        if code["digests"]:  # which cover the parameters, so they are taken for the old settings
            old = dataclasses.replace(study, sweep=study.sweep.part(places))
            code = code_identity.of(Plan.of(old, self.plan.objective))
        self._refuse(identity.differences(grown, given | {"code": code}, self._trust_objective))
        order = [places[place] for place in stored.get("order", range(len(places)))]
        grown["order"] = order + sorted(set(range(study.sweep.count)) - set(order))
        if not code_identity.doubt(stored.get("code"), code):
            grown["code"] = given["code"]
        self._write_study(grown)
        return grown

    def _read_order(self) -> None:
        """With instances, each setting counts once for each of them."""
        settings, instances, _ = self.plan.study.shape
        stored = _read_study(self.folder / "study.json")
        self.results.notes |= stored.get("notes", {})  # a trusted objective is still the same one
        order = np.array(stored.get("order", range(settings)))
        self._places = (order[:, None] * instances + np.arange(instances)).ravel()
        self._numbers = self._places.argsort()

    def _adopt_code(self, stored: dict[str, Any], code: dict[str, Any]) -> None:
        """Warn if the user's code may have changed unseen. The next call compares with this one."""
        if not self._trust_objective and (doubt := code_identity.doubt(stored.get("code"), code)):
            checks.warn(
                f"the checkpoint {self.folder} resumes, but {doubt}: if you have edited it since, "
                "choose another folder, and else pass trust_objective=True to silence this"
            )
        if code["digests"] and stored.get("code") != code:
            self._write_study(stored | {"code": code})

    def _refuse(self, differences: Sequence[str | None]) -> None:
        if any(differences):
            raise ValueError(
                f"the checkpoint {self.folder} holds a different study: "
                f"{'; '.join(filter(None, differences))}. "
                "Repeat the earlier call, or choose another folder"
            )

    def _write_study(self, study: dict[str, Any]) -> None:
        with files.replacing(self.folder / "study.json") as draft:
            draft.write_text(json.dumps(study, indent=1))

    def _note_objects(self) -> None:
        """The same objects resume, whether they are fresh or as this call has left them."""
        if self.plan.objective.traced is None:
            with contextlib.suppress(OSError, ValueError):
                study, now = _read_study(self.folder / "study.json"), identity.objects(self.plan)
                if (known := study["objective"].get("objects")) and now not in known:
                    study["objective"]["objects"] = [known[0], now]
                    self._write_study(study)

    def _load_runs(self) -> None:
        for path in sorted(self.folder.glob("runs-*.npz")):
            rows = _read(path)
            runs, wanted = self._runs(rows.pop("setting"), rows.pop("seed"))
            self.results.store(runs[wanted], {name: rows[name][wanted] for name in rows})
        self._written = self.results.finished.copy()

    def _load_lanes(self) -> tuple[dict[Group, Snapshot | None], set[Path]]:
        """The unfinished runs where they have got furthest, and the files that are not outdone."""
        stored = {path: _read(path) for path in self.folder.glob("lanes-*.npz")}
        snapshots, needed = {}, set()
        for group in self.plan.groups:
            found = {path: self._snapshot(path, arrays, group) for path, arrays in stored.items()}
            snapshots[group] = latest = Snapshot.latest(found.values(), self._written)
            if latest is None:
                continue
            self.results.store_accounts(latest)
            furthest = np.full(self.plan.study.size, -1)
            furthest[latest.runs] = latest.lanes[".account.evals"]
            for path, snapshot in found.items():
                if (
                    snapshot
                    and (
                        is_best := furthest[snapshot.runs] == snapshot.lanes[".account.evals"]
                    ).any()
                ):
                    furthest[snapshot.runs[is_best]] = -1
                    needed.add(path)
        return snapshots, needed

    def _snapshot(self, path: Path, arrays: Rows, group: Group) -> Snapshot | None:
        """Lanes whose state has another form, as of an edited algorithm, start afresh."""
        # Format 1 called the account a tally.
        arrays = {
            name.replace("/.tally.", "/.account.", 1): array for name, array in arrays.items()
        }
        # The groups may have been numbered otherwise, before the sweep grew.
        firsts = {
            name.partition("/")[0]: own[0]
            for name, own in arrays.items()
            if name.endswith("/setting")
        }
        instances = self.plan.study.shape[1]
        own = (
            n for n, first in firsts.items() if self._places[first] // instances in group.settings
        )
        lanes, number = {}, next(own, None)
        for name, like in group.shapes.lane.items():
            lanes[name] = leaf = arrays.get(f"{number}/{name}")
            if leaf is None and name in ADDED_LATER and number is not None:
                lanes[name] = np.zeros(len(arrays[f"{number}/seed"]), like.dtype)
            elif leaf is None or (leaf.shape[1:], leaf.dtype) != (like.shape, like.dtype):
                return None
        runs, wanted = self._runs(arrays[f"{number}/setting"], arrays[f"{number}/seed"])
        if not wanted.all():
            self._shared.add(path)
        return Snapshot(runs, lanes).part(np.flatnonzero(wanted))

    def _drop_lanes(self, but: set[Path]) -> None:
        for path in set(self.folder.glob("lanes-*.npz")) - self._shared - but:
            path.unlink(missing_ok=True)

    def _labels(self, runs: np.ndarray) -> Rows:
        setting, seed = np.divmod(runs, len(self.plan.seeds))
        return {"setting": self._numbers[setting], "seed": self.plan.seeds[seed]}

    def _runs(self, setting: np.ndarray, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `_labels`, and whether this study has each of those seeds."""
        seeds = self.plan.seeds
        rank = np.searchsorted(seeds, seed, sorter=self._seed_order).clip(max=len(seeds) - 1)
        place = self._seed_order[rank]
        return self._places[setting] * len(seeds) + place, seeds[place] == seed


def as_begun(study: Study) -> Study:
    """The study under the rules of its checkpoint's format, so that runs go on as they began."""
    with contextlib.suppress(OSError, ValueError):
        if study.checkpoint is not None:
            version = _read_study(study.checkpoint / "study.json")["jaxga_checkpoint"]
            if version < FORMAT:
                return dataclasses.replace(study, streams=None, old_format=version)
    return study


class Begun(NamedTuple):
    """What a checkpoint notes of the call that began it.

    Attributes:
        max_evals: The study's, which for `minimize` and `find_optima` is only the engine's share.
        call: Their other arguments. Formats 1 and 2 have none.
    """

    algorithm: str
    max_evals: int | None
    call: dict[str, Any]
    streams: tuple[int, ...]


def begun_in(folder: Any) -> Begun | None:
    """`None` if there is no checkpoint yet, or none that can be read."""
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        stored = _read_study(Path(folder, "study.json").expanduser())
        study = stored["study"]
        streams = tuple(study.get("random streams") or ())
        return Begun(study["algorithm"], study["max_evals"], stored.get("call") or {}, streams)
    return None


def _write(path: Path, arrays: Rows) -> None:
    with files.replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def _read(path: Path) -> Rows:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return dict(arrays)
    except (zipfile.BadZipFile, EOFError, ValueError, NotImplementedError) as error:
        raise ValueError(
            f"the checkpoint file {path} is truncated or damaged: "
            "delete that file, and only the runs in it will be repeated"
        ) from error


def _read_study(path: Path) -> dict:
    try:
        stored = json.loads(path.read_text())
        version = int(stored["jaxga_checkpoint"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"the checkpoint file {path} is truncated or damaged: start the same study in an empty "
            "folder, and copy its study.json over this one"
        ) from error
    if version > FORMAT:
        raise ValueError(f"{path} has format {version}, and this jaxga reads {FORMAT}: upgrade it")
    return stored
