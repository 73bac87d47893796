"""A problem's functions, made ready for a study: traced if JAX computes them faithfully."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga import draws
from jaxga.cache.executables import calling_cpu
from jaxga.objective.host.caller import Caller, blame
from jaxga.objective.points import Points, Tags
from jaxga.objective.settings import Settings
from jaxga.objective.tracing import fidelity, integers
from jaxga.objective.tracing.blocks import Blocks
from jaxga.objective.tracing.traced import Traced, trace
from jaxga.problem import instances, trees
from jaxga.problem.coding import Coding
from jaxga.problem.function import Function
from jaxga.problem.kinds import Each
from jaxga.problem.problem import Problem, function_of, guess_of, host_only, space_of
from jaxga.problem.returned import BadReturnError

_CHECKED_POINTS = 3


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    function: Function
    settings: Settings
    traced: Traced | None
    """From a row and its `Tags` to the value and the constraints. `None` if it runs on the host."""
    constraints: int | None
    """How many values they have. `None` if only a call of a host objective can tell."""
    notices: list[str] = dataclasses.field(default_factory=list)
    """Why it runs on the host. The warning waits until it has worked there, and so has no bug."""

    def in_blocks(self, size: int, device: Any) -> Callable[[Points], np.ndarray]:
        """What computes the `(n, width)` values of any points in JAX, `size` at a time."""
        assert self.traced is not None
        return Blocks(self.traced, self.settings, size, device)

    def peak_bytes(self, device: Any) -> int:
        """What the compiler needs for one point."""
        assert self.traced is not None
        return Blocks(self.traced, self.settings, 1, device).compiled.peak_bytes


class _Unfaithful(Exception):
    """The trace would not be the user's function, for the reason given."""


def objective_of(
    problem: Problem,
    dtype: np.dtype,
    on_host: bool = False,
    validate: Callable[[Objective], Any] = bool,
) -> Objective:
    """Trace and check the problem's functions as they are now.

    If the check has to compile, `validate` may first refuse the study for other reasons.
    """
    function, settings = function_of(problem), Settings.current(dtype == np.float64)
    wants_key = not problem.noisy or function.takes("key") or problem.host is False
    notices: list[str] = []
    with settings.applied(), np.errstate(all="ignore"):
        rows = probe_rows(problem, dtype, _CHECKED_POINTS + 2)
        if wants_key and not (on_host or problem.host or host_only(problem)):
            try:
                return _faithful(problem, settings, rows, validate)
            except _Unfaithful as reason:
                if problem.host is False:
                    raise ValueError(
                        f"JAX cannot compute {problem.label} faithfully, since {reason}: "
                        "pass host=True"
                    ) from None
                notices.append(
                    f"JAX cannot trace {problem.label} ({reason}), so it runs as ordinary Python, "
                    "which is slower: write it with jax.numpy, or pass host=True to silence this"
                )
        function = dataclasses.replace(function, narrowed={})
        return Objective(function, settings, None, _constraint_count(problem, rows), notices)


def probe_rows(problem: Problem, dtype: np.dtype, count: int) -> np.ndarray:
    """Points that are the same in every process, beginning with `x0` if there is one."""
    space = space_of(problem, dtype)
    position = np.random.RandomState(0).random_sample((count, space.dim))  # a frozen stream
    spread = space.init_low + position * (space.init_high - space.init_low)
    genes = np.clip(spread.astype(dtype), space.low, space.high)
    if guess_of(problem) is not None:
        genes[0] = space.guess
    coding = Coding.of(problem, dtype)
    return genes if coding is None else coding.rows(genes, np).astype(dtype)


def noise_key(tags: Tags) -> jax.Array:
    """Threefry gives independent streams for any different keys, so these need no further hash."""
    high, low, salt = tags.seed
    stream = draws.mix(draws.mix(~high) + salt) ^ low
    words = jnp.stack([stream, jnp.asarray(tags.ordinal).astype(jnp.uint32)])
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def of_one_point(function: Function, row: Any, tags: Tags, args: tuple[Any, ...]) -> jax.Array:
    """The function in JAX. A vectorized one gets a batch of one, which `vmap` then widens."""
    noise = {"key": noise_key(tags)} if function.noisy else {}
    values = function(row[None] if function.vectorized else row, tags.generation, args, noise, jnp)
    return values.reshape(-1).astype(row.dtype)


def inlined(problem: Problem) -> Callable[[Any, Tags], jax.Array]:
    """The function of a row and its tags, for a trace of the user's own, in which it may be."""
    function = function_of(problem)
    try:
        arguments = _Arguments(function.args, lambda leaf: np.ndim(leaf) > 0)
    except _Unfaithful as reason:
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
                raise _Unfaithful("args hold a masked array")
            if isinstance(leaf, Each):
                if (rows := instances.stacked(leaf)) is None:
                    raise _Unfaithful("its instances differ in more than numbers")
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


def _faithful(
    problem: Problem, settings: Settings, rows: np.ndarray, validate: Callable[[Objective], Any]
) -> Objective:
    # The caller is compiled anyway, and a jitted function would hold on to its constants.
    fn = inspect.unwrap(problem.fn, stop=lambda fn: not isinstance(fn, jax.stages.Wrapped))
    function = dataclasses.replace(function_of(problem), fn=fn)
    counter = jax.dtypes.canonicalize_dtype(int)
    tags = Tags.blank(counter=counter)
    # A batch that is not square shows which way a vectorized function reads it.
    batch = rows[: _CHECKED_POINTS + (problem.dim == _CHECKED_POINTS)]
    failure: Exception | None = None
    # Numbers in `args` are traced if they can be. Else the function may need them, as for a shape.
    for is_traced in (lambda leaf: True, lambda leaf: np.ndim(leaf) > 0, lambda leaf: False):
        arguments = _Arguments(function.args, is_traced)

        def traceable(arrays: Any, row: Any, tags: Tags, arguments: _Arguments = arguments) -> Any:
            return of_one_point(function, row, tags, arguments.filled(arrays, tags.instance))

        try:
            if function.vectorized:
                _require_rows(function, arguments, batch, tags)
            traced = trace(traceable, arguments.arrays, rows[0], tags)
        except Exception as error:
            failure = error
            if isinstance(error, BadReturnError) or len(arguments.arrays) == 0:
                break
        else:
            objective = Objective(function, settings, traced, traced.outputs.shape[0] - 1)
            if not str(getattr(fn, "__module__", "")).startswith("jaxga.problems."):
                _require_exact(problem, objective, arguments)
                _require_faithful(objective, traceable, arguments, batch, tags, validate)
            return objective
    assert failure is not None
    raise _explained(problem, failure, batch)


def _require_rows(function: Function, arguments: _Arguments, batch: np.ndarray, tags: Tags) -> None:
    def whole(arrays: Any, rows: Any, tags: Tags) -> Any:
        noise = {"key": noise_key(tags)} if function.noisy else {}
        return function(rows, tags.generation, arguments.filled(arrays, tags.instance), noise, jnp)

    trace(whole, arguments.arrays, batch, tags)


def _require_faithful(
    objective: Objective,
    traceable: Callable[..., Any],
    arguments: _Arguments,
    batch: np.ndarray,
    tags: Tags,
    validate: Callable[[Objective], Any],
) -> None:
    function, traced = objective.function, objective.traced
    assert traced is not None

    def plainly() -> Any:
        """The function on NumPy points and on copies of its data, which it might overwrite."""
        args = function.args_of(0)
        if arguments.arrays:
            args = trees.mapped(lambda _, a: a.copy() if type(a) is np.ndarray else a, args)
        noise = {"key": noise_key(tags)} if function.noisy else {}
        if function.vectorized:
            return function(batch, 0, args, noise, fidelity.EITHER)
        first = function(batch[0], 0, args, noise, fidelity.EITHER)
        others = () if isinstance(first, jax.core.Tracer) else batch[1:]
        return [first, *(function(row, 0, args, noise, fidelity.EITHER) for row in others)]

    def compiled() -> np.ndarray:
        validate(objective)
        return Blocks(traced, objective.settings.for_engine(), 1, calling_cpu())(
            Points(batch, None, np.arange(len(batch)))
        )

    again = lambda: trace(traceable, arguments.arrays, batch[0], tags, after=traced)  # noqa: E731
    if reason := fidelity.fault(traced, again, plainly, compiled):
        raise _Unfaithful(reason)


def _require_exact(problem: Problem, objective: Objective, arguments: _Arguments) -> None:
    traced = objective.traced
    assert traced is not None

    def compiled(row: np.ndarray, instance: int) -> np.ndarray:
        tags = Tags.blank(1)._replace(instance=np.array([instance]))
        blocks = Blocks(traced, objective.settings.for_engine(), 1, calling_cpu())
        return blocks(Points(row[None], tags, np.zeros(1, int)))

    plainly = functools.partial(plain_values, objective.function)
    if reason := integers.fault(problem, traced.jaxpr, arguments.arrays, plainly, compiled):
        raise _Unfaithful(reason)


def plain_values(function: Function, row: np.ndarray, instance: int) -> np.ndarray:
    """The function at one NumPy point, with the noise that its trace has for blank tags."""
    args = function.args_of(instance)
    if trees.is_tree(args):  # it might overwrite them
        args = trees.mapped(lambda _, a: a.copy() if type(a) is np.ndarray else a, args)
    noise = {"key": noise_key(Tags.blank())} if function.noisy else {}
    return function(row[None] if function.vectorized else row, 0, args, noise, np)


def _explained(problem: Problem, failure: Exception, batch: np.ndarray) -> Exception:
    """Why tracing failed. If it is not JAX that says why, one plain call tells if it is a bug."""
    if problem.host is False or isinstance(failure, BadReturnError):
        return failure
    if fidelity.is_about_tracers(failure):
        return _Unfaithful(type(failure).__name__)
    function = function_of(problem)
    points = Points(batch, Tags.blank(len(batch)), np.arange(len(batch)))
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
    return _Unfaithful(type(failure).__name__)


def _constraint_count(problem: Problem, rows: np.ndarray) -> int | None:
    function = function_of(problem)
    if function.returns_constraints or (function.constraints and problem.on_error == "nan"):
        return None
    return limits_at(problem, rows).shape[-1]


def limits_at(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """On the host, the constraints that have functions of their own, at the first of five rows."""
    function = function_of(problem)
    row = rows[: 2 + (problem.dim == 2)] if function.vectorized else rows[0]
    args = (0, *function.args_of(0)) if function.dynamic else function.args_of(0)
    return np.concatenate([np.empty((*row.shape[:-1], 0)), *function.excesses(row, args, np)], -1)
