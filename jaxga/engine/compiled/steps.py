"""The life of one run, as pure steps. The objective is evaluated between them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxga import draws
from jaxga.algorithms import Algorithm, Candidates
from jaxga.arrays import stored
from jaxga.engine.compiled.account import (
    Account,
    Batch,
    Limits,
    Seldom,
    Status,
    admitted,
    fresh,
    updated,
)
from jaxga.space import Space

Outputs = dict[str, Array]


class Context(NamedTuple):
    """What all the runs of a study share. It is traced, so changing it compiles nothing."""

    space: Space
    limits: Limits
    sign: Array
    args: Any


class Run(NamedTuple):
    """What sets one run apart."""

    algorithm: Algorithm
    seed: ArrayLike
    """Two uint32 words."""

    def key(self, generation: Array | int, step: int) -> Array:
        """The key of a generation's first or second step."""
        root = jax.random.wrap_key_data(jnp.asarray(self.seed), impl="threefry2x32")
        return draws.fold_in(root, 2 * generation + step)


class Lane(NamedTuple):
    """All that changes in a run."""

    state: Any
    account: Account
    records: dict[str, Array]


class Recorder(NamedTuple):
    """A function of the population, noted every so many generations in so many slots."""

    fn: Callable[[Array, Array], Any]
    every: int
    slots: int


class Shapes(NamedTuple):
    """The shapes and dtypes of one run."""

    first: Batch
    asked: Batch
    lane: Lane
    outputs: Outputs


def always(due: Array, update: Callable[[Any], Any], value: Any) -> Any:
    return update(value)


@dataclasses.dataclass(frozen=True)
class Steps:
    """`first`, `begin`, then `ask` and `tell` in turn; `outputs` at the end."""

    keep_population: bool
    recorder: Recorder | None
    seldom: Seldom = always

    def first(self, context: Context, run: Run, wanted: Array) -> Batch:
        x = run.algorithm.first_population(run.key(0, 0), context.space)
        return _admitted(context, Candidates.all(x), jnp.zeros((), int), wanted)

    def begin(self, context: Context, run: Run, first: Batch, values: Array) -> Lane:
        values = context.sign * values
        state = run.algorithm.init(run.key(0, 1), first.x, _fitness(first, values), context.space)
        account = fresh(context.limits, first.x)
        account = updated(account, context.limits, first, values, False, always)
        lane = Lane(state, account, {})
        if self.recorder is None:
            return lane
        slots = self.recorder.slots
        records = {
            name: jnp.full((slots, *value.shape), jnp.nan, value.dtype).at[0].set(value)
            for name, value in self._observed(context, run, lane).items()
        }
        return lane._replace(records=records)

    def ask(self, context: Context, run: Run, lane: Lane) -> Batch:
        key = run.key(lane.account.generations + 1, 0)
        asked = run.algorithm.ask(key, lane.state, context.space)
        return _admitted(context, asked, lane.account.evals, lane.account.running)

    def tell(self, context: Context, run: Run, lane: Lane, batch: Batch, values: Array) -> Lane:
        space, values = context.space, context.sign * values
        key = run.key(lane.account.generations + 1, 1)
        # The engine masks only as a run ends. If nobody reads the state after that, the algorithm
        # need not know, which saves it a pass over its population in every generation.
        unmasked = batch.all_exist is not None and not self._shows_state(run, lane)
        asked = Candidates(batch.x, batch.all_exist if unmasked else batch.mask, batch.notes)
        state = run.algorithm.tell(key, lane.state, asked, _fitness(batch, values), space)
        account = updated(lane.account, context.limits, batch, values, space.dynamic, self.seldom)
        return self._recorded(context, run, Lane(state, account, lane.records), batch.mask.any())

    def outputs(self, context: Context, run: Run, lane: Lane) -> Outputs:
        """The run's entries in the result, in the user's sign."""
        account, milestones, sign = lane.account, lane.account.milestones, context.sign
        only_nan = (account.status > Status.RUNNING.value) & jnp.isnan(account.best_f)
        reached = context.limits.marks <= account.evals
        outputs = {
            "status": jnp.where(only_nan, Status.ONLY_NAN.value, account.status).astype(jnp.int8),
            "best_f": sign * account.best_f,
            "best_x": account.best_x,
            "evals": account.evals,
            "generations": account.generations,
            "history": sign * jnp.where(reached, milestones.history, account.best_f),
            "evals_to_target": milestones.hit_evals[0],
            "hit_evals": milestones.hit_evals[1:],
            "hit_f": sign * milestones.hit_f[1:],
        }
        if self.keep_population:
            outputs["population"], outputs["fitness"] = _members(context, run, lane)
        diagnostics = run.algorithm.diagnostics(lane.state)
        outputs |= {f"diagnostic/{name}": jnp.asarray(value) for name, value in diagnostics.items()}
        return outputs | {f"record/{name}": value for name, value in lane.records.items()}

    def shapes(self, context: Context, run: Run) -> Shapes:
        """Trace one run without its objective, compiling nothing."""
        return _dry_run.eval_shape(context._replace(args=()), run, self)

    def _shows_state(self, run: Run, lane: Lane) -> bool:
        """Whether any output depends on the algorithm's last state."""
        return bool(self.keep_population or self.recorder or run.algorithm.diagnostics(lane.state))

    def _recorded(self, context: Context, run: Run, lane: Lane, advanced: Array) -> Lane:
        if self.recorder is None:
            return lane
        slot, offset = jnp.divmod(lane.account.generations, self.recorder.every)
        due = advanced & (offset == 0)
        slot = jnp.where(due, slot, self.recorder.slots)

        def write(records: dict[str, Array]) -> dict[str, Array]:
            observed = self._observed(context, run, lane)
            return {
                name: records[name].at[slot].set(observed[name], mode="drop") for name in records
            }

        return lane._replace(records=self.seldom(due, write, lane.records))

    def _observed(self, context: Context, run: Run, lane: Lane) -> dict[str, Array]:
        assert self.recorder is not None
        observed = self.recorder.fn(*_members(context, run, lane))
        named = observed if isinstance(observed, Mapping) else {"record": observed}
        return {name: jnp.asarray(value, context.space.dtype) for name, value in named.items()}


@functools.partial(jax.jit, static_argnames="steps")
def _dry_run(context: Context, run: Run, steps: Steps) -> Shapes:
    first = steps.first(context, run, jnp.array(True))
    lane = steps.begin(context, run, first, first.x[:, 0])
    return Shapes(first, steps.ask(context, run, lane), lane, steps.outputs(context, run, lane))


def _admitted(context: Context, asked: Candidates, evals: Array, running: Array) -> Batch:
    x = stored(context.space.clip(asked.x).astype(context.space.dtype))
    return admitted(asked._replace(x=x), context.limits, evals, running)


def _fitness(batch: Batch, values: Array) -> Array:
    """The one place where NaN becomes worse than any number."""
    return jnp.where(batch.mask & ~jnp.isnan(values), values, jnp.inf)


def _members(context: Context, run: Run, lane: Lane) -> tuple[Array, Array]:
    population, fitness = run.algorithm.members(lane.state)
    # A budget smaller than the first population leaves some of it unevaluated.
    unseen = (
        (lane.account.generations == 0) & (lane.account.evals < len(fitness)) & (fitness == jnp.inf)
    )
    return (
        jnp.where(unseen[:, None], jnp.nan, population),
        jnp.where(unseen, jnp.nan, context.sign * fitness),
    )
