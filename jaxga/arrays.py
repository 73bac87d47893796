"""Array idioms that operators, algorithms and the engine share."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxga.target import for_accelerator

Tree = TypeVar("Tree")


def take(array: ArrayLike, index: ArrayLike) -> Array:
    """`array[index]` for indices known to be valid, without the cost of making sure."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(array: Array, index: Array, value: Array, where: Array) -> Array:
    """Set `array[index]` where `where` holds; the other writes go past the end and are dropped."""
    index = jnp.where(where, index, len(array))
    return jnp.asarray(array).at[index].set(value, mode="drop", wrap_negative_indices=False)


def label_of_least(values: Array, labels: Array) -> Array:
    """Along the last axis, the label of the least value; of several, the highest. None is below 0.

    It is arithmetic alone. Among a few random values, `argmin` is slowed by mispredicted branches.
    """

    def lesser(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        least = jnp.minimum(a[0], b[0])
        return least, jnp.maximum(a[1] * (a[0] == least), b[1] * (b[0] == least))

    nothing = np.array(np.inf, values.dtype), np.zeros((), labels.dtype)
    return jax.lax.reduce((values, labels), nothing, lesser, (values.ndim - 1,))[1]


def first_least(values: Array) -> Array:
    """`argmin` for a few values, by `label_of_least`."""
    last = len(values) - 1
    return last - label_of_least(values, last - jnp.arange(len(values), dtype=jnp.int32))


def stored(values: Tree) -> Tree:
    """`values`, computed once. Left alone, XLA repeats a cheap-looking step inside each user."""
    return jax.lax.optimization_barrier(values)


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """One of two pytrees, by a scalar condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def bounded_while(
    goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], start: Tree, most: int
) -> Tree:
    """A `while_loop` of at most `most` steps.

    An accelerator takes them all, since it would have to stop for the host to end a loop early.
    """
    if not for_accelerator():
        return jax.lax.while_loop(goes_on, step, start)
    return jax.lax.fori_loop(0, most, lambda _, old: choose(goes_on(old), step(old), old), start)


def bounded_fori(count: Array, step: Callable[[Array, Tree], Tree], start: Tree, most: int) -> Tree:
    """A `fori_loop` over a traced `count` that is at most `most`."""
    return bounded_while(
        lambda turn: turn[0] < count,
        lambda turn: (turn[0] + 1, step(jnp.minimum(turn[0], most - 1), turn[1])),
        (jnp.int32(0), start),
        most,
    )[1]
