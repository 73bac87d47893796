"""The compiled steps of a group, for Python to call one by one."""

import concurrent.futures
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxga._jax.compat.forks import require_unforked
from jaxga._jax.compat.listener import Listener, listening
from jaxga.engine.compiled.lane import Arrays, Context
from jaxga.engine.compiled.program import Evaluations, Program, pack, unpack
from jaxga.engine.plan.plan import Group, Plan
from jaxga.engine.plan.shapes import zeros


class Stepper:
    """Holds the state of one program's lanes, and steps it. Results have an axis of lanes.

    The order is `assign`, `first`, `begin`, then `step` again and again. Each lane starts out with
    the study's first run.
    """

    def __init__(self, plan: Plan, group: Group, context: Context | None = None) -> None:
        self._plan = plan
        self._group = group
        self._lanes = group.program.layout.lanes
        self._context = plan.context if context is None else context
        self._shapes = group.shapes.lane | group.shapes.asked
        self._compiled: dict[Callable[..., Any], Any] = {}
        self._packed: Arrays = pack(zeros(self._shapes, self._lanes), np.concatenate)
        self.assign(np.zeros(self._lanes, int))

    def assign(self, runs: np.ndarray) -> None:
        """Say which run each lane holds."""
        require_unforked()
        with self._plan.scope():
            inputs = self._context, self._plan.inputs(self._group, runs)
            self._inputs = jax.device_put(inputs, self._plan.devices[0])
        self._leaves = jax.tree.leaves(self._inputs)

    def first(self) -> tuple[np.ndarray, ...]:
        """The first population's genes, their rows and their mask."""
        return tuple(map(np.asarray, self._call(Program.first)))

    def begin(self, genes: np.ndarray, evaluations: Evaluations) -> None:
        """Start the lanes that are ready, from the values of their first population."""
        self._packed = self._call(Program.begin, self._packed, genes, evaluations)

    def step(self, evaluations: Evaluations, listener: Listener | None = None) -> list[Any]:
        """Tell the lanes that are ready, and ask them all.

        Returns the candidates' rows and mask, and each lane's status, generations and evaluations.
        """
        with listening(listener):
            self._packed, *asked = self._call(Program.step, self._packed, evaluations)
        return asked

    def outputs(self) -> Arrays:
        """Each lane's entries in the result."""
        outputs = self._call(Program.outputs, self._packed)
        return {name: np.asarray(column) for name, column in outputs.items()}

    def arrays(self) -> Arrays:
        """The lanes and their pending candidates, by the names under which they are saved."""
        require_unforked()
        return unpack(jax.device_get(self._packed), self._shapes)

    def put(self, arrays: Arrays) -> None:
        self._packed = pack(arrays, np.concatenate)

    def no_evaluations(self, count: int | None = None, ready: bool = False) -> Evaluations:
        """With no value for any of `count` points, which by default are a generation's."""
        space = self._plan.context.space
        steps = self._group.program.steps
        known = np.zeros((self._lanes, count or self._group.shapes.candidates), bool)
        values = np.zeros((*known.shape, 1 + space.constraints), space.dtype)
        failed = known if steps.counts_failures else None
        return Evaluations(values, known, failed, np.full(self._lanes, ready))

    def compile(self) -> None:
        """Compile the program's functions at once, which is quicker than each on its first call."""
        shapes = self._group.shapes
        packed = self._packed
        genes = zeros(shapes.first, self._lanes)[".x"]
        examples: dict[Callable[..., Any], tuple[Any, ...]] = {
            Program.step: (packed, self.no_evaluations()),
            Program.begin: (packed, genes, self.no_evaluations(shapes.first_count)),
            Program.outputs: (packed,),
            Program.first: (),
        }
        with concurrent.futures.ThreadPoolExecutor(2, "jaxga") as pool:
            list(pool.map(self._compile, examples, examples.values()))

    def _compile(self, method: Callable[..., Any], args: tuple[Any, ...]) -> None:
        with self._plan.scope():
            self._compiled[method] = self._group.program.compiled(
                method, (*self._inputs, *args), self._plan.devices[0]
            )

    def _call(self, method: Callable[..., Any], *args: Any) -> Any:
        require_unforked()
        if method not in self._compiled:
            self._compile(method, args)
        return self._compiled[method](self._leaves, *args)
