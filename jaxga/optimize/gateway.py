"""The one door from this package into the engine: a run made whole, or a step at a time."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxga.algorithms import Algorithm
from jaxga.algorithms.external import require_steps
from jaxga.engine.compiled.account import Status, require_no_breach
from jaxga.engine.compiled.program import Evaluations
from jaxga.engine.driver.job import Job
from jaxga.engine.driver.progress import ProgressBar
from jaxga.engine.driver.stepper import Stepper
from jaxga.engine.driver.supervisor import Supervisor
from jaxga.engine.plan import devices
from jaxga.engine.plan.context import context_of
from jaxga.engine.plan.plan import Plan
from jaxga.engine.plan.study import Study, require_python_caller
from jaxga.engine.plan.study import float_dtype as float_dtype
from jaxga.engine.plan.sweep import labels as labels
from jaxga.engine.results.checkpoint import Checkpoint
from jaxga.engine.results.fingerprint import OBJECTIVE, Fingerprint
from jaxga.engine.results.header import SHARE
from jaxga.engine.results.identity import Identity
from jaxga.engine.results.migration import upgraded_lanes
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.objective import Objective, captures_of
from jaxga.objective.points import Buffer, Points
from jaxga.objective.settings import Settings
from jaxga.objective.tally import Point
from jaxga.objective.tracing.evaluators import InBlocks, OneByOne
from jaxga.objective.witnesses import Witness
from jaxga.problem.problem import Problem, function_of

Arrays = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Task:
    """What is to be optimised, as the engine has checked it."""

    objective: Objective
    dtype: np.dtype
    seed: int
    target: float | None
    workers: int | Executor | None

    @classmethod
    def of(cls, study: Study, objective: Objective) -> "Task":
        return cls(objective, study.dtype, study.seeds[0], study.target, study.workers)

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    @property
    def sign(self) -> int:
        return -1 if self.problem.maximize else 1

    @property
    def instances(self) -> int:
        return len(self.problem.instances or [None])


class Findings(NamedTuple):
    """What the engine's run has found so far. Values are in the sign that is minimised.

    Attributes:
        best: With noise, it is a mean once the run has ended.
        restarts: How many independent ones have reached the best value.
        optima: The archive, or the population. It is NaN where it has no member.
    """

    best: Point
    evals: int
    generations: int
    failures: int | None
    history: np.ndarray
    ending: str
    has_converged: bool
    has_reached_target: bool
    restarts: int
    optima: tuple[np.ndarray, np.ndarray]
    is_archive_full: bool

    @property
    def is_open(self) -> bool:
        return self.ending in ("unfinished", "running")

    @classmethod
    def of(cls, run: Arrays, sign: int) -> "Findings":
        excess = (float(run.get(name, 0)) for name in ("violation", "maxcv"))
        se = float(run.get("best_f_se", math.nan))
        status = Status(int(run["status"]))
        return cls(
            Point(run["best_x"].copy(), sign * float(run["best_f"]), *excess, se),  # type: ignore
            int(run["evals"]),
            max(int(run["generations"]), 0),
            int(run["failures"]) if "failures" in run else None,
            sign * run["history"],
            status.name.lower(),
            bool(run.get("diagnostic/converged", status == Status.CONVERGED)),
            bool(run["evals_to_target"]),
            max(int(run.get("diagnostic/agreeing", 1)), 1),
            (run.get("population", np.empty(0)), sign * run.get("fitness", np.empty(0))),
            bool(run.get("diagnostic/archive_full", False)),
        )


class Search:
    """The engine's run for each instance, with the call's deadline, checkpoint and evaluator.

    The order is `searching`, `plan`, `open`, and then `run` at most once.
    """

    def __init__(self, supervisor: Supervisor, study: Study) -> None:
        self._supervisor = supervisor
        self._study = study
        self.stop = supervisor.stop
        self.task = Task.of(study, supervisor.objective(study))
        self.folder: Path | None = study.checkpoint
        self.may_write = supervisor.cluster.is_first

    def plan(self, max_evals: int) -> Points | None:
        """Returns the evaluations that it took to count the constraints, if it took any."""
        study = dataclasses.replace(self._study, max_evals=max_evals)
        self._job = job = Job(*self._supervisor.plan(study, self.task.objective))
        self.task = Task.of(job.plan.study, job.plan.objective)
        self.marks = job.plan.marks
        self._plan = job.plan
        return job.prepaid

    def open(
        self,
        options: dict[str, Any],
        witnesses: Callable[[], Sequence[Witness]],
        so_far: Callable[[], Any],
        progress: bool | None,
        words: Callable[[], tuple[float, str]] | None,
    ) -> None:
        """Take up any checkpoint, which must have the call's own `options`, and show the bar.

        An exception then carries the result `so_far`.
        """
        job = self._job
        if job.checkpoint is not None:
            options = options | {SHARE: job.plan.study.max_evals}
            job.checkpoint = Checkpoint(job.results, options, witnesses)
        self._supervisor.salvage |= {"jaxga_runs": job.results.dataset, "jaxga_result": so_far}
        self._supervisor.open([job], ProgressBar(progress, words))

    def compile_ahead(self) -> None:
        self._supervisor.compile_ahead(self._job)

    def run(
        self,
        wanted: np.ndarray,
        max_evals: int,
        spent: int,
        wrapped: Callable[[Evaluator], Evaluator],
    ) -> bool:
        """Search the `wanted` instances, after `spent` evaluations. Returns whether all ended."""
        self._job.plan = self._plan.with_budget(max_evals, spent)
        self._supervisor.execute([wanted], lambda _: wrapped(self.evaluator()))
        return bool(self._job.results.finished[wanted].all())

    def findings(self, instance: int) -> Findings:
        run = {name: column[instance] for name, column in self._job.results.columns.items()}
        found = Findings.of(run, self.task.sign)
        return found._replace(history=found.history[: len(self.marks)])

    def evals(self) -> np.ndarray:
        """Those of each instance's run."""
        return self._job.results.columns["evals"]

    def seed_words(self, instances: np.ndarray) -> np.ndarray:
        """From which each instance's noise follows."""
        return self._plan.inputs(self._plan.groups[0], instances).seed

    def fingerprint(self) -> Fingerprint:
        """That of the problem's functions."""
        return self._job.results.fingerprint().of(OBJECTIVE)

    def evaluator(self, local: Objective | None = None) -> Evaluator:
        """That of the search, or of a `local` twin of its objective."""
        if local is None:
            return self._supervisor.evaluator(self._plan)
        if local.traced is None:
            return self._supervisor.evaluator(dataclasses.replace(self._plan, objective=local))
        return OneByOne(local.traced, local.settings, self._plan.device_for_one(local.traced))

    def in_blocks(self, local: Objective, most: int) -> InBlocks:
        """For as many points of a JAX objective at a time as there is room for, up to `most`."""
        assert local.traced is not None
        device = self._plan.device_for_one(local.traced)
        block = min(most, devices.room_on(device) // (2 * local.traced.cost.scratch + 1))
        return InBlocks(local.traced, local.settings, max(block, 1), device)

    @property
    def is_stepwise(self) -> bool:
        return self._plan.is_stepwise

    @property
    def first_failure(self) -> str | None:
        return self._supervisor.first_failure


@contextlib.contextmanager
def searching(
    algorithm: Algorithm, problem: Problem, max_seconds: float | None = None, **options: Any
) -> Iterator[Search]:
    """A block that heeds signals and `max_seconds`. The `options` are those of `run`."""
    with Supervisor(max_seconds).watching() as supervisor:
        require_steps(algorithm, "minimize")
        lanes = None if problem.instances else 1
        yield Search(supervisor, Study.of(algorithm, problem, lanes=lanes, **options))


class SteppedRun:
    """One run whose candidates the caller evaluates. It needs no supervisor.

    Args:
        counts_repeats: Whether every candidate counts in `max_evals`, as it does in the engine.

    Attributes:
        constraints: How many values they have, which the first point that has not failed shows.
    """

    def __init__(
        self, algorithm: Algorithm, problem: Problem, counts_repeats: bool, **options: Any
    ) -> None:
        require_python_caller()
        require_steps(algorithm, "an Optimizer")
        limits = {"max_evals": 1} if options["max_evals"] is None else {}
        study = Study.of(algorithm, problem, history=0, lanes=1, **options | limits)
        self._study = dataclasses.replace(study, max_evals=None) if limits else study
        self.max_evals = self._study.max_evals
        self._counts_repeats = counts_repeats
        self.algorithm = algorithm
        self.description = self._study.description()
        self.require_true_targets = self._study.require_true_targets
        self.constraints: int | None = None
        self._batch: Arrays = {}
        """The first population's `genes`, and the latest candidates' `rows` and `mask`."""
        self._prepare(constraints=0)
        objective = self.task.objective
        if objective.function.constraints:  # the only code that such a problem has
            objective = dataclasses.replace(objective, captures=captures_of(problem))
        self._identity = Identity(dataclasses.replace(self._plan, objective=objective))

    @property
    def has_asked(self) -> bool:
        return bool(self._batch)

    def candidates(self) -> np.ndarray:
        """The rows that wait for their values."""
        if not self._batch:
            with self._plan.scope():
                first = (array[0] for array in self._stepper.first())
            self._batch = dict(zip(("genes", "rows", "mask"), first, strict=True))
        return self._batch["rows"][self._batch["mask"]]

    def tell(self, table: np.ndarray) -> None:
        """Take a row for each candidate, with its value and then its constraints."""
        buffer = Buffer(len(self._batch["mask"]), table.shape[1], self._study.dtype)
        buffer.fill(np.flatnonzero(self._batch["mask"]), table)
        found = Evaluations(buffer.values[None], buffer.known[None], None, np.ones(1, bool))
        if self.constraints is None:
            self._begin(found)
            found = self._stepper.no_evaluations()
        elif self.constraints != table.shape[1] - 1:
            self._recount(table.shape[1] - 1)
        while self._step(found) == Status.RUNNING and not self._batch["mask"].any():
            found = self._stepper.no_evaluations(ready=True)

    def findings(self) -> Findings | None:
        """`None` until the first population has its values."""
        if self.constraints is None:
            return None
        with self._plan.scope():
            run = {name: column[0] for name, column in self._stepper.outputs().items()}
        return Findings.of(run, self.task.sign)

    def first_rows(self) -> np.ndarray:
        """Those of the first population."""
        coding = self._plan.context.coding
        genes = self._batch["genes"]
        return genes if coding is None else coding.rows(genes, np)

    def best_constraints(self) -> np.ndarray:
        """Their values at the best point, as the state holds them."""
        return self._stepper.arrays().get(".best_values", np.empty((1, 1)))[0, 1:]

    def fingerprint(self) -> Fingerprint:
        """That of the user's code: any constraints, and any algorithm."""
        return self._identity.without_state(self._probed)

    def saved(self) -> Arrays:
        return self._batch | ({} if self.constraints is None else self._stepper.arrays())

    def restore(self, arrays: Arrays, constraints: int | None) -> bool:
        """The inverse of `saved`. Returns whether the arrays fit the algorithm."""
        self._batch = {name: arrays[name] for name in ("genes", "rows", "mask") if name in arrays}
        first = self._plan.groups[0].shapes.first[".x"]
        if self._batch and self._batch["genes"].shape != first.shape:
            return False
        if constraints is not None:
            self._prepare(constraints)
            shapes = self._plan.groups[0].shapes
            stored = {name: own for name, own in arrays.items() if name not in self._batch}
            if (state := upgraded_lanes(stored, shapes.lane | shapes.asked)) is None:
                return False
            self._stepper.put(state)
        self.constraints = constraints
        return True

    def go_on(self) -> None:
        """Under a larger budget, ask for the candidates that the smaller one had ruled out."""
        if self.constraints is None:
            mask = self._batch["mask"]
            self._batch["mask"] = mask | (np.arange(len(mask)) < (self.max_evals or math.inf))
            return
        arrays = self._stepper.arrays()
        status = arrays[".account.status"]
        going = np.where(status == Status.MAX_EVALS.value, Status.RUNNING.value, status)
        self._stepper.put(arrays | {".account.status": going.astype(status.dtype)})
        self._step(self._stepper.no_evaluations())

    @functools.cached_property
    def _probed(self) -> Fingerprint:
        return self._identity.probed(None)

    def _prepare(self, constraints: int) -> None:
        """Plan the run, and make its stepper, for so many values of constraints."""
        study = self._study
        settings = Settings.current(study.dtype == np.float64)
        objective = Objective(
            study.problem, function_of(study.problem), settings, None, constraints
        )
        self._plan = Plan.of(study, objective)
        self.task = Task.of(study, objective)
        context = self._plan.context
        if not self._counts_repeats:
            context = context_of(dataclasses.replace(study, max_evals=None), constraints)
        self._stepper = Stepper(self._plan, self._plan.groups[0], context)

    def _step(self, found: Evaluations) -> int:
        """Tell and ask. Returns the run's status."""
        with self._plan.scope():
            rows, mask, counts = (np.asarray(array)[0] for array in self._stepper.step(found))
        self._batch |= {"rows": rows, "mask": mask}
        require_no_breach(self._study.algorithm, counts[0])
        return counts[0]

    def _begin(self, first: Evaluations) -> None:
        """Start the run, with as many constraints as its `first` evaluations have."""
        self._prepare(count := first.values.shape[-1] - 1)
        with self._plan.scope():
            self._stepper.begin(self._batch["genes"][None], first)
        self.constraints = count

    def _recount(self, constraints: int) -> None:
        """Keep the state, but for the parts whose shapes follow the number of constraints."""
        old = self._stepper.arrays()
        shape = (1, len(self._batch["genes"]))
        values = np.full((*shape, 1 + constraints), np.nan, self._study.dtype)
        values[..., 0] = self.task.sign * self.findings().best.f  # type: ignore[union-attr]
        self._begin(Evaluations(values, np.ones(shape, bool), None, np.ones(1, bool)))
        new = self._stepper.arrays()
        kept = _shapes(old).items() & _shapes(new).items()
        self._stepper.put(new | {name: old[name] for name, _ in kept})


def _shapes(arrays: Arrays) -> dict[str, Any]:
    return {name: (array.shape, array.dtype) for name, array in arrays.items()}
