"""A program as a kernel, in which one team of threads starts a run, evolves it and reports on it.

It takes a study's `Context`, a `Turn` and a lane, and gives the next lane and the run's outputs.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga._jax import provenance
from jaxga._jax.cache import store
from jaxga._jax.cache.executables import described, memoized, tracing
from jaxga.engine.compiled.evaluation import evaluate_by_threads
from jaxga.engine.compiled.lane import Arrays, Context, Run, by_path, like
from jaxga.engine.compiled.loop import Loop
from jaxga.engine.compiled.program import Program
from jaxga.engine.kernels.ir import Unsupported
from jaxga.engine.kernels.translation import Kernel, translate


class Turn(NamedTuple):
    """What a launch is to do with one run."""

    run: Run
    is_new: Any
    length: Any
    """The most generations."""


def kernel_of(program: Program, context: Context, run: Run, team: int) -> Kernel:
    """From memory or from disk, if it is there. So is the reason why there is none."""
    key = program.key_of(f"kernel {team}")
    words = described(key.words, (context, run))

    def made() -> Kernel | str:
        if not key.revision and (entry := store.read(words)):
            return entry[0].get("reason") or Kernel(**entry[0], tables=entry[1])
        try:
            with tracing(key):
                kernel = _translated(program, context, run, team)
        except Unsupported as reason:
            if not key.revision:
                store.write(words, {"reason": str(reason)})
            return str(reason)
        if not key.revision:
            facts = dataclasses.asdict(kernel)
            store.write(words, facts, facts.pop("tables"))
        return kernel

    found = memoized((words, key.revision), made)
    if isinstance(found, str):
        raise Unsupported(found)
    return found


def _translated(program: Program, context: Context, run: Run, team: int) -> Kernel:
    assert program.objective is not None
    evaluate = functools.partial(evaluate_by_threads, program.objective.apply)
    loop = Loop(evaluate, program.layout._replace(lanes=1), program.steps)
    example = context, Turn(run, np.bool_(True), np.int32(0))
    context, turn = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), example)
    trees = context, turn, program.steps.dry_run(context, turn.run)[2]

    def advanced(*arrays: Arrays) -> tuple[Arrays, Arrays]:
        context, turn, lane = map(like, trees, arrays)
        lane, outputs = loop.advance(context, turn.run, lane, turn.is_new, turn.length)
        return by_path(lane), outputs

    args = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), list(map(by_path, trees)))
    return translate(advanced, args, team)


provenance.seal(__name__, "jaxga.engine.kernels")
