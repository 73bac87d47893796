"""A traced objective inside the loop over lanes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxga._jax.arrays import take
from jaxga.engine.compiled.account import Batch
from jaxga.engine.compiled.lane import Context, Run
from jaxga.engine.compiled.layout import Layout
from jaxga.objective.points import Tags

Apply = Callable[[Any, Array, Tags], Array]
"""From the objective's data, one row and its tags to `(width,)` values."""

_FEW_POINTS = 5  # for fewer, a team gains more by sharing out the work of each


def tags_of(context: Context, run: Run, batch: Batch, generation: Array) -> Tags:
    """Those of one run's candidates. Only the ordinal has an entry for each."""
    tags = Tags(generation, run.instance, run.seed, batch.ordinal)
    return tags.with_shared_noise(jnp) if context.space.shares_noise else tags


def evaluate(
    apply: Apply, layout: Layout, context: Context, run: Run, batch: Batch, generation: Array
) -> Array:
    """The values of one lane's candidates. With several lanes it runs under `vmap`."""
    tags = tags_of(context, run, batch, generation)
    rows = context.rows(batch.x)
    return _of_lane(apply, layout, context.data, rows, tags, jnp.asarray(batch.mask))


def evaluate_by_threads(
    apply: Apply, context: Context, run: Run, batch: Batch, generation: Array
) -> Array:
    """The values of a run's candidates in a kernel, where `lax.map` gives each one a thread."""
    tags = tags_of(context, run, batch, generation)

    def of_point(row: Array, ordinal: Array) -> Array:
        return apply(context.data, row, tags._replace(ordinal=ordinal))

    points = context.rows(batch.x), tags.ordinal
    if len(batch.x) < _FEW_POINTS:
        return jax.vmap(of_point)(*points)
    return jax.lax.map(lambda point: of_point(*point), points)


def _with_lanes(lanes: int, tree: Any, is_batched: Any) -> Any:
    def widened(array: Array, has_lanes: bool) -> Array:
        return array if has_lanes else jnp.broadcast_to(array, (lanes, *array.shape))

    return jax.tree.map(widened, tree, is_batched)


def _of_lane(
    apply: Apply, layout: Layout, data: Any, rows: Array, tags: Tags, mask: Array
) -> Array:
    if layout.block is None:
        return jax.vmap(apply, (None, 0, Tags(None, None, None, 0)))(data, rows, tags)
    shared = (jnp.broadcast_to(tag, (len(rows), *jnp.shape(tag))) for tag in tags[:3])
    points = rows, Tags._make([*shared, tags.ordinal]), mask

    @jax.custom_batching.custom_vmap
    def of_lane(data: Any, points: Any) -> Array:
        return _in_blocks(apply, layout, data, *points)

    @of_lane.def_vmap
    def of_all_lanes(lanes: int, is_batched: Any, data: Any, points: Any) -> tuple[Array, bool]:
        points = _with_lanes(lanes, points, is_batched[1])
        joined = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), points)
        values = _in_blocks(apply, layout, data, *joined)
        return values.reshape(lanes, -1, values.shape[-1]), True

    return of_lane(data, points)


def _in_blocks(
    apply: Apply, layout: Layout, data: Any, rows: Array, tags: Tags, mask: Array
) -> Array:
    """A block at a time, which bounds the scratch memory. A CPU skips the points that are masked.

    Every block has one width, so a point's value does not depend on which others there are.
    """
    assert layout.block is not None
    size = layout.block
    width = jax.eval_shape(apply, data, rows[0], Tags(*(t[0] for t in tags))).size
    blocks = -(-len(rows) // size)
    places = jnp.arange(blocks * size, dtype=jnp.int32).clip(max=len(rows) - 1)
    if layout.on_cpu:
        places = take(
            jnp.argsort(~mask, stable=True), jnp.minimum(places, jnp.maximum(mask.sum() - 1, 0))
        )
    places = places.reshape(blocks, size)

    def block(number: Array, values: Array) -> Array:
        own = jax.tree.map(lambda leaf: take(leaf, places[number]), (rows, tags))
        return values.at[places[number]].set(jax.vmap(apply, (None, 0, 0))(data, *own))

    used = -(-mask.sum() // size) if layout.on_cpu else blocks
    return jax.lax.fori_loop(0, used, block, jnp.full((len(rows), width), jnp.nan, rows.dtype))
