"""The stages of `minimize` and `find_optima` on one budget: multistart, search and polish."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.algorithms.external import require_steps
from jaxga.engine.driver.job import Job
from jaxga.engine.driver.progress import ProgressBar
from jaxga.engine.driver.supervisor import Supervisor
from jaxga.engine.plan.options import Options
from jaxga.engine.plan.study import Study
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.log import EvaluationLog
from jaxga.objective.tracing.evaluators import OneByOne
from jaxga.problem.problem import Problem
from jaxga.results.table import Rows
from jaxga.solve.budget import Budget, Exhausted
from jaxga.solve.noise import Sampler
from jaxga.solve.point import End, Point
from jaxga.solve.result import Outcome
from jaxga.solve.scaling import Scaling
from jaxga.solve.stages import SolverOptions, stages_of
from jaxga.solve.verdict import Verdict

_MOST_BY_DEFAULT = 500_000  # evaluations, which take seconds for a cheap objective
_GRADIENTS_PER_CALLBACK = 10  # a callback's result takes as long to build as so many
_RACE_SHARE = 0.1  # of the time, for measuring the answer of a noisy search
_MEANS_SHARE = 20  # one in so many evaluations is kept for the means of all noisy optima


class Solver:
    """One call of `minimize` or `find_optima`. Its constructor checks the arguments.

    The *search* is the engine's run of an algorithm, one for each instance. Each instance also has
    a `Budget` for what Python evaluates before and after that.

    Attributes:
        interruption: In words, what has cut the call short.
        is_returning: Whether the result is for the caller, and not for a callback or an exception.
    """

    def __init__(
        self,
        supervisor: Supervisor,
        algorithm: Algorithm,
        problem: Problem,
        options: Options,
        own: SolverOptions,
    ) -> None:
        checks.flag("polish", own.polish)
        require_steps(algorithm, "minimize")
        if options.target is not None:
            checks.real("target", options.target)
        study = Study.of(
            algorithm,
            problem,
            dataclasses.replace(
                options,
                max_evals=_MOST_BY_DEFAULT if options.max_evals is None else options.max_evals,
                lanes=None if problem.instances else 1,
                keep_population=own.wants_all or problem.noisy,
            ),
        )
        objective, self.scaling = supervisor.objective(study), Scaling(problem, study.dtype)
        usual = min(own.per_variable[objective.traced is None] * problem.dim, _MOST_BY_DEFAULT)
        self.max_evals = usual if options.max_evals is None else int(options.max_evals)
        self.stages = stages_of(objective, self.scaling, self.max_evals, study.seeds[0], own)
        study = dataclasses.replace(study, max_evals=self.max_evals - self.stages.final_evals)
        call = {
            "max_evals": self.max_evals,
            "polish": bool(own.polish),
            "stop_after": own.stop_after,
        }
        call["the choice of the default algorithm"] = own.multistart
        self.job = Job(*supervisor.plan(study, objective), call=call)
        self.problem, self.plan, self._supervisor = problem, self.job.plan, supervisor

        self.has_gradients = self.stages.with_jacobian is not None
        self.is_over: Callable[[], bool] = supervisor.stop.is_due
        self.log: EvaluationLog | None = None
        self.budgets = [Budget(self, instance) for instance in range(study.size)]
        self.interruption: str | None = None
        self.is_returning = False
        self._progress, self._deadline = options.progress, supervisor.stop.deadline
        self._for_means = self.max_evals // _MEANS_SHARE * (problem.noisy and own.wants_all)
        self._prepaid, self._multistart_evals = len(self.job.prepaid), 0
        self._callback: Callable[[], Any] | None = None
        self._shown_evals = 0

    def solve(
        self, finish: Callable[["Solver"], Any], callback: Callable[[Any], Any] | None
    ) -> Any:
        """Run the multistart and the search. Then `finish` polishes, and builds the result.

        It also builds the results for the callback and for an exception, which are not `is_final`.
        """
        supervisor, job = self._supervisor, self.job
        if callback is not None:
            if not callable(callback):
                raise TypeError(
                    f"callback={callback!r} is not callable: give a function of the result so far"
                )
            self._callback = lambda: callback(finish(self))
            job.watch = functools.partial(self._call_back, 1)

        def so_far() -> Any:
            self.interruption, self.is_returning = "An exception stopped the search.", False
            return finish(self)

        supervisor.salvage |= {"jaxga_runs": job.results.dataset, "jaxga_result": so_far}
        words = None if self.problem.instances else self._describe_progress
        supervisor.open([job], ProgressBar(self._progress, words))
        if job.checkpoint is not None:
            self.log = EvaluationLog(job.checkpoint.folder, supervisor.cluster.is_first)
        self._multistart()
        self._search()
        self.is_returning = True
        return finish(self)

    @property
    def is_final(self) -> bool:
        """Whether the search has come to its own end, so that the polish may follow."""
        return self.is_returning and self.interruption is None

    def search_outputs(self, instance: int = 0) -> Rows:
        """The search's results as they stand."""
        return {name: column[instance] for name, column in self.job.results.columns.items()}

    def found(self, instance: int = 0) -> Point:
        """The search's best point."""
        return Point.best_of(self.search_outputs(instance), self.budgets[instance].sign)

    def best(self, instance: int = 0) -> Point:
        """The best point of any stage."""
        return min(self.found(instance), self.budgets[instance].best, key=lambda point: point.rank)

    def evals(self, instance: int = 0) -> int:
        """The evaluations of all stages."""
        return self._searched(instance) + self.budgets[instance].evals

    def final_budget(self, instance: int = 0) -> Budget:
        """An instance's budget, with all that the search has left."""
        budget, history = self.budgets[instance], self.search_outputs(instance)["history"]
        has_share = self.stages.final_evals > 0
        budget.limit = self.max_evals - self._searched(instance) if has_share else budget.evals
        for f in history[np.isfinite(history)][:1]:
            budget.tolerance.note_typical(budget.sign * float(f))
        return budget

    def sampler(self) -> Sampler:
        return Sampler(self.job, self._supervisor.evaluator(self.plan))

    def room_for_means(self) -> tuple[int, float]:
        """The evaluations that are left for noisy optima, and the time by which they must end."""
        may_go_on = self.is_returning and (self.interruption is None or self.is_over())
        return (self.max_evals - self.evals()) * may_go_on, self._deadline

    def verdict(self, best: Point, polished: Sequence[End], instance: int = 0) -> Verdict:
        ceiling = self.budgets[instance].tolerance.ceiling(best.f)
        multistart = self.stages.multistart

        def has_reached(point: Point) -> bool:
            return point.is_usable and point.f <= ceiling

        ends = [*polished, *(multistart.ends if multistart else ())]
        run = self.search_outputs(instance) if has_reached(self.found(instance)) else None
        return Verdict.of(best, self.scaling, run, [end for end in ends if has_reached(end.point)])

    def outcome(
        self, best: Point, verdict: Verdict, success: bool, message: str, instance: int = 0
    ) -> Outcome:
        """With the counts and the history of all stages together."""
        run, budget = self.search_outputs(instance), self.budgets[instance]
        multistart, marks = self.stages.multistart, self.plan.marks
        evals, records = np.array([(0, np.nan), *budget.records]).T
        evals += (evals > self._multistart_evals) * self._searched(instance)
        local = records[np.searchsorted(evals, marks, "right") - 1].astype(run["history"].dtype)
        return Outcome(
            best,
            verdict,
            success,
            message,
            history=np.fmin(budget.sign * run["history"][: len(marks)], local),
            nfev=self.evals(instance),
            njev=budget.evals * self.has_gradients,
            nit=max(int(run["generations"]), 0) + (multistart.starts if multistart else 0),
            failures=int(run["failures"]) + budget.failures if "failures" in run else None,
        )

    def evaluator(self) -> Evaluator:
        """That of the local searches."""
        return self._in_jax or self._supervisor.evaluator(self.plan)

    def before_evaluation(self) -> None:
        """Call back and heed the deadline. Even with no time left, the caller gets one point."""
        gradient = 1 if self.has_gradients else min(len(self.scaling.free), 10)
        if self._call_back(_GRADIENTS_PER_CALLBACK * gradient):
            raise Exhausted
        if self.is_over() and self.evals():
            self._time_out()
            raise Exhausted

    @functools.cached_property
    def _in_jax(self) -> Evaluator | None:
        traced = self.stages.with_jacobian or self.plan.objective.traced
        if traced is None:
            return None
        return OneByOne(traced, self.plan.objective.settings, self.plan.device_for_one(traced))

    def _searched(self, instance: int) -> int:
        """The search's evaluations."""
        return max(int(self.job.results.columns["evals"][instance]), self._prepaid * (not instance))

    def _multistart(self) -> None:
        budget = self.budgets[0]
        if self.stages.multistart is not None:
            budget.limit = self.max_evals - self.stages.final_evals - self._searched(0)
            self.stages.multistart.run(budget, self.max_evals)
            if self.is_over() and budget.evals:
                self._time_out()
        self._multistart_evals = budget.evals

    def _search(self) -> None:
        """Give the engine what the multistart has left, unless that has settled the matter."""
        budget, multistart, stop = self.budgets[0], self.stages.multistart, self._supervisor.stop
        self.job.share_budget(spent=budget.evals, kept=self._for_means)
        has_answer = budget.has_reached(budget.best) or (multistart and multistart.has_agreed)
        if self.interruption or has_answer or self.job.context.limits.max_evals <= 0:
            return
        races = self.problem.noisy and math.isfinite(stop.seconds)
        for_race = _RACE_SHARE * stop.seconds if races else 0
        stop.deadline -= for_race
        self._supervisor.execute()
        if not self.job.results.finished.all():
            if races and self.interruption is None:
                self.sampler().race(self._deadline - (for_race / 2 if self._for_means else 0))
            self._time_out()

    def _time_out(self) -> None:
        words = f"The time ran out after max_seconds={self._supervisor.stop.seconds:g}."
        self.interruption = self.interruption or words

    def _call_back(self, pause: int) -> bool:
        """Call back after a `pause` of so many evaluations. Returns whether to stop."""
        if self._callback is not None and self.interruption is None:
            evals = int(self.job.results.columns["evals"].sum()) + self.budgets[0].evals
            if evals >= self._shown_evals + pause:
                self._shown_evals, is_returning, self.is_returning = evals, self.is_returning, False
                try:
                    wants_to_stop = bool(self._callback())
                except StopIteration:
                    wants_to_stop = True
                self.is_returning = is_returning
                self.interruption = "The callback stopped the search." if wants_to_stop else None
        return self.interruption is not None

    def _describe_progress(self) -> tuple[float, str]:
        best, evals = self.best(), self.evals()
        words = f"{evals:,}/{self.max_evals:,} evaluations"
        if not math.isnan(best.f):
            words += f", best {self.budgets[0].sign * best.f:.6g}"
        share = 1 if self.job.results.finished.all() else evals / self.max_evals
        return share, words + " (infeasible)" * (best.violation > 0)
