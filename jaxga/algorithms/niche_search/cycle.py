"""An episode as a state machine: scout, screen, descend, try against the archive, file.

    PLAN -> SCOUT -> SCREEN -> LAUNCH -> DESCEND <-> TRY -> FILE -> PLAN

SCOUT, SCREEN, DESCEND and TRY each evaluate a batch. The others are steps between two batches,
and so is the aiming that comes before each round of SCREEN and TRY. With noise, a descent's result
is measured in the phase GAUGE before it is tried.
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
from jaxga.algorithms.contract import Candidates
from jaxga.algorithms.feasibility import violation_of
from jaxga.algorithms.niche_search import integers, noise
from jaxga.algorithms.niche_search.archive import Archive, leader, lowest
from jaxga.algorithms.niche_search.descent import Descent, Verdict
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.algorithms.niche_search.prices import Prices, Readings
from jaxga.algorithms.niche_search.scouts import Scouts, visited
from jaxga.algorithms.niche_search.strategy import Generation
from jaxga.algorithms.niche_search.tactics import Episode, Ledger, Tactic
from jaxga.algorithms.niche_search.valleys import SCREENINGS, Screen, Trial
from jaxga.algorithms.niche_search.values import Yardstick, void
from jaxga.arrays import bounded_while, choose, take
from jaxga.operators import DiversityGrid


class Phase:
    SCOUT, SCREEN, DESCEND, TRY = map(np.int32, range(4))
    GAUGE = np.int32(-1)
    AIM_SCREEN, AIM_TRIAL, FILE, PLAN, LAUNCH = map(np.int32, range(4, 9))


class State(NamedTuple):
    """All that `NicheSearch` remembers.

    Attributes:
        told: How many batches of the descent's `generation` are in.
        settled: Whether the last descent converged.
        best_x, best_f: The best point of all, which need not have reached the archive.
        reach: Of the episode's window, in a loose space.
        readings, prices: With constraints, their latest values and what the descent makes of them.
    """

    phase: Array
    yardstick: Yardstick
    archive: Archive
    grid: DiversityGrid
    ledger: Ledger
    episode: Episode
    scouts: Scouts
    screen: Screen
    descent: Descent
    generation: Generation
    told: Array
    settled: Array
    trial: Trial
    best_x: Array
    best_f: Array
    reach: Array | None = None
    readings: Readings | None = None
    prices: Prices | None = None


def batch(key: Array, state: State, frame: Frame) -> Candidates:
    """What the current phase wants evaluated. The notes are a descent's noise."""
    frame = _window(state, frame)
    scouts, descent, size = state.scouts, state.descent, len(state.scouts.f)
    quiet = jnp.zeros_like(scouts.x)

    def offspring() -> tuple[Array, Array]:
        width = integers.stretched_width(frame, descent.strategy)
        unfolded, normal = descent.strategy.sample(key, size, width)
        x = integers.with_some_redrawn(key, frame.space, frame.fold(unfolded))
        return (noise.with_twin(x), noise.with_twin(normal)) if frame.space.noisy else (x, normal)

    proposals = [
        lambda: (scouts.propose(key, frame, state.episode, state.grid), quiet),
        lambda: (state.screen.points(key, state.archive, scouts.x), quiet),
        offspring,
        lambda: (state.trial.points(key, state.archive, descent.x, descent.f, size), quiet),
    ]
    x, notes = jax.lax.switch(state.phase, proposals)
    if frame.space.noisy:
        x = jnp.where(state.phase == Phase.GAUGE, descent.x, x)
    return Candidates(frame.space.clip(x), (state.phase != Phase.SCREEN) | state.screen.mask, notes)


def advanced(
    key: Array, state: State, told: Candidates, f: Array, frame: Frame, greedy: ArrayLike
) -> State:
    """The state after a batch, and after all the steps that come before the next one."""
    phases = [_scouted, _screened, _descended, _tried, lambda state, *_: state]
    phase = jnp.where(told.mask.any(), state.phase, len(phases) - 1)
    if frame.space.noisy:
        phases, phase = [_gauged, *phases], phase - Phase.GAUGE
    state = _switch(phase, phases, state, told, f, _window(state, frame))

    def plan(state: State, frame: Frame) -> State:
        return _plan(key, state, frame, greedy)

    steps = [_aim_screen, _aim_trial, _file, plan, _launch]
    return bounded_while(
        lambda state: state.phase > Phase.TRY,
        lambda state: _switch(state.phase - Phase.AIM_SCREEN, steps, state, _window(state, frame)),
        state._replace(readings=None),
        most=4,  # as from AIM_TRIAL through FILE and PLAN to LAUNCH
    )._replace(readings=state.readings)


def _window(state: State, frame: Frame) -> Frame:
    return frame if state.reach is None else Frame.of(frame.space, state.reach)


def _switch(index: Array, steps: list[Callable[..., State]], state: State, *args: Any) -> State:
    """No step changes the readings, which are large, and which a branch would copy."""
    branches = [lambda step=step: step(state, *args)._replace(readings=None) for step in steps]
    return jax.lax.switch(index, branches)._replace(readings=state.readings)


def _scouted(state: State, told: Candidates, f: Array, frame: Frame) -> State:
    episode = state.episode
    scouts = state.scouts.joined_by(told.x, f, state.yardstick, episode)
    then = jnp.where(episode.uses(Tactic.FLEE), Phase.LAUNCH, Phase.AIM_SCREEN)
    explores = told.mask & episode.uses(Tactic.EXPLORE, Tactic.FLEE)
    return state._replace(
        phase=jnp.where(scouts.rounds > 0, Phase.SCOUT, then),
        scouts=scouts,
        grid=visited(state.grid, frame, told.x, explores),
    )


def _aim_screen(state: State, frame: Frame) -> State:
    scouts = state.scouts
    f = scouts.f
    if frame.space.constraints:  # from an infeasible point, the way to any optimum leads downhill
        f = jnp.where(violation_of(f) > 0, void(f.dtype), f)
    if frame.space.integers:  # an equally good neighbour is another optimum
        f = jnp.where(state.yardstick.is_top(f), void(f.dtype), f)
    screen = state.screen.aimed(frame, state.yardstick, state.archive, scouts.x, f)
    phase = jnp.where(screen.mask.any(), Phase.SCREEN, Phase.LAUNCH)
    return state._replace(phase=phase, screen=screen)


def _screened(state: State, told: Candidates, f: Array, frame: Frame) -> State:
    """Drop the scouts from which the way to a known optimum leads downhill."""
    own = state.scouts.f
    known = told.mask & (f <= own + state.yardstick.tie(own))
    left = jnp.where(known, void(f.dtype), own)
    again = (state.screen.round < SCREENINGS) & (left.min() < void(f.dtype))
    phase = jnp.where(again, Phase.AIM_SCREEN, Phase.LAUNCH)
    return state._replace(phase=phase, scouts=state.scouts._replace(f=left))


def _launch(state: State, frame: Frame) -> State:
    """Start a descent from the best scout that is left, or when fleeing from the remotest."""
    episode, scouts, nothing = state.episode, state.scouts, void(frame.space.dtype)
    flees, screened = episode.uses(Tactic.FLEE), ~episode.uses(Tactic.FLEE, Tactic.SMOOTH)
    chosen = lowest(jnp.where(flees, -episode.remoteness(frame, scouts.x), scouts.f))
    x, f = take(scouts.x, chosen), jnp.where(screened, take(scouts.f, chosen), nothing)
    if state.reach is not None:  # breeding may have moved a gene to another magnitude
        reach = jnp.where(episode.uses(Tactic.BREED), frame.magnitudes.reach_around(x), state.reach)
        state, frame = state._replace(reach=reach), Frame.of(frame.space, reach)

    _, room = state.archive.nearest(frame, x, up_to=nothing, beyond=-1)
    step = episode.step * jnp.where(screened, jnp.sqrt(jnp.clip(room, 1e-14, 1)), 1)
    if frame.space.integers:
        step = jnp.maximum(step, integers.LEAST_FIRST_STEP)
    return state._replace(
        phase=jnp.where(screened & (f == nothing), Phase.PLAN, Phase.DESCEND),
        descent=Descent.start(
            frame,
            frame.space.rounded(x),
            f,
            step,
            episode.batches,
            flees,
            state.descent.strategy.diagonal,
        ),
    )


def _descended(state: State, told: Candidates, f: Array, frame: Frame) -> State:
    def deflated() -> Array:
        # The excess over the best optima, per unit of distance from them: their slopes flatten.
        remoteness = jnp.sqrt(state.episode.remoteness(frame, told.x))
        return (f - state.yardstick.best) / jnp.maximum(remoteness, 1e-9)

    space, descent = frame.space, state.descent
    keys = jax.lax.cond(descent.fleeing, deflated, lambda: f)
    if not space.noisy:
        descent = descent.seen(space, space.rounded(told.x), f)
    if space.constraints:
        f = jnp.where(violation_of(f) > 0, void(f.dtype), f)
    if space.integers:
        f = jnp.where(integers.has_jumped(frame, descent.strategy, told.x), jnp.inf, f)
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=state.told, axis=0)
    generation = Generation(*map(write, state.generation, (told.notes, f, keys)))
    whole = state.told + 1 == descent.strategy.batches

    def judged() -> tuple[Any, ...]:
        prices, yardstick, ranked = _priced(state, frame, generation)
        advance = noise.advanced if space.noisy else Descent.advanced
        return prices, *advance(descent, frame, yardstick, ranked)

    prices, descent, yardstick, verdict = jax.lax.cond(
        whole, judged, lambda: (state.prices, descent, state.yardstick, Verdict.GO_ON)
    )
    phase = jnp.where(verdict == Verdict.GO_ON, Phase.DESCEND, Phase.AIM_TRIAL)
    if space.noisy:
        phase = jnp.where(verdict >= Verdict.ABANDONED, Phase.GAUGE, phase)
    return state._replace(
        phase=phase,
        yardstick=yardstick,
        descent=descent,
        generation=generation,
        told=jnp.where(whole, 0, state.told + 1),
        settled=verdict == Verdict.SETTLED,
        trial=Trial.fresh(verdict != Verdict.LOOK_AROUND, descent.f),
        prices=prices,
    )


def _priced(
    state: State, frame: Frame, generation: Generation
) -> tuple[Prices | None, Yardstick, Generation]:
    """With constraints, a whole generation as the Lagrangian sees it, and the prices after it."""
    prices, readings, yardstick = state.prices, state.readings, state.yardstick
    if prices is None or readings is None:
        return None, yardstick, generation
    descent, space, nothing = state.descent, frame.space, void(frame.space.dtype)
    prices = choose(
        descent.progress.age == 0, Prices.none(space.constraints, descent.strategy.step), prices
    )
    prices = prices.scaled_to(readings, space.dim)
    if space.noisy:  # an average of centres must be feasible, so the folded fitness ranks
        return prices, yardstick, generation

    # If nothing is feasible, some descents look for the least violation.
    repairs = state.episode.uses(Tactic.BREED) & (violation_of(yardstick.best) > 0)
    told = jnp.arange(len(generation.f))[:, None] < descent.strategy.batches
    values = prices.lagrangian(readings, descent.strategy.batches)
    values = jnp.where(told & ~descent.fleeing & ~repairs, values, nothing)
    priced = values < nothing
    f = jnp.where(priced & (generation.f < jnp.inf), values, generation.f)
    generation = generation._replace(f=f, keys=jnp.where(priced, values, generation.keys))

    blurred = descent.progress.spread < 1000 * yardstick.precision(values.min())
    updated = prices.updated(readings, values, space.dim, blurred & (descent.progress.age > 0))
    yardstick = yardstick.rescaled(descent.f, prices.rise, prices.step)
    return choose(priced.any(), updated, prices), yardstick, generation


def _gauged(state: State, told: Candidates, f: Array, frame: Frame) -> State:
    """Note one batch of values at a noisy descent's result, and after the last take their mean."""
    values, yardstick = state.generation.f.at[state.told].set(f), state.yardstick
    mean, deviation = noise.gauged(values[: noise.GAUGINGS])
    done = state.told + 1 == noise.GAUGINGS
    sets_noise = done & (mean < yardstick.best)
    return state._replace(
        phase=jnp.where(done, Phase.AIM_TRIAL, Phase.GAUGE),
        yardstick=choose(sets_noise, yardstick._replace(noise=deviation), yardstick),
        descent=choose(
            done,
            state.descent._replace(x=frame.space.rounded(state.descent.x), f=mean),
            state.descent,
        ),
        generation=state.generation._replace(f=values),
        told=jnp.where(done, 0, state.told + 1),
    )


def _aim_trial(state: State, frame: Frame) -> State:
    descent, archive = state.descent, state.archive
    if frame.space.loose:
        frame = choose(state.trial.ended, frame.around(descent.x), frame)
    trial = state.trial.aimed(frame, state.yardstick, archive, descent.x, descent.f)
    # A wide descent may yet do better than an abandoned one in the same place.
    counts = take(archive.settled, trial.slot) | ~state.episode.uses(Tactic.FLEE, Tactic.SMOOTH)
    suspect = counts & ~state.episode.patient & (trial.distance < (30 * descent.strategy.step) ** 2)
    if frame.space.constraints:
        suspect &= violation_of(descent.f) == 0
    tries = jnp.where(trial.ended, trial.distance < jnp.inf, suspect)
    phase = jnp.where(tries, Phase.TRY, jnp.where(trial.ended, Phase.FILE, Phase.DESCEND))
    return state._replace(phase=phase, trial=trial._replace(slot=jnp.where(tries, trial.slot, -1)))


def _tried(state: State, told: Candidates, f: Array, frame: Frame) -> State:
    trial, descent, archive, yardstick = state.trial, state.descent, state.archive, state.yardstick
    rival_f = take(archive.f, trial.slot)
    if state.prices is not None and state.readings is not None:
        feasible = violation_of(jnp.maximum(descent.f, rival_f)) == 0
        f = jnp.where(feasible, jnp.minimum(state.prices.merit(state.readings), f), f)
    highest = jnp.max(f, where=told.mask, initial=-jnp.inf)
    apart = trial.separates(yardstick, archive, descent.f, highest)
    if frame.space.integers:  # equally good neighbours are two optima, though no ridge parts them
        equal = jnp.abs(descent.f - rival_f) <= yardstick.tie(rival_f)
        differ = integers.differ(frame.space, descent.x, take(archive.x, trial.slot))
        apart |= differ & (equal | ~trial.ended)
    if_ended = jnp.where(apart & ~trial.last, Phase.AIM_TRIAL, Phase.FILE)
    phase = jnp.where(trial.ended, if_ended, jnp.where(apart, Phase.DESCEND, Phase.PLAN))
    return state._replace(phase=phase, trial=trial._replace(slot=jnp.where(apart, -1, trial.slot)))


def _file(state: State, frame: Frame) -> State:
    descent, yardstick, ledger = state.descent, state.yardstick, state.ledger
    archive, is_new = state.archive.filed(
        frame.around(descent.x), yardstick, descent.x, descent.f, state.settled, state.trial.slot
    )
    if frame.space.noisy:
        best_x, best_f = leader(archive.x, archive.f)
        state = state._replace(best_x=best_x, best_f=best_f)
    # The first descent is nobody's merit, and nobody pays for it.
    counts = yardstick.has_best
    return state._replace(
        phase=jnp.asarray(Phase.PLAN),
        archive=archive,
        yardstick=yardstick._replace(best=jnp.minimum(yardstick.best, descent.f)),
        ledger=Ledger(ledger.spent * counts, ledger.wins + (state.episode.own & is_new & counts)),
    )


def _plan(key: Array, state: State, frame: Frame, greedy: ArrayLike) -> State:
    archive, size = state.archive, len(state.scouts.f)
    episode = Episode.draw(key, frame, state.yardstick, archive, state.ledger, greedy)
    parent = take(archive.x, episode.parent), take(archive.f, episode.parent)
    scouts = Scouts.around(*parent, size, episode.rounds)
    tries = archive.tries.at[episode.parent].add(episode.uses(Tactic.HOP, Tactic.SMOOTH))
    if state.reach is not None:
        state = state._replace(reach=frame.magnitudes.drawn_reach(draws.fold_in(key, 2), parent[0]))
    return state._replace(
        phase=jnp.where(episode.uses(Tactic.SMOOTH), Phase.LAUNCH, Phase.SCOUT),
        archive=archive._replace(tries=tries),
        episode=episode,
        scouts=scouts,
        screen=Screen.fresh(scouts.f),
    )
