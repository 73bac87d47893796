"""The compiled steps of a group, for Python to call one by one."""

import concurrent.futures
from typing import Any

import jax
import numpy as np

from jaxga.compat.forks import require_unforked
from jaxga.compat.listener import Listener, listening
from jaxga.engine.compiled.lane import Arrays
from jaxga.engine.compiled.program import Evaluations, pack, unpack
from jaxga.engine.driver.job import Job
from jaxga.engine.plan.plan import IDLE, Group
from jaxga.engine.plan.shapes import zeros


class Stepper:
    """One program's worth of lanes, which is a `part` of a worker's."""

    def __init__(self, job: Job, group: Group, part: slice) -> None:
        self.part, self._job, self._group = part, job, group
        self._shapes = group.shapes.lane | group.shapes.asked
        self._calls: dict[str, Any] = {}
        self.put(zeros(self._shapes, group.program.layout.lanes))
        self.assign(np.full(group.program.layout.lanes, IDLE))

    def assign(self, runs: np.ndarray) -> None:
        require_unforked()
        plan, (device,) = self._job.plan, self._job.plan.devices
        with plan.scope():
            inputs = jax.device_put(plan.inputs(self._group, runs), device)
            self._inputs = self._job.context_on(device), inputs
        self._leaves = jax.tree.leaves(self._inputs)

    def arrays(self) -> Arrays:
        require_unforked()
        return unpack(jax.device_get(self.packed), self._shapes)

    def put(self, arrays: Arrays) -> None:
        self.packed = pack(arrays, np.concatenate)

    def prepare(self, name: str, *args: Any) -> None:
        plan, program = self._job.plan, self._group.program
        with plan.scope():
            self._calls[name] = program.compiled(name, (*self._inputs, *args), plan.devices[0])

    def __call__(self, name: str, *args: Any, listener: Listener | None = None) -> Any:
        """The program's function of this name."""
        require_unforked()
        if name not in self._calls:
            self.prepare(name, *args)
        with listening(listener):
            return self._calls[name](self._leaves, *args)


def prepare_steps(job: Job, group: Group) -> None:
    """Compile the four functions side by side."""
    stepper, space, lanes = (
        Stepper(job, group, slice(None)),
        job.plan.context.space,
        group.program.layout.lanes,
    )

    def evaluations(count: int) -> Evaluations:
        flags = np.zeros((lanes, count), bool)
        values = np.zeros((lanes, count, 1 + space.constraints), space.dtype)
        return Evaluations(
            values, flags, flags if group.program.steps.counts_failures else None, flags[:, 0]
        )

    calls = {
        "step": (stepper.packed, evaluations(group.shapes.candidates)),
        "begin": (
            stepper.packed,
            zeros(group.shapes.first, lanes)[".x"],
            evaluations(group.shapes.first_count),
        ),
        "outputs": (stepper.packed,),
        "first": (),
    }
    with concurrent.futures.ThreadPoolExecutor(2, "jaxga") as pool:
        list(pool.map(lambda name: stepper.prepare(name, *calls[name]), calls))
