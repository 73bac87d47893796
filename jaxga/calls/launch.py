"""From the arguments of `run` to jobs, and from jobs to results."""

import contextlib
import dataclasses
import inspect
import os
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from jaxga import checks
from jaxga.engine.driver.job import Job, host_evaluator
from jaxga.engine.driver.stepper import Stepper
from jaxga.engine.driver.stop import rescued
from jaxga.engine.plan import devices
from jaxga.engine.plan.plan import Plan
from jaxga.engine.plan.study import Study
from jaxga.objective.objective import Objective, objective_of
from jaxga.objective.points import Points, Tags
from jaxga.problem.problem import Problem
from jaxga.results.checkpoint import Checkpoint, as_begun_in
from jaxga.results.table import require_free_names


@dataclasses.dataclass(frozen=True)
class Launch:
    """How a study is to be carried out, which does not change what it is."""

    workers: int | Executor | None = None
    lanes: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float | None = None
    trust_objective: bool = False

    def objective(self, study: Study) -> Objective:
        def validate(objective: Objective) -> None:
            require_free_names(Plan.of(study, objective, lanes=self.lanes))

        on_host = self._workers(study.problem) is not None
        return objective_of(study.problem, study.dtype, on_host, validate)

    def job(self, study: Study, objective: Objective) -> Job:
        workers, every = self._workers(study.problem), self.checkpoint_every
        every = None if every is None else checks.real("checkpoint_every", every, low=0)
        folder = None if self.checkpoint is None else Path(self.checkpoint).expanduser().absolute()
        study = study if folder is None else as_begun_in(folder, study)
        evaluated: dict[bytes, np.ndarray | None] = {}
        if objective.constraints is None:
            objective = self._with_count(study, objective, evaluated)
        job = Job(Plan.of(study, objective, self.lanes), workers)
        job.evaluated = evaluated
        if folder is not None:
            job.checkpoint = Checkpoint(folder, job.plan, job.results, every, self.trust_objective)
        return job

    def _workers(self, problem: Problem) -> int | Executor | None:
        workers = self.workers
        if workers is None:
            return None
        if problem.host is False:
            raise ValueError(
                f"workers={workers!r} is for host objectives, and {problem.label} runs in JAX on "
                "every core already: leave workers out"
            )
        if not hasattr(workers, "submit"):  # -1 is as in SciPy
            return (
                devices.cores()
                if checks.plain(workers) == -1
                else checks.whole("workers", workers, low=1)
            )
        if problem.eval_timeout is not None:
            raise ValueError(
                "eval_timeout ends a worker that takes too long, which an executor does not allow: "
                "give workers a number of processes"
            )
        return workers

    def _with_count(
        self, study: Study, objective: Objective, evaluated: dict[bytes, Any]
    ) -> Objective:
        """Count the constraints at the first run's first points, whose values it then reuses."""
        job = Job(Plan.of(study, dataclasses.replace(objective, constraints=1), self.lanes))
        group = job.plan.groups[0]
        stepper = Stepper(job, group, slice(None))
        stepper.assign(runs := np.zeros(group.program.layout.lanes, int))
        rows, seed = (
            np.asarray(stepper("first")[1])[0],
            np.asarray(job.plan.inputs(group, runs).seed)[:1],
        )
        evaluator = host_evaluator(study.problem, objective, self._workers(study.problem))
        with contextlib.closing(evaluator), objective.settings.applied():
            for ordinal, row in enumerate(rows[: study.max_evals], 1):
                tags = Tags.blank(1)._replace(seed=seed, ordinal=np.array([ordinal]))
                (values,) = evaluator.now(Points(row[None], tags, np.zeros(1, int)))
                evaluated[row.tobytes()] = values
                if values is not None:
                    return dataclasses.replace(objective, constraints=len(values) - 1)
        raise RuntimeError(
            f"{study.problem.label} failed at all of its first {len(evaluated)} points: "
            "see why with on_error='raise', or give an x0 at which it works"
        )


def parts(options: dict[str, Any]) -> tuple[Study, Launch]:
    """From all the arguments of `run`, by name."""
    study = Study.of(**{name: options[name] for name in inspect.signature(Study.of).parameters})
    return study, Launch(
        **{field.name: options[field.name] for field in dataclasses.fields(Launch)}
    )


def salvaged(**makers: Callable[[], Any]) -> contextlib.AbstractContextManager[None]:
    """Whatever cuts this block short carries what the `makers` give, as attributes."""

    def attach(error: BaseException) -> None:
        for name, make in makers.items():
            vars(error)[name] = make()

    return rescued(attach)
