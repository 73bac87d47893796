"""A segment: a run's steps, batched over lanes and looped over generations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxga._jax.arrays import any_over, choose, take
from jaxga.algorithms import rare
from jaxga.engine.compiled.account import Batch
from jaxga.engine.compiled.lane import Arrays, Context, Lane, Run
from jaxga.engine.compiled.layout import Layout
from jaxga.engine.compiled.steps import Steps

Evaluate = Callable[[Context, Run, Batch, Array], Array]
"""The values of one lane's candidates in a generation. With several lanes it runs under `vmap`."""

Carry = tuple[Array, Lane]
"""The generations that a segment has taken, and its lanes after them."""

_AXIS = "lanes"


class Request(NamedTuple):
    """What a worker asks of a segment."""

    runs: Run
    """A row for each lane, then one for each reserve."""
    used: ArrayLike
    """How many of those rows are in use."""
    wanted: ArrayLike
    """The lanes whose run has yet to start."""
    length: ArrayLike
    """About the most generations."""
    fewest: ArrayLike
    """The segment refills its lanes, or returns, once fewer runs than this are going."""


class Reply(NamedTuple):
    """Where a segment has got to."""

    lanes: Lane
    rows: Array
    """The row of `Request.runs` in each lane."""
    outputs: Arrays
    """For each of those rows. Those of a reserve that has not started are zero."""
    generations: Array
    """Starting some runs counts as one."""


class Loop:
    """A run's steps over all the lanes of a layout. All but `context` have an axis of lanes."""

    def __init__(self, evaluate: Evaluate, layout: Layout, steps: Steps) -> None:
        self._evaluate = evaluate
        self._axis = _AXIS if layout.lanes > 1 else None
        self.layout = layout
        self.steps = dataclasses.replace(steps, seldom=self._seldom)

    def _start(self, context: Context, run: Run, old: Lane, wanted: Array) -> Lane:
        first = self.steps.first(context, run, wanted)
        values = self._evaluate(context, run, first, jnp.zeros_like(old.account.generations))
        new = self.steps.begin(context, run, first, values)
        # This runs only if some lane is wanted, and a choice is a kernel to compile for each leaf.
        return new if self.layout.lanes == 1 else choose(first.mask[0], new, old)

    def _generation(self, context: Context, run: Run, lane: Lane) -> Lane:
        asked = self.steps.ask(context, run, lane)
        values = self._evaluate(context, run, asked, lane.next_generation(context.space))
        with rare.side_by_side(None if self.layout.on_cpu else self._axis):
            return self.steps.tell(context, run, lane, asked, values)

    def advance(
        self, context: Context, run: Run, lane: Lane, is_new: Array, length: Array
    ) -> tuple[Lane, Arrays]:
        """One run, with no axis of lanes, after at most so many generations; and its outputs."""
        lane = jax.lax.cond(
            is_new, lambda: self._start(context, run, lane, jnp.array(True)), lambda: lane
        )
        request = Request(run, 1, is_new, length, fewest=1)
        _, lane = self._evolve(context, request, run, (jnp.int32(1), lane))
        return lane, self.steps.outputs(context, run, lane)

    def segment(self, context: Context, request: Request, lanes: Lane, blank: Arrays) -> Reply:
        """Evolve the lanes, and refill them with reserves, while reserves and time last."""

        def refill(carry: tuple[Reply, Array]) -> tuple[Reply, Array]:
            reply, wanted = carry
            reply = self._start_and_evolve(context, request, reply, wanted)
            idle = ~reply.lanes.account.running
            next_rows = reply.rows.max() + idle.cumsum(dtype=jnp.int32)
            wanted = idle & (next_rows < request.used) & (reply.generations < request.length)
            return reply._replace(rows=jnp.where(wanted, next_rows, reply.rows)), wanted

        def goes_on(carry: tuple[Reply, Array]) -> Array:
            reply, wanted = carry
            return wanted.any() | (reply.generations == 0)  # the first round may start nothing

        reply = Reply(lanes, jnp.arange(self.layout.lanes, dtype=jnp.int32), blank, jnp.int32(0))
        wanted = jnp.asarray(request.wanted)
        if not self.layout.reserves:  # an accelerator would stop for the host at one more loop
            return self._start_and_evolve(context, request, reply, wanted)
        return jax.lax.while_loop(goes_on, refill, (reply, wanted))[0]

    def _start_and_evolve(
        self, context: Context, request: Request, reply: Reply, wanted: Array
    ) -> Reply:
        """Start the `wanted` lanes, and evolve them all until it is time to refill or to return."""
        runs = jax.tree.map(lambda leaf: take(leaf, reply.rows), request.runs)
        start = functools.partial(self.over_lanes(self._start), context, runs)
        lanes = jax.lax.cond(wanted.any(), start, lambda old, _: old, reply.lanes, wanted)
        # One lane sheds its axis for the whole loop, or each generation would copy its state.
        inner_runs, inner = self.unpacked((runs, lanes))
        done, inner = self._evolve(context, request, inner_runs, (reply.generations + 1, inner))
        lanes = self.packed(inner)
        outputs = {
            name: reply.outputs[name]
            .at[reply.rows]
            .set(rows, mode="promise_in_bounds", wrap_negative_indices=False)
            for name, rows in self.over_lanes(self.steps.outputs)(context, runs, lanes).items()
        }
        return Reply(lanes, reply.rows, outputs, done)

    def _evolve(self, context: Context, request: Request, runs: Run, start: Carry) -> Carry:
        def goes_on(now: Carry) -> Array:
            done, lanes = now
            return (done <= request.length) & (lanes.account.running.sum() >= request.fewest)

        def step(now: Carry) -> Carry:
            return now[0] + 1, self.each(self._generation, context)(runs, now[1])

        return jax.lax.while_loop(goes_on, step, start)

    def over_lanes(self, step: Callable[..., Any]) -> Callable[..., Any]:
        """`step` for a context and for arguments with an axis of lanes."""

        def batched(context: Context, *lanes: Any) -> Any:
            return self.packed(self.each(step, context)(*self.unpacked(lanes)))

        return batched

    def each(self, step: Callable[..., Any], context: Context) -> Callable[..., Any]:
        """`step` over unpacked lanes. One lane gets no `vmap`, so that `lax.cond` skips work."""
        step = functools.partial(step, context)
        return jax.vmap(step, axis_name=self._axis) if self._axis else step

    def unpacked(self, tree: Any) -> Any:
        """Without the axis of lanes, if there is only one."""
        return tree if self.layout.lanes > 1 else jax.tree.map(lambda leaf: leaf[0], tree)

    def packed(self, tree: Any) -> Any:
        return tree if self.layout.lanes > 1 else jax.tree.map(lambda leaf: leaf[None], tree)

    def _seldom(self, due: Array, update: Callable[[Any], Any], value: Any) -> Any:
        """Skip an update that no lane needs. Lanes agree first, so that it stays a real branch."""
        due = any_over(self._axis, due) if self._axis else due
        return jax.lax.cond(due, update, lambda value: value, value)
