"""A study on its way through the workers."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jaxga import checks
from jaxga.cache.executables import calling_cpu
from jaxga.engine.compiled.lane import Context
from jaxga.engine.driver.queue import Queue
from jaxga.engine.plan import devices, layout
from jaxga.engine.plan.plan import Group, Plan
from jaxga.objective import equalities
from jaxga.objective.evaluator import Evaluator, InBlocks, InThread
from jaxga.objective.host.executor import InExecutor
from jaxga.objective.objective import Objective
from jaxga.objective.points import Points
from jaxga.problem.problem import Problem
from jaxga.results.checkpoint import Checkpoint
from jaxga.results.snapshots import Snapshot
from jaxga.results.table import Results


class Job:
    def __init__(self, plan: Plan, workers: int | Executor | None = None) -> None:
        self.plan, self.results, self._workers = plan, Results(plan), workers
        self.checkpoint: Checkpoint | None = None
        self.label: str | None = None
        """What an exception is told, if this is one study of several."""
        self.watch: Callable[[], bool] | None = None
        """Called in the caller's thread as the results advance. True stops the study."""
        self.evaluated: dict[bytes, np.ndarray | None] = {}
        """Values that the first run will ask for, by row. `None` is a failure."""
        self.queues: list[tuple[Group, Queue]] = []
        self.snapshots: dict[tuple[Group, Any], Snapshot] = {}
        """The latest that each worker has offered for saving."""
        self._contexts: dict[Any, Context] = {}
        self._lock = threading.Lock()

    def context_on(self, device: Any) -> Context:
        """The objective's data go to each device once, however many cores share it."""
        with self._lock:
            if device not in self._contexts:
                self._contexts[device] = jax.device_put(self.plan.context, device)
            return self._contexts[device]

    def release(self) -> None:
        """Free what is not needed once every run is in a lane or done."""
        self._contexts.clear()
        if "evaluator" in vars(self):
            vars(self).pop("evaluator").close()

    def warn_of_equality_tol(self) -> None:
        """Warn if the tolerance does not suit the equalities at the first run's best point."""
        problem, row = self.plan.study.problem, self.results.columns["best_x"][0]
        if words := equalities.misfit(problem, self.plan.objective, row).words:
            checks.warn(f"{problem.label}:{words}")

    def save(self) -> None:
        if self.checkpoint is not None:
            snapshots: dict[Group, list[Snapshot | None]] = {
                group: [] for group in self.plan.groups
            }
            for (group, _), snapshot in list(self.snapshots.items()):
                snapshots[group].append(snapshot)
            for group, queue in self.queues:
                snapshots[group].append(queue.saved)
            self.checkpoint.save(snapshots)

    @functools.cached_property
    def evaluator(self) -> Evaluator:
        objective = self.plan.objective
        if objective.traced is None:
            return host_evaluator(self.plan.study.problem, objective, self._workers)
        room = devices.room_on(calling_cpu()) // devices.cores()
        block = layout.cpu_block(self.plan.groups[0].shapes, objective.traced.cost, room)
        evaluate = objective.in_blocks(block, calling_cpu())
        return InBlocks(objective.function, objective.settings, evaluate, block, devices.cores())

    def values_at(self, points: Points) -> np.ndarray:
        """`(n, width)` values that no run has asked for."""
        objective = self.plan.objective
        if objective.traced is not None:
            return self._one_by_one(points)
        with objective.settings.applied():
            return np.array(
                [np.atleast_1d(np.nan if v is None else v) for v in self.evaluator.now(points)]
            )

    @functools.cached_property
    def _one_by_one(self) -> Callable[[Points], np.ndarray]:
        return self.plan.objective.in_blocks(1, self.plan.devices[0])


def host_evaluator(
    problem: Problem, objective: Objective, workers: int | Executor | None
) -> Evaluator:
    common = objective.function, objective.settings, problem.on_error
    if workers is not None and not isinstance(workers, int):
        return InExecutor(*common, workers)
    if (workers or 1) == 1 and problem.eval_timeout is None:
        return InThread(*common, objective.notices)
    from jaxga.objective.host.pool import InProcesses

    return InProcesses(*common, workers or 1, problem.eval_timeout)
