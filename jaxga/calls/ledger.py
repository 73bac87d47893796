"""An `Optimizer`'s points: those that are out, and all that have been told."""

import itertools
import math
from typing import Any

import numpy as np

from jaxga.engine.plan.study import Study
from jaxga.objective.log import EvaluationLog
from jaxga.objective.points import Points
from jaxga.solve.evaluations import Known
from jaxga.solve.point import End, Point
from jaxga.solve.scaling import Scaling
from jaxga.solve.small_budget import MODELLED, Models, count_of_points

_ROUNDING = 1e-9  # relative: a point that has been through a text file is still the same one


class Ledger:
    """It holds one batch at a time: the engine's candidates, or what the `models` have proposed.

    Attributes:
        evals: Those that have been told, with any of a file that did not keep its points.
        history: The evaluations and the best value after each `tell` or `add`.
        recalls: Whether it answers repeats of a point itself.
        width: The most values that a point has had, its constraints included.
    """

    def __init__(self, study: Study, scaling: Scaling, recalls: bool) -> None:
        self.recalls, self._count_of_points = recalls, count_of_points(scaling)
        self._study, self._scaling, dim = study, scaling, study.problem.dim
        self._sign, self._none = (
            -1 if study.problem.maximize else 1,
            np.empty((0, dim), study.dtype),
        )
        self.log, self.best = EvaluationLog(is_noisy=True), Point(np.full(dim, np.nan), math.nan)
        self.evals, self.failures, self.width = 0, 0, 1
        self.history: list[tuple[int, float]] = []
        self.models: Models | None = None
        self._told: list[tuple[np.ndarray, np.ndarray]] = []
        self._converged_on = math.nan
        self.post(self._none)

    @property
    def has_reached_target(self) -> bool:
        target, best = self._study.target, self.best
        is_exact = target is not None and not self._study.problem.noisy
        return is_exact and best.is_usable and best.f <= self._sign * (target or 0)

    @property
    def has_every_point(self) -> bool:
        return self.recalls and len(self.log) >= self._count_of_points

    @property
    def has_ended(self) -> bool:
        return not self._room

    def begin_with_models(self) -> None:
        self.models = Models(self._scaling, self._study.seeds[0])

    def post(self, rows: np.ndarray) -> None:
        """Begin a batch."""
        self._rows, self._issued = rows, 0
        self._answers: dict[int, np.ndarray] = {}
        self._twins: dict[int, int] = {}
        """For a row that repeats an earlier one of the batch, the place of that one."""
        firsts: dict[bytes, int] = {}
        for place, key in enumerate(map(np.ndarray.tobytes, rows) if self.recalls else ()):
            if entry := self.log.entries.get((0, key)):
                self._answers[place] = np.array(entry.values)
            elif firsts.setdefault(key, place) != place:
                self._twins[place] = firsts[key]

    def extend(self, rows: np.ndarray) -> None:
        """The same batch, with further points at its end."""
        self._rows = rows

    def propose(self, count: int | None) -> None:
        """Let the models add points to the batch. They give way once they have had their share."""
        if self.models is None:
            return
        out, share = self._rows[self._waiting()], MODELLED * len(self._scaling.movable)
        wanted = max(self.models.search.survey_left, 1) * (not len(out)) if count is None else count
        wanted = int(min(wanted, min(share - self.evals, self._room) - len(out)))
        new = self._scaling.rows(self.models.propose(wanted, out)) if wanted > 0 else self._none
        self.post(np.vstack([out, new]))
        self._issued = len(out)
        if not len(self._rows) and count != 0 and self._room:
            self.models = None

    def issued(self, count: int | None) -> np.ndarray:
        """All the rows that wait for a value, or up to `count` that have not been given out yet."""
        places = self._waiting()
        places = places if count is None else places[places >= self._issued][:count]
        self._issued = max(self._issued, int(places.max(initial=-1)) + 1)
        return self._rows[places]

    def take(self, rows: np.ndarray, table: np.ndarray) -> None:
        """Note the values of some rows. Each answers the first equal one that waits."""
        waiting, answers = self._waiting().tolist(), {}
        for row, values in zip(rows, table, strict=True):
            is_next = waiting and np.array_equal(self._rows[waiting[0]], row)
            same = (
                [0]
                if is_next
                else np.isclose(self._rows[waiting], row, _ROUNDING, 0).all(axis=1).nonzero()[0]
            )
            if len(same):
                answers[waiting.pop(same[0])] = values
            elif self._study.problem.noisy:
                raise ValueError(
                    "a noisy search measures only the points that it has asked for: "
                    "add just those, or give another as x0"
                )
        self._answers |= answers
        self._note(rows, table)
        if self.models is not None and self.width > 1:  # they know no constraints
            self.models = None
            self.post(self._none)

    def whole_batch(self) -> np.ndarray | None:
        """The values of the engine's batch, once they are all in."""
        count = len(self._rows)
        if self.models is not None or not 0 < len(self._answers) + len(self._twins) == count:
            return None
        answers = [self._answers[self._twins.get(place, place)] for place in range(count)]
        return _padded(answers, self.width if self.recalls else 1)

    def ends(self, best: Point) -> list[End]:
        return [End(best, False, True)] * (self._converged_on == best.f or self.has_every_point)

    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """In JSON's types, and as arrays."""
        facts = {"failures": self.failures, "history": self.history, "issued": self._issued}
        facts |= {
            "draws": self.models and self.models.search.region.draws,
            "converged_on": self._converged_on,
            "twins": list(self._twins.items()),
        }
        arrays = {
            "rows": self._rows,
            "answered": np.array(list(self._answers), int),
            "answers": _padded(list(self._answers.values())),
            "told_rows": np.vstack([self._none, *(rows for rows, _ in self._told)]),
            "told": _padded([values for _, table in self._told for values in table]),
        }
        return facts, {f"ledger/{name}": array for name, array in arrays.items()}

    def restore(self, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """The inverse of `saved`. Format 1 has no arrays."""
        self.models = None
        if facts.get("draws") is not None:
            self.begin_with_models()
        if arrays:
            rows, told = arrays["ledger/told_rows"], arrays["ledger/told"]
            # The models must get the points in the same rounds again.
            ends = [len(rows) + evals - facts["history"][-1][0] for evals, _ in facts["history"]]
            for start, end in itertools.pairwise(sorted({0, *(end for end in ends if end > 0)})):
                self._note(rows[start:end], told[start:end])
            self._rows, self._issued = arrays["ledger/rows"], facts["issued"]
            self._answers = dict(
                zip(arrays["ledger/answered"].tolist(), arrays["ledger/answers"], strict=True)
            )
            self._converged_on, self._twins = facts["converged_on"], dict(facts.get("twins", ()))
        if self.models is not None:
            self.models.search.region.draws = facts["draws"]
        self.failures, self.history = facts["failures"], facts["history"]
        self.evals = self.history[-1][0] if self.history else 0

    @property
    def _room(self) -> float:
        return (
            0
            if self.has_reached_target or self.has_every_point
            else max((self._study.max_evals or math.inf) - self.evals, 0)
        )

    def _waiting(self) -> np.ndarray:
        places = np.setdiff1d(np.arange(len(self._rows)), [*self._answers, *self._twins])
        return places[: int(min(self._room, len(places)))]

    def _note(self, rows: np.ndarray, table: np.ndarray) -> None:
        points = Points.of(rows)
        points.buffer.fill(points.places, table)
        self.log.record(points)
        self._told.append((rows, table))
        self.evals, self.width = self.evals + len(rows), max(self.width, table.shape[1])
        self.failures += int(np.isnan(table[:, 0]).sum())
        for point in Known(rows, table.astype(self._study.dtype)).points(self._sign):
            self.best = min(self.best, point, key=lambda own: own.rank)
        if self.models is not None:
            self.models.tell(rows, self._sign * table[:, 0].astype(self._study.dtype))
            self._converged_on = self.best.f if self.models.search.has_converged else math.nan


def _padded(rows: list[np.ndarray], least: int = 1) -> np.ndarray:
    """A point that failed may have been told without its constraints."""
    width = max([least, *map(len, rows)])
    return np.reshape(
        [np.pad(row, (0, width - len(row)), constant_values=np.nan) for row in rows], (-1, width)
    )
