"""The file of a saved `Optimizer`: facts in JSON and arrays, in one archive that holds no code."""

import io
import json
import math
import os
from typing import Any

import numpy as np

from jaxga import checks, files
from jaxga.algorithms.niche_search import NicheSearch
from jaxga.algorithms.niche_search.portfolio import Portfolio
from jaxga.algorithms.niche_search.search import DiagonalNicheSearch
from jaxga.engine.results.encoding import decoded
from jaxga.engine.results.fingerprint import Difference, Fingerprint, refusal
from jaxga.engine.results.migration import upgraded_search
from jaxga.optimize import frames
from jaxga.optimize.gateway import Arrays, SteppedRun

FORMAT = 3
_OUTLINE = "algorithm", "bounds", "kinds", "maximize", "noisy", "max_evals", "dtype"
_ONLY_DEFAULTS = Portfolio.__name__, DiagonalNicheSearch.__name__

Facts = dict[str, Any]


def write(path: str | os.PathLike[str], facts: Facts, arrays: Arrays, run: SteppedRun) -> None:
    facts = {"format": FORMAT, "constraints": run.constraints, "outline": _outline(run), **facts}
    facts["fingerprint"] = run.fingerprint().as_text()
    content = io.BytesIO()
    text = json.dumps(facts)
    np.savez_compressed(content, allow_pickle=False, jaxga_optimizer=text, **arrays, **run.saved())
    files.write_sealed(path, content.getvalue())


class SavedSearch:
    """A file that has been read, in any format.

    Attributes:
        ledger: The arrays of the `Ledger`.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = path
        self.facts, arrays = upgraded_search(*read(path))
        self.ledger = {name: own for name, own in arrays.items() if name.startswith("ledger/")}
        self._state = {name: own for name, own in arrays.items() if name not in self.ledger}

    def arguments(self, again: Facts) -> tuple[Facts, Facts]:
        """The file's own, with those that hold code from `again`; and with all of `again`."""
        stored = self.facts["arguments"]
        algorithm = self.facts["outline"]["algorithm"]
        if algorithm == NicheSearch.__name__ and not again.get("algorithm"):
            again.pop("algorithm", None)  # the default when it was saved
        saved = {name: decoded(own["value"]) for name, own in stored.items() if own}
        if algorithm in _ONLY_DEFAULTS:
            saved["algorithm"] = again.get("algorithm")
        for name in stored.keys() - saved.keys() - again.keys():
            raise ValueError(
                f"the search in {self._path} has code in its argument {name!r}, which a file "
                f"cannot hold: give it again, as in Optimizer.load(path, {name}=...)"
            )
        code = {name: again[name] for name in stored.keys() - saved.keys()}
        return saved | code, saved | again

    def restore(self, run: SteppedRun, original: SteppedRun, trust_objective: bool) -> None:
        """Put the state into a new run, unless that is another search.

        The `original` has the file's own arguments, which stand in for what its outline lacks.
        """
        self._refuse(self._other_options(run, original), trust_objective)
        if not run.restore(self._state, self.facts["constraints"]):
            raise ValueError(
                f"the state in {self._path} does not fit {run.description['algorithm']}: "
                "give the algorithm that the search was started with"
            )
        had_code = self.facts["arguments"].get("constraints", True) is None
        has_lost = had_code and not run.task.objective.function.constraints
        if run.constraints is not None and (has_lost or not _has_same_constraints(run)):
            raise ValueError(
                f"the search in {self._path} has ranked its points by other constraints: give the "
                "constraints and args that it was started with, or start a new search with "
                "its best point as x0"
            )
        if self.facts["fingerprint"] is not None:
            stored = Fingerprint.from_text(self.facts["fingerprint"])
            self._refuse(stored.differences(run.fingerprint()), trust_objective)

    def _other_options(self, run: SteppedRun, original: SteppedRun) -> list[Difference]:
        """Only the budget may grow, unless the search is noisy."""
        old = _outline(original) | self.facts["outline"]
        new = _outline(run)
        is_raised = old["max_evals"] and (new["max_evals"] or math.inf) > old["max_evals"]
        if is_raised and not new["noisy"]:
            del new["max_evals"]
        return Fingerprint(old).differences(Fingerprint(new))

    def _refuse(self, differences: list[Difference], trust_objective: bool) -> None:
        if words := refusal(differences, trust_objective):
            raise ValueError(
                f"{self._path} holds a different search: {words}. "
                "Give the arguments that it was started with"
            )


def read(path: str | os.PathLike[str]) -> tuple[Facts, Arrays]:
    content = files.read_sealed(path)
    try:
        archive: Any = np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False)
        has_points = {"genes", "rows", "mask"} <= set(archive) or "ledger/rows" in archive
        arrays = dict(archive) if archive.zip.testzip() is None and has_points else {}
        facts = json.loads(arrays.pop("jaxga_optimizer").item())
    except Exception:  # damage shows as almost any error of zipfile, zlib or NumPy
        raise ValueError(
            f"{path} is not a whole saved search: give a file that Optimizer.save wrote"
        ) from None
    if checks.whole("format", facts["format"]) > FORMAT:
        raise ValueError(f"{path} has the newer format {facts['format']}: upgrade jaxga")
    return facts, arrays


def _outline(run: SteppedRun) -> Facts:
    """What the arguments that are given again must not change, as a file gives it back."""
    description = run.description
    problem = run.task.problem
    own = {name: description[name] for name in (*_OUTLINE, "target", "x0", "init_bounds")}
    own |= {"seed": run.task.seed, "names": list(problem.names or ())}
    own |= {"equality_tol": problem.equality_tol}
    for name, value in description["parameters"].items():
        own[f"algorithm.{name}"] = "a function" if callable(getattr(run.algorithm, name)) else value
    return json.loads(json.dumps(own, default=float))


def _has_same_constraints(run: SteppedRun) -> bool:
    """Whether their functions still give what the state holds for its best point."""
    found = run.findings()
    problem = run.task.problem
    dtype = run.task.dtype
    if found is None or not run.task.objective.function.constraints or math.isnan(found.best.f):
        return True
    rows = np.stack([found.best.row, found.best.row, run.first_rows()[-1]]).astype(float)
    values = frames.constraints_at(problem, rows)
    now, again, elsewhere = np.where(np.isnan(values), np.inf, values)
    if not len(now) or len(now) > (run.constraints or 0):
        return not len(now)
    with np.errstate(all="ignore"):
        rounding = np.finfo(dtype).eps ** 0.75
        slack = rounding * np.nan_to_num(np.abs(elsewhere), posinf=0)
        is_same = np.isclose(
            now.astype(dtype), run.best_constraints()[-len(now) :], rounding, slack
        )
    return bool((is_same | (now != again)).all())  # a random one cannot be compared
