"""One run for each instance of a problem, and the polish after it, on one budget."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.calls.launch import parts, salvaged
from jaxga.calls.polish import Polish
from jaxga.calls.run import arguments
from jaxga.engine.driver import scheduler
from jaxga.engine.driver.job import Job
from jaxga.engine.driver.progress import Progress
from jaxga.engine.driver.stop import Stop
from jaxga.objective.problem import Problem
from jaxga.results.table import Rows

_MOST_BY_DEFAULT = 500_000
_POLISH_SHARE = 20


@dataclasses.dataclass
class Attempt:
    job: Job
    stop: Stop
    max_evals: int
    polish: Polish | None
    progress: bool | None
    interruption: str | None = None
    """In words, what has cut the search short."""

    @classmethod
    def of(
        cls,
        algorithm: Algorithm,
        problem: Problem,
        *,
        max_evals: float | None,
        per_variable: tuple[int, int],
        seed: int,
        polish: bool,
        **run_options: Any,
    ) -> Self:
        """Check the arguments. `per_variable` is the default budget in JAX, and on the host."""
        stop, polish = Stop(run_options["max_seconds"]), checks.flag("polish", polish)
        given = _MOST_BY_DEFAULT if max_evals is None else max_evals
        run_options |= {"seeds": [seed], "lanes": None if problem.instances else 1}
        study, launch = parts(arguments(algorithm, problem, max_evals=given, **run_options))
        objective = launch.objective(study)
        usual = min(per_variable[objective.traced is None] * problem.dim, _MOST_BY_DEFAULT)
        budget = usual if max_evals is None else int(max_evals)
        finish = (
            Polish.of(problem, objective, study.dtype)
            if polish and budget >= _POLISH_SHARE
            else None
        )
        study = dataclasses.replace(
            study, max_evals=budget - (budget // _POLISH_SHARE if finish else 0)
        )
        return cls(launch.job(study, objective), stop, budget, finish, run_options["progress"])

    @property
    def problem(self) -> Problem:
        return self.job.plan.study.problem

    def answer(
        self, result: Callable[[Self, bool], Any], callback: Callable[[Any], Any] | None
    ) -> Any:
        """Search, and return `result(self, True)`. Callbacks and exceptions get it unpolished."""
        if callback is not None:
            if not callable(callback):
                raise TypeError(
                    f"callback={callback!r} is not callable: give a function of the result so far"
                )
            self.job.watch = self._watcher(lambda: callback(result(self, False)))

        def so_far() -> Any:
            self.interruption = "An exception stopped the search."
            return result(self, False)

        with salvaged(jaxga_runs=self.job.results.dataset, jaxga_result=so_far):
            scheduler.execute([self.job], self.stop, Progress(self.progress, self.max_evals))
            if self.interruption is None and not self.job.results.finished.all():
                self.interruption = f"The time ran out after max_seconds={self.stop.seconds:g}."
            return result(self, self.interruption is None)

    def run(self, instance: int = 0) -> Rows:
        """The search's results as they stand."""
        return {name: column[instance].copy() for name, column in self.job.results.columns.items()}

    def polished(
        self, x: np.ndarray, f: np.ndarray, instance: int = 0
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The rows after the polish, their values, and the evaluations that it used."""
        if self.polish is None:
            return x, f, 0
        left = self.max_evals - int(self.job.results.columns["evals"][instance])
        return self.polish.improved(x, f, left, instance)

    def _watcher(self, call: Callable[[], Any]) -> Callable[[], bool]:
        evals, seen = self.job.results.columns["evals"], 0

        def watch() -> bool:
            nonlocal seen
            if evals.sum() > seen and self.interruption is None:
                seen = evals.sum()
                try:
                    wants_to_stop = bool(call())
                except StopIteration:
                    wants_to_stop = True
                self.interruption = "The callback stopped the search." if wants_to_stop else None
            return self.interruption is not None

        return watch
