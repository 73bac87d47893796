"""Evaluations that were paid for before a call, and what an earlier result had established."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxga.engine.results.fingerprint import Difference, Evidence, Fingerprint, refusal
from jaxga.objective import witnesses
from jaxga.objective.digests import digest_of_data
from jaxga.objective.tally import Point
from jaxga.objective.witnesses import Witness
from jaxga.optimize import frames
from jaxga.optimize.errors import Errors
from jaxga.optimize.gateway import Search
from jaxga.problem.problem import Problem, function_of
from jaxga.problem.returned import real_array

_SAMPLE = 8  # the first points of a call, which lie anywhere
_ROUNDING = 1e-5  # of a constraint's size, for a table that has been through a text file


class Standing(NamedTuple):
    """The verdict of an earlier result, which holds for as long as its value is the best."""

    f: float
    converged: bool
    agreeing: int
    is_isolated: bool
    typical: float
    """A value far from the optima, by which that call has judged two values to be equal."""
    errors: Errors | None = None


class Known(NamedTuple):
    """Rows, each with its value in the user's sign and then its constraints.

    Attributes:
        fingerprint: That of the problem that gave them, if they come from a result.
        optima: Those of an earlier `find_optima`.
    """

    rows: np.ndarray
    values: np.ndarray
    fingerprint: Fingerprint | None = None
    optima: tuple[Point, ...] = ()
    standing: Standing | None = None

    @classmethod
    def of(cls, problem: Problem, given: Any, dtype: np.dtype) -> "Known":
        """From an earlier result, its `evaluations`, or `(points, values)` and any constraints."""
        others = {"Each": problem.instances is not None, "noisy": problem.noisy}
        for name in filter(others.get, others):
            raise ValueError(f"known does not go with {name}: leave it out, or give x0")
        if isinstance(given, Mapping) and "evaluations" in given:
            return _of_result(problem, given, dtype)
        if hasattr(given, "columns"):
            rows = frames.rows_of(problem, given, "known").astype(dtype)
            text = given.attrs.get(frames.FINGERPRINT)
            return cls(rows, frames.values_of(problem, given), text and Fingerprint.from_text(text))
        if not (isinstance(given, tuple | list) and len(given) in (2, 3)):
            raise TypeError("known is neither an earlier result nor a pair: give (points, values)")
        rows = frames.rows_of(problem, given[0], "known")
        parts = [real_array(frames.in_order_of(given[0], part), np) for part in given[1:]]
        has_rows = all(part is not None and np.shape(part)[:1] == (len(rows),) for part in parts)
        if not has_rows or parts[0].size != len(rows):
            raise ValueError(f"known has {len(rows)} points: give a number for each as its value")
        if len(parts) == 1 and function_of(problem).returns_constraints:
            raise ValueError("known lacks the constraints: give (points, values, constraints)")
        if len(parts) == 1 and len(rows):
            parts.append(frames.constraints_at(problem, rows))
        return cls(rows.astype(dtype), np.column_stack(parts).astype(float))

    @property
    def digest(self) -> str:
        """The same in any order of the points."""
        order = np.lexsort(self.rows.T)
        return digest_of_data([self.rows[order], self.values[order]])

    def points(self, sign: int) -> list[Point]:
        each = zip(self.rows, self.values.tolist(), strict=True)
        return [Point.of(row, sign * values[0], values[1:]) for row, values in each]

    def require_same_problem(self, search: Search, trust_objective: bool) -> None:
        """A host objective is called again only if its fingerprint leaves a doubt."""
        objective = search.task.objective
        if not len(self.rows):
            return
        if (count := self.values.shape[1] - 1) != objective.constraints:
            raise ValueError(
                f"known has {count} constraints for each point, and the problem has "
                f"{objective.constraints}: give evaluations of the same problem"
            )
        if trust_objective:
            return
        points = self.points(1)
        ranked = self.points(search.task.sign)
        best = min(range(len(ranked)), key=lambda place: ranked[place].rank)
        places = [best, *witnesses.chosen(self.values[:, 0], objective).tolist()]
        places = [place for place in dict.fromkeys(places) if np.isfinite(points[place].f)]
        words = self._other_constraints(objective.problem, places)
        found = self._differences(search)
        if not words and (found or objective.traced):
            asked = [Witness(*points[place][:3]) for place in places]
            asked = asked if objective.traced else asked[:2]
            words = witnesses.contradiction(asked, objective, search.evaluator(), np.float32)
        proofs = [own for own in self._differences(search) if own.evidence == Evidence.PROOF]
        if words := refusal([Difference(Evidence.PROOF, words)] if words else proofs, False):
            raise ValueError(f"known has evaluations of another problem: {words}. Leave it out")

    def _differences(self, search: Search) -> list[Difference]:
        return self.fingerprint.differences(search.fingerprint()) if self.fingerprint else []

    def _other_constraints(self, problem: Problem, places: list[int]) -> str | None:
        """Those with functions of their own cost no evaluation, and are always computed again."""
        if not (function_of(problem).constraints and places):
            return None
        now = frames.constraints_at(problem, self.rows[places].astype(float))
        before = self.values[places, 1:]
        slack = _ROUNDING * np.abs(np.nan_to_num(self.values[:, 1:], posinf=0)).max(axis=0)
        is_same = np.isclose(now, before, _ROUNDING, slack, equal_nan=True)
        return None if is_same.all() else "the constraints give other values than they did"


def _of_result(problem: Problem, result: Mapping[str, Any], dtype: np.dtype) -> Known:
    """Its answer is not among its `evaluations` if JAX found it, or the log was full."""
    found = Known.of(problem, result["evaluations"], dtype)
    sign = -1 if problem.maximize else 1
    optima = frames.rows_of(problem, result.get("xl", []), "known").astype(dtype)
    funl = [float(f) for f in result.get("funl", [])]
    if not np.isnan(result["fun"]) and result["fun"] not in found.values[:, 0]:
        row = frames.rows_of(problem, [result["x"]], "known")
        values = np.full((1, found.values.shape[1]), result.get("maxcv", 0.0))
        values[0, 0] = result["fun"]
        if (own := frames.constraints_at(problem, row)).size == values.size - 1:
            values[:, 1:] = own
        rows = np.vstack([found.rows, row.astype(dtype)])
        found = found._replace(rows=rows, values=np.vstack([found.values, values]))
    verdict = bool(result["converged"]), int(result["agreeing"]), result.get("isolated", True)
    first = sign * np.append(result["history"].dropna("evaluation")[:1], found.values[:_SAMPLE, 0])
    typical = np.max(first, where=np.isfinite(first), initial=-np.inf)
    return found._replace(
        optima=tuple(Point(row, sign * f) for row, f in zip(optima, funl, strict=True)),
        standing=Standing(sign * float(result["fun"]), *verdict, float(typical)),
    )
