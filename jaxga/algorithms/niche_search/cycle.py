"""One restart as a state machine.

    PLAN -> SAMPLE -> SCREEN -> START -> SEARCH <-> TEST -> STORE -> PLAN

PLAN chooses a tactic. SAMPLE draws starting points, SCREEN drops those in known basins, and START
picks one. SEARCH is the local search, TEST a hill-valley test of its best point, and STORE puts
that point in the archive. With noise, RESAMPLE averages its value before the last TEST.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxga import draws
from jaxga._jax.arrays import choose, read_first, take
from jaxga.algorithms.contract import Candidates
from jaxga.algorithms.feasibility import violation_of
from jaxga.algorithms.niche_search import integers, noise
from jaxga.algorithms.niche_search.archive import Archive, best_of, lowest
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.algorithms.niche_search.lagrangian import Lagrangian, Readings
from jaxga.algorithms.niche_search.local_search import Decision, LocalSearch
from jaxga.algorithms.niche_search.starts import Starts, visited
from jaxga.algorithms.niche_search.strategy import Generation
from jaxga.algorithms.niche_search.tactics import Credit, Restart, Tactic
from jaxga.algorithms.niche_search.valleys import SCREENINGS, Screening, ValleyTest
from jaxga.algorithms.niche_search.values import Tolerances, huge
from jaxga.operators import DiversityGrid

# All of these are tuned.
_LEAST_ROOM = 1e-14  # a start's squared distance from the archive counts as at least this
_LEAST_DIVISOR = 1e-9  # keeps a deflated value finite at a known optimum itself
_TEST_WITHIN = 30  # a running search is tested against an optimum that is so many steps away
_BLURRED = 1000  # values whose spread is below so many times the precision are mostly rounding


class Phase:
    """The first five each evaluate a batch. Saved states hold the numbers, so they never change."""

    SAMPLE, SCREEN, SEARCH, TEST = map(np.int32, range(4))
    RESAMPLE = np.int32(-1)
    NEXT_SCREEN, NEXT_TEST, STORE, PLAN, START = map(np.int32, range(4, 9))


class CycleState(NamedTuple):
    """The state of `NicheSearch`.

    Attributes:
        told: How many batches of the local search's `generation` are in.
        converged: Whether the last local search converged.
        best_x, best_f: The best point of all, which need not have reached the archive.
        agreeing: How many independent restarts have led into a basin of the archive's best value.
        radius: In a loose space, the radius of this restart's window.
        evaluations, lagrangian: With constraints, their latest values and their coefficients.
    """

    phase: Array
    tolerances: Tolerances
    archive: Archive
    grid: DiversityGrid
    credit: Credit
    restart: Restart
    starts: Starts
    screening: Screening
    search: LocalSearch
    generation: Generation
    told: Array
    converged: Array
    test: ValleyTest
    best_x: Array
    best_f: Array
    agreeing: Array
    radius: Array | None = None
    evaluations: Readings | None = None
    lagrangian: Lagrangian | None = None


def batch(key: Array, state: CycleState, frame: Frame) -> Candidates:
    """The points that the current phase evaluates. The notes are the strategy's normal draws."""
    frame = _window(state, frame)
    starts = state.starts
    search = state.search
    size = len(state.starts.f)
    no_notes = jnp.zeros_like(starts.x)

    def optima() -> Array:
        """For each point of a screening or a test, the optimum at the other end of its way."""
        slots = jnp.where(state.phase == Phase.SCREEN, state.screening.slots, state.test.slot)
        return read_first(take(state.archive.x, slots))

    def offspring() -> tuple[Array, Array]:
        width = integers.stretched_width(frame, search.strategy)
        unfolded, normal = search.strategy.sample(key, size, width)
        x = integers.with_some_redrawn(key, frame.space, frame.fold(unfolded))
        if frame.space.noisy:
            return noise.with_replicate(x), noise.with_replicate(normal)
        return x, normal

    proposals = [
        lambda: (starts.propose(key, frame, state.restart, state.grid), no_notes),
        lambda: (state.screening.points(key, optima(), starts.x), no_notes),
        offspring,
        lambda: (state.test.points(key, state.archive, optima(), search.x, search.f), no_notes),
    ]
    x, notes = jax.lax.switch(state.phase, proposals)
    if frame.space.noisy:
        x = jnp.where(state.phase == Phase.RESAMPLE, search.x, x)
    x = frame.space.clip(x)
    return Candidates(x, (state.phase != Phase.SCREEN) | state.screening.mask, notes)


def advanced(state: CycleState, told: Candidates, f: Array, frame: Frame) -> CycleState:
    """The state after a batch. Its next phase may be one that evaluates nothing."""
    phases = [_sampled, _screened, _searched, _tested, lambda state, *_: state]
    phase = jnp.where(told.mask.any(), state.phase, len(phases) - 1)
    if frame.space.noisy:
        phases = [_resampled, *phases]
        phase = phase - Phase.RESAMPLE
    return _switch(phase, phases, state, told, f, _window(state, frame))


def is_between_batches(state: CycleState) -> Array:
    return state.phase > Phase.TEST


def ready_for_batch(key: Array, state: CycleState, frame: Frame, greedy: ArrayLike) -> CycleState:
    """The state after all the phases that come before the next batch."""

    def plan(state: CycleState, frame: Frame) -> CycleState:
        return _plan(key, state, frame, greedy)

    steps = [_next_screen, _next_test, _store, plan, _start]
    return jax.lax.while_loop(
        is_between_batches,
        lambda state: _switch(state.phase - Phase.NEXT_SCREEN, steps, state, _window(state, frame)),
        state._replace(evaluations=None),
    )._replace(evaluations=state.evaluations)


def _window(state: CycleState, frame: Frame) -> Frame:
    return frame if state.radius is None else Frame.of(frame.space, state.radius)


def _switch(
    index: Array, steps: list[Callable[..., CycleState]], state: CycleState, *args: Any
) -> CycleState:
    """A `lax.switch` whose result leaves out the evaluations, which a branch would copy."""
    branches = [lambda step=step: step(state, *args)._replace(evaluations=None) for step in steps]
    return jax.lax.switch(index, branches)._replace(evaluations=state.evaluations)


def _sampled(state: CycleState, told: Candidates, f: Array, frame: Frame) -> CycleState:
    """Keep the better starting points, and count an exploring batch's visits in the grid."""
    restart = state.restart
    starts = state.starts.updated(told.x, f, state.tolerances, restart)
    then = jnp.where(restart.uses(Tactic.FLEE), Phase.START, Phase.NEXT_SCREEN)
    return state._replace(
        phase=jnp.where(starts.rounds > 0, Phase.SAMPLE, then),
        starts=starts,
        grid=_visited(state, told, frame),
    )


def _visited(state: CycleState, told: Candidates, frame: Frame) -> DiversityGrid:
    explores = told.mask & state.restart.uses(Tactic.EXPLORE, Tactic.FLEE)
    return visited(state.grid, frame, told.x, explores)


def _next_screen(state: CycleState, frame: Frame) -> CycleState:
    starts = state.starts
    f = starts.f
    if frame.space.constraints:  # from an infeasible point, the way to any optimum leads downhill
        f = jnp.where(violation_of(f) > 0, huge(f.dtype), f)
    if frame.space.integers:  # an equally good neighbour is another optimum
        f = jnp.where(state.tolerances.is_best(f), huge(f.dtype), f)
    screening = state.screening.next_round(frame, state.tolerances, state.archive, starts.x, f)
    phase = jnp.where(screening.mask.any(), Phase.SCREEN, Phase.START)
    return state._replace(phase=phase, screening=screening)


def _screened(state: CycleState, told: Candidates, f: Array, frame: Frame) -> CycleState:
    """Drop the starting points from which the way to a known optimum leads downhill."""
    own = state.starts.f
    known = told.mask & (f <= own + state.tolerances.at(own))
    left = jnp.where(known, huge(f.dtype), own)
    again = (state.screening.round < SCREENINGS) & (left.min() < huge(f.dtype))
    phase = jnp.where(again, Phase.NEXT_SCREEN, Phase.START)
    return state._replace(phase=phase, starts=state.starts._replace(f=left))


def _start(state: CycleState, frame: Frame) -> CycleState:
    """Start a local search from the best point that is left, or for FLEE from the remotest."""
    restart = state.restart
    starts = state.starts
    missing = huge(frame.space.dtype)
    flees = restart.uses(Tactic.FLEE)
    screened = ~restart.uses(Tactic.FLEE, Tactic.SMOOTH)
    chosen = lowest(jnp.where(flees, -restart.remoteness(frame, starts.x), starts.f))
    x = take(starts.x, chosen)
    f = jnp.where(screened, take(starts.f, chosen), missing)
    if state.radius is not None:  # breeding may have moved a gene to another magnitude
        radius = jnp.where(
            restart.uses(Tactic.BREED), frame.magnitudes.radius_around(x), state.radius
        )
        state = state._replace(radius=radius)
        frame = Frame.of(frame.space, radius)

    _, room = state.archive.nearest(frame, x, up_to=missing, beyond=-1)
    step = restart.step * jnp.where(screened, jnp.sqrt(jnp.clip(room, _LEAST_ROOM, 1)), 1)
    if frame.space.integers:
        step = jnp.maximum(step, integers.LEAST_FIRST_STEP)
    phase = jnp.where(screened & (f == missing), Phase.PLAN, Phase.SEARCH)
    x = frame.space.rounded(x)
    diagonal = state.search.strategy.diagonal
    search = LocalSearch.start(frame, x, f, step, restart.batches, flees, diagonal)
    return state._replace(phase=phase, search=search)


def _searched(state: CycleState, told: Candidates, f: Array, frame: Frame) -> CycleState:
    """Add a batch to the generation, and advance the local search once that is whole."""

    def deflated() -> Array:
        # Dividing the excess by the distance from the best optima flattens their basins.
        remoteness = jnp.sqrt(state.restart.remoteness(frame, told.x))
        return (f - state.tolerances.best) / jnp.maximum(remoteness, _LEAST_DIVISOR)

    space = frame.space
    search = state.search
    keys = jax.lax.cond(search.fleeing, deflated, lambda: f)
    if not space.noisy:
        search = search.with_best_of(space, space.rounded(told.x), f)
    if space.constraints:
        f = jnp.where(violation_of(f) > 0, huge(f.dtype), f)
    if space.integers:
        f = jnp.where(integers.has_jumped(frame, search.strategy, told.x), jnp.inf, f)
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=state.told, axis=0)
    old = state.generation
    generation = Generation(write(old.z, told.notes), write(old.f, f), write(old.keys, keys))
    whole = state.told + 1 == search.strategy.batches

    def judged() -> tuple[Any, ...]:
        lagrangian, tolerances, ranked = _penalised(state, frame, generation)
        advance = noise.advanced if space.noisy else LocalSearch.advanced
        return lagrangian, *advance(search, frame, tolerances, ranked)

    lagrangian, search, tolerances, decision = jax.lax.cond(
        whole, judged, lambda: (state.lagrangian, search, state.tolerances, Decision.CONTINUE)
    )
    phase = jnp.where(decision == Decision.CONTINUE, Phase.SEARCH, Phase.NEXT_TEST)
    if space.noisy:
        phase = jnp.where(decision >= Decision.ABANDONED, Phase.RESAMPLE, phase)
    return state._replace(
        phase=phase,
        tolerances=tolerances,
        search=search,
        generation=generation,
        told=jnp.where(whole, 0, state.told + 1),
        converged=decision == Decision.CONVERGED,
        test=ValleyTest.fresh(decision != Decision.TEST, search.f),
        lagrangian=lagrangian,
    )


def _penalised(
    state: CycleState, frame: Frame, generation: Generation
) -> tuple[Lagrangian | None, Tolerances, Generation]:
    """With constraints, update the Lagrangian, and put its values into a whole generation."""
    lagrangian = state.lagrangian
    evaluations = state.evaluations
    tolerances = state.tolerances
    if lagrangian is None or evaluations is None:
        return None, tolerances, generation
    search = state.search
    space = frame.space
    missing = huge(frame.space.dtype)
    lagrangian = choose(
        search.trend.age == 0, Lagrangian.none(space.constraints, search.strategy.step), lagrangian
    )
    lagrangian = lagrangian.scaled_to(evaluations, space.dim)
    if space.noisy:  # an average of means must be feasible, so the folded fitness ranks
        return lagrangian, tolerances, generation

    # While no point is feasible, some local searches look for the least violation.
    repairs = state.restart.uses(Tactic.BREED) & (violation_of(tolerances.best) > 0)
    told = jnp.arange(len(generation.f))[:, None] < search.strategy.batches
    values = lagrangian.values(evaluations, search.strategy.batches)
    values = jnp.where(told & ~search.fleeing & ~repairs, values, missing)
    has_value = values < missing
    f = jnp.where(has_value & (generation.f < jnp.inf), values, generation.f)
    generation = generation._replace(f=f, keys=jnp.where(has_value, values, generation.keys))

    blurred = search.trend.spread < _BLURRED * tolerances.precision(values.min())
    updated = lagrangian.updated(evaluations, values, space.dim, blurred & (search.trend.age > 0))
    step = frame.step_at(search.x, lagrangian.step)
    tolerances = tolerances.rescaled(search.f, lagrangian.rise, step)
    return choose(has_value.any(), updated, lagrangian), tolerances, generation


def _resampled(state: CycleState, told: Candidates, f: Array, frame: Frame) -> CycleState:
    """Keep a batch of values at a noisy search's result, and after the last take their mean."""
    values = state.generation.f.at[state.told].set(f)
    tolerances = state.tolerances
    mean, deviation = noise.mean_and_deviation(values[: noise.RESAMPLINGS])
    done = state.told + 1 == noise.RESAMPLINGS
    sets_noise = done & (mean < tolerances.best)
    return state._replace(
        phase=jnp.where(done, Phase.NEXT_TEST, Phase.RESAMPLE),
        tolerances=choose(sets_noise, tolerances._replace(noise=deviation), tolerances),
        search=choose(
            done,
            state.search._replace(x=frame.space.rounded(state.search.x), f=mean),
            state.search,
        ),
        generation=state.generation._replace(f=values),
        told=jnp.where(done, 0, state.told + 1),
    )


def _next_test(state: CycleState, frame: Frame) -> CycleState:
    """Choose the entry for the next valley test. Without one, search on or store the result."""
    search = state.search
    archive = state.archive
    if frame.space.loose:
        frame = choose(state.test.ended, frame.around(search.x), frame)
    test = state.test.next_round(frame, state.tolerances, archive, search.x, search.f)
    # A wide search may yet do better than an abandoned one in the same place.
    counts = take(archive.converged, test.slot) | ~state.restart.uses(Tactic.FLEE, Tactic.SMOOTH)
    suspect = counts & ~state.restart.patient
    suspect &= test.distance < (_TEST_WITHIN * search.strategy.step) ** 2
    if frame.space.constraints:
        suspect &= violation_of(search.f) == 0
    tests = jnp.where(test.ended, test.distance < jnp.inf, suspect)
    phase = jnp.where(tests, Phase.TEST, jnp.where(test.ended, Phase.STORE, Phase.SEARCH))
    return state._replace(phase=phase, test=test._replace(slot=jnp.where(tests, test.slot, -1)))


def _tested(state: CycleState, told: Candidates, f: Array, frame: Frame) -> CycleState:
    """Judge a valley test. A running search that is in a known basin is dropped."""
    test = state.test
    search = state.search
    archive = state.archive
    tolerances = state.tolerances
    rival_f = take(archive.f, test.slot)
    if state.lagrangian is not None and state.evaluations is not None:
        feasible = violation_of(jnp.maximum(search.f, rival_f)) == 0
        f = jnp.where(feasible, jnp.minimum(state.lagrangian.merit(state.evaluations), f), f)
    highest = jnp.max(f, where=told.mask, initial=-jnp.inf)
    apart = test.has_hill(tolerances, archive, search.f, highest)
    if frame.space.integers:  # equally good neighbours are two optima, though no hill parts them
        equal = jnp.abs(search.f - rival_f) <= tolerances.at(rival_f)
        differ = integers.differ(frame.space, search.x, take(archive.x, test.slot))
        apart |= differ & (equal | ~test.ended)
    if_ended = jnp.where(apart & ~test.last, Phase.NEXT_TEST, Phase.STORE)
    phase = jnp.where(test.ended, if_ended, jnp.where(apart, Phase.SEARCH, Phase.PLAN))
    agrees = (
        (phase == Phase.PLAN) & take(archive.converged, test.slot) & tolerances.is_best(rival_f)
    )
    return state._replace(
        phase=phase,
        test=test._replace(slot=jnp.where(apart, -1, test.slot)),
        agreeing=state.agreeing + (agrees & state.restart.is_independent),
    )


def _store(state: CycleState, frame: Frame) -> CycleState:
    search = state.search
    tolerances = state.tolerances
    credit = state.credit
    archive, is_new = state.archive.inserted(
        frame.around(search.x), tolerances, search.x, search.f, state.converged, state.test.slot
    )
    if frame.space.noisy:
        best_x, best_f = best_of(archive.x, archive.f)
        state = state._replace(best_x=best_x, best_f=best_f)
    # No tactic is credited or charged for the first local search.
    counts = tolerances.has_best
    is_record = search.f < tolerances.best - tolerances.at(search.f)
    agrees = tolerances.is_best(search.f) & state.restart.is_independent
    return state._replace(
        agreeing=jnp.where(is_record, 1, state.agreeing + agrees),
        phase=jnp.asarray(Phase.PLAN),
        archive=archive,
        tolerances=tolerances._replace(best=jnp.minimum(tolerances.best, search.f)),
        credit=Credit(
            credit.spent * counts, credit.wins + (state.restart.one_hot & is_new & counts)
        ),
    )


def _plan(key: Array, state: CycleState, frame: Frame, greedy: ArrayLike) -> CycleState:
    archive = state.archive
    size = len(state.starts.f)
    restart = Restart.draw(key, frame, state.tolerances, archive, state.credit, greedy)
    parent = take(archive.x, restart.parent), take(archive.f, restart.parent)
    starts = Starts.around(*parent, size, restart.rounds)
    tries = archive.tries.at[restart.parent].add(restart.uses(Tactic.HOP, Tactic.SMOOTH))
    if state.radius is not None:
        radius = frame.magnitudes.drawn_radius(draws.fold_in(key, 2), parent[0])
        state = state._replace(radius=radius)
    return state._replace(
        phase=jnp.where(restart.uses(Tactic.SMOOTH), Phase.START, Phase.SAMPLE),
        archive=archive._replace(tries=tries),
        restart=restart,
        starts=starts,
        screening=Screening.fresh(starts.f),
    )
