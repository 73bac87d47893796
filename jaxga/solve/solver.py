"""The stages of `minimize` and `find_optima` on one budget: multistart, search and polish."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.algorithms.external import require_steps
from jaxga.engine.driver.job import Job
from jaxga.engine.driver.progress import ProgressBar
from jaxga.engine.driver.supervisor import Supervisor
from jaxga.engine.plan.options import Options
from jaxga.engine.plan.plan import Plan
from jaxga.engine.plan.study import Study
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.log import EvaluationLog, Logged
from jaxga.objective.tracing.evaluators import OneByOne
from jaxga.problem.problem import Problem
from jaxga.results.checkpoint import as_begun, begun_in
from jaxga.results.table import Rows
from jaxga.solve import errors
from jaxga.solve.batched_fits import fit_side_by_side
from jaxga.solve.budget import Budget, Exhausted
from jaxga.solve.multistart import Multistart
from jaxga.solve.noise import Sampler
from jaxga.solve.point import End, Point
from jaxga.solve.result import Outcome, optimize_result
from jaxga.solve.scaling import Scaling
from jaxga.solve.small_budget import MODELLED, by_models, exhaustively
from jaxga.solve.stages import Opening, SolverOptions, smaller_budget, stages_of
from jaxga.solve.verdict import Verdict

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_MOST_BY_DEFAULT = 500_000  # evaluations, which take seconds for a cheap objective
_GRADIENTS_PER_CALLBACK = 10  # a callback's result takes as long to build as so many
_RACE_SHARE = 0.1  # of the time, for measuring the answer of a noisy search
_FAILURES, _FAILURES_PER_VARIABLE = 200, 20  # with no other outcome, after which a call gives up
_FAILED_INSTANCES = 8  # that must have been tried by then, since one may just have bad data
_USUAL_WORKERS = 4  # of an executor, which need not tell its size
_LOGS_ALL = "the log has every evaluation"
_MEANS_SHARE = 20  # one in so many evaluations is kept for the means of all noisy optima


class SmallerBudget(Exception):
    """The checkpoint holds a call with this `max_evals`, which must be finished first."""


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
        self.stages = stages_of(objective, self.scaling, as_begun(study), self.max_evals, own)
        study = dataclasses.replace(study, max_evals=self.max_evals - self.stages.final_evals)
        call: dict[str, Any] = {
            "max_evals": self.max_evals,
            "polish": bool(own.polish),
            "stop_after": own.stop_after,
        }
        call["the choice of the default algorithm"] = own.multistart
        call |= {"known": own.known and own.known.digest, _LOGS_ALL: True}
        begun = begun_in(study.checkpoint)
        self._is_all_logged = begun is None or _LOGS_ALL in begun.call
        if begun and not (problem.noisy or problem.instances or options.max_evals is None):
            first = begun.call.get("max_evals")
            if not begun.call and begun.max_evals:
                first = smaller_budget(begun.max_evals, self.max_evals, self.stages, own.wants_all)
            if first and first < self.max_evals:
                raise SmallerBudget(first)
        self.job = Job(*supervisor.plan(study, objective), call=call)
        self.problem, self.plan, self._supervisor = problem, self.job.plan, supervisor

        self.has_gradients, self.known = self.stages.has_gradients, own.known
        self.is_resuming = False
        self.is_over: Callable[[], bool] = supervisor.stop.is_due
        is_logged = objective.traced is None or study.checkpoint is not None
        self.log = EvaluationLog(problem.noisy) if is_logged else None
        self._openings: dict[int, End] = {}
        self.budgets = [Budget(self, instance) for instance in range(study.size)]
        self.interruption: str | None = None
        self.is_returning = False
        self._progress, self._deadline = options.progress, supervisor.stop.deadline
        self._for_means = self.max_evals // _MEANS_SHARE * (problem.noisy and own.wants_all)
        self._prepaid, self._multistart_evals = len(self.job.prepaid), [0] * study.size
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
            self._callback = lambda: callback(finish(self))
            job.watch = functools.partial(self._call_back, 1)

        def so_far() -> Any:
            self.interruption, self.is_returning = "An exception stopped the search.", False
            return finish(self)

        supervisor.salvage |= {"jaxga_runs": job.results.dataset, "jaxga_result": so_far}
        words = None if self.problem.instances else self._describe_progress
        supervisor.open([job], ProgressBar(self._progress, words))
        if self._surely_searches and callback is None:
            supervisor.compile_ahead(job)
        self._open_log()
        self._before_search()
        self._search()
        if not self._shown_evals:  # even the shortest call shows itself once
            self._call_back(0)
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

    def multistart(self, instance: int = 0) -> Multistart | None:
        return self.stages.multistarts[instance] if self.stages.multistarts else None

    def ends(self, instance: int = 0) -> list[End]:
        """Where the opening and the best local searches of the multistart have ended."""
        opening, multistart = self._openings.get(instance), self.multistart(instance)
        return ([opening] if opening else []) + (multistart.ends if multistart else [])

    def has_every_point(self, instance: int = 0) -> bool:
        opening = self._openings.get(instance)
        return self.stages.opening == Opening.EVERY_POINT and bool(
            opening and opening.is_stationary
        )

    def final_budget(self, instance: int = 0, is_last: bool = False) -> Budget:
        """An instance's budget, with all that the search has left, but for a fit's errors."""
        budget, history = self.budgets[instance], self.search_outputs(instance)["history"]
        has_share = self.stages.final_evals > 0
        budget.limit = self.max_evals - self._searched(instance) if has_share else budget.evals
        if self.problem.residuals and not is_last:
            budget.limit -= errors.cost(len(self.scaling.free), self.has_gradients)
        for f in history[np.isfinite(history)][:1]:
            budget.tolerance.note_typical(budget.sign * float(f))
        return budget

    def sampler(self) -> Sampler:
        return Sampler(self.job, self.job.wrapped(self._supervisor.evaluator(self.plan)))

    def room_for_means(self) -> tuple[int, float]:
        """The evaluations that are left for noisy optima, and the time by which they must end."""
        may_go_on = self.is_returning and (self.interruption is None or self.is_over())
        return (self.max_evals - self.evals()) * may_go_on, self._deadline

    def verdict(self, best: Point, polished: Sequence[End], instance: int = 0) -> Verdict:
        ceiling = self.budgets[instance].tolerance.ceiling(best.f)

        def has_reached(point: Point) -> bool:
            return point.is_usable and point.f <= ceiling

        ends = [*polished, *self.ends(instance)]
        run = self.search_outputs(instance) if has_reached(self.found(instance)) else None
        return Verdict.of(best, self.scaling, run, [end for end in ends if has_reached(end.point)])

    def outcome(
        self, best: Point, verdict: Verdict, success: bool, message: str, instance: int = 0
    ) -> Outcome:
        """With the counts and the history of all stages together."""
        run, budget = self.search_outputs(instance), self.budgets[instance]
        multistart = self.multistart(instance)
        return Outcome(
            best,
            verdict,
            success,
            message,
            history=self._history(run["history"], instance),
            nfev=self._calls(instance),
            njev=min(budget.evals, self._calls(instance)) * self.has_gradients,
            nit=max(int(run["generations"]), 0) + (multistart.starts if multistart else 0),
            failures=self._failures(instance) if "failures" in run else None,
        )

    def evaluator(self) -> Evaluator:
        """That of the local searches."""
        return self._in_jax or self._supervisor.evaluator(self._local_plan)

    def result(self, outcomes: Sequence[Outcome]) -> "OptimizeResult":
        """A callback's has no `evaluations`, which would take longer to list every time."""
        log = self.log if self.plan.objective.traced is None else EvaluationLog()
        is_last = self.is_returning or self.interruption is not None
        return optimize_result(
            self.plan, outcomes, self.plan.marks, self.is_returning, log if is_last else None
        )

    def before_evaluation(self) -> None:
        """Call back and heed the deadline. Even with no time left, the caller gets one point."""
        self._stop_if_all_fail()
        gradient = 1 if self.has_gradients else min(len(self.scaling.free), 10)
        if self._call_back(_GRADIENTS_PER_CALLBACK * gradient):
            raise Exhausted
        if self.is_over() and self.evals():
            self._time_out()
            raise Exhausted

    @functools.cached_property
    def _in_jax(self) -> Evaluator | None:
        traced = self.stages.local.traced
        if traced is None:
            return None
        return OneByOne(traced, self.plan.objective.settings, self.plan.device_for_one(traced))

    @functools.cached_property
    def _local_plan(self) -> Plan:
        is_same = self.stages.local.function is self.plan.objective.function
        return self.plan if is_same else dataclasses.replace(self.plan, objective=self.stages.local)

    @property
    def _surely_searches(self) -> bool:
        """Whether the search follows a multistart, whatever that finds."""
        multistart = self.multistart()
        is_open_ended = self.plan.study.target is None and math.isinf(self._deadline)
        return is_open_ended and multistart is not None and multistart.leaves_a_share

    @property
    def _exact_log(self) -> EvaluationLog | None:
        """The log, if it has seen every call of the objective."""
        is_exact = self._is_all_logged and self.plan.objective.traced is None
        return self.log if is_exact and not self.problem.noisy else None

    def _history(self, searched: np.ndarray, instance: int) -> np.ndarray:
        """The best feasible value at each mark. Marks count calls, as `nfev` does."""
        budget, marks, log = self.budgets[instance], self.plan.marks, self._exact_log
        evals, records = np.array([(0, np.nan), *budget.records]).T
        if log is not None and self._calls(instance) < self.evals(instance):
            values = [records[evals == 0][-1:], budget.sign * np.array(log.paid[instance])]
            best = np.fmin.accumulate(np.concatenate(values))
            return best[np.minimum(marks, len(best) - 1)].astype(searched.dtype)
        evals += (evals > self._multistart_evals[instance]) * self._searched(instance)
        local = records[np.searchsorted(evals, marks, "right") - 1].astype(searched.dtype)
        return np.fmin(budget.sign * searched[: len(marks)], local)

    def _calls(self, instance: int) -> int:
        """The evaluations, less those that the log has answered."""
        log, counted = self._exact_log, self.evals(instance)
        return counted if log is None else min(counted, len(log.paid[instance]))

    def _failures(self, instance: int) -> int:
        counted = int(self.search_outputs(instance)["failures"]) + self.budgets[instance].failures
        log = self._exact_log
        return counted if log is None or self.problem.instances else min(counted, log.failures)

    def _open_log(self) -> None:
        log, checkpoint, study, budget = (
            self.log,
            self.job.checkpoint,
            self.plan.study,
            self.budgets[0],
        )
        if log is not None:
            log.constraints = budget.constraints or 0
            if checkpoint is not None and not log.is_noisy:
                log.attach(
                    checkpoint.folder,
                    self.problem.dim,
                    study.dtype,
                    self._supervisor.cluster.is_first,
                )
                self.is_resuming = bool(log)
            log.take_from(self.job.prepaid)
            if self.plan.objective.traced is None:
                self.job.wrapped = lambda evaluator: Logged(evaluator, log, self._stop_if_all_fail)
        if self.known is not None and len(self.known.rows):
            if (count := self.known.values.shape[1] - 1) != budget.constraints:
                raise ValueError(
                    f"known has {count} constraints for each point, and the problem has "
                    f"{budget.constraints}: give evaluations of the same problem"
                )
            if log is not None:
                log.take_known(*self.known[:2])
            budget.best = min(self.known.points(budget.sign), key=lambda point: point.rank)
            budget.records += [(0, budget.best.f)] if budget.best.is_usable else []

    def _stop_if_all_fail(self) -> None:
        log, most = self.log, _FAILURES + _FAILURES_PER_VARIABLE * self.problem.dim
        if not log or log.failures < most or self.interruption is not None:
            return
        counts = [len(values) for values in log.paid.values() if values]
        if log.failures == sum(counts) and len(counts) >= min(len(self.budgets), _FAILED_INSTANCES):
            first = self._supervisor.first_failure or ""
            self.interruption = (
                f"All of the first {log.failures} evaluations failed. {first}".strip()
            )
            self._supervisor.stop.set()

    def _before_search(self) -> None:
        """The opening and the multistart, for one instance after another or for all at once."""
        stages = self.stages
        for instance, budget in enumerate(self.budgets):
            if stages.opening is not None and self.interruption is None:
                self._openings[instance] = self._opening(budget)
            budget.limit = self.max_evals - stages.final_evals - self._searched(instance)
            if stages.multistarts and not (stages.is_batched or self.interruption):
                stages.multistarts[instance].run(budget)
        if stages.multistarts and stages.is_batched:
            fit_side_by_side(self, stages, self.budgets)
        if stages.multistarts and self.is_over() and self.budgets[0].evals:
            self._time_out()
        self._multistart_evals = [budget.evals for budget in self.budgets]

    def _opening(self, budget: Budget) -> End:
        study, workers = self.plan.study, self.plan.study.workers or 1
        at_once = workers if isinstance(workers, int) else _USUAL_WORKERS
        if self.stages.opening == Opening.EVERY_POINT:
            budget.limit = self.max_evals
            has_converged = exhaustively(budget, study.seeds[0], at_once)
        else:
            budget.limit = min(
                self.max_evals - self.stages.final_evals, MODELLED * len(self.scaling.movable)
            )
            known = self.known.points(budget.sign) if self.known else []
            has_converged = by_models(budget, known, study.seeds[0], at_once)
        return End(budget.best, True, has_converged)

    def _searched(self, instance: int) -> int:
        """The search's evaluations."""
        return max(int(self.job.results.columns["evals"][instance]), self._prepaid * (not instance))

    def _is_settled(self, instance: int) -> bool:
        budget, multistart = self.budgets[instance], self.multistart(instance)
        has_agreed = multistart is not None and multistart.has_agreed
        return has_agreed or budget.has_reached(budget.best) or self.has_every_point(instance)

    def _search(self) -> None:
        """Give the engine what the multistart has left, unless that has settled the matter."""
        job, stop = self.job, self._supervisor.stop
        job.settled[:] = [self._is_settled(instance) for instance in range(len(self.budgets))]
        spent = np.max(self._multistart_evals, where=~job.settled, initial=0)
        job.share_budget(spent=int(spent), kept=self._for_means)
        if self.interruption or job.settled.all() or job.context.limits.max_evals <= 0:
            return
        races = self.problem.noisy and math.isfinite(stop.seconds)
        for_race = _RACE_SHARE * stop.seconds if races else 0
        stop.deadline -= for_race
        self._supervisor.execute()
        if not (self.job.results.finished | self.job.settled).all():
            if races and self.interruption is None:
                self.sampler().race(self._deadline - (for_race / 2 if self._for_means else 0))
            self._time_out()

    def _time_out(self) -> None:
        words = f"The time ran out after max_seconds={self._supervisor.stop.seconds:g}."
        self.interruption = self.interruption or words

    def _call_back(self, pause: int) -> bool:
        """Call back after a `pause` of so many evaluations. Returns whether to stop."""
        if self._callback is not None and self.interruption is None:
            evals = int(self.job.results.columns["evals"].sum())
            evals += sum(budget.evals for budget in self.budgets)
            if evals >= self._shown_evals + pause * len(self.budgets):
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
