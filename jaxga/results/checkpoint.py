"""A study's progress in a folder, from which the same call resumes.

    study.json     the format version, and what the study is
    runs-*.npz     finished runs; such a file is written once and never changed
    lanes-*.npz    the runs that one process of one call had in flight

A run is known by its setting and its seed, so other seeds and process counts reuse the files.
Since a run depends on nothing else, any subset of the `.npz` files is a valid checkpoint.
"""

import contextlib
import json
import re
import time
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import filelock
import jax
import numpy as np

from jaxga import files
from jaxga.engine.compiled.loop import IDLE, Flight
from jaxga.engine.compiled.steps import Lane
from jaxga.engine.plan.plan import Plan
from jaxga.results.identity import differences, identity
from jaxga.results.table import Results, Rows

FORMAT = 1
_RUNS_FILE_BYTES = 2**26


class Processes(Protocol):
    """The processes that share a folder, of which the first looks after it."""

    index: int

    @property
    def is_first(self) -> bool: ...

    def together(self) -> contextlib.AbstractContextManager[None]: ...


class Checkpoint:
    def __init__(
        self, folder: Path, plan: Plan, results: Results, every: float | None, trust_objective: bool
    ) -> None:
        self.folder, self.plan, self.results = folder, plan, results
        self._every, self._trust_objective = every, trust_objective
        self._began = self._saved_at = time.monotonic()
        self._written = np.zeros_like(results.finished)
        self._shared: set[Path] = set()  # files that also hold lanes of other seeds
        self._seed_order = np.argsort(plan.seeds)

    @contextlib.contextmanager
    def opened(self, cluster: Processes) -> Iterator[dict[int, Lane]]:
        """Hold the folder, put its finished runs into the results, and yield those in flight."""
        self._lanes_file = self.folder / f"lanes-{cluster.index}-{uuid.uuid4().hex}.npz"
        with contextlib.ExitStack() as stack:
            with cluster.together():
                if cluster.is_first:
                    stack.enter_context(self._lock())
                    self._claim()
            with cluster.together():
                self._load_runs()
                latest = self._load_lanes()
            if cluster.is_first:
                self._drop_lanes(but={path for _, path in latest.values()})
            yield {run: lane for run, (lane, _) in latest.items()}
            if cluster.is_first:
                self._drop_lanes(but=set())

    def due(self) -> bool:
        """By default, after a tenth of the time so far: between a second and a minute."""
        now = time.monotonic()
        interval = np.clip((now - self._began) / 10, 1, 60) if self._every is None else self._every
        return now >= self._saved_at + interval

    def save(self, flights: list[Flight]) -> None:
        fresh = np.flatnonzero(self.results.finished & ~self._written)
        step = max(1, _RUNS_FILE_BYTES // self.results.row_bytes)
        for start in range(0, len(fresh), step):
            runs = fresh[start : start + step]
            rows = self._labels(runs) | self.results.rows(runs)
            _write(self.folder / f"runs-{uuid.uuid4().hex}.npz", rows)
            self._written[runs] = True

        in_flight: dict[int, Lane] = {}
        for runs, lanes in flights:
            lanes = jax.device_get(lanes)
            in_flight |= {int(runs[i]): _row(lanes, i) for i in np.flatnonzero(runs != IDLE)}
        self._save_lanes({run: lane for run, lane in in_flight.items() if not self._written[run]})
        self._saved_at = time.monotonic()

    def _save_lanes(self, lanes: dict[int, Lane]) -> None:
        arrays = {}
        for number, group in enumerate(self.plan.groups):
            runs = np.array(list(lanes), int)
            runs = runs[np.isin(runs // len(self.plan.seeds), group.settings)]
            if len(runs):
                stacked = jax.tree.map(lambda *rows: np.stack(rows), *(lanes[run] for run in runs))
                for name, array in (self._labels(runs) | _by_path(stacked)).items():
                    arrays[f"{number}/{name}"] = array
        if arrays:
            _write(self._lanes_file, arrays)
        else:
            self._lanes_file.unlink(missing_ok=True)

    @contextlib.contextmanager
    def _lock(self) -> Iterator[None]:
        lock = filelock.FileLock(self.folder / "lock")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise RuntimeError(
                f"the checkpoint {self.folder} is in use by another running study: "
                "wait for that one, or choose another folder"
            ) from None
        except OSError as error:
            raise files.unwritable(self.folder, error) from error
        try:
            yield
        finally:
            lock.release()

    def _claim(self) -> None:
        """Write down what the study is, or make sure that it is the one written down."""
        path, given = self.folder / "study.json", identity(self.plan)
        if path.exists():
            found = differences(_read_study(path), given, self._trust_objective)
            if found:
                raise ValueError(
                    f"the checkpoint {self.folder} holds a different study: {'; '.join(found)}. "
                    "Repeat the earlier call, or choose another folder"
                )
        elif any(self.folder.glob("runs-*.npz")) or any(self.folder.glob("lanes-*.npz")):
            raise ValueError(f"{path} is missing: restore it, or choose another folder")
        else:
            with files.replacing(path) as draft:
                draft.write_text(json.dumps({"jaxga_checkpoint": FORMAT, **given}, indent=1))
        for pattern in ("study.json", "runs-*.npz", "lanes-*.npz"):
            files.remove_drafts(self.folder, pattern)

    def _load_runs(self) -> None:
        for path in sorted(self.folder.glob("runs-*.npz")):
            rows = _read(path)
            runs, wanted = self._runs(rows.pop("setting"), rows.pop("seed"))
            self.results.store(runs[wanted], {name: rows[name][wanted] for name in rows})
        self._written = self.results.finished.copy()

    def _load_lanes(self) -> dict[int, tuple[Lane, Path]]:
        """For each unfinished run, its most advanced lane and the file that holds it."""
        found = [
            (run, (lane, path))
            for path in self.folder.glob("lanes-*.npz")
            for run, lane in self._lanes_in(path)
            if not self._written[run]
        ]
        return dict(sorted(found, key=lambda entry: entry[1][0].account.evals))

    def _lanes_in(self, path: Path) -> Iterator[tuple[int, Lane]]:
        """Lanes whose state has another form, from another release, are left to start afresh."""
        arrays = _read(path)
        for number, group in enumerate(self.plan.groups):
            likes = _by_path(group.shapes.lane)
            leaves = [arrays.get(f"{number}/{name}") for name in likes]
            if all(
                leaf is not None and (leaf.shape[1:], leaf.dtype) == (like.shape, like.dtype)
                for leaf, like in zip(leaves, likes.values(), strict=True)
            ):
                lanes = jax.tree.unflatten(jax.tree.structure(group.shapes.lane), leaves)
                runs, wanted = self._runs(arrays[f"{number}/setting"], arrays[f"{number}/seed"])
                if not wanted.all():
                    self._shared.add(path)
                yield from ((int(runs[i]), _row(lanes, i)) for i in np.flatnonzero(wanted))

    def _drop_lanes(self, but: set[Path]) -> None:
        for path in set(self.folder.glob("lanes-*.npz")) - self._shared - but:
            path.unlink(missing_ok=True)

    def _labels(self, runs: np.ndarray) -> Rows:
        setting, seed = np.divmod(runs, len(self.plan.seeds))
        return {"setting": setting, "seed": self.plan.seeds[seed]}

    def _runs(self, setting: np.ndarray, seed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `_labels`, and whether this study has each of those seeds."""
        seeds = self.plan.seeds
        rank = np.searchsorted(seeds, seed, sorter=self._seed_order).clip(max=len(seeds) - 1)
        place = self._seed_order[rank]
        return setting * len(seeds) + place, seeds[place] == seed


def _row(lanes: Lane, index: np.integer) -> Lane:
    return jax.tree.map(lambda leaf: leaf[index], lanes)


def _by_path(lane: Lane) -> Rows:
    named = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(lane)}
    return {re.sub(r"^\.account", ".tally", name): leaf for name, leaf in named.items()}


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
