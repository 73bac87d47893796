"""Users' JAX functions, made ready for the compiled programs."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxga.objective.constants import call_detached, copied, release_stale
from jaxga.objective.fingerprint import digest
from jaxga.objective.host import NotScalarError, require_values
from jaxga.objective.problem import Problem
from jaxga.space import Space

Objective = Callable[[Array, Array, Any], Array]
"""From `(n, dim)` points, the generation and the problem's `args` to `(n,)` values."""


@dataclasses.dataclass(frozen=True)
class Pinned:
    """A function as a cache key that also changes with the data it reads, such as a global."""

    fn: Callable[..., Any] = dataclasses.field(compare=False)
    identity: Hashable
    digest: str

    @classmethod
    def of(cls, fn: Callable[..., Any]) -> "Pinned":
        identity = (id(fn.__self__), fn.__func__) if inspect.ismethod(fn) else id(fn)
        return cls(fn, identity, digest(fn))

    def __call__(self, *args: Any, check: Callable[[Any], Any] = lambda result: result) -> Any:
        # A jitted function would hold on to its constants, and the caller is compiled anyway.
        fn = inspect.unwrap(self.fn, stop=lambda fn: not isinstance(fn, jax.stages.Wrapped))
        release_stale(fn)
        return call_detached(lambda: check(fn(*args)))


def traced(problem: Problem, space: Space) -> Objective | None:
    """The problem's objective if it is to run in JAX, and `None` if it is to run on the host."""
    if problem.host:
        return None
    objective, constant = _batched(Pinned.of(problem.fn), problem.dynamic, problem.vectorized)
    try:
        points = jax.ShapeDtypeStruct((2, space.dim), space.dtype)
        generation = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))
        objective.eval_shape(points, generation, copied(problem.args))
    except NotScalarError:
        raise
    except Exception as error:
        if problem.host is False:
            raise
        reason = type(error).__name__
    else:
        # A function that catches its own exceptions answers a tracer with its penalty value.
        if problem.host is False or not constant:
            return objective
        reason = "it returned a plain constant"
    warnings.warn(
        f"JAX cannot trace {problem.label} ({reason}), so it runs as ordinary Python, which is "
        "slower: write it with jax.numpy, or pass host=True to silence this",
        stacklevel=4,
    )
    return None


@functools.lru_cache(maxsize=64)
def _batched(fn: Pinned, dynamic: bool, vectorized: bool) -> tuple[Any, list[bool]]:
    """The jitted objective, and a list that tracing fills if the value does not come from JAX."""
    constant: list[bool] = []

    @functools.partial(jax.jit, inline=True)
    def call(x: Array, generation: Array, args: Any) -> Array:
        def values(result: Any) -> Array:
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)):
                constant.append(True)
            return require_values(result, x.shape[:-1], jnp.asarray).astype(x.dtype)

        return fn(x, *((generation, *args) if dynamic else args), check=values)

    return jax.jit(call if vectorized else jax.vmap(call, (0, None, None)), inline=True), constant
