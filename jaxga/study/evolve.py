"""`jaxga.evolve`."""

import functools
import types
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import checks
from jaxga._jax.compat import jaxprs
from jaxga.algorithms import Algorithm
from jaxga.algorithms.external import require_steps
from jaxga.engine.compiled.account import Batch
from jaxga.engine.compiled.evaluation import tags_of
from jaxga.engine.compiled.lane import Arrays, Context, Lane, Run
from jaxga.engine.compiled.steps import Steps
from jaxga.engine.plan import users_code
from jaxga.engine.plan.context import context_of, marks
from jaxga.engine.plan.plan import require_fit
from jaxga.engine.plan.streams import seed_words
from jaxga.engine.plan.study import Study, counter_dtype, require_kinds
from jaxga.objective.captures import data_of
from jaxga.objective.objective import probe_rows
from jaxga.objective.points import Tags
from jaxga.objective.settings import Settings
from jaxga.objective.tracing import fidelity
from jaxga.objective.tracing.faithful import CHECKED_POINTS, inlined, plain_values
from jaxga.objective.tracing.index_check import require_in_range
from jaxga.objective.tracing.integer_check import IntegerCheck
from jaxga.objective.tracing.traced import detached
from jaxga.problem.problem import Problem, function_of, host_only


class Outcome(NamedTuple):
    """Named as in the Dataset of `run`. What does not apply to the problem is `None`."""

    best_x: Array
    best_f: Array
    evals: Array
    violation: Array | None
    maxcv: Array | None
    best_f_se: Array | None
    history: Array | None
    state: Any


def evolve(
    key: Array,
    algorithm: Algorithm,
    problem: Problem,
    *,
    max_evals: float,
    history: int | Iterable[int] = 0,
) -> Outcome:
    """One whole run as a pure function, for your own `jit`, `vmap` and `scan`.

    It computes in JAX's current precision. The key, the problem's `args`, whatever its functions
    close over and the algorithm's real parameters may be traced; the bounds and `x0` may not.
    The problem's functions and the algorithm must be pure: NumPy's random numbers or a counter
    would be frozen in the trace, and are refused.

    Args:
        key: A JAX random key.
        algorithm: Such as `CMAES()`.
        problem: A `Problem` whose functions are written in JAX.
        max_evals: The most evaluations, the first population included.
        history: As in `run`: at how many evaluation counts the best value is noted, or at which.

    Returns:
        A named tuple with `best_x`, `best_f` and `evals`, and where they apply `violation`,
        `maxcv`, `best_f_se` and `history`. `problem.point(best_x)` is what `fn` takes. `state` is
        the algorithm's last, in its own terms: genes, and values in the sign that is minimised.
        With `Each`, every field has an axis of instances in front.

    Example:
        >>> import jax, jaxga
        >>> de, sphere = jaxga.DE(population_size=8), jaxga.problems.get("sphere", 2)
        >>> best_f = jax.vmap(lambda key: jaxga.evolve(key, de, sphere, max_evals=400).best_f)
        >>> best_f(jax.random.split(jax.random.key(0), 4)).shape
        (4,)
    """
    require_kinds(algorithm, problem)
    require_steps(algorithm, "evolve")
    if reason := "host=True" if problem.host else host_only(problem):
        raise ValueError(f"evolve runs in JAX alone, which rules out {reason}: use jaxga.run")
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
    counter = counter_dtype(dtype)
    budget = checks.whole("max_evals", max_evals, 1, np.iinfo(counter).max // 2)
    settings = Settings.current(dtype == np.float64)
    seed = _words(key)
    with settings.applied():
        with jax.ensure_compile_time_eval():  # so that fixed args stay numbers for the checks
            objective = inlined(problem)
        row = jax.ShapeDtypeStruct((problem.dim,), dtype)
        jaxpr = jax.make_jaxpr(objective)(row, Tags.blank(counter=counter))
        require_in_range(jaxpr, [])

    def apply(row: Array, tags: Tags) -> Array:
        with settings.applied():
            return objective(row, tags)

    study = Study.of(algorithm, problem, max_evals=budget, history=history, dtype=dtype)
    context = context_of(study, jaxpr.out_avals[0].shape[0] - 1, budget)
    require_fit(algorithm, context.space)
    with settings.applied():
        _require_faithful(problem, objective, jaxpr, Tags.blank(counter=counter))
    algorithm = algorithm.for_budget(budget, None, problem.dim)
    whole_run = jax.jit(functools.partial(_whole_run, apply))
    with settings.for_engine().applied():
        algorithm = jax.tree.map(functools.partial(_typed, dtype), algorithm)
        instances = np.arange(len(study.streams), dtype=np.int32)
        seeds = jnp.pad(seed, (0, 1)) ^ seed_words(0, study.streams)
        _require_pure(context, Run(algorithm, seeds[0], instances[0]))
        if problem.instances is None:
            outputs = whole_run(context, Run(algorithm, seeds[0], instances[0]))
        else:
            all_runs = jax.vmap(whole_run, (None, Run(None, 0, 0)))  # type: ignore
            outputs = all_runs(context, Run(algorithm, seeds, instances))
    noted = len(marks(budget, study.history))  # a small budget has fewer counts than were asked for
    outputs["history"] = outputs["history"][..., :noted] if noted else None
    return Outcome._make(map(outputs.get, Outcome._fields))


def _require_faithful(
    problem: Problem, objective: Callable[..., Array], jaxpr: Any, tags: Tags
) -> None:
    """Refuse an objective that `run` would move to the host, since its trace is not itself."""

    def compiled(row: np.ndarray, instance: int) -> Array:
        return jaxprs.called(jaxpr, row, *tags._replace(instance=np.int32(instance)))[0]

    def refusal(reason: str, remedy: str) -> ValueError:
        return ValueError(
            f"JAX cannot compute {problem.label} faithfully, since {reason}: "
            f"{remedy}, or use jaxga.run"
        )

    plainly = functools.partial(plain_values, function_of(problem))
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        if reason := IntegerCheck(problem, jaxpr, [], plainly, compiled).fault():
            raise refusal(reason, "compute with floats that can hold these numbers")

    rows = probe_rows(problem, jaxpr.in_avals[0].dtype, CHECKED_POINTS)
    point = rows[0]

    def traced(scope: str | None) -> Any:
        """What `fidelity` reads of a `Traced`, which itself cannot hold the caller's tracers."""
        found, _, scope = detached(
            lambda: jax.make_jaxpr(lambda *a: objective(*a), return_shape=True)(point, tags),
            scope,
        )
        return types.SimpleNamespace(jaxpr=found, scope=scope)

    def plain_at_rows(as_array: Callable[[np.ndarray], Any]) -> list[Any]:
        return [plainly(as_array(row), 0).ravel() for row in rows]

    def compiled_at_rows() -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.array([compiled(row, 0) for row in rows])

    with np.errstate(all="ignore"):
        data = jax.tree.leaves(data_of({"fn": problem.fn}, problem.args))
        if any(isinstance(item, jax.core.Tracer) for item in (*jaxprs.contents(jaxpr), *data)):
            rows = rows[:0]  # what depends on the caller's tracers has no values to compare
            if problem.host is None and fidelity.may_catch(problem):
                reason = "it has an `except`, and so perhaps gives other values on traced data"
                raise refusal(reason, "pass host=False if it catches none of JAX's errors")
        first = traced(None)
        reason = fidelity.fault(
            problem, first, lambda: traced(first.scope), plain_at_rows, compiled_at_rows
        )
    if reason:
        raise refusal(reason, "write it as a pure JAX function")


def _require_pure(context: Context, run: Run) -> None:
    """Refuse a user's algorithm whose steps change from one trace to the next."""
    if users_code.is_known_by_name(run.algorithm):
        return
    context, run = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (context, run))
    for name, call in users_code.step_calls(Steps(), context, run).items():
        users_code.require_repeatable(f"{type(run.algorithm).__name__}'s {name}", call)


def _whole_run(apply: Callable[[Array, Tags], Array], context: Context, run: Run) -> Arrays:
    steps = Steps(returns_state=True)

    def values(batch: Batch, generation: Array) -> Array:
        tags = tags_of(context, run, batch, generation)
        return jax.vmap(apply, (0, Tags(None, None, None, 0)))(context.rows(batch.x), tags)

    def generation(lane: Lane) -> Lane:
        asked = steps.ask(context, run, lane)
        return steps.tell(
            context, run, lane, asked, values(asked, lane.next_generation(context.space))
        )

    first = steps.first(context, run, jnp.array(True))
    lane = steps.begin(context, run, first, values(first, jnp.zeros((), int)))
    lane = jax.lax.while_loop(lambda lane: lane.account.running, generation, lane)
    return steps.outputs(context, run, lane) | {"state": lane.state}


def _words(key: Any) -> Array:
    """The run's seed, which for `jax.random.key(n)` is that of `run` with the seed `n`."""
    try:
        words = jax.random.key_data(key)
    except (TypeError, ValueError):
        words = None
    if words is None or words.ndim != 1:
        raise TypeError(f"key={key!r} is not one key: give jax.random.key(seed), or vmap over keys")
    return words if len(words) == 2 else jax.random.bits(key, (2,), jnp.uint32)


def _typed(dtype: np.dtype, parameter: Any) -> Array:
    kinds: dict[str, Any] = {"b": bool, "i": np.int32}
    return jnp.asarray(parameter, kinds.get(jnp.result_type(parameter).kind, dtype))
