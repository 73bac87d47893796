"""An algorithm's steps, each with a check of its result's form that raises a `Breach`.

The checks read only types and shapes. They run while a step is traced, so they cost a generation
nothing.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxga.algorithms.contract import Algorithm, Breach, Candidates
from jaxga.space import Space

_NO_RETURN = "returns None: end it with a `return` of {}"
_NO_STATE = _NO_RETURN.format("the first state")


def first_population(algorithm: Algorithm, key: Array, space: Space) -> Array:
    with _checking(algorithm, "first_population"):
        return _points(algorithm.first_population(key, space), space.dim)


def init(algorithm: Algorithm, key: Array, x: Array, fitness: Array, space: Space) -> Any:
    with _checking(algorithm, "init"):
        return _arrays(algorithm.init(key, x, fitness, space), "state")


def ask(algorithm: Algorithm, key: Array, state: Any, space: Space) -> Candidates:
    with _checking(algorithm, "ask", state) as own:
        asked = _returned(algorithm.ask(key, own, space), "jaxga.Candidates")
        if not isinstance(asked, Candidates):
            remedy = "return jaxga.Candidates.all(x), or Candidates(x, mask)"
            raise _Fault(f"returns {_described(asked)}: {remedy}")
        mask = asked.mask
        shape = _points(asked.x, space.dim, "the candidates").shape[:1]
        if not (_is_array(mask) and mask.shape == shape and np.dtype(mask.dtype).kind in "biu"):
            raise _wrong(mask, "the mask", f"truth values of shape {shape}")
        _arrays(asked.notes, "notes")
        return asked


def tell(algorithm: Algorithm, key: Array, state: Any, *told: Any) -> Any:
    with _checking(algorithm, "tell", state) as own:
        return _next_state(algorithm, state, algorithm.tell(key, own, *told))


def tell_constrained(algorithm: Algorithm, key: Array, state: Any, *told: Any) -> Any:
    blamed = "tell_constrained" if reads_constraints(algorithm) else "tell"
    with _checking(algorithm, blamed, state) as own:
        return _next_state(algorithm, state, algorithm.tell_constrained(key, own, *told))


def members(algorithm: Algorithm, state: Any) -> tuple[Array, Array]:
    with _checking(algorithm, "members", state) as own:
        pair = _returned(algorithm.members(own), "the population and its fitness")
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise _Fault(f"returns {_described(pair)}: return the pair (population, fitness)")
        population = _points(pair[0], None, "the population")
        fitness = pair[1]
        if not (_is_array(fitness) and fitness.shape == population.shape[:1]):
            raise _wrong(fitness, "the fitness", f"the shape {population.shape[:1]}")
        return population, fitness


def finalists(algorithm: Algorithm, state: Any, space: Space) -> Array:
    with _checking(algorithm, "finalists", state) as own:
        return _points(algorithm.finalists(own, space), space.dim)


def diagnostics(algorithm: Algorithm, state: Any) -> Mapping[str, Array]:
    with _checking(algorithm, "diagnostics"):
        named = _returned(algorithm.diagnostics(state), "a dict of arrays")
        if not isinstance(named, Mapping):
            raise _Fault(f"returns {_described(named)}: return a dict of arrays")
        for name, value in named.items():
            if value is None or isinstance(value, Mapping | str):
                raise _wrong(value, repr(name), "an array")
        return named


def rare_step(algorithm: Algorithm, key: Array, state: Any, space: Space) -> Any:
    """The step alone, whether it is needed or not."""
    with _checking(algorithm, "needs_rare_step", state) as own:
        needs = _returned(algorithm.needs_rare_step(own), "a truth value")
        if np.shape(needs) != ():
            raise _wrong(needs, "its answer", "a single truth value")
    with _checking(algorithm, "rare_step", state) as own:
        return _next_state(algorithm, state, algorithm.rare_step(key, own, space))


def has_rare_step(algorithm: Algorithm) -> bool:
    return type(algorithm).needs_rare_step is not Algorithm.needs_rare_step


def reads_constraints(algorithm: Algorithm) -> bool:
    """Whether it overrides `tell_constrained`, which otherwise only calls `tell`."""
    return type(algorithm).tell_constrained is not Algorithm.tell_constrained


class _Fault(Exception):
    """What is wrong with a step's result. `_checking` adds whose step it is."""


@contextlib.contextmanager
def _checking(algorithm: Algorithm, blamed: str, state: Any = ()) -> Iterator[Any]:
    """Turn a `_Fault` into a `Breach`. It yields a copy of `state`, whose dicts may be changed."""
    try:
        yield jax.tree.map(lambda leaf: leaf, state)
    except _Fault as fault:
        raise Breach.of(algorithm, blamed, str(fault)) from None
    except (AttributeError, TypeError) as error:
        if state is None:  # which is no fault until a step needs the state
            raise Breach.of(algorithm, "init", _NO_STATE) from error
        raise


def _returned(result: Any, what: str) -> Any:
    if result is None:
        raise _Fault(_NO_RETURN.format(what))
    return result


def _points(x: Any, dim: int | None, what: str = "the points") -> Array:
    _returned(x, what)
    if not (_is_array(x) and len(x.shape) == 2 and x.shape[0] and dim in (None, x.shape[1])):
        raise _wrong(x, what, f"an array of shape (n, {dim or 'dim'})")
    return x


def _arrays(tree: Any, name: str) -> Any:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not (_is_array(leaf) or isinstance(leaf, int | float | complex)):
            raise _wrong(leaf, name + jax.tree_util.keystr(path), "a pytree of arrays")
    return tree


def _next_state(algorithm: Algorithm, old: Any, new: Any) -> Any:
    if old is not None:
        _returned(new, "the next state")
    elif new is not None:
        raise Breach.of(algorithm, "init", _NO_STATE)
    before: Any = jax.tree.structure(old)
    if before != (after := jax.tree.structure(new)):
        raise _Fault(
            f"changes the structure of the state from {before} to {after}: keep that of init"
        )
    leaves = jax.tree.leaves(_arrays(new, "state"))
    for (path, a), b in zip(jax.tree.leaves_with_path(old), leaves, strict=True):
        a = jax.typeof(a)
        b = jax.typeof(b)
        # JAX's loops let a Python number take the dtype that it meets.
        if a.shape != b.shape or (a.dtype != b.dtype and not a.weak_type):
            raise _Fault(
                f"changes state{jax.tree_util.keystr(path)} from {_described(a)} to "
                f"{_described(b)}: keep the shape and dtype that init gave it, "
                "with space.dtype for real numbers"
            )
    return new


def _wrong(value: Any, role: str, expected: str) -> _Fault:
    return _Fault(f"gives {_described(value)} as {role}: give {expected}")


def _is_array(value: Any) -> bool:
    return hasattr(value, "shape") and hasattr(value, "dtype")


def _described(value: Any) -> str:
    if _is_array(value):
        return f"{value.dtype} of shape {tuple(value.shape)}"
    return "None" if value is None else f"a {type(value).__name__}"
