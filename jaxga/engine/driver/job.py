"""A planned study, with all that changes while it is carried out."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga import checks
from jaxga.engine.compiled.lane import Context
from jaxga.engine.driver.queue import Queue
from jaxga.engine.plan.plan import Group, Plan
from jaxga.engine.plan.shapes import size_of
from jaxga.engine.results.checkpoint import Checkpoint
from jaxga.engine.results.snapshots import Snapshot
from jaxga.engine.results.table import Results
from jaxga.objective import equalities
from jaxga.objective.points import Points
from jaxga.objective.tracing.faithful import require_exact
from jaxga.problem.problem import is_built_in

_FEW_BYTES = 2**20


class Job:
    """What the workers of one study share.

    Attributes:
        prepaid: Evaluations of the first run's first points, which counted the constraints.
        label: A note for an exception, if this is one study of several.
        saved: For each group, the runs in flight that the checkpoint held.
        snapshots: The latest that each worker has offered for saving.
    """

    def __init__(self, plan: Plan, prepaid: Points | None = None, label: str | None = None) -> None:
        self.plan = plan
        self.prepaid = prepaid
        self.label = label
        self.results = Results(plan)
        self.checkpoint = None if plan.study.checkpoint is None else Checkpoint(self.results)
        self.queues: list[tuple[Group, Queue]] = []
        self.saved: list[Snapshot | None] = [None] * len(plan.groups)
        self.snapshots: dict[tuple[Group, Any], Snapshot] = {}
        self._contexts: dict[Any, Context] = {}
        self._lock = threading.Lock()

    def context_on(self, device: Any) -> Context:
        """The objective's data go to each device once, however many cores share it."""
        if self.plan.on_cpu and size_of(self.plan.context) < _FEW_BYTES:  # a call places it sooner
            return self.plan.context
        with self._lock:
            if device not in self._contexts:
                with self.plan.scope():
                    self._contexts[device] = jax.device_put(self.plan.context, device)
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
            self.checkpoint.save(list(found.values()))

    def require_exact_integers(self) -> None:
        """Check the best point of all, to which a wrong value would have drawn the search."""
        objective = self.plan.objective
        columns = self.results.columns
        values = self.plan.context.sign * columns["best_f"]
        if objective.traced and not (is_built_in(objective.problem) or np.isnan(values).all()):
            run = np.nanargmin(values)
            point = columns["best_x"][run], int(np.unravel_index(run, self.plan.study.shape)[1])
            require_exact(objective.problem, objective.settings, objective.traced, *point)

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
