"""An `Optimizer`'s points: the batch that is out, and the log of all that have been told."""

import itertools
import math
from typing import Any

import numpy as np

from jaxga.objective.points import Points
from jaxga.objective.tally import Tally
from jaxga.optimize.gateway import Task
from jaxga.optimize.log import EvaluationLog
from jaxga.optimize.matching import matched
from jaxga.optimize.scaling import Scaling
from jaxga.optimize.small_budget import MODELLED, Models, count_of_points
from jaxga.optimize.verdict import End


class Ledger:
    """It holds one batch at a time: the engine's candidates, or what the `models` have proposed.

    Attributes:
        rounds: The evaluations that had been told after each `tell` or `add`.
        recalls: Whether it answers repeats of a point itself.
        width: The most values that a point has had, its constraints included.
    """

    def __init__(self, task: Task, max_evals: int | None, scaling: Scaling, recalls: bool) -> None:
        self._task = task
        self._max_evals = max_evals or math.inf
        self._scaling = scaling
        self.recalls = recalls
        self._count_of_points = count_of_points(scaling)
        self.tally = Tally(task.problem.dim)
        self.log = EvaluationLog(task.problem, task.dtype, None, [self.tally], keeps_all=True)
        self.rounds: list[int] = []
        self.width = 1
        self.models: Models | None = None
        self._converged_on = math.nan
        self._none = np.empty((0, task.problem.dim), task.dtype)
        self.post(self._none)

    @property
    def has_reached_target(self) -> bool:
        task = self._task
        best = self.tally.best
        is_exact = task.target is not None and not task.problem.noisy
        return is_exact and best.is_usable and best.f <= task.sign * (task.target or 0)

    @property
    def has_every_point(self) -> bool:
        return self.recalls and len(self.log) >= self._count_of_points

    @property
    def has_ended(self) -> bool:
        return not self._room

    def begin_with_models(self) -> None:
        self.models = Models(self._scaling, self._task.seed)

    def post(self, rows: np.ndarray) -> None:
        """Begin a batch."""
        self._rows = rows
        self._issued = 0
        self._answers: dict[int, np.ndarray] = {}
        self._twins: dict[int, int] = {}
        """For a row that repeats an earlier one of the batch, the place of that one."""
        firsts: dict[bytes, int] = {}
        for place, row in enumerate(rows if self.recalls else ()):
            if entry := self.log.get(row):
                self._answers[place] = np.array(entry.values)
            elif (first := firsts.setdefault((row + 0).tobytes(), place)) != place:
                self._twins[place] = first

    def extend(self, rows: np.ndarray) -> None:
        """The same batch, with further points at its end."""
        self._rows = rows

    def propose(self, count: int | None) -> None:
        """Let the models add points to the batch. They give way once they have had their share."""
        if self.models is None:
            return
        out = self._rows[self._waiting()]
        share = MODELLED * len(self._scaling.movable)
        wanted = max(self.models.search.survey_left, 1) * (not len(out)) if count is None else count
        wanted = int(min(wanted, min(share - self.tally.evals, self._room) - len(out)))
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
        """Note the values of some rows. Each answers the one that waits and that it stands for."""
        waiting = self._unanswered()
        is_repeat = [self.log.get(row) is not None for row in rows.astype(self._task.dtype)]
        places = matched(rows, self._rows[waiting], is_repeat, self._scaling)
        if self._task.problem.noisy and None in places:
            raise ValueError(
                "a noisy search measures only the points that it has asked for: "
                "add just those, or give another as x0"
            )
        for place, values in zip(places, table, strict=True):
            if place is not None:
                self._answers[int(waiting[place])] = values
        self._note(rows.astype(self._task.dtype), table)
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

    def ends(self) -> list[End]:
        best = self.tally.best
        return [End(best, False, True)] * (self._converged_on == best.f or self.has_every_point)

    def saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """In JSON's types, and as arrays."""
        values = self._task.sign * self.tally.best_at(np.array(self.rounds, int))
        facts = {
            "failures": self.tally.failures,
            "history": list(zip(self.rounds, values.tolist(), strict=True)),
            "issued": self._issued,
            "draws": self.models and self.models.search.region.draws,
            "converged_on": self._converged_on,
            "twins": list(self._twins.items()),
        }
        arrays = {
            "rows": self._rows,
            "answered": np.array(list(self._answers), int),
            "answers": _padded(list(self._answers.values())),
            "told_rows": np.vstack(
                [self._none, *(self.log.point(e).row for e in self.log.entries)]
            ),
            "told": _padded([entry.values for entry in self.log.entries]),
        }
        return facts, {f"ledger/{name}": array for name, array in arrays.items()}

    def restore(self, facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """The inverse of `saved`. The history may begin before the first point that is kept."""
        self.models = None
        if facts["draws"] is not None:
            self.begin_with_models()
        rows = arrays["ledger/told_rows"]
        marks, values = np.reshape(facts["history"], (-1, 2)).T
        marks = marks.astype(int)
        lacking = int(marks.max(initial=0)) - len(rows)
        self.tally.extend(lacking, marks, self._task.sign * values)
        self.rounds = marks[marks <= lacking].tolist()
        # The models must get the points in the same rounds again.
        for start, end in itertools.pairwise([0, *(marks[marks > lacking] - lacking)]):
            self._note(rows[start:end], arrays["ledger/told"][start:end])
        self._rows = arrays["ledger/rows"]
        self._issued = facts["issued"]
        answered = arrays["ledger/answered"].tolist()
        self._answers = dict(zip(answered, arrays["ledger/answers"], strict=True))
        self._converged_on = facts["converged_on"]
        self._twins = dict(facts["twins"])
        if self.models is not None:
            self.models.search.region.draws = facts["draws"]
        self.tally.failures = facts["failures"]

    @property
    def _room(self) -> float:
        is_done = self.has_reached_target or self.has_every_point
        return 0 if is_done else max(self._max_evals - self.tally.evals, 0)

    def _unanswered(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self._rows)), [*self._answers, *self._twins])

    def _waiting(self) -> np.ndarray:
        """Those of the unanswered places for which the budget has room."""
        places = self._unanswered()
        return places[: int(min(self._room, len(places)))]

    def _note(self, rows: np.ndarray, table: np.ndarray) -> None:
        points = Points.of(rows)
        points.buffer.fill(points.places, table)
        points.buffer.failed[:] = np.isnan(table[:, 0])
        self.log.record(points)
        self.rounds.append(self.tally.evals)
        self.width = max(self.width, table.shape[1])
        if self.models is not None:
            self.models.tell(rows, self._task.sign * table[:, 0].astype(self._task.dtype))
            has_converged = self.models.search.has_converged
            self._converged_on = self.tally.best.f if has_converged else math.nan


def _padded(rows: list[Any], least: int = 1) -> np.ndarray:
    """A point that failed may have been told without its constraints."""
    table = np.full((len(rows), max([least, *map(len, rows)])), np.nan)
    for row, own in zip(table, rows, strict=True):
        row[: len(own)] = own
    return table
