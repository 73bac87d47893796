"""The arrays of one run. Finding them takes a trace of the algorithm, so they are cached too."""

import functools
import json
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga._jax.cache import store
from jaxga._jax.cache.executables import Key, described, tracing
from jaxga._jax.keys import is_key
from jaxga._jax.target import compiling_for, for_accelerator
from jaxga.engine.compiled.lane import Arrays, Context, Run, by_path
from jaxga.engine.compiled.steps import Steps
from jaxga.engine.plan import users_code

_PARTS = "first", "asked", "lane", "outputs"


class Shapes(NamedTuple):
    """The first batch, a later one, the lane and the outputs, as `jax.ShapeDtypeStruct` by name."""

    first: Arrays
    asked: Arrays
    lane: Arrays
    outputs: Arrays
    has_full_batches: bool
    """Whether the trace shows that no candidate is masked before the run's end."""

    @property
    def first_count(self) -> int:
        return self.first[".x"].shape[0]

    @property
    def candidates(self) -> int:
        return self.asked[".x"].shape[0]


def size_of(tree: Any) -> int:
    """The bytes of a pytree of arrays, or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def zeros(shapes: Arrays, rows: int) -> Arrays:
    return {name: np.zeros((rows, *like.shape), like.dtype) for name, like in shapes.items()}


def shapes_of(steps: Steps, key: Key, context: Context, run: Run) -> Shapes:
    """The shapes of a run, from memory, from disk or from a trace."""
    context = context._replace(data=())
    words = described(f"shapes {key.words} {for_accelerator()}", (context, run))
    found = _memoized(words, key.revision)
    if not found:
        stored = None if key.revision else store.read(words)
        with tracing(key), compiling_for(for_accelerator()):  # so the program reuses this trace
            facts = stored[0] if stored else _traced(steps, context, run)
        if not (key.revision or stored):
            store.write(words, facts)
        parts = (
            {name: jax.ShapeDtypeStruct(*like) for name, like in facts[part].items()}
            for part in _PARTS
        )
        found.append(Shapes._make([*parts, facts["has_full_batches"]]))
    return found[0]


@functools.lru_cache(maxsize=256)
def _memoized(words: str, revision: Hashable) -> list[Shapes]:
    """A list that is empty until the caller has put the shapes into it."""
    return []


def _traced(steps: Steps, context: Context, run: Run) -> dict[str, Any]:
    context, run = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (context, run))
    first, asked, lane = steps.dry_run(context, run)
    for path, like in (by_path(lane) | by_path(asked._replace(all_exist=None))).items():
        if is_key(like):
            raise TypeError(
                f"{type(run.algorithm).__name__} keeps a typed random key in {path.lstrip('.')}, "
                "which cannot be stored: keep jax.random.key_data(key) there and restore it with "
                "jax.random.wrap_key_data, or draw from the key that each step is given"
            )
    if not users_code.is_known_by_name(run.algorithm):
        for name, call in users_code.step_calls(steps, context, run).items():
            users_code.require_repeatable(f"{type(run.algorithm).__name__}'s {name}", call)
    shapes = (
        by_path(first),
        by_path(asked._replace(all_exist=None)),
        by_path(lane),
        jax.eval_shape(steps.outputs, context, run, lane),
    )
    facts = {
        part: {name: (like.shape, like.dtype.name) for name, like in arrays.items()}
        for part, arrays in zip(_PARTS, shapes, strict=True)
    }
    return json.loads(json.dumps(facts | {"has_full_batches": asked.all_exist is not None}))
