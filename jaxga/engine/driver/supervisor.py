"""Looks after one call by the user, from its first evaluation to its last."""

import concurrent.futures
import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxga.engine.compiled.program import Program
from jaxga.engine.driver import scheduler
from jaxga.engine.driver.cluster import Cluster
from jaxga.engine.driver.job import Job, blamed
from jaxga.engine.driver.progress import ProgressBar
from jaxga.engine.driver.stepper import Stepper
from jaxga.engine.driver.stop import Stop, rescued
from jaxga.engine.plan.plan import Plan
from jaxga.engine.plan.study import Study, require_python_caller
from jaxga.engine.results.migration import as_begun
from jaxga.engine.results.table import require_free_names
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.objective import Objective, captures_of, objective_of
from jaxga.objective.points import Points, Tags
from jaxga.problem.problem import is_built_in


class Supervisor:
    """Owns a call's deadline, signals, checkpoints, progress bar and evaluator.

    Inside `with supervisor.watching()`, a call gets its `objective` and its `plan`, `open`s its
    jobs and has them `execute`d. However the block ends, all that was opened is closed.

    Attributes:
        salvage: By name, what makes the attributes that an exception carries out of the call.
    """

    def __init__(self, max_seconds: float | None = None) -> None:
        require_python_caller()
        self.stop = Stop(max_seconds)
        self.cluster = Cluster()
        self.salvage: dict[str, Callable[[], Any]] = {}
        self._jobs: Sequence[Job] = ()
        self._opened = contextlib.ExitStack()
        self._evaluator: tuple[Any, Evaluator] | None = None

    @contextlib.contextmanager
    def watching(self) -> Iterator["Supervisor"]:
        # Closing an evaluator may wait for an objective, so SIGTERM must be able to end that too.
        with (
            rescued(self._attach_salvage),
            self.stop.on_signals(),
            self.stop.enforced(self._save),
            self._opened,
            contextlib.closing(self),
        ):
            yield self

    def objective(self, study: Study) -> Objective:
        """The study's problem, traced and checked as it is now."""

        def validate(objective: Objective) -> None:
            require_free_names(Plan.of(study, objective))

        on_host = study.workers is not None and not study.is_external
        problem = study.problem
        captures = captures_of(problem) if problem.constraints or not is_built_in(problem) else None
        objective = objective_of(problem, study.dtype, on_host, validate)
        return dataclasses.replace(objective, captures=captures)

    def plan(self, study: Study, objective: Objective) -> tuple[Plan, Points | None]:
        """The plan, and the evaluations that were needed to make it."""
        if not study.is_begun:
            study.require_true_targets()
        study = as_begun(study)
        prepaid = None
        if objective.constraints is None:
            prepaid = self._first_values(study, objective)
            count = prepaid.buffer.values.shape[1] - 1
            objective = dataclasses.replace(objective, constraints=count)
        return Plan.of(study, objective), prepaid

    def evaluator(self, plan: Plan) -> Evaluator:
        """A plan's evaluator. It replaces any other, so that only one set of workers is alive."""
        owner = plan.objective.function if plan.objective.traced is None else plan
        if self._evaluator is None or self._evaluator[0] is not owner:
            self.close()
            self._evaluator = owner, plan.evaluator()
        return self._evaluator[1]

    @property
    def first_failure(self) -> str | None:
        """In words, the first that the present evaluator has counted as NaN."""
        return self._evaluator and self._evaluator[1].first_failure

    def open(self, jobs: Sequence[Job], bar: ProgressBar) -> None:
        """Lock and read the jobs' checkpoints, and show the bar, until the call ends."""
        for job in jobs:
            with blamed(job.label):
                if job.checkpoint is not None:
                    opened = job.checkpoint.opened(self.cluster, self.evaluator(job.plan))
                    job.saved = self._opened.enter_context(opened)
                self.cluster.require_agreement(job.results)
        self._jobs = jobs
        self._opened.enter_context(bar.shown(jobs, self.cluster.size, self.cluster.is_first))

    def compile_ahead(self, job: Job) -> None:
        """Compile a job's segment on another core. Whatever goes wrong will do so again later."""
        plan = job.plan

        def build() -> None:
            with plan.scope():
                program, example = plan.segment(plan.groups[0])
                program.compiled(Program.segment, example, plan.devices[0])

        if not (plan.is_stepwise or job.results.finished.all()) and plan.on_cpu:
            pool = concurrent.futures.ThreadPoolExecutor(1, "jaxga")
            self._opened.enter_context(pool).submit(build)

    def execute(
        self,
        wanted: Sequence[np.ndarray] | None = None,
        evaluator: Callable[[Plan], Evaluator] | None = None,
    ) -> None:
        """Fill the jobs' results. However this ends, their checkpoints get all that was done.

        Args:
            wanted: For each job, a mask of the runs to make. By default it makes them all.
            evaluator: Gives that of a plan, in the place of the supervisor's own.
        """
        unfinished = [~job.results.finished for job in self._jobs]
        pending = list(map(np.flatnonzero, map(np.logical_and, unfinished, wanted or unfinished)))
        tasks = scheduler.tasks_of(self._jobs, [self.cluster.share(runs) for runs in pending])
        try:
            with self.cluster.in_step(self.stop.set, self._tend):
                scheduler.work(tasks, self.stop, self._tend, evaluator or self.evaluator)
        finally:
            self._save()
        self.stop.raise_signal()
        for job, runs in zip(self._jobs, pending, strict=True):
            job.queues = []  # what the other processes have done is in their own files
            self.cluster.exchange(job.results, runs)
            with blamed(job.label):
                job.require_exact_integers()
        if self.stop.is_due():  # points of the runs that were cut short are still out
            self.close()

    def close(self) -> None:
        """Close the evaluator. The next one is made when it is needed."""
        evaluator = self._evaluator
        self._evaluator = None
        if evaluator is not None:
            evaluator[1].close()

    def _tend(self) -> None:
        """Between steps in the caller's thread: save what is due, and call back."""
        for job in self._jobs:
            if job.checkpoint and job.checkpoint.due():
                with self.stop.held(), blamed(job.label):
                    job.save()
        if self.stop.callback and self.stop.callback():
            self.stop.set()

    def _save(self) -> None:
        with self.stop.held():
            for job in self._jobs:
                job.save()

    def _attach_salvage(self, error: BaseException) -> None:
        for name, make in self.salvage.items():
            vars(error)[name] = make()

    def _first_values(self, study: Study, objective: Objective) -> Points:
        """The first run's first points, up to one that shows how many constraints there are."""
        plan = Plan.of(study, dataclasses.replace(objective, constraints=1))
        rows = Stepper(plan, plan.groups[0]).first()[1][0][: study.max_evals]
        seeds = plan.inputs(plan.groups[0], np.zeros(len(rows), int)).seed
        tags = Tags.blank(len(rows))._replace(seed=seeds, ordinal=np.arange(len(rows)) + 1)
        tags = tags.with_shared_noise(np) if plan.context.space.shares_noise else tags
        points = Points.of(rows, tags)
        evaluator = self.evaluator(plan)
        with evaluator.settings.applied():
            for place in range(len(rows)):
                evaluator.complete(points[place : place + 1])
                if not points.buffer.failed[place]:
                    return points[: place + 1]
        raise RuntimeError(
            f"{study.problem.label} failed at all of its first {len(rows)} points: "
            "see why with on_error='raise', or give an x0 at which it works"
        )
