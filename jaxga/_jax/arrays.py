"""Array idioms that operators, algorithms and the engine share."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxga._jax.compat import barrier
from jaxga._jax.target import for_accelerator

Tree = TypeVar("Tree")

_FEW = 8  # values, among which a single kernel finds the least most quickly
_SHORT = 512  # entries of a mask; the work of counting its bits grows with the square of this


def take(array: ArrayLike, index: ArrayLike) -> Array:
    """`array[index]` for indices known to be valid, without the cost of making sure."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(array: Array, index: Array, value: Array, where: ArrayLike = True) -> Array:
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

    most = np.inf if jnp.issubdtype(values.dtype, jnp.floating) else np.iinfo(values.dtype).max
    start = np.array(most, values.dtype), np.array(-1, labels.dtype)  # which loses every tie
    return jax.lax.reduce((values, labels), start, lesser, (values.ndim - 1,))[1]


def first_least(values: Array) -> Array:
    """`argmin` for a few values, none of them NaN."""
    last = len(values) - 1
    return last - label_of_least(values, last - jnp.arange(len(values), dtype=jnp.int32))


def nan_argmin(values: Array, *addends: Array) -> tuple[Array, ...]:
    """The least value that is not NaN, its first place, and each addend's sum."""
    places = jnp.arange(len(values), dtype=jnp.int32)
    last = np.int32(len(values) - 1)
    zeros = [np.zeros((), addend.dtype) for addend in addends]

    def merge(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        keeps = (a[0] < b[0]) | (a[0] == b[0]) & (a[1] < b[1]) | jnp.isnan(b[0])
        return *choose(keeps, a[:2], b[:2]), *map(jnp.add, a[2:], b[2:])

    if for_accelerator() or len(values) <= _FEW:  # one kernel
        nothing = np.array(np.nan, values.dtype), np.int32(0), *zeros
        return jax.lax.reduce((values, places, *addends), nothing, merge, (0,))

    def lesser(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return jnp.minimum(a[0], b[0]), *map(jnp.add, a[1:], b[1:])

    # Two kernels, which a CPU vectorises. XLA would split a reduction of one array into several.
    keys = sort_keys(values)
    most = np.array(np.iinfo(keys.dtype).max, keys.dtype)
    keys = jnp.where(jnp.isnan(values), most, keys)
    least, *sums = jax.lax.reduce((keys, *addends), (most, *zeros), lesser, (0,))
    places = jnp.where(keys == least, places, last)
    place, _ = jax.lax.reduce((places, places), (last, np.int32(0)), lesser, (0,))
    return take(values, place), place, *sums


def sort_keys(values: Array) -> Array:
    """Integers in the order of these floats. A CPU compares them several times faster."""
    words = values.view(f"int{8 * values.dtype.itemsize}")
    return jnp.where(words < 0, jnp.iinfo(words.dtype).min - words, words)


def top_k(values: Array, count: int) -> tuple[Array, Array]:
    """`lax.top_k` for a small count, in plain arithmetic that can join a kernel."""

    def pick(is_left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        most = jnp.max(values, where=is_left, initial=-jnp.inf)
        place = jax.lax.argmax(is_left & (values == most), 0, jnp.int32)
        return is_left.at[place].set(False), (most, place)

    return jax.lax.scan(pick, jnp.ones(len(values), bool), length=count)[1]


def running_count(mask: Array) -> Array:
    """`cumsum` of truth values along the last axis, as int32.

    A short mask is packed into words and its bits are counted, which is several times faster.
    """
    *leading, size = mask.shape
    if isinstance(mask, np.ndarray) or not 1 < size <= _SHORT:
        return mask.cumsum(axis=-1, dtype=np.int32)
    bit = np.arange(32, dtype=np.uint32)
    starts = np.arange(0, size, 32)
    padded = stored(jnp.pad(mask, [(0, 0)] * len(leading) + [(0, -size % 32)]))
    bits = jnp.where(padded.reshape(*leading, -1, 32), 1 << bit, 0)
    words = stored(bits.sum(axis=-1, dtype=jnp.uint32))
    so_far = (2 ** np.clip(np.arange(1, size + 1) - starts[:, None], 0, 32) - 1).astype(np.uint32)
    counts = (jax.lax.population_count(words[..., i, None] & row) for i, row in enumerate(so_far))
    return sum(counts, np.uint32(0)).astype(jnp.int32)


def stored(values: Tree) -> Tree:
    """`values`, computed once on a CPU.

    XLA otherwise repeats a cheap-looking step inside each of its users, often unvectorised.
    An accelerator would rather repeat it than launch a kernel and go through its memory.
    """
    if for_accelerator():
        return jax.tree.map(lambda leaf: barrier.on_cpu()(jnp.asarray(leaf)), values)
    return jax.lax.optimization_barrier(values)


def read_first(values: Tree) -> Tree:
    """`values`, computed before their sources are overwritten, which XLA would otherwise copy."""
    return jax.lax.optimization_barrier(values)


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """One of two pytrees, by a scalar condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def any_over(axis: str, condition: Array) -> Array:
    """Whether it holds anywhere along an axis of `vmap`. A branch on that stays a real branch."""
    return jax.lax.psum(jnp.asarray(condition, jnp.int32), axis) > 0


def mapped(fn: Callable[..., Array], *arrays: Array) -> Array:
    """`vmap`. A CPU takes one loop instead, which need not gather all that `fn` reads first."""
    if for_accelerator():
        return jax.vmap(fn)(*arrays)
    return jax.lax.map(lambda rows: fn(*rows), arrays)


def repeated(count: Array, step: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """A `fori_loop` over a traced `count`, whose turns are int32 in either precision."""
    return jax.lax.fori_loop(np.int32(0), jnp.asarray(count, jnp.int32), step, start)


def summed(term: Callable[[Array], Tree], count: Array, most: int) -> Tree:
    """The sum of the pytrees `term(i)` for each `i` below `count`, which is from 1 to `most`."""
    if most == 1:
        return term(jnp.int32(0))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, jnp.int32(0)))
    return repeated(count, lambda i, sums: jax.tree.map(jnp.add, sums, term(i)), zeros)
