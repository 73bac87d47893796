"""A planned study, with all that changes while it is carried out."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga import checks
from jaxga.algorithms.contract import stack
from jaxga.engine.compiled.lane import Context
from jaxga.engine.driver.queue import Queue
from jaxga.engine.plan.plan import Group, Plan
from jaxga.engine.plan.shapes import size_of
from jaxga.objective import equalities
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.log import EvaluationLog
from jaxga.results.checkpoint import Checkpoint
from jaxga.results.snapshots import Snapshot
from jaxga.results.table import Results

_FEW_BYTES = 2**20


class Job:
    """What the workers of one study share.

    Attributes:
        prepaid: Evaluations of the first run's first points, which counted the constraints.
        label: A note for an exception, if this is one study of several.
        watch: Called in the caller's thread as the results advance. True stops the study.
        wrapped: What a worker makes of the call's evaluator.
        settled: A mask of the runs that are not needed, since another stage has their answers.
        context: The plan's, with the limits that are left for the runs.
        saved: The runs in flight that the checkpoint held.
        snapshots: The latest that each worker has offered for saving.
    """

    def __init__(
        self,
        plan: Plan,
        prepaid: EvaluationLog,
        label: str | None = None,
        call: dict[str, Any] | None = None,
    ) -> None:
        self.plan, self.prepaid, self.label = plan, prepaid, label
        self.results, self.context, folder = Results(plan), plan.context, plan.study.checkpoint
        self.checkpoint = None if folder is None else Checkpoint(folder, self.results, call)
        self.watch: Callable[[], bool] | None = None
        self.wrapped: Callable[[Evaluator], Evaluator] = lambda evaluator: evaluator
        self.settled = np.zeros_like(self.results.finished)
        self.queues: list[tuple[Group, Queue]] = []
        self.saved: dict[Group, Snapshot | None] = {}
        self.snapshots: dict[tuple[Group, Any], Snapshot] = {}
        self._contexts: dict[Any, Context] = {}
        self._lock = threading.Lock()

    def share_budget(self, spent: int, kept: int) -> None:
        """Before the runs start, take off what other stages have `spent`, or `kept` for later."""
        limits: Any = self.plan.context.limits
        left = np.asarray(limits.max_evals - spent - kept)
        limits = limits._replace(max_evals=left, marks=limits.marks - spent)
        self.context, study = self.plan.context._replace(limits=limits), self.plan.study
        if spent and left > 0:  # a schedule must fit what is left
            fitted = study.algorithm.for_budget(int(left), None, study.problem.dim)
            jax.tree.map(np.copyto, self.plan.groups[0].algorithms, stack([fitted], study.dtype))

    def context_on(self, device: Any) -> Context:
        """The objective's data go to each device once, however many cores share it."""
        if self.plan.on_cpu and size_of(self.context) < _FEW_BYTES:  # a call places it sooner
            return self.context
        with self._lock:
            if device not in self._contexts:
                with self.plan.scope():
                    self._contexts[device] = jax.device_put(self.context, device)
            return self._contexts[device]

    def release_if_done(self) -> None:
        """Free the devices' memory for the other studies of a comparison."""
        if self.results.finished.all():
            self._contexts.clear()
            self.snapshots.clear()

    def save(self) -> None:
        if self.checkpoint is not None and self.queues:
            found: dict[Group, list[Snapshot | None]] = {group: [] for group in self.plan.groups}
            for (group, _), snapshot in list(self.snapshots.items()):
                found[group].append(snapshot)
            for group, queue in self.queues:
                found[group].append(queue.saved)
            self.checkpoint.save(found)

    def warn_of_equality_tol(self) -> None:
        """Warn if the tolerance does not suit the equalities at the first run's best point."""
        objective = self.plan.objective
        if words := equalities.misfit(objective, self.results.columns["best_x"][0]).words:
            checks.warn(f"{objective.problem.label}:{words}")


class Share(NamedTuple):
    """Some runs of a job that one program evolves."""

    job: Job
    group: Group
    queue: Queue


@contextlib.contextmanager
def blamed(label: str | None) -> Iterator[None]:
    """Tell an exception which of several studies it is from."""
    try:
        yield
    except Exception as error:
        if label is not None and not any(
            note.startswith(label[:8]) for note in getattr(error, "__notes__", ())
        ):
            error.add_note(label)
        raise
