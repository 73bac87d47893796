"""Traces a problem's functions, and finds out whether the trace computes what they do."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga import draws
from jaxga._jax.cache.executables import calling_cpu
from jaxga._jax.compat import jaxprs
from jaxga.objective.host.caller import Caller, blame
from jaxga.objective.points import Points, Tags
from jaxga.objective.settings import Settings
from jaxga.objective.tracing import fidelity
from jaxga.objective.tracing.evaluators import InBlocks
from jaxga.objective.tracing.integer_check import IntegerCheck
from jaxga.objective.tracing.traced import Traced, trace
from jaxga.problem import instances, trees
from jaxga.problem.function import Function
from jaxga.problem.kinds import Each
from jaxga.problem.problem import Problem, function_of, is_built_in
from jaxga.problem.returned import BadReturnError

CHECKED_POINTS = 3
"""At so many points a trace is compared with its function. One could agree by chance."""


class Unfaithful(Exception):
    """The trace would not be the user's function, for the reason given."""


def noise_key(tags: Tags) -> jax.Array:
    """Threefry gives independent streams for any different keys, so these need no further hash."""
    high, low, salt = tags.seed
    stream = draws.mix(draws.mix(~high) + salt) ^ low
    words = jnp.stack([stream, jnp.asarray(tags.ordinal).astype(jnp.uint32)])
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def of_one_point(function: Function, row: Any, tags: Tags, args: tuple[Any, ...]) -> jax.Array:
    """The function in JAX. A vectorized one gets a batch of one, which `vmap` then widens."""
    noise = {"key": noise_key(tags)} if function.noisy else {}
    t = function.time(tags.generation, tags.ordinal)
    values = function(row[None] if function.vectorized else row, t, args, noise, jnp)
    return values.reshape(-1).astype(row.dtype)


def inlined(problem: Problem) -> Callable[[Any, Tags], jax.Array]:
    """The function of a row and its tags, for use inside the user's own `jit` or `vmap`."""
    function = function_of(problem)
    try:
        arguments = _Arguments(function.args, lambda leaf: np.ndim(leaf) > 0)
    except Unfaithful as reason:
        raise ValueError(f"JAX cannot compute {problem.label}, since {reason}: use run") from None
    arrays = [jnp.asarray(array) for array in arguments.arrays]
    return lambda row, tags: of_one_point(
        function, row, tags, arguments.filled(arrays, tags.instance)
    )


class _Arguments:
    """A problem's `args`, with the arrays taken out to be traced."""

    def __init__(self, args: tuple[Any, ...], is_traced: Callable[[Any], bool]) -> None:
        self.arrays: list[Any] = []

        def taken(leaf: Any, by_instance: bool) -> Any:
            if isinstance(leaf, np.ma.MaskedArray):
                raise Unfaithful("args hold a masked array")
            if isinstance(leaf, Each):
                if (rows := instances.stacked(leaf)) is None:
                    raise Unfaithful("its instances differ in more than numbers")
                return trees.mapped(lambda _, item: taken(item, True), rows)
            if not (instances.is_numeric(leaf) and (by_instance or is_traced(leaf))):
                return leaf
            self.arrays.append(leaf)
            return _Place(len(self.arrays) - 1, by_instance)

        self._form = args
        if trees.is_tree(args):
            self._form = trees.mapped(lambda _, leaf: taken(leaf, False), args)

    def filled(self, arrays: Sequence[Any], instance: Any) -> tuple[Any, ...]:
        def item(_: trees.Path, leaf: Any) -> Any:
            if not isinstance(leaf, _Place):
                return leaf
            array = arrays[leaf.index]
            return (
                jax.lax.dynamic_index_in_dim(array, instance, keepdims=False)
                if leaf.by_instance
                else array
            )

        return trees.mapped(item, self._form) if self.arrays else self._form


@dataclasses.dataclass(frozen=True)
class _Place:
    index: int
    by_instance: bool


def faithful_trace(
    problem: Problem, settings: Settings, rows: np.ndarray, validate: Callable[[Traced], Any]
) -> Traced:
    """The trace, or else `Unfaithful`. `validate` is called before a check has to compile."""
    # The caller is compiled anyway, and a jitted function would hold on to its constants.
    fn = inspect.unwrap(problem.fn, stop=lambda fn: not isinstance(fn, jax.stages.Wrapped))
    function = dataclasses.replace(function_of(problem), fn=fn)
    counter = jax.dtypes.canonicalize_dtype(int)
    tags = Tags.blank(counter=counter)
    # A batch that is not square shows which way a vectorized function reads it.
    batch = rows[: CHECKED_POINTS + (problem.dim == CHECKED_POINTS)]
    arguments, traced = _first_trace(problem, function, batch, tags)
    if is_built_in(problem):
        return traced
    evaluator = InBlocks(traced, settings.for_engine(), 1, calling_cpu())

    def again() -> Traced:
        return _trace(function, arguments, batch[0], tags, after=traced)

    def at_batch() -> np.ndarray:
        validate(traced)
        return evaluator.values(batch)

    def plainly(as_array: Callable[[np.ndarray], Any]) -> Any:
        return _plainly(function, arguments, as_array(batch), tags)

    reason = _integers_of(problem, traced, evaluator).fault()
    reason = reason or fidelity.fault(problem, traced, again, plainly, at_batch)
    if reason:
        raise Unfaithful(reason)
    return traced


def require_exact(
    problem: Problem, settings: Settings, traced: Traced, row: np.ndarray, instance: int
) -> None:
    """Refuse an answer at which JAX's integers are not Python's."""
    with settings.applied(), np.errstate(all="ignore"):
        evaluator = InBlocks(traced, settings.for_engine(), 1, calling_cpu())
        _integers_of(problem, traced, evaluator).require_exact(row, instance)


def _integers_of(problem: Problem, traced: Traced, evaluator: InBlocks) -> IntegerCheck:
    def compiled(row: np.ndarray, instance: int) -> np.ndarray:
        return evaluator.values(row[None], Tags.blank(1)._replace(instance=np.array([instance])))

    count = len(jaxprs.opened(traced.jaxpr)[0].invars) - len(jax.tree.leaves(traced.inputs))
    plainly = functools.partial(plain_values, function_of(problem))
    return IntegerCheck(problem, traced.jaxpr, traced.data[:count], plainly, compiled)


def _first_trace(
    problem: Problem, function: Function, batch: np.ndarray, tags: Tags
) -> tuple[_Arguments, Traced]:
    """With as many of `args` traced as can be. The function may need a number, as for a shape."""
    for is_traced in (lambda leaf: True, lambda leaf: np.ndim(leaf) > 0, lambda leaf: False):
        arguments = _Arguments(function.args, is_traced)
        try:
            if function.vectorized:
                _require_rows(function, arguments, batch, tags)
            return arguments, _trace(function, arguments, batch[0], tags)
        except Exception as error:
            failure = error
            if isinstance(error, BadReturnError) or not arguments.arrays:
                break
    raise _explained(problem, failure, batch)


def _trace(
    function: Function, arguments: _Arguments, row: Any, tags: Tags, after: Traced | None = None
) -> Traced:
    def traceable(arrays: Any, row: Any, tags: Tags) -> Any:
        return of_one_point(function, row, tags, arguments.filled(arrays, tags.instance))

    return trace(traceable, arguments.arrays, row, tags, after=after)


def _require_rows(function: Function, arguments: _Arguments, batch: np.ndarray, tags: Tags) -> None:
    def whole(arrays: Any, rows: Any, tags: Tags) -> Any:
        noise = {"key": noise_key(tags)} if function.noisy else {}
        t = function.time(tags.generation, tags.ordinal)
        return function(rows, t, arguments.filled(arrays, tags.instance), noise, jnp)

    trace(whole, arguments.arrays, batch, tags)


def _plainly(function: Function, arguments: _Arguments, batch: np.ndarray, tags: Tags) -> Any:
    """The function on NumPy points and on copies of its data, which it might overwrite."""
    args = function.args_of(0)
    t = function.time()
    if arguments.arrays:
        args = trees.mapped(lambda _, a: a.copy() if type(a) is np.ndarray else a, args)
    noise = {"key": noise_key(tags)} if function.noisy else {}
    if function.vectorized:
        return function(batch, t, args, noise, fidelity.EITHER)
    first = function(batch[0], t, args, noise, fidelity.EITHER)
    others = () if isinstance(first, jax.core.Tracer) else batch[1:]
    return [first, *(function(row, t, args, noise, fidelity.EITHER) for row in others)]


def plain_values(function: Function, row: np.ndarray, instance: int) -> np.ndarray:
    """The function at one NumPy point, with the noise that its trace has for blank tags."""
    args = function.args_of(instance)
    if trees.is_tree(args):  # it might overwrite them
        args = trees.mapped(lambda _, a: a.copy() if type(a) is np.ndarray else a, args)
    noise = {"key": noise_key(Tags.blank())} if function.noisy else {}
    return function(row[None] if function.vectorized else row, function.time(), args, noise, np)


def _explained(problem: Problem, failure: Exception, batch: np.ndarray) -> Exception:
    """Why tracing failed. If it is not JAX that says why, one plain call tells if it is a bug."""
    if problem.host is False or isinstance(failure, BadReturnError):
        return failure
    if fidelity.is_about_tracers(failure):
        return Unfaithful(type(failure).__name__)
    function = function_of(problem)
    points = Points.of(batch, Tags.blank(len(batch)))
    try:
        caller = Caller(function)
        caller.batch(points) if function.vectorized else caller.by_index(points)(0)
    except Exception as error:
        if isinstance(error, AttributeError) and isinstance(error.obj, np.ndarray | np.generic):
            return failure  # it needs JAX's arrays, so what JAX says is what matters
        blame(error, function, batch if function.vectorized else batch[0])
        return error
    if fidelity.is_out_of_range(failure):
        return failure
    return Unfaithful(type(failure).__name__)
