"""One run as pure steps. The objective is evaluated between them."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import draws
from jaxga._jax.arrays import choose, stored
from jaxga.algorithms import Algorithm, Candidates, rules
from jaxga.algorithms.contract import is_built_in
from jaxga.algorithms.feasibility import folded, violation_of
from jaxga.engine.compiled import guards, race, series, tracking
from jaxga.engine.compiled.account import Account, Batch, Seldom, Status, admitted, fresh, updated
from jaxga.engine.compiled.guards import TAKES_MASKED
from jaxga.engine.compiled.lane import Arrays, Context, Lane, Recorder, Run
from jaxga.space import Space

_NEAR_GUESS = (0.1, 0.001)  # empirical: the deviations around a guess, as fractions of the box


def always(due: Array, update: Callable[[Any], Any], value: Any) -> Any:
    """The `Seldom` that skips nothing."""
    return update(value)


@dataclasses.dataclass(frozen=True)
class Steps:
    """`first`, `begin`, then `ask` and `tell` in turn; `outputs` at the end.

    A batch's values are `(n, width)`: the objective in the user's sign, then the constraints.
    """

    keep_population: bool = False
    recorder: Recorder | None = None
    counts_failures: bool = False
    seldom: Seldom = always
    watcher: Callable[[Algorithm, Any], Any] | None = None
    returns_state: bool = False
    """Whether the caller reads the last state for itself."""

    def first(self, context: Context, run: Run, wanted: Array) -> Batch:
        x = _first_points(context, run)
        space = context.space
        if not is_built_in(run.algorithm):  # a random point stands in for one with NaN
            x = jnp.where(guards.has_nan(x, space)[:, None], space.sample(run.key(-1, 1), 1), x)
        return _admitted(context, Candidates.all(x), jnp.zeros((), int), wanted)

    def begin(self, context: Context, run: Run, first: Batch, values: Array) -> Lane:
        if not is_built_in(run.algorithm):
            is_nan = guards.has_nan(_first_points(context, run), context.space)
            values = guards.failed(values, is_nan)
        values, score = _scored(context, values)
        fitness = _fitness(first, score)
        state = rules.init(run.algorithm, run.key(0, 1), first.x, fitness, context.space)
        account = fresh(context.limits, first.x)
        is_raced = context.race_budget is not None
        lane = Lane(
            state,
            account,
            records={},
            best_values=jnp.full_like(values[0], jnp.nan) if context.space.constraints else None,
            race=race.unstarted(account, values.shape[1]) if is_raced else None,
            failures=account.evals if self.counts_failures else None,
        )
        if context.changes is not None:
            lane = _untracked(context, lane)
        if self.watcher is not None:
            blank = series.blank(context.limits, list(self._quantities(context, run, lane)))
            lane = lane._replace(series=(lane.series or {}) | blank)
        lane = dataclasses.replace(self, seldom=always)._accounted(
            context, run, lane, first, values, score
        )
        if not is_built_in(run.algorithm):
            lane = guards.after_first(lane, _first_population(context, run), context.space)
        if self.recorder is None:
            return lane
        slots = self.recorder.slots
        records = {
            name: jnp.full((slots, *value.shape), jnp.nan, value.dtype).at[0].set(value)
            for name, value in self._observed(context, run, lane).items()
        }
        return lane._replace(records=records)

    def ask(self, context: Context, run: Run, lane: Lane) -> Batch:
        account = lane.account
        asked = _asked(context, run, lane)
        batch = _admitted(context, asked, account.evals, account.running)
        if not is_built_in(run.algorithm):
            batch = guards.after_ask(lane, asked, batch, context.space)
        if lane.race is None:
            return batch
        entrants = race.asked(lane.race, len(batch.x))
        entrants = entrants._replace(x=context.space.clip(entrants.x))
        finals = admitted(entrants, context.limits, account.evals, account.running)
        is_nan = None if batch.is_nan is None else batch.is_nan & ~lane.race.is_on
        return Batch(*choose(lane.race.is_on, finals[:3], batch[:3]), batch.notes, is_nan=is_nan)

    def tell(self, context: Context, run: Run, lane: Lane, batch: Batch, values: Array) -> Lane:
        values, score = _scored(context, guards.failed(values, batch.is_nan))
        own = batch if lane.race is None else batch._replace(mask=batch.mask & ~lane.race.is_on)
        # The engine masks only as a run ends. If nobody reads the state after that, the algorithm
        # need not know, which saves it a pass over its population in every generation.
        unmasked = batch.all_exist is not None and not self._shows_state(run, lane)
        asked = Candidates(own.x, own.all_exist if unmasked else own.mask, own.notes)
        state = _told(context, run, lane, asked, own, values, score)
        if not is_built_in(run.algorithm):
            if not unmasked:
                state = guards.unless_masked(run.algorithm, own.mask, state, lane.state)
            lane = guards.after_tell(lane, batch)
        lane = self._accounted(context, run, lane._replace(state=state), batch, values, score)
        return self._recorded(context, run, lane, batch.mask.any())

    def outputs(self, context: Context, run: Run, lane: Lane) -> Arrays:
        """The run's entries in the result, in the user's units and sign."""
        account = lane.account
        milestones = lane.account.milestones
        sign = context.sign
        has_ended = account.status > Status.RUNNING.value
        x = account.best_x
        best = account.best_f[None]
        success_at = milestones.hit_evals[0]
        best = best if lane.best_values is None else lane.best_values
        outputs = {}
        hit_evals = milestones.hit_evals[1:]
        hit_f = milestones.hit_f[1:]
        if lane.race is not None and context.race_budget is not None:
            x, best = choose(lane.race.has_answer, (lane.race.x[0], lane.race.means[0]), (x, best))
            x = jnp.where(lane.race.has_answer, context.space.clip(x), x)
            # A single value may be luck, so only the answer's mean can hit a target.
            mean = jnp.where(has_ended & (best[1:] <= 0).all(), best[0], jnp.nan)
            success_at = jnp.where(mean <= context.race_budget.target, account.evals, 0)
            is_hit = mean <= context.of_instance(run.instance).limits.levels[1:]
            hit_evals = jnp.where(is_hit, account.evals, 0)
            hit_f = jnp.where(is_hit, mean, jnp.nan)
            outputs["best_f_se"] = lane.race.standard_error
        if context.space.constraints:
            excess = jnp.maximum(best[1:], 0)
            outputs["violation"] = excess.sum()
            outputs["maxcv"] = excess.max()
        if lane.failures is not None:
            outputs["failures"] = lane.failures
        history = jnp.where(
            context.limits.marks <= account.evals, milestones.history, account.best_f
        )
        if context.changes is not None:
            history, errors = _tracking_outputs(context, lane)
            outputs |= errors
        status = jnp.where(has_ended & jnp.isnan(best[0]), Status.ONLY_NAN.value, account.status)
        if not is_built_in(run.algorithm):
            is_broken = account.status >= Status.NAN_FIRST.value
            status = jnp.where(is_broken, account.status, status)
            # `evolve` cannot raise an error, so it answers with NaN.
            x = jnp.where(is_broken, jnp.nan, x)
            best = jnp.where(is_broken, jnp.nan, best)
            if self.keep_population or self.recorder:
                asked = _asked(context, run, lane)
                told = partial(_told, context, run, lane)
                outputs[TAKES_MASKED] = guards.takes_masked(run, lane, context.space, asked, told)
        outputs |= {
            "status": status.astype(jnp.int8),
            "best_f": sign * best[0],
            "best_x": context.rows(x),
            "evals": account.evals,
            "generations": account.generations,
            "history": _shown(context, history),
            "evals_to_target": success_at,
            "hit_evals": hit_evals,
            "hit_f": _shown(context, hit_f),
        }
        if self.keep_population:
            outputs["population"], outputs["fitness"] = _members(context, run, lane)
        diagnostics = rules.diagnostics(run.algorithm, lane.state)
        if self.watcher is not None:
            assert lane.series is not None
            last = self._quantities(context, run, lane)
            if clashes := outputs.keys() & last.keys():
                raise ValueError(f"the result has {min(clashes)[7:]!r} already: rename it in watch")
            outputs |= series.completed(lane.series, context.limits, account, last)
        for name, value in diagnostics.items():
            if f"series/{name}" not in outputs:  # whose last entry it is
                outputs[f"diagnostic/{name}"] = jnp.asarray(value)
        return outputs | {f"record/{name}": value for name, value in lane.records.items()}

    def dry_run(self, context: Context, run: Run) -> tuple[Batch, Batch, Lane]:
        """The shapes of the first batch, of a later one and of the lane. It compiles nothing."""
        return _dry_run.eval_shape(
            context._replace(data=()), run, dataclasses.replace(self, seldom=always)
        )

    def _accounted(
        self, context: Context, run: Run, lane: Lane, batch: Batch, values: Array, score: Array
    ) -> Lane:
        old = lane.account
        forget = context.space.dynamic
        context = context.of_instance(run.instance)
        lane = lane._replace(
            account=updated(old, context.limits, batch, score, forget, self.seldom)
        )
        if context.changes is not None:
            lane = self._tracked(context, run, old, lane, batch, score)
        if self.watcher is not None:
            lane = self._watched(context, run, old, lane)
        if lane.best_values is not None:
            is_best = batch.mask & (score == lane.account.best_f)
            is_new = is_best.any() & (forget | (lane.account.best_f != old.best_f))
            lane = lane._replace(
                best_values=jnp.where(is_new, values[is_best.argmax()], lane.best_values)
            )
        return lane if lane.race is None else self._raced(context, run, lane, batch, values)

    def _watched(self, context: Context, run: Run, old: Account, lane: Lane) -> Lane:
        """Note the state at the marks that this generation has passed."""
        assert lane.series is not None
        now = partial(self._quantities, context, run, lane)
        evals = (old.evals, lane.account.evals)
        return lane._replace(
            series=series.noted(lane.series, context.limits, evals, now, self.seldom)
        )

    def _quantities(self, context: Context, run: Run, lane: Lane) -> dict[str, Array]:
        assert self.watcher is not None
        named = self.watcher(run.algorithm, lane.state)
        if not isinstance(named, Mapping) or any(np.shape(value) for value in named.values()):
            raise ValueError(
                "watch must return a dict of scalars, as in {'step': state.sigma}: "
                "use record for arrays"
            )
        if not named:
            raise ValueError(
                f"there is nothing to watch in {type(run.algorithm).__name__}: "
                "give it diagnostics, or give watch a function of its state"
            )
        return {f"series/{name}": jnp.asarray(named[name], context.space.dtype) for name in named}

    def _tracked(
        self, context: Context, run: Run, old: Account, lane: Lane, batch: Batch, score: Array
    ) -> Lane:
        """Keep the best value since the last change, and its errors."""
        changes = context.changes
        marks = context.limits.marks
        errors = lane.errors
        assert changes is not None
        assert lane.series is not None
        account = tracking.with_current_best(changes, old, lane.account, batch, score)
        best = tracking.best_since_change(changes, old, batch, score)
        if errors is not None:
            gaps = tracking.gaps(changes, run.instance, batch, best)
            so_far = errors.total
            errors = errors.added(gaps, batch.ordinal % changes.period == 0)

        def values() -> dict[str, Array]:
            history = {"history": tracking.at_marks(marks, batch, best)}
            if errors is None:
                return history
            sums = so_far + jnp.where(batch.ordinal <= marks[:, None], gaps, 0).sum(axis=1)
            return history | {"error": sums / marks.astype(gaps.dtype)}

        noted = series.noted(
            lane.series, context.limits, (old.evals, account.evals), values, self.seldom
        )
        return lane._replace(account=account, errors=errors, series=noted)

    def _raced(self, context: Context, run: Run, lane: Lane, batch: Batch, values: Array) -> Lane:
        """Go on with the race, or start it once the search has ended."""
        account = lane.account
        old = lane.race
        race_budget = context.race_budget
        assert old is not None
        assert race_budget is not None
        search = race.search_limits(context.limits, race_budget)
        is_spent = (account.evals >= search.max_evals) | (
            account.generations >= search.max_generations
        )
        has_converged = account.status == Status.CONVERGED.value
        starts = ~old.is_on & (account.running & is_spent | has_converged)

        def start(same: race.Race) -> race.Race:
            asked = jax.eval_shape(run.algorithm.ask, run.key(0, 0), lane.state, context.space)
            size = len(asked.x)
            finalists = rules.finalists(run.algorithm, lane.state, context.space)
            new = race.started(
                same, finalists, context.space.guess, account, context.limits, race_budget, size
            )
            return choose(starts, new, same)

        def tell(same: race.Race) -> race.Race:
            return choose(old.is_on & batch.mask.any(), race.told(same, batch.mask, values), same)

        new = self.seldom(starts, start, self.seldom(old.is_on, tell, old))
        status = jnp.where(starts, Status.RUNNING.value, account.status)
        return lane._replace(account=account._replace(status=status), race=new)

    def _shows_state(self, run: Run, lane: Lane) -> bool:
        """Whether any output depends on the algorithm's last state."""
        is_observed = self.keep_population or self.recorder or self.watcher or self.returns_state
        return bool(is_observed or run.algorithm.diagnostics(lane.state))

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


def _untracked(context: Context, lane: Lane) -> Lane:
    """With room for what a problem with a period needs."""
    assert context.changes is not None
    if context.changes.optima is None:
        return lane._replace(series=series.blank(context.limits, ["history"]))
    return lane._replace(
        errors=tracking.TrackingErrors(*jnp.zeros(3, context.space.dtype)),
        series=series.blank(context.limits, ["history", "error"]),
    )


def _tracking_outputs(context: Context, lane: Lane) -> tuple[Array, Arrays]:
    """The history of a problem with a period, and its errors if they are known."""
    assert context.changes is not None
    assert lane.series is not None
    last = {"history": lane.account.best_f}
    outputs = {}
    if lane.errors is not None:
        outputs = lane.errors.means(context.changes, lane.account.evals)
        last["error"] = outputs["offline_error"]
    whole = series.completed(lane.series, context.limits, lane.account, last)
    return whole.pop("history"), outputs | {f"series/{name}": whole[name] for name in whole}


def _members(context: Context, run: Run, lane: Lane) -> tuple[Array, Array]:
    """The population and its values, as the user sees them."""
    population, fitness = rules.members(run.algorithm, lane.state)
    # A budget smaller than the first population leaves some of it unevaluated.
    unseen = (
        (lane.account.generations == 0) & (lane.account.evals < len(fitness)) & (fitness == jnp.inf)
    )
    return (
        jnp.where(unseen[:, None], jnp.nan, context.rows(population)),
        jnp.where(unseen, jnp.nan, _shown(context, fitness)),
    )


@jax.jit(static_argnames="steps")
def _dry_run(context: Context, run: Run, steps: Steps) -> tuple[Batch, Batch, Lane]:
    def values(batch: Batch) -> Array:
        return jnp.zeros((len(batch.x), 1 + context.space.constraints), batch.x.dtype)

    first = steps.first(context, run, jnp.array(True))
    lane = steps.begin(context, run, first, values(first))
    batch = steps.ask(context, run, lane)
    if not is_built_in(run.algorithm):  # check the steps before anything calls them without rules
        if rules.has_rare_step(run.algorithm):
            jax.eval_shape(rules.rare_step, run.algorithm, run.key(0, 1), lane.state, context.space)
        asked = Candidates(batch.x, batch.mask, batch.notes)
        jax.eval_shape(_told, context, run, lane, asked, batch, *_scored(context, values(batch)))
    return first, batch, lane


def _first_population(context: Context, run: Run) -> Array:
    space = guards.space_for(run.algorithm.first_population, context.space)
    return rules.first_population(run.algorithm, run.key(0, 0), space)


def _first_points(context: Context, run: Run) -> Array:
    x = _first_population(context, run)
    space = context.space
    return x if space.guess is None else _around(space.guess, run.key(-1, 0), x, space)


def _asked(context: Context, run: Run, lane: Lane) -> Candidates:
    space = guards.space_for(run.algorithm.ask, context.space)
    key = run.key(lane.account.generations + 1, 0)
    asked = rules.ask(run.algorithm, key, lane.state, space)
    return asked._replace(mask=asked.mask.astype(bool))


def _told(
    context: Context,
    run: Run,
    lane: Lane,
    asked: Candidates,
    batch: Batch,
    values: Array,
    score: Array,
) -> Any:
    """The next state. The candidates that `batch` masks are told as infinitely bad."""
    told = run.key(lane.account.generations + 1, 1), lane.state, asked, _fitness(batch, score)
    if not context.space.constraints:
        return rules.tell(run.algorithm, *told, context.space)
    parts = _fitness(batch, values[:, 0]), jnp.where(batch.mask[:, None], values[:, 1:], jnp.inf)
    return rules.tell_constrained(run.algorithm, *told, *parts, context.space)


def _around(guess: Array, key: Array, x: Array, space: Space) -> Array:
    """The guess first, and a quarter of the population near it, at several distances."""
    count = len(x) // 4
    spreads = np.geomspace(*_NEAR_GUESS, count)[:, None].astype(x.dtype)
    width = space.init_high - space.init_low
    near = guess + spreads * width * draws.normal(key, (count, space.dim))
    return jnp.vstack([guess, near, x[1 + count :]])


def _admitted(context: Context, asked: Candidates, evals: Array, running: Array) -> Batch:
    x = stored(context.space.clip(asked.x).astype(context.space.dtype))
    limits = race.search_limits(context.limits, context.race_budget)
    return admitted(asked._replace(x=x), limits, evals, running)


def _scored(context: Context, values: Array) -> tuple[Array, Array]:
    """The values in the sign that is minimised, and one number to rank each point by."""
    objective = context.sign * values[:, 0]
    if not context.space.constraints:
        return objective[:, None], objective
    constraints = jnp.where(jnp.isnan(values[:, 1:]), jnp.inf, values[:, 1:])
    score = folded(objective, jnp.maximum(constraints, 0).sum(axis=1))
    values = jnp.column_stack([objective, constraints])
    return values, jnp.where(jnp.isnan(objective), jnp.nan, score)


def _fitness(batch: Batch, values: Array) -> Array:
    """The one place where NaN becomes worse than any number."""
    return jnp.where(batch.mask & ~jnp.isnan(values), values, jnp.inf)


def _shown(context: Context, scores: Array) -> Array:
    """Scores as the objective's values, with NaN for an infeasible point."""
    if context.space.constraints:
        scores = jnp.where(violation_of(scores) > 0, jnp.nan, scores)
    return context.sign * scores
