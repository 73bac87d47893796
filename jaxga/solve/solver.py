"""The opening, the search and the polish of a problem's instances, on one budget."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.calls.launch import parts, salvaged
from jaxga.calls.run import arguments
from jaxga.engine.driver import scheduler
from jaxga.engine.driver.cluster import Cluster
from jaxga.engine.driver.job import Job
from jaxga.engine.driver.progress import ProgressBar
from jaxga.engine.driver.stop import Stop
from jaxga.problem.problem import Problem
from jaxga.results.table import Rows
from jaxga.solve import last_race, stages
from jaxga.solve.budget import Halt, Meter, Point
from jaxga.solve.log import Journal
from jaxga.solve.multistart import Opening
from jaxga.solve.scaling import Scaling
from jaxga.solve.source import Source

_MOST_BY_DEFAULT = 500_000
_WATCHED_EVALS = 10  # times the descents' cost of a slope


class Attempt:
    def __init__(
        self, job: Job, stop: Stop, max_evals: int, scaling: Scaling, planned: stages.Stages
    ) -> None:
        self.job, self.stop, self.max_evals = job, stop, max_evals
        self.opening: Opening | None = planned.opening
        self.polishes, self._has_reserve = planned.polishes, planned.reserve > 0
        source, count = Source(job, planned.with_slopes), job.plan.study.size
        self.meters = [Meter(source, scaling, i, self._heed, stop.is_due) for i in range(count)]
        self.opening_evals = 0
        self.interruption: str | None = None
        """In words, what has cut the call short."""
        self.has_ended = False
        """Whether the result is being made for the caller, and not for a callback or an error."""
        self._measures, self._deadline = False, stop.deadline
        self._prepaid = len(job.evaluated)  # to count the constraints
        self._callback: Callable[[], Any] | None = None
        self._shown_evals = 0

    @classmethod
    def of(
        cls,
        algorithm: Algorithm,
        problem: Problem,
        wishes: stages.Wishes,
        *,
        max_evals: float | None,
        per_variable: tuple[int, int],
        **run_options: Any,
    ) -> Self:
        """Check the arguments. `per_variable` is the default budget in JAX, and on the host."""
        stop = Stop(run_options["max_seconds"])
        checks.flag("polish", wishes.polish)
        given = _MOST_BY_DEFAULT if max_evals is None else max_evals
        run_options |= {"seeds": [wishes.seed], "lanes": None if problem.instances else 1}
        run_options["keep_population"] = wishes.wants_all or problem.noisy
        study, launch = parts(arguments(algorithm, problem, max_evals=given, **run_options))
        objective, scaling = launch.objective(study), Scaling(problem, study.dtype)
        usual = min(per_variable[objective.traced is None] * problem.dim, _MOST_BY_DEFAULT)
        budget = usual if max_evals is None else int(max_evals)
        planned = stages.planned(objective, scaling, budget, wishes._replace(seed=study.seeds[0]))
        study = dataclasses.replace(study, max_evals=budget - planned.reserve)
        attempt = cls(launch.job(study, objective), stop, budget, scaling, planned)
        attempt.meters[0].doubts_journal = objective.traced is None and not launch.trust_objective
        if problem.noisy and wishes.wants_all:
            attempt._measures = True
            attempt._withhold(budget // last_race.MEASURING_SHARE, 0)
        return attempt

    @property
    def problem(self) -> Problem:
        return self.job.plan.study.problem

    def answer(
        self,
        result: Callable[[Self, bool], Any],
        callback: Callable[[Any], Any] | None,
        progress: bool | None,
    ) -> Any:
        """Search, and return `result(self, True)`. Callbacks and exceptions get it unpolished."""
        if callback is not None:
            if not callable(callback):
                raise TypeError(
                    f"callback={callback!r} is not callable: give a function of the result so far"
                )
            self._callback = lambda: callback(result(self, False))
            self.job.watch = functools.partial(self._watch, 1)

        def so_far() -> Any:
            self.interruption = "An exception stopped the search."
            self.has_ended = False
            return result(self, False)

        bar = ProgressBar(progress, None if self.problem.instances else self._progress)
        with (
            salvaged(jaxga_runs=self.job.results.dataset, jaxga_result=so_far),
            self.stop.on_signals(),
            contextlib.closing(self),
            bar.shown([self.job], 1, Cluster().is_first),
        ):
            with self._journal_opened():
                self._open()
            if self._needs_search():
                self._search()
            self.has_ended = True
            return result(self, self.interruption is None)

    def close(self) -> None:
        self.job.release()

    def run(self, instance: int = 0) -> Rows:
        """The search's results as they stand."""
        return {name: column[instance].copy() for name, column in self.job.results.columns.items()}

    def found(self, instance: int = 0) -> Point:
        """The search's best point."""
        columns, sign = self.job.results.columns, self.meters[instance].sign
        excess = [float(columns[n][instance]) for n in ("violation", "maxcv") if n in columns]
        se = float(columns["best_f_se"][instance]) if "best_f_se" in columns else math.nan
        row, f = columns["best_x"][instance].copy(), sign * float(columns["best_f"][instance])
        return Point(row, f, *excess)._replace(se=se)

    def best(self, instance: int = 0) -> Point:
        """The best point of any stage."""
        return min(self.found(instance), self.meters[instance].best, key=lambda point: point.rank)

    def searched(self, instance: int = 0) -> int:
        """The search's evaluations."""
        return max(int(self.job.results.columns["evals"][instance]), self._prepaid * (not instance))

    def evals(self, instance: int = 0) -> int:
        return self.searched(instance) + self.meters[instance].evals

    def for_polish(self, instance: int = 0) -> Meter:
        """The meter, with all that is left of the budget."""
        meter, history = self.meters[instance], self.job.results.columns["history"][instance]
        meter.limit = self.max_evals - self.searched(instance) if self._has_reserve else meter.evals
        for f in history[np.isfinite(history)][:1]:
            meter.note_usual(meter.sign * float(f))
        return meter

    def room_to_measure(self) -> tuple[int, float]:
        """The evaluations that are left for noisy optima, and the time by which they must end."""
        may_go_on = self.has_ended and (self.interruption is None or self.stop.is_due())
        return (self.max_evals - self.evals()) * may_go_on, self._deadline

    @contextlib.contextmanager
    def _journal_opened(self) -> Iterator[None]:
        """With the checkpoint held, and known to be this study's."""
        job, cluster = self.job, Cluster()
        if job.checkpoint is None or not (self.opening or self._has_reserve):
            yield
            return
        with job.checkpoint.opened(cluster, job.values_at):
            journal = Journal(job.checkpoint.folder / "descents.bin", cluster.is_first)
            for meter in self.meters:
                meter.journal = journal
            yield

    def _open(self) -> None:
        """Play the opening, and leave the search what remains. Its history counts on from there."""
        if self.opening is None:
            return
        meter = self.meters[0]
        meter.limit = int(self.job.plan.context.limits.max_evals) - self.searched()
        self.opening.play(meter, self.max_evals)
        if self.stop.is_due() and meter.evals:
            self._time_out()
        self.opening_evals = meter.evals
        self._withhold(meter.evals, meter.evals)

    def _withhold(self, evals: int, spent: int) -> None:
        """Take evaluations from the search, of which some are `spent` before it begins."""
        plan = self.job.plan
        limits: Any = plan.context.limits
        limits = limits._replace(
            max_evals=np.asarray(limits.max_evals - evals), marks=limits.marks - spent
        )
        self.job.plan = dataclasses.replace(plan, context=plan.context._replace(limits=limits))

    def _needs_search(self) -> bool:
        meter, left = self.meters[0], self.job.plan.context.limits.max_evals
        has_answer = meter.has_reached(meter.best) or (self.opening and self.opening.has_agreed)
        return self.interruption is None and not has_answer and bool(left > 0)

    def _search(self) -> None:
        stop, deadline = self.stop, self.stop.deadline
        races = self.problem.noisy and not self.problem.instances and math.isfinite(deadline)
        if races:
            stop.deadline -= last_race.SHARE_OF_TIME * stop.seconds
        scheduler.execute([self.job], stop, ProgressBar(False))
        if not self.job.results.finished.all():
            if races and self.interruption is None:
                share = last_race.SHARE_OF_TIME * stop.seconds / 2 if self._measures else 0
                last_race.race(self.job, deadline - share)
            self._time_out()

    def _time_out(self) -> None:
        words = f"The time ran out after max_seconds={self.stop.seconds:g}."
        self.interruption = self.interruption or words

    def _heed(self) -> None:
        """Before a descent's evaluation. Even with no time left, the caller gets one point."""
        meter = self.meters[0]
        cost = 1 if meter.has_slopes else min(len(meter.scaling.free), 10)
        if self._watch(_WATCHED_EVALS * cost):
            raise Halt
        if self.stop.is_due() and self.evals():
            self._time_out()
            raise Halt

    def _watch(self, pause: int) -> bool:
        """Call back after a `pause` of so many evaluations. Returns whether to stop."""
        if self._callback is not None and self.interruption is None:
            evals = int(self.job.results.columns["evals"].sum()) + self.meters[0].evals
            if evals >= self._shown_evals + pause:
                self._shown_evals = evals
                try:
                    wants_to_stop = bool(self._callback())
                except StopIteration:
                    wants_to_stop = True
                self.interruption = "The callback stopped the search." if wants_to_stop else None
        return self.interruption is not None

    def _progress(self) -> tuple[float, str]:
        best, evals = self.best(), self.evals()
        words = f"{evals:,}/{self.max_evals:,} evaluations"
        if not math.isnan(best.f):
            words += f", best {self.meters[0].sign * best.f:.6g}"
        share = 1 if self.job.results.finished.all() else evals / self.max_evals
        return share, words + " (infeasible)" * (best.violation > 0)
