"""Checks and identifies a user's algorithm, schedule or `record`, by tracing it afresh."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax

from jaxga._jax import provenance
from jaxga._jax.cache import fresh
from jaxga._jax.cache.executables import calling_cpu, lowered
from jaxga._jax.compat.lowered import count_callbacks, digest
from jaxga.algorithms import BUILT_IN, Algorithm, Candidates, External
from jaxga.algorithms.niche_search.portfolio import Portfolio
from jaxga.algorithms.niche_search.search import DiagonalNicheSearch
from jaxga.engine.compiled.lane import Context, Run
from jaxga.engine.compiled.steps import Steps
from jaxga.objective.host import generators
from jaxga.objective.tracing.fidelity import same_contents

Call = tuple[Callable[..., Any], tuple[Any, ...]]
"""A function, and arguments of the right shapes."""

_TRIES_WHILE_DRAWING = 40  # a branch that is taken one time in five then shows in all but 1e-4
_BATCH = 8  # any width shows what `vmap` makes of a function, but checkpoints have this one
_BUILT_IN = frozenset(
    cls
    for cls in (*BUILT_IN.values(), DiagonalNicheSearch, Portfolio)
    if cls.__module__.startswith("jaxga.")
)


def is_known_by_name(algorithm: Algorithm) -> bool:
    """Whether it runs jaxga's own code alone, so that its class and parameters identify it."""
    if type(algorithm) is External:  # whose steps only stand in for its function
        return True
    fields = algorithm.__dataclass_fields__
    static = [vars(algorithm)[name] for name in fields if fields[name].metadata.get("static")]
    is_ours = type(algorithm) in _BUILT_IN
    return is_ours and is_plain(tuple(static)) and provenance.is_unpatched()


def step_calls(steps: Steps, context: Context, run: Run) -> dict[str, Call]:
    """The methods of the algorithm that a run may call, by name. Each takes the algorithm first."""
    first, asked, lane = steps.dry_run(context, run)
    cls = type(run.algorithm)
    space = context.space
    state = lane.state
    key = jax.eval_shape(Run.key, run, 0, 0)

    def values(batch: Any, *more: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((batch.x.shape[0], *more), space.dtype)

    told = key, state, Candidates(asked.x, asked.mask, asked.notes), values(asked)
    calls: dict[str, Call] = {
        "first_population": (cls.first_population, (key, space)),
        "init": (cls.init, (key, first.x, values(first), space)),
        "ask": (cls.ask, (key, state, space)),
        "diagnostics": (cls.diagnostics, (state,)),
    }
    if space.constraints:
        parts = values(asked), values(asked, space.constraints)
        calls["tell_constrained"] = cls.tell_constrained, (*told, *parts, space)
    else:
        calls["tell"] = cls.tell, (*told, space)
    if steps.watcher is not None:
        calls["watched"] = cls.watched, (state,)
    if context.race_budget is not None:
        calls["finalists"] = cls.finalists, (state, space)
    if steps.keep_population or steps.recorder:
        calls["members"] = cls.members, (state,)
    return {name: (method, (run.algorithm, *args)) for name, (method, args) in calls.items()}


def require_repeatable(name: str, call: Call) -> None:
    """Refuse a step whose traces differ, since the program would freeze one of them."""
    fn, args = call

    def trace() -> Any:
        with fresh.tracing(fresh.new_revision()):
            return jax.make_jaxpr(lambda *args: fn(*args))(*args)

    before = generators.global_states()
    first = trace()
    for _ in range(1 if before == generators.global_states() else _TRIES_WHILE_DRAWING):
        if not same_contents(first, trace()):
            raise ValueError(
                f"{name} changes from one call to the next, as it would with NumPy's random "
                "numbers or a counter. It is traced once, so all generations and seeds would "
                "share one outcome: draw from its key with jaxga.draws or jax.random, and keep "
                "counters in the state"
            )


def digest_of(calls: list[Call]) -> tuple[str, bool]:
    """A digest of what the functions compute, alone and under `vmap`, and whether it is complete.

    It is not if they call back into Python. Digests are comparable within one version of JAX.
    """
    hasher = hashlib.sha256()
    is_complete = True
    for fn, args in calls:
        wide = jax.tree.map(lambda a: jax.ShapeDtypeStruct((_BATCH, *a.shape), a.dtype), args)
        for form, likes in ((fn, args), (functools.partial(_batched, fn), wide)):
            code = lowered(functools.partial(_leaves, form), likes, calling_cpu(), ())
            exact = digest(code)
            hasher.update((exact or code.as_text()).encode())
            is_complete &= exact is not None and not count_callbacks(code.as_text())
    return hasher.hexdigest()[:16], is_complete


def _batched(fn: Callable[..., Any], *args: Any) -> Any:
    return jax.vmap(fn)(*args)


def _leaves(fn: Callable[..., Any], *args: Any) -> list[Any]:
    return jax.tree.leaves(fn(*args))


def is_plain(value: Any) -> bool:
    """Whether it is data that a description of the study shows in full."""
    if type(value) is tuple:
        return all(map(is_plain, value))
    return value is None or type(value) in (bool, int, float, str)
