"""A segment: a run's steps, batched over lanes and looped over generations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxga.algorithms import rare
from jaxga.arrays import choose, take
from jaxga.engine.compiled.account import (
    Account,
    Batch,
    Limits,
    caught_up,
    has_room,
    looking_ahead,
    sees_ahead,
)
from jaxga.engine.compiled.lane import Arrays, Context, Lane, Run
from jaxga.engine.compiled.layout import Layout
from jaxga.engine.compiled.steps import Steps, always

Evaluate = Callable[[Context, Run, Batch, Array], Array]
"""The values of one lane's candidates in a generation. With several lanes it runs under `vmap`."""

Carry = tuple[Array, Lane]
"""The generations that a segment has taken, and its lanes after them."""


_STRIDES_OF_AGE = 3  # a run with a target strides once it is this old, so it wastes at most a third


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
    """A run's steps over all the lanes of a layout. All but `context` have an axis of lanes.

    With several `problems`, each has the layout's lanes, and a row in the arrays of `context`.
    """

    def __init__(self, evaluate: Evaluate, layout: Layout, steps: Steps, problems: int = 1) -> None:
        self._evaluate, self._problems = evaluate, problems
        self.layout = layout._replace(lanes=layout.lanes * problems)
        self.steps = dataclasses.replace(steps, seldom=self._seldom if layout.on_cpu else always)

    def _start(self, context: Context, run: Run, old: Lane, wanted: Array) -> Lane:
        first = self.steps.first(context, run, wanted)
        values = self._evaluate(context, run, first, jnp.zeros_like(old.account.generations))
        new = self.steps.begin(context, run, first, values)
        # This runs only if some lane is wanted, and a choice is a kernel to compile for each leaf.
        return new if self.layout.lanes == 1 else choose(first.mask[0], new, old)

    def _generation(self, context: Context, run: Run, lane: Lane) -> Lane:
        asked = self.steps.ask(context, run, lane)
        values = self._evaluate(context, run, asked, lane.account.generations + 1)
        return self.steps.tell(context, run, lane, asked, values)

    def _usual_generation(self, may_wait: Array, context: Context, run: Run, lane: Lane) -> Lane:
        """A generation without its rare step. A run that needs that step first sits it out."""
        waits = may_wait & run.algorithm.needs_rare_step(lane.state)
        with rare.deferring(run.algorithm):
            return self._generation(context, run, lane.paused(waits)).resumed(waits, lane)

    def _generations(self, context: Context, runs: Run, count: int, lanes: Lane) -> Lane:
        """So many generations without a branch. No rare step is left to take after them."""
        if self.layout.on_cpu or not self.steps.defers(runs.algorithm):
            generation = self.each(self._generation, context)
            return _repeated(count, lambda _, old: generation(runs, old), lanes)
        gap = min(runs.algorithm.rare_every, count)

        def usual(number: Array, old: Lane) -> Lane:
            # Nobody waits in the first, so even a faulty rare step cannot hold a run for ever.
            return self.each(functools.partial(self._usual_generation, number > 0), context)(
                runs, old
            )

        def until_rare(_: Array, old: Lane) -> Lane:
            return self.each(self.steps.rare_step, context)(runs, _repeated(gap, usual, old))

        return _repeated(count // gap, until_rare, lanes)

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
        """Loop over generations. An accelerator takes them in strides where that wastes little."""

        def goes_on(now: Carry) -> Array:
            done, lanes = now
            return (done <= request.length) & (lanes.account.running.sum() >= request.fewest)

        def step(now: Carry) -> Carry:
            return now[0] + 1, self._generations(context, runs, 1, now[1])

        def may_stride(now: Carry) -> Array:
            return self._may_stride(context, request, now[1])

        def stride(now: Carry) -> Carry:
            return now[0] + self.layout.stride, self._stride(context, runs, now[1])

        def steps_then_strides(now: Carry) -> Carry:
            now = jax.lax.while_loop(lambda now: goes_on(now) & ~may_stride(now), step, now)
            return jax.lax.while_loop(lambda now: goes_on(now) & may_stride(now), stride, now)

        return jax.lax.while_loop(
            goes_on, step if self.layout.stride == 1 else steps_then_strides, start
        )

    def _may_stride(self, context: Context, request: Request, lanes: Lane) -> Array:
        """A stride checks no stopping rule, so it must fit the remaining budget."""
        account, stride, candidates = lanes.account, self.layout.stride, self.layout.candidates

        def outlook(limits: Limits, account: Account) -> tuple[Array, Array, Array]:
            lasting = account.running & has_room(limits, stride, candidates, account)
            sees = sees_ahead(limits, stride * candidates, account)
            return lasting, sees, jnp.isnan(limits.levels[0])

        lasting, sees, has_no_target = self._with_limits(outlook, context)(account)
        is_old = has_no_target.all() | (account.generations.max() >= _STRIDES_OF_AGE * stride)
        in_time = jnp.asarray(request.length) >= stride  # the last stride may go a little beyond it
        return in_time & is_old & lasting.any() & (sees | ~account.running).all()

    def _stride(self, context: Context, runs: Run, lanes: Lane) -> Lane:
        """Generations without a branch, at which an accelerator would stop for the host.

        A stride carries only the next few marks of the history, which is written after it.
        """
        before = lanes.account
        lanes = lanes._replace(account=self._with_limits(looking_ahead, context)(before))
        lanes = self._generations(context, runs, self.layout.stride, lanes)

        def after(context: Context, run: Run, *accounts: Account) -> Account:
            return caught_up(context.of_instance(run.instance).limits, *accounts)

        return lanes._replace(account=self.each(after, context)(runs, before, lanes.account))

    def over_lanes(self, step: Callable[..., Any]) -> Callable[..., Any]:
        """`step` for a context and for arguments with an axis of lanes."""

        def batched(context: Context, *lanes: Any) -> Any:
            return self.packed(self.each(step, context)(*self.unpacked(lanes)))

        return batched

    def each(self, step: Callable[..., Any], context: Context) -> Callable[..., Any]:
        """`step` over unpacked lanes. One lane gets no `vmap`, so that `lax.cond` skips work."""
        if self._problems == 1:
            step = functools.partial(step, context)
            return jax.vmap(step, axis_name="lanes") if self.layout.lanes > 1 else step

        def of_lane(own: Context, *args: Any) -> Any:
            return step(own._replace(data=context.data), *args)

        width = self.layout.lanes // self._problems
        own = jax.tree.map(lambda leaf: jnp.repeat(leaf, width, 0), context._replace(data=()))
        return functools.partial(jax.vmap(of_lane), own)

    def _with_limits(self, step: Callable[..., Any], context: Context) -> Callable[..., Any]:
        return self.each(lambda own, *args: step(own.limits, *args), context)

    def unpacked(self, tree: Any) -> Any:
        """Without the axis of lanes, if there is only one."""
        return tree if self.layout.lanes > 1 else jax.tree.map(lambda leaf: leaf[0], tree)

    def packed(self, tree: Any) -> Any:
        return tree if self.layout.lanes > 1 else jax.tree.map(lambda leaf: leaf[None], tree)

    def _seldom(self, due: Array, update: Callable[[Any], Any], value: Any) -> Any:
        """Skip an update that no lane needs. Lanes agree first, so that it stays a real branch."""
        if self.layout.lanes > 1:
            due = jax.lax.psum(due.astype(jnp.int32), "lanes") > 0
        return jax.lax.cond(due, update, lambda value: value, value)


def _repeated(count: int, step: Callable[[Any, Lane], Lane], lanes: Lane) -> Lane:
    return step(0, lanes) if count == 1 else jax.lax.fori_loop(0, count, step, lanes)
