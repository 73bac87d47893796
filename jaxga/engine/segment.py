"""The compiled programs: a lane's steps, batched over lanes and looped over generations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxga.arrays import choose, take
from jaxga.engine.lane import Context, Job, Lane, Outputs, Recorder, Steps, always
from jaxga.engine.layout import Layout
from jaxga.engine.objective import Objective
from jaxga.engine.tally import Batch


class Orders(NamedTuple):
    """What a worker asks of a segment."""

    jobs: Job
    """A row for each lane, then one for each reserve."""
    used: ArrayLike
    """How many of those rows are in use."""
    wanted: ArrayLike
    """The lanes whose run has yet to start."""
    length: ArrayLike
    """The most generations."""
    fewest: ArrayLike
    """With fewer runs going, it is time to refill the lanes."""


class Course(NamedTuple):
    """Where a segment has got to."""

    lanes: Lane
    rows: Array
    """The row of `Orders.jobs` in each lane."""
    outputs: Outputs
    """For each of those rows. Those of a reserve that has not started are zero."""
    generations: Array
    """Starting some runs counts as one."""


class Program:
    """The jitted functions of one layout. All but `context` have a leading axis of lanes.

    `segment` contains the objective. A host objective is instead evaluated by a worker,
    between `first` and `begin`, and between `ask` and `tell`.
    """

    def __init__(
        self,
        objective: Objective | None,
        layout: Layout,
        keep_population: bool,
        recorder: Recorder | None,
    ) -> None:
        self.objective, self.layout = objective, layout
        self.steps = Steps(keep_population, recorder, self._seldom if layout.on_cpu else always)
        jit = functools.partial(jax.jit, compiler_options=layout.compiler_options())
        self.segment = jit(self._segment)
        self.first = jit(self._over_lanes(self.steps.first))
        self.begin = jit(self._over_lanes(self._begin))
        self.ask = jit(self._over_lanes(self.steps.ask))
        self.tell = jit(self._over_lanes(self.steps.tell))
        self.outputs = jit(self._over_lanes(self.steps.outputs))

    def _start(self, context: Context, job: Job, old: Lane, wanted: Array) -> Lane:
        first = self.steps.first(context, job, wanted)
        values = self._evaluate(context, first, jnp.zeros_like(old.tally.generations))
        return self._begin(context, job, old, first, values)

    def _begin(self, context: Context, job: Job, old: Lane, first: Batch, values: Array) -> Lane:
        new = self.steps.begin(context, job, first, values)
        # This runs only if some lane is wanted, and a choice is a kernel to compile for each leaf.
        return new if self.layout.lanes == 1 else choose(first.mask[0], new, old)

    def _generation(self, context: Context, job: Job, lane: Lane) -> Lane:
        asked = self.steps.ask(context, job, lane)
        values = self._evaluate(context, asked, lane.tally.generations + 1)
        return self.steps.tell(context, job, lane, asked, values)

    def _segment(self, context: Context, orders: Orders, lanes: Lane, blank: Outputs) -> Course:
        """Evolve the lanes, and refill them with reserves, while reserves and time last."""

        def shift(carry: tuple[Course, Array]) -> tuple[Course, Array]:
            course, wanted = carry
            course = self._shift(context, orders, course, wanted)
            idle = ~course.lanes.tally.running
            next_rows = course.rows.max() + idle.cumsum(dtype=jnp.int32)
            wanted = idle & (next_rows < orders.used) & (course.generations < orders.length)
            return course._replace(rows=jnp.where(wanted, next_rows, course.rows)), wanted

        def goes_on(carry: tuple[Course, Array]) -> Array:
            course, wanted = carry
            return wanted.any() | (course.generations == 0)  # the first shift may start nothing

        course = Course(lanes, jnp.arange(self.layout.lanes, dtype=jnp.int32), blank, jnp.int32(0))
        wanted = jnp.asarray(orders.wanted)
        if not self.layout.reserves:  # an accelerator would stop for the host at one more loop
            return self._shift(context, orders, course, wanted)
        return jax.lax.while_loop(goes_on, shift, (course, wanted))[0]

    def _shift(self, context: Context, orders: Orders, course: Course, wanted: Array) -> Course:
        """Start the `wanted` lanes, and evolve them all until it is time to refill or to return."""
        jobs = jax.tree.map(lambda leaf: take(leaf, course.rows), orders.jobs)
        start = functools.partial(self._over_lanes(self._start), context, jobs)
        lanes = jax.lax.cond(wanted.any(), start, lambda old, _: old, course.lanes, wanted)
        generation, stride = self._over_lanes(self._generation), self.layout.stride

        def goes_on(carry: tuple[Array, Lane]) -> Array:
            done, lanes = carry
            return (done <= orders.length) & (lanes.tally.running.sum() >= orders.fewest)

        def advance(carry: tuple[Array, Lane]) -> tuple[Array, Lane]:
            done, lanes = carry
            lanes = jax.lax.fori_loop(
                0, stride, lambda _, old: generation(context, jobs, old), lanes
            )
            return done + stride, lanes

        done, lanes = jax.lax.while_loop(goes_on, advance, (course.generations + 1, lanes))
        outputs = {
            name: course.outputs[name]
            .at[course.rows]
            .set(rows, mode="promise_in_bounds", wrap_negative_indices=False)
            for name, rows in self._over_lanes(self.steps.outputs)(context, jobs, lanes).items()
        }
        return Course(lanes, course.rows, outputs, done)

    def _evaluate(self, context: Context, candidates: Batch, generation: Array) -> Array:
        assert self.objective is not None
        return self.objective(candidates.x, generation, context.args)

    def _over_lanes(self, step: Callable[..., Any]) -> Callable[..., Any]:
        def batched(context: Context, *lanes: Any) -> Any:
            if self.layout.lanes > 1:
                return jax.vmap(functools.partial(step, context), axis_name="lanes")(*lanes)
            # vmap would turn every cond into a select, even over one lane.
            result = step(context, *jax.tree.map(lambda leaf: leaf[0], lanes))
            return jax.tree.map(lambda leaf: leaf[None], result)

        return batched

    def _seldom(self, due: Array, update: Callable[[Any], Any], value: Any) -> Any:
        """Skip an update that no lane needs. Lanes agree first, so that it stays a real branch."""
        if self.layout.lanes > 1:
            due = jax.lax.psum(due.astype(jnp.int32), "lanes") > 0
        return jax.lax.cond(due, update, lambda value: value, value)


program = functools.lru_cache(maxsize=64)(Program)
