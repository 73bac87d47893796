"""The jitted functions of one layout."""

import functools

import jax
from jax import Array

from jaxga.engine.compiled.account import Batch
from jaxga.engine.compiled.layout import Layout
from jaxga.engine.compiled.loop import Loop
from jaxga.engine.compiled.steps import Context, Recorder
from jaxga.objective.traced import Objective


class Program:
    """`segment` contains the objective. A host objective is instead evaluated by a worker,
    between `first` and `begin`, and between `ask` and `tell`.
    """

    def __init__(
        self,
        objective: Objective | None,
        layout: Layout,
        keep_population: bool,
        recorder: Recorder | None,
    ) -> None:
        self.objective, self.layout = objective, layout
        loop = Loop(self._evaluate, layout, keep_population, recorder)
        jit = functools.partial(jax.jit, compiler_options=layout.compiler_options())
        self.segment = jit(loop.segment)
        self.first = jit(loop.over_lanes(loop.steps.first))
        self.begin = jit(loop.over_lanes(loop.begin))
        self.ask = jit(loop.over_lanes(loop.steps.ask))
        self.tell = jit(loop.over_lanes(loop.steps.tell))
        self.outputs = jit(loop.over_lanes(loop.steps.outputs))

    def _evaluate(self, context: Context, candidates: Batch, generation: Array) -> Array:
        assert self.objective is not None
        return self.objective(candidates.x, generation, context.args)


program = functools.lru_cache(maxsize=64)(Program)
