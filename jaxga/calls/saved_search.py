"""The file of a saved `Optimizer`: facts in JSON and arrays, in one archive that holds no code."""

import json
import os
import reprlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxga import checks, files
from jaxga.algorithms.niche_search.portfolio import Portfolio
from jaxga.algorithms.niche_search.search import DiagonalNicheSearch
from jaxga.results.arguments import decoded

FORMAT = 2
BATCH = "genes", "rows", "mask"
"""The names of the arrays that hold the engine's latest candidates."""
_ONLY_DEFAULTS = Portfolio.__name__, DiagonalNicheSearch.__name__

Facts = dict[str, Any]


def write(path: str | os.PathLike[str], facts: Facts, arrays: dict[str, np.ndarray]) -> None:
    text = json.dumps({"format": FORMAT} | facts)
    with files.replacing(path) as draft, draft.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, jaxga_optimizer=text, **arrays)


def read(path: str | os.PathLike[str]) -> tuple[Facts, dict[str, np.ndarray]]:
    with Path(path).expanduser().open("rb") as file:
        try:
            archive: Any = np.lib.npyio.NpzFile(file, allow_pickle=False)
            has_points = set(BATCH) <= set(archive) or "ledger/rows" in archive
            is_whole = archive.zip.testzip() is None and has_points
            arrays = dict(archive) if is_whole else {}
            facts = json.loads(arrays.pop("jaxga_optimizer").item())
        except Exception:  # damage shows as almost any error of zipfile, zlib or NumPy
            raise ValueError(
                f"{path} is not a whole saved search: give a file that Optimizer.save wrote"
            ) from None
    if checks.whole("format", facts["format"]) > FORMAT:
        raise ValueError(f"{path} has the newer format {facts['format']}: upgrade jaxga")
    return facts, arrays


def arguments(path: Any, facts: Facts, again: Facts) -> tuple[Facts, Facts]:
    """The arguments that the file holds, and those that hold code, which are given `again`."""
    stored = facts["arguments"]
    saved = {name: decoded(own["value"]) for name, own in stored.items() if own}
    if facts["outline"]["algorithm"] in _ONLY_DEFAULTS:
        saved["algorithm"] = again.get("algorithm")
    for name in stored.keys() - saved.keys() - again.keys():
        raise ValueError(
            f"the search in {path} has code in its argument {name!r}, which a file cannot "
            f"hold: give it again, as in Optimizer.load(path, {name}=...)"
        )
    return saved, {name: again[name] for name in stored.keys() - saved.keys()}


def require_same(path: Any, before: Facts, now: Facts) -> None:
    """Refuse any other setting, but for a larger budget of a search without noise."""
    for name, value in now.items():
        is_raised = name == "max_evals" and before[name] and (value or np.inf) > before[name]
        if value != before[name] and not (is_raised and not now["noisy"]):
            raise ValueError(
                f"the search in {path} has {name}={reprlib.repr(before[name])}, "
                f"not {reprlib.repr(value)}: give the arguments that it was started with"
            )
