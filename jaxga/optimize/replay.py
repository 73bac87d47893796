"""The part of the migration that takes a call's own steps: checkpoints of formats 1 and 2.

Format 2's `descents.bin` knows its points only by their hashes. So the descents are made again
under the rules of their time, and each point that they come to goes into today's log, with the
value that was paid for it.
"""

import hashlib
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxga.algorithms import NicheSearch
from jaxga.algorithms.tolerance import tolerance
from jaxga.engine.results.migration import first_format, options_in
from jaxga.objective.points import Points
from jaxga.optimize.case import Case, Wants, polish_evals
from jaxga.optimize.equal_values import Tolerance
from jaxga.optimize.gateway import Search, Task
from jaxga.optimize.log import EvaluationLog, keys_of
from jaxga.optimize.log_file import HEAD, LogFile
from jaxga.optimize.scaling import Scaling
from jaxga.optimize.solver import Solver

_DIGEST_BYTES = 16  # at the start of a record's head


def rules_of(folder: Path | None) -> tuple[type[Case], type[Solver]]:
    """Those under which a checkpoint's call goes on."""
    return (_FormerCase, _FormerSolver) if first_format(folder) <= 2 else (Case, Solver)


def former_default(checkpoint: Any) -> NicheSearch | None:
    """The algorithm of a `minimize` that was begun before its default became a portfolio."""
    is_former = options_in(checkpoint).get("algorithm") == NicheSearch.__name__
    return NicheSearch(greedy=True) if is_former else None


class _FormerCase(Case):
    """It has no opening, no descents for instances, and no share for the test for a continuum."""

    _may_open = False

    def __init__(self, task: Task, scaling: Scaling, max_evals: int, wants: Wants) -> None:
        super().__init__(task, scaling, max_evals, wants)
        self.allowance = self.allowance and self.allowance._replace(finishes=False)

    def budget_in(self, options: dict[str, Any]) -> int | None:
        """The header notes only the search's share, until it is upgraded.

        This is `None` unless the share is smaller, and also if another `polish` would explain it.
        """
        share = options["max_evals"]
        if "polish" in options or not share:
            return share
        most = self.max_evals
        wants_all = self.wants.all
        otherwise = most - polish_evals(most, not self.polishes, wants_all)
        if share == otherwise or share >= most - self.final_evals:
            return None
        budgets = itertools.count(share)
        return next(n for n in budgets if n - polish_evals(n, self.polishes, wants_all) >= share)

    @property
    def _can_start(self) -> bool:
        return super()._can_start and not self.task.problem.instances

    def _final_evals(self) -> int:
        return polish_evals(self.max_evals, self.has_polish, self.wants.all)


class _FormerSolver(Solver):
    """Its log lacks what the search has evaluated, and its descents know of no equalities."""

    _log_counts = False

    def __init__(self, search: Search, case: Case, scaling: Scaling) -> None:
        super().__init__(search, case, scaling)
        self.log = _RecoveringLog(self.task.problem, self.task.dtype, self.budgets[0].constraints)
        for budget in self.budgets:
            budget.tolerance = _WideTolerance(budget.eps)
            budget.slack = np.full(budget.constraints, math.inf)


class _WideTolerance(Tolerance):
    def __call__(self, f: float) -> float:
        if not math.isfinite(f):
            return 0.0
        return tolerance(0.0, min(self.depth(f), 1), self._eps) + self._eps**0.75 * abs(f)


class _RecoveringLog(EvaluationLog):
    """It takes over a record of `descents.bin` when a descent asks for the point of that hash."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._by_hash: dict[bytes, np.ndarray] = {}
        """The values of each point, and then a flag for failure."""

    def attach(self, folder: Path, may_write: bool) -> None:
        super().attach(folder, may_write)
        path = folder / "descents.bin"
        content = path.read_bytes() if path.exists() else b""
        for body, start in LogFile(path).records():
            head = content[start - HEAD.size : start]
            self._by_hash[head[:_DIGEST_BYTES]] = body

    def recall(self, points: Points) -> None:
        super().recall(points)
        lacking = points[~points.known]
        buffer = points.buffer
        if not (self._by_hash and len(lacking)):
            return
        for (instance, row), place in zip(keys_of(lacking), lacking.places.tolist(), strict=True):
            text = f"{instance} {buffer.width}".encode() + row
            digest = hashlib.blake2b(text, digest_size=_DIGEST_BYTES).digest()
            if (numbers := self._by_hash.get(digest)) is not None:
                buffer.fill([place], [numbers[:-1]], bool(numbers[-1]))
        if lacking.known.any():
            self.record(lacking)
