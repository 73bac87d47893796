"""The rules of the contract that a step's result shows by its shapes alone.

The engine applies them while it traces, so they cost a generation nothing.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.algorithms.contract import Algorithm, Breach, Candidates
from jaxga.space import Space

_NO_RETURN = "returns None: end it with a `return` of {}"


def call(algorithm: Algorithm, step: str, *args: Any) -> Any:
    """The result of the step with this name, or a `Breach` if it has the wrong form."""
    state = {"ask": 1, "tell": 1, "tell_constrained": 1, "members": 0, "finalists": 0}.get(step)
    # A step may change a dict in place, so it gets containers of its own.
    own = [_copied(arg) if index == state else arg for index, arg in enumerate(args)]
    try:
        result = getattr(algorithm, step)(*own)
    except (AttributeError, TypeError) as error:
        if state is not None and args[state] is None:  # which suits an algorithm with no state
            raise Breach.of(algorithm, "init", _NO_RETURN.format("the first state")) from error
        raise
    if step in ("tell", "tell_constrained") and args[1] is None and result is not None:
        raise Breach.of(algorithm, "init", _NO_RETURN.format("the first state"))
    if fault := _FAULTS[step](result, *args):
        is_inherited = type(algorithm).tell_constrained is Algorithm.tell_constrained
        raise Breach.of(
            algorithm, "tell" if step == "tell_constrained" and is_inherited else step, fault
        )
    return result


def are_all_nan(x: Array, mask: Array, space: Space) -> Array:
    """Whether some candidates exist, and each has NaN in a variable that is not fixed."""
    has_nan = (jnp.isnan(x) & (space.width > 0)[None]).any(axis=1)
    return jnp.any(mask) & jnp.all(has_nan | jnp.logical_not(mask))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _RevealingSpace(Space):
    """Its `clip` does not disguise a whole generation of NaN as the lower corner."""

    def clip(self, x: Array) -> Array:
        clipped = super().clip(x)
        return jnp.where(jnp.isnan(x).all(), jnp.nan, clipped) if jnp.ndim(x) == 2 else clipped


def space_for(algorithm: Algorithm, step: str, space: Space) -> Space:
    """The space to give to a step that proposes points."""
    return space if is_ours(algorithm, step) else _RevealingSpace(**vars(space))


def is_ours(algorithm: Algorithm, step: str) -> bool:
    """Whether the step's code is jaxga's own."""
    return str(getattr(getattr(algorithm, step), "__module__", "")).startswith("jaxga.")


def _copied(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf, tree)


def _is_array(value: Any) -> bool:
    return hasattr(value, "shape") and hasattr(value, "dtype")


def _is_numeric(value: Any) -> bool:
    return _is_array(value) or isinstance(value, int | float | complex)


def _described(value: Any) -> str:
    if _is_array(value):
        return f"{value.dtype} of shape {tuple(value.shape)}"
    return "None" if value is None else f"a {type(value).__name__}"


def _points(x: Any, dim: int | None, what: str = "the points") -> str | None:
    if x is None:
        return _NO_RETURN.format(what)
    if _is_array(x) and len(x.shape) == 2 and x.shape[0] and dim in (None, x.shape[1]):
        return None
    return f"gives {_described(x)} as {what}: give an array of shape (n, {dim or 'dim'})"


def _arrays(tree: Any, name: str) -> str | None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not _is_numeric(leaf):
            place = name + jax.tree_util.keystr(path)
            return f"gives {_described(leaf)} as {place}: give a pytree of arrays"
    return None


def _candidates(asked: Any, key: Array, state: Any, space: Space) -> str | None:
    if asked is None:
        return _NO_RETURN.format("jaxga.Candidates")
    if not isinstance(asked, Candidates):
        return (
            f"returns {_described(asked)}: return jaxga.Candidates.all(x), or Candidates(x, mask)"
        )
    if fault := _points(asked.x, space.dim, "the candidates"):
        return fault
    mask, shape = asked.mask, asked.x.shape[:1]
    if not (_is_array(mask) and mask.shape == shape and np.dtype(mask.dtype).kind in "biu"):
        return f"gives {_described(mask)} as the mask: give truth values of shape {shape}"
    return _arrays(asked.notes, "notes")


def _next_state(new: Any, key: Array, old: Any, *_: Any) -> str | None:
    if new is None and old is not None:
        return _NO_RETURN.format("the next state")
    before: Any = jax.tree.structure(old)
    after = jax.tree.structure(new)
    if before != after:
        return f"changes the structure of the state from {before} to {after}: keep that of init"
    if fault := _arrays(new, "state"):
        return fault
    for (path, a), b in zip(jax.tree.leaves_with_path(old), jax.tree.leaves(new), strict=True):
        a, b = jax.typeof(a), jax.typeof(b)
        # JAX's loops let a Python number take the dtype that it meets.
        if a.shape != b.shape or (a.dtype != b.dtype and not a.weak_type):
            return (
                f"changes state{jax.tree_util.keystr(path)} from {_described(a)} to "
                f"{_described(b)}: keep the shape and dtype that init gave it, "
                "with space.dtype for real numbers"
            )
    return None


def _members(members: Any, state: Any) -> str | None:
    if members is None:
        return _NO_RETURN.format("the population and its fitness")
    if not (isinstance(members, tuple | list) and len(members) == 2):
        return f"returns {_described(members)}: return the pair (population, fitness)"
    population, fitness = members
    if fault := _points(population, None, "the population"):
        return fault
    if not (_is_array(fitness) and fitness.shape == population.shape[:1]):
        return f"gives {_described(fitness)} as the fitness: give the shape {population.shape[:1]}"
    return None


def _diagnostics(named: Any, state: Any) -> str | None:
    if named is None:
        return _NO_RETURN.format("a dict of arrays")
    if not isinstance(named, Mapping):
        return f"returns {_described(named)}: return a dict of arrays"
    for name, value in named.items():
        if value is None or isinstance(value, Mapping | str):
            return f"gives {_described(value)} as {name!r}: give an array"
    return None


_FAULTS: dict[str, Callable[..., str | None]] = {
    "first_population": lambda x, key, space: _points(x, space.dim),
    "init": lambda state, *_: _arrays(state, "state"),
    "ask": _candidates,
    "tell": _next_state,
    "tell_constrained": _next_state,
    "members": _members,
    "finalists": lambda x, state, space: _points(x, space.dim),
    "diagnostics": _diagnostics,
}
