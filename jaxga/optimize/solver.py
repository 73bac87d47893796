"""What the stages of one call share: its budget, its account, its log and its callback."""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxga.objective.evaluator import Evaluator
from jaxga.objective.tally import Point, Tally
from jaxga.objective.witnesses import Witness
from jaxga.optimize import errors
from jaxga.optimize.budget import Budget, Exhausted
from jaxga.optimize.case import Case
from jaxga.optimize.gateway import Search
from jaxga.optimize.log import EvaluationLog, Logged
from jaxga.optimize.multistart import Multistart
from jaxga.optimize.randomness import Suspicion
from jaxga.optimize.scaling import Scaling
from jaxga.optimize.verdict import End

_GRADIENTS_PER_CALLBACK = 10  # a callback's result takes as long to build as so many
_FAILURES = 200  # with no other outcome, after which a call gives up
_FAILURES_PER_VARIABLE = 20
_FAILED_INSTANCES = 8  # that must have been tried by then, since one may just have bad data


class Solver:
    """One call of `minimize` or `find_optima`.

    The *search* is the engine's run of an algorithm, one for each instance. Each instance also has
    a `Budget` for what Python evaluates before and after that, and a `Tally` of both.

    Attributes:
        share: The evaluations that the stages may spend before the answer.
        openings, raced: By instance, the end of any first stage, and the winner of any late race.
        interruption: In words, what has cut the call short.
        is_returning: Whether the result is for the caller, and not for a callback or an exception.
    """

    def __init__(self, search: Search, case: Case, scaling: Scaling) -> None:
        self.search = search
        self.case = case
        self.scaling = scaling
        self.suspicion = Suspicion(search.task.objective)
        self._prepaid = search.plan(case.max_evals - case.final_evals)
        self.task = task = search.task
        self.share = case.max_evals - case.final_evals - case.kept_from_search
        self.is_over = search.stop.is_due
        self.deadline = search.stop.deadline
        self.has_gradients = case.has_gradients

        self._tallies = [Tally(task.problem.dim) for _ in range(task.instances)]
        self.log = None
        if task.objective.traced is None or search.folder is not None:
            counted = self._tallies if self._log_counts else None
            self.log = EvaluationLog(task.problem, task.dtype, task.objective.constraints, counted)
        self.budgets = [
            Budget(self, instance, None if self._log_counts else tally)
            for instance, tally in enumerate(self._tallies)
        ]
        self.multistarts: list[Multistart] = []
        self.openings: dict[int, End] = {}
        self.raced: dict[int, Point] = {}
        self.interruption: str | None = None
        self.is_returning = False
        self._has_tallied_search = self._log_counts
        self._before_search = self._shown_evals = 0
        self._callback: Callable[[], Any] | None = None

    def solve(
        self,
        stages: Sequence[Callable[["Solver"], None]],
        answer: Callable[["Solver"], Any],
        callback: Callable[[Any], Any] | None,
        progress: bool | None,
    ) -> Any:
        """Go through the stages. Then `answer` polishes, and builds the result.

        It also builds the results for the callback and for an exception, which are not `is_final`.
        """
        if callback is not None:
            self._callback = lambda: callback(answer(self))
            self.search.stop.callback = functools.partial(self._call_back, 1)

        def so_far() -> Any:
            self.interruption = "An exception stopped the search."
            self.is_returning = False
            return answer(self)

        self._take_known()
        words = None if self.task.problem.instances else self._describe_progress
        self.search.open(self._options(), self._witnesses, so_far, progress, words)
        self._begin()
        for stage in stages:
            stage(self)
        if not self._has_tallied_search:
            for instance, tally in enumerate(self._tallies):
                self._add_search(tally, instance)
            self._has_tallied_search = True
        if not self._shown_evals:  # even the shortest call shows itself once
            self._call_back(0)
        self.is_returning = True
        return answer(self)

    @property
    def is_final(self) -> bool:
        """Whether the search has come to its own end, so that the polish may follow."""
        return self.is_returning and self.interruption is None

    @property
    def _log_counts(self) -> bool:
        """Whether the log sees every call of the objective, and so keeps the tallies."""
        return self.task.objective.traced is None and not self.task.problem.noisy

    def tally(self, instance: int = 0) -> Tally:
        """The account of all stages, with the search as far as it has got."""
        if self._has_tallied_search:
            return self._tallies[instance]
        self._add_search(tally := copy.deepcopy(self._tallies[instance]), instance)
        return tally

    def best(self, instance: int = 0) -> Point:
        """The best point of any stage. With noise it is the winner of a race."""
        found = self.raced.get(instance) or self.search.findings(instance).best
        if self.task.problem.noisy:
            return found
        return min(found, self._tallies[instance].best, key=lambda point: point.rank)

    def reached(self, instance: int = 0) -> Point:
        """The best point of this call's own steps. A checkpoint's log may hold later ones."""
        if self.task.problem.noisy:
            return self.best(instance)
        found = self.search.findings(instance).best
        return min(found, self.budgets[instance].best, key=lambda point: point.rank)

    def spent(self, instance: int = 0) -> int:
        """How much of `max_evals` is gone. A point that the log has answered counts here too."""
        prepaid = len(self._prepaid or ()) * (not instance)
        return max(int(self.search.evals()[instance]), prepaid) + self.budgets[instance].evals

    def ends(self, instance: int = 0) -> list[End]:
        """Where the opening and the best descents of the multistart have ended."""
        opening = [self.openings[instance]] if instance in self.openings else []
        return opening + (self.multistarts[instance].ends if self.multistarts else [])

    def has_every_point(self, instance: int = 0) -> bool:
        opening = self.openings.get(instance)
        return self.case.suits_every_point and bool(opening and opening.is_stationary)

    def is_settled(self, instance: int = 0) -> bool:
        """Whether no further evaluation is wanted, however large the budget."""
        budget = self.budgets[instance]
        has_agreed = bool(self.multistarts) and self.multistarts[instance].has_agreed
        return has_agreed or budget.has_reached(budget.best) or self.has_every_point(instance)

    def open_budgets(self) -> Iterator[tuple[int, Budget]]:
        """Each instance with its budget, until the call is cut short."""
        return (pair for pair in enumerate(self.budgets) if self.interruption is None)

    def final_budget(self, instance: int = 0, is_last: bool = False) -> Budget:
        """An instance's budget, with all that the search has left, but for a fit's errors."""
        budget = self.budgets[instance]
        history = self.search.findings(instance).history
        left = self.case.max_evals - self.spent(instance) if self.case.final_evals else 0
        if self.task.problem.residuals and not is_last:
            kept = self.case.kept_from_search
            left -= errors.least_cost(len(self.scaling.free), self.has_gradients) + kept
        budget.limit = budget.evals + left
        for f in history[np.isfinite(history)][:1]:
            budget.tolerance.note_typical(float(f))
        return budget

    def run_search(self, wanted: np.ndarray, max_evals: int, spent: int) -> bool:
        """Returns whether the engine's runs have come to their end."""
        self._before_search = spent
        return self.search.run(wanted, max_evals, spent, self.logged)

    def logged(self, evaluator: Evaluator) -> Evaluator:
        """The evaluator of the search, behind the log if it is a host objective's."""
        if self.log is None or self.task.objective.traced is not None:
            return evaluator
        return Logged(evaluator, self.log, self.task.problem.noisy, self._stop_if_all_fail)

    def evaluator(self) -> Evaluator:
        """That of the descents."""
        return self._in_jax or self.search.evaluator(self.case.local)

    def before_evaluation(self) -> None:
        """Call back and heed the deadline. Even with no time left, the caller gets one point."""
        self._stop_if_all_fail()
        gradient = 1 if self.has_gradients else min(len(self.scaling.free), 10)
        if self._call_back(_GRADIENTS_PER_CALLBACK * gradient):
            raise Exhausted
        if self.is_over() and self.spent():
            self.time_out()
            raise Exhausted

    def time_out(self) -> None:
        words = f"The time ran out after max_seconds={self.search.stop.seconds:g}."
        self.interruption = self.interruption or words

    @functools.cached_property
    def _in_jax(self) -> Evaluator | None:
        return self.search.evaluator(self.case.local) if self.case.local.traced else None

    def _add_search(self, tally: Tally, instance: int) -> None:
        found = self.search.findings(instance)
        tally.extend(found.evals, self.search.marks - self._before_search, found.history)
        tally.failures += found.failures or 0
        tally.note(found.best)

    def _options(self) -> dict[str, Any]:
        """What a checkpoint compares besides the study."""
        wants = self.case.wants
        instances = self.task.problem.instances
        return {
            "max_evals": self.case.max_evals,
            "polish": bool(wants.polish),
            "stop_after": wants.stop_after,
            "the choice of the default algorithm": wants.multistart,
            "known": wants.known and wants.known.digest,
            "the list of instances": instances and list(map(str, instances)),
        }

    def _take_known(self) -> None:
        if (known := self.case.wants.known) is not None and len(known.rows):
            if self.log is not None:
                self.log.take_known(known.rows, known.values)
            best = min(known.points(self.task.sign), key=lambda point: point.rank)
            self.budgets[0].best = best
            self._tallies[0].note(best)
            if known.standing is not None:
                self.budgets[0].tolerance.fix_typical(known.standing.typical)

    def _stored_log(self) -> EvaluationLog | None:
        """The log, with what the checkpoint holds. Noisy values are never needed again."""
        if self.log is None or self.search.folder is None or self.task.problem.noisy:
            return None
        self.log.attach(self.search.folder, self.search.may_write)
        return self.log

    def _witnesses(self) -> list[Witness]:
        return log.witnesses() if (log := self._stored_log()) else []

    def _begin(self) -> None:
        case = self.case
        log = self.log
        seed = self.task.seed
        self._stored_log()  # which only the first process has read by now
        if log is not None and (prepaid := self._prepaid) is not None:
            log.record(prepaid[np.array([log.get(row) is None for row in prepaid.rows])])
        if log is not None and log.lacks_details and self._log_counts:
            # The descents cannot take their steps again, so others follow their best point.
            for budget, tally in zip(self.budgets, self._tallies, strict=True):
                budget.evals = tally.evals
                budget.best = tally.best
            seed ^= len(log) << 32
        if case.allowance is not None:
            settings = case.max_evals, seed, case.wants.all, case.wants.stop_after
            self.multistarts = [Multistart(case.allowance, *settings) for _ in self.budgets]
            is_open_ended = self.task.target is None and math.isinf(self.deadline)
            if is_open_ended and self.multistarts[0].leaves_a_share and self._callback is None:
                self.search.compile_ahead()

    def _stop_if_all_fail(self) -> None:
        entries = [] if self.log is None else self.log.entries
        if not (entries and entries[0].failed):  # the quick answer, after every batch
            return
        most = _FAILURES + _FAILURES_PER_VARIABLE * self.task.problem.dim
        if len(entries) < most or self.interruption or not all(own.failed for own in entries):
            return
        if len({own.key[0] for own in entries}) >= min(len(self.budgets), _FAILED_INSTANCES):
            first = self.search.first_failure or ""
            self.interruption = (
                f"All of the first {len(entries)} evaluations failed. {first}".strip()
            )
            self.search.stop.set()

    def _call_back(self, pause: int) -> bool:
        """Call back after a `pause` of so many evaluations. Returns whether to stop."""
        if self._callback is not None and self.interruption is None:
            evals = int(self.search.evals().sum()) + sum(budget.evals for budget in self.budgets)
            if evals >= self._shown_evals + pause * len(self.budgets):
                self._shown_evals = evals
                is_returning = self.is_returning
                self.is_returning = False
                try:
                    wants_to_stop = bool(self._callback())
                except StopIteration:
                    wants_to_stop = True
                self.is_returning = is_returning
                self.interruption = "The callback stopped the search." if wants_to_stop else None
        return self.interruption is not None

    def _describe_progress(self) -> tuple[float, str]:
        best = self.best()
        spent = self.spent()
        most = self.case.max_evals
        words = f"{spent:,}/{most:,} evaluations"
        if not math.isnan(best.f):
            words += f", best {self.task.sign * best.f:.6g}"
        share = spent / most if self.search.findings(0).is_open else 1
        return share, words + " (infeasible)" * (best.violation > 0)
