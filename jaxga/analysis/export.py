"""Results in the formats of other tools."""

import ast
import contextlib
import json
import os
import re
import shutil
import sys
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxga import checks, files, precision
from jaxga.analysis import pooling
from jaxga.analysis.cautions import caution, warns_once
from jaxga.analysis.ensemble import Ensemble
from jaxga.names import bbob_label, function_label, safe_name
from jaxga.problem.variables import are_numbers

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_OWN_IDS = range(101, 2**16)  # past COCO's numbers, and within iohinspector's 16 bits
NO_VALUE = sys.float_info.max  # JSON has neither NaN nor infinity


@warns_once
def to_csv(runs: xr.Dataset, path: str | os.PathLike[str], *, history: bool = False) -> None:
    """Write a tidy table: a row for each run, with its setting, seed, outcome and best point.

    Text that a spreadsheet would take for a formula gets an apostrophe in front.

    Args:
        runs: A result, or a selection from one.
        path: The file, which is written whole or not at all.
        history: Write instead a row for each run and noted `evaluation`, with `best_so_far`.
    """
    ensemble = Ensemble(pooling.by_instance(runs))
    runs = ensemble.runs
    own_dims = set(runs.best_f.dims)
    coords = [name for name, coord in runs.coords.items() if set(coord.dims) <= own_dims]
    labels = dict.fromkeys([*ensemble.dims, *(name for name in coords if name != "seed"), "seed"])
    columns = {name: ensemble.matrix(str(name)).ravel() for name in labels if name in coords}
    if checks.flag("history", history):
        marks, values = ensemble.history()
        run, mark = np.nonzero(~np.isnan(values.reshape(-1, len(marks))))
        columns = {name: column[run] for name, column in columns.items()}
        columns |= {"evaluation": marks[mark], "best_so_far": values[~np.isnan(values)]}
    else:
        for name, variable in runs.data_vars.items():
            if set(variable.dims) == own_dims:
                columns[name] = ensemble.matrix(variable).ravel()
        if "variable" in runs.dims and "best_x" in runs:
            points = np.moveaxis(ensemble.matrix("best_x", "variable"), 2, 0)
            kinds = json.loads(runs.attrs.get("kinds", "[]"))
            is_whole = len(kinds) == len(points)
            kinds = kinds if is_whole else [""] * len(points)
            for name, kind, values in zip(runs["variable"].values, kinds, points, strict=True):
                columns[f"best_x_{name}"] = _named_options(values.ravel(), kind)
    table = pd.DataFrame({_inert(name): _inert_column(columns[name]) for name in columns})
    with files.replacing(path) as draft:
        table.to_csv(draft, index=False, lineterminator="\r\n")  # which gets both ends quoted


@warns_once
def to_iohprofiler(runs: xr.Dataset, folder: str | os.PathLike[str]) -> None:
    """Write the finished runs for IOHanalyzer and iohinspector, each setting as an algorithm.

    A run has a row wherever the result knows its best value: at the counts of `history`, and at
    the first hits of `targets`, which are thus exact. The first hit of `target` is exact too, and
    has the target for its value unless a better one is known there. As `ioh` does, `raw_y` of a
    built-in problem that is minimised is the value less the optimum. So it is for instances whose
    optima differ. The functions of `problems.coco` keep their numbers, and any other has a large
    one that follows from its name alone. An infeasible run has no value.

    Args:
        runs: A result, or a selection from one.
        folder: A new or empty folder, which is filled whole or not at all.
    """
    write_folder(folder, _ioh_files(*cells_of(runs)))


def cells_of(runs: xr.Dataset) -> tuple[Ensemble, Ensemble]:
    """With a row for each setting, and with one for each setting and problem."""
    rivals = Ensemble.of_rivals(Ensemble(runs).runs.assign_attrs(by_instance=0))
    cells = Ensemble(rivals.runs, [*rivals.by, *(dim for dim in rivals.dims if dim == "problem")])
    cells.meets_rivals = False
    if not cells.finished.any():
        raise ValueError("too few runs have finished to export any: resume the study")
    return rivals, cells


def problem_names(cells: Ensemble) -> list[str]:
    return (
        cells.runs.problem.values.tolist() if "problem" in cells.dims else [cells.name("problem")]
    )


def write_folder(folder: str | os.PathLike[str], contents: Iterator[tuple[str, str]]) -> None:
    """Fill a new or empty folder with texts by their paths, whole or not at all."""
    folder = Path(folder).expanduser().resolve()
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise FileExistsError(f"{folder} exists and is not an empty folder: choose a new one")
    draft = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}.draft")
    try:
        for name, content in contents:
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_text(content, encoding="utf-8")
        _move(draft, folder)
    except OSError as error:
        raise files.unwritable(folder, error) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _move(draft: Path, folder: Path) -> None:
    if not folder.exists():
        draft.rename(folder)
        return
    for entry in draft.iterdir():  # the folder itself stays: it may be someone's working one
        entry.rename(folder / entry.name)


def _named_options(values: np.ndarray, kind: str) -> np.ndarray:
    """A result holds a choice among things that are not numbers as the option's index."""
    with contextlib.suppress(ValueError, SyntaxError):
        options = ast.literal_eval(kind.removeprefix("choice of "))
        if not are_numbers(options):
            return pd.Series(values).map(dict(enumerate(map(str, options)))).to_numpy(object)
    return values


def _inert(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _inert_column(column: np.ndarray) -> Any:
    if column.dtype.kind in "biuf":
        return column
    codes, words = pd.factorize(column, use_na_sentinel=False)
    return np.array([_inert(word) for word in words], object)[codes]


def _ioh_files(rivals: Ensemble, cells: Ensemble) -> Iterator[tuple[str, str]]:
    """The path and the text of each file."""
    problems = problem_names(cells)
    settings = rivals.table({}).reset_index().to_dict("records")
    labels = algorithm_names(rivals)
    counts, losses = milestones(cells)
    seeds = cells.matrix("seed")
    evals = cells.matrix("evals")
    dims = cells.fact("dim")[:, 0]
    signs = cells.sign[:, 0]
    optima = cells.optimum
    numbers = instance_numbers(cells)
    functions = _function_ids(cells)
    points = cells.matrix("best_x", "variable")

    for row in np.flatnonzero(cells.finished.any(axis=1)):
        rival, place = divmod(int(row), len(problems))
        dim = int(np.nan_to_num(dims[row], nan=points.shape[2]))
        offsets = np.nan_to_num(optima[row]) * (signs[row] > 0)
        entries = []
        lines = []
        for run in np.flatnonzero(cells.finished[row]):
            steps = trace(counts[row, run], losses[row, run] - offsets[run], int(evals[row, run]))
            steps = [(count, float(signs[row] * loss)) for count, loss in steps]
            lines += ["evaluations raw_y", *(f"{count} {y!r}" for count, y in steps)]
            found_at, y = next(step for step in steps if step[1] == steps[-1][1])
            best = {"evals": found_at, "y": y, "x": np.nan_to_num(points[row, run, :dim]).tolist()}
            entry = {"instance": int(numbers[row, run]), "evals": steps[-1][0], "best": best}
            entries.append(entry | {"seed": int(seeds[row, run])})
        number = functions[place]
        home = safe_name(labels[rival])
        stem = f"f{number}_{safe_name(problems[place])}"
        data = f"data_{stem}/IOHprofiler_f{number}_DIM{dim}.dat"
        index = {
            "version": "0.3.3",
            "suite": "jaxga",
            "function_id": number,
            "function_name": problems[place],
            "maximization": bool(signs[row] < 0),
            "algorithm": {"name": labels[rival], "info": "jaxga"},
            # iohinspector evaluates these as Python, so text has to be a literal.
            "experiment_attributes": [{key: repr(value)} for key, value in settings[rival].items()],
            "run_attributes": ["seed"],
            "attributes": ["evaluations", "raw_y"],
            "scenarios": [{"dimension": dim, "path": data, "runs": entries}],
        }
        yield f"{home}/{data}", "\n".join([*lines, ""])
        yield f"{home}/IOHprofiler_{stem}.json", json.dumps(index)


def algorithm_names(rivals: Ensemble) -> list[str]:
    """Distinct names that begin with the algorithm's."""
    names = rivals.labels()
    if rivals.by and "algorithm" not in rivals.by:
        names = [f"{rivals.name('algorithm')}, {name}" for name in names]
    if len(set(names)) < len(names):
        names = [f"{name} #{row}" for row, name in enumerate(names)]
    return names


def _function_ids(cells: Ensemble) -> list[int]:
    """COCO's own numbers, so that published runs line up with ours, or else from the names."""
    numbers: list[int] = []
    owners: dict[int, str] = {}
    for label, study in zip(problem_names(cells), cells.studies, strict=True):
        parts = bbob_label(study["problem"])
        if parts and parts.suite == "coco":
            numbers.append(parts.function)
            continue
        name = study["problem"] if parts or study.get("built_in") else label
        name = function_label(name, study.get("dim", 0))
        place = zlib.crc32(name.encode(errors="backslashreplace"))
        while owners.setdefault(number := _OWN_IDS[place % len(_OWN_IDS)], name) != name:
            caution(f"{name} has the number of {owners[number]}, so it gets another: relabel one")
            place += 1
        numbers.append(number)
    return numbers


def instance_numbers(cells: Ensemble) -> np.ndarray:
    """For each run. Instances that are labelled with text count from 1."""
    labels = cells.runs.coords.get("instance")
    if labels is None:
        own = cells.noted(lambda study: getattr(bbob_label(study["problem"]), "instance", 1))
        return np.broadcast_to(own, cells.finished.shape)
    if labels.dtype.kind not in "iu":
        labels = xr.DataArray(1 + np.arange(labels.size).reshape(labels.shape), dims=labels.dims)
    return cells.matrix(labels)


def milestones(cells: Ensemble) -> tuple[np.ndarray, np.ndarray]:
    """For each run, evaluation counts in any order, and a loss that it had reached by each."""
    known = [
        (cells.matrix("evals"), cells.best),
        (cells.first_hits(), cells.less_offset(cells.fact("target"))),
    ]
    known = [(counts[..., None], values[..., None]) for counts, values in known]
    if "hit_evals" in cells.runs:
        known.append((cells.ladder()[1], cells.less_offset(cells.matrix("hit_f", "level"))))
    if "history" in cells.runs:
        marks, history = cells.history()
        known.append((np.broadcast_to(marks, history.shape), history))
    counts, values = (
        np.concatenate(part, axis=2, dtype=float) for part in zip(*known, strict=True)
    )
    values[..., 1:] = np.where(cells.is_noisy[..., None], np.nan, values[..., 1:])  # mere luck
    losses = cells.sign[..., None] * values
    if cells.dtype == np.float32:  # whose rounding would pass for the hardest targets
        reach = precision.resolution(cells.fact("optimum"), cells.dtype)
        least = (cells.sign * cells.optimum + reach)[..., None]
        losses = np.where(losses < least, least, losses)
    return counts, losses


def trace(counts: np.ndarray, losses: np.ndarray, evals: int) -> list[tuple[int, float]]:
    """The improvements, between a row for evaluation 1, which marks a new run, and the last."""
    known = (counts <= evals) & ~np.isnan(losses)
    steps = {1: NO_VALUE}
    best = NO_VALUE
    for count, loss in sorted(zip(counts[known].tolist(), losses[known].tolist(), strict=True)):
        if loss < best:
            steps[int(count)] = best = max(loss, -NO_VALUE)
    return list((steps | {evals: best}).items())
