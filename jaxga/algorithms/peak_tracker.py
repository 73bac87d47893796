"""A method that finds many peaks and follows them, and is told nothing about the landscape.

Each peak has a climber, which tries a mirrored pair of steps in a generation. One more climber,
the scout, starts at random points. A generation goes to the first of these that has work to do:

1. the climber that may yet beat the best value, by the most;
2. a peak that has not been found again since the last change;
3. the scout, which is dropped if it heads for a known peak, and else becomes one.

Now and then a known point is evaluated again. If its value differs, the landscape has changed, and
every peak gets a step that fits the shifts seen so far. Lower values are higher peaks here, and
lengths are shares of the box's sides.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import draws, parameters
from jaxga._jax.arrays import choose, first_least, put, take
from jaxga.algorithms.contract import Algorithm, Candidates
from jaxga.algorithms.niche_search.values import huge
from jaxga.space import Space

# These were chosen once, and tried on the moving peaks benchmark's instances from 101 on.
_FIRST_POINTS = 8
_FIRST_SHIFT = 0.02
_LEAST_SHIFT = 1e-4
_TURNS = 20  # for each variable: the most generations that a climber gets between two changes
_LONGEST_STEP = 0.25  # with which the scout starts
_GROWTH = 1.3  # of the step
_SHRINKAGE = 0.65
_LEAN = 0.7  # of the step towards the path
_HOPE = 1.5  # what a climber may gain, in reliefs
_STALE_HOPE = 2.0  # and after a change, in jolts
_NEGLIGIBLE = 0.002  # a gain of so many jolts is not worth hurrying for
_NEAR = 2.0  # two climbers within so many steps are on one peak
_JUDGED_BELOW = 0.06  # the scout's step at which it may end
_SETTLED_BELOW = 0.004  # and at which it must
_STEP_AFTER_CHANGE = 0.6  # in shifts, as are the next two
_FOUND_BELOW = 0.2
_STRAYED_BEYOND = 4.0
_MOST_ABSENCES = 12
_CHECK_RATE = 25  # a check follows every `sqrt(2 interval) / _CHECK_RATE` generations


class Climber(NamedTuple):
    """A hill climber. In the state, each array has an axis of climbers, and the scout is the last.

    Attributes:
        path: Its recent successful steps, towards which the next ones lean.
        relief: How much its values have lately varied within a step.
        anchor: Where it was at the last change, or NaN if it is newer.
        turns: Its generations since then. With none, `f` is from before the change.
        absences: For how many changes in a row its peak has lain hidden under another.
    """

    x: Array
    f: Array
    step: Array
    path: Array
    relief: Array
    anchor: Array
    turns: Array
    absences: Array
    exists: Array


class Detection(NamedTuple):
    """What has been learnt about the changes.

    Attributes:
        shift, jolt: How far a peak usually moves, and by how much a value does.
        quiet, interval: The generations since the last change, and the usual number between two.
        is_restless: Whether the last check found a change, as it always does with drift or noise.
        scouted: The scout's generations since the last change.
        answered: The changes that it has answered.
    """

    shift: Array
    jolt: Array
    quiet: Array
    interval: Array
    is_restless: Array
    scouted: Array
    answered: Array


class TrackerState(NamedTuple):
    climbers: Climber
    changes: Detection


class PeakTracker(Algorithm):
    """Finds many peaks and follows them as they move. It notices changes from the values alone.

    It needs no radius, shift, period or number of peaks, and copes with gradual drift and with
    noise. Its `population` is the peaks that it holds, each with its latest value. A result also
    has `changes`, the number of times that it has set out to find its peaks again.

    Attributes:
        max_peaks: The most peaks that it holds. Beyond that, it drops the lowest.

    Example:
        >>> peaks = jaxga.problems.moving_peaks(dim=2, peaks=3)
        >>> runs = jaxga.run(jaxga.PeakTracker(), peaks, max_evals=20_000)
        >>> runs.changes.item(), runs.offline_error.item() < 1
        (3, True)
    """

    max_peaks: int = parameters.size(31)

    follows_change = True

    def first_population(self, key: Array, space: Space) -> Array:
        return space.sample(key, _FIRST_POINTS)

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> TrackerState:
        best = jnp.argmin(fitness)
        zero = jnp.zeros((), space.dtype)
        scout = _scout(take(population, best), _finite(take(fitness, best)))
        count = self.max_peaks + 1
        climbers = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), scout)
        climbers = climbers._replace(exists=jnp.arange(count) == self.max_peaks)
        no = jnp.bool_(False)
        return TrackerState(
            climbers, Detection(zero + _FIRST_SHIFT, zero, zero, zero, no, zero, jnp.int32(0))
        )

    def ask(self, key: Array, state: TrackerState, space: Space) -> Candidates:
        """A point to check, and two to try. The notes say whose they are, and the way to them."""
        (climbers, changes) = state
        (way_key, start_key) = draws.split(key)
        best, chosen = _choice(state, space.dim)
        own = _one(climbers, chosen)
        way = draws.normal(way_key, (space.dim,)).astype(space.dtype) / math.sqrt(space.dim)
        way += _LEAN * own.path
        tries = space.clip(own.x + own.step * space.width * jnp.stack([way, -way]))
        tries = jnp.where(own.exists, tries, space.sample(start_key, 2))

        is_unsure = own.exists & ((own.turns == 0) | changes.is_restless | space.noisy)
        checked = jnp.where(is_unsure, chosen, best)
        # The best gap balances the checks' cost against that of noticing a change late.
        gap = jnp.ceil(jnp.sqrt(2 * jnp.maximum(changes.interval, changes.quiet)) / _CHECK_RATE)
        checks = is_unsure | (changes.quiet % jnp.maximum(gap, 1) == 0)
        mask = jnp.array([False, True, True]) | checks
        return Candidates(
            jnp.vstack([take(climbers.x, checked), tries]), mask, (chosen, checked, way)
        )

    def tell(
        self, key: Array, state: TrackerState, candidates: Candidates, fitness: Array, space: Space
    ) -> TrackerState:
        (climbers, changes) = state
        (chosen, checked, way) = candidates.notes
        f = _finite(jnp.where(candidates.mask, fitness, jnp.inf))
        has_check = candidates.mask[0]
        old_f = take(climbers.f, checked)
        is_current = take(climbers.turns, checked) > 0
        jump = jnp.where(has_check, _difference(f[0], old_f), 0)
        differs = jump > 4 * jnp.finfo(f.dtype).eps * jnp.abs(old_f)
        climbers = climbers._replace(f=put(climbers.f, checked, f[0], has_check))

        own = _climbed(_one(climbers, chosen), candidates.x[1:], f[1:], way)
        climbers = _placed(climbers, chosen, own, changes.shift, space)

        # While changes never cease, it answers them in rounds, so that the scout gets its share.
        is_checked = has_check & is_current
        scouted = changes.scouted + (chosen == self.max_peaks)
        may_answer = ~(changes.is_restless | space.noisy) | (3 * scouted > changes.quiet + _TURNS)
        jolt = jnp.where(changes.jolt > 0, 0.9 * changes.jolt + 0.1 * jump, jump)
        changes = changes._replace(
            jolt=jnp.where(differs, jolt, changes.jolt),
            quiet=changes.quiet + 1,
            is_restless=jnp.where(is_checked, differs, changes.is_restless),
            scouted=scouted,
        )
        new = TrackerState(climbers, changes)
        new = choose(is_checked & differs & may_answer, _after_change(new, space), new)
        return choose(candidates.mask[1:].all(), new, state)

    def members(self, state: TrackerState) -> tuple[Array, Array]:
        """The scout counts only while it is the best."""
        climbers = state.climbers
        f = jnp.where(climbers.exists & (climbers.absences == 0), climbers.f, jnp.inf)
        shown = (f < jnp.inf).at[-1].set(f[-1] < f[:-1].min())
        f = jnp.where(jnp.abs(f) == huge(f.dtype), f * jnp.inf, f)
        return jnp.where(shown[:, None], climbers.x, jnp.nan), jnp.where(shown, f, jnp.nan)

    def diagnostics(self, state: TrackerState) -> dict[str, Array]:
        return {"changes": state.changes.answered}

    def watched(self, state: TrackerState) -> dict[str, Array]:
        own = {"peaks": state.climbers.exists[:-1].sum(), "shift": state.changes.shift}
        return super().watched(state) | own


def _choice(state: TrackerState, dim: int) -> tuple[Array, Array]:
    """The best climber, and the one that gets this generation."""
    climbers, changes = state
    is_stale = climbers.turns == 0
    scout = len(climbers.f) - 1
    known = jnp.where(climbers.exists & ~is_stale, climbers.f, jnp.inf)
    best = first_least(
        jnp.where(climbers.exists, jnp.minimum(known, 2 * huge(known.dtype)), jnp.inf)
    )
    reach = jnp.where(
        is_stale, _STALE_HOPE * changes.jolt, _HOPE * math.sqrt(dim) * climbers.relief
    )
    lead = take(known, best) - (climbers.f - reach)
    has_turns = climbers.exists & (climbers.turns < _TURNS * dim)
    is_hopeful = has_turns & (lead > _NEGLIGIBLE * changes.jolt)
    is_lost = has_turns & (is_stale | (climbers.step > _FOUND_BELOW * changes.shift))
    is_lost = is_lost.at[scout].set(False)
    most_hopeful = first_least(jnp.where(is_hopeful, -lead, jnp.inf))
    highest_lost = first_least(jnp.where(is_lost, climbers.f, jnp.inf))
    chosen = jnp.where(
        is_hopeful.any(), most_hopeful, jnp.where(is_lost.any(), highest_lost, scout)
    )
    # Under drift the best peak needs constant care, and with no change it deserves all its digits.
    is_rough = (changes.answered == 0) & (take(climbers.step, best) > jnp.finfo(known.dtype).eps)
    return best, jnp.where(
        (changes.is_restless | is_rough) & (changes.quiet % 2 == 1), best, chosen
    )


def _scout(x: Array, f: Array) -> Climber:
    zero = jnp.zeros_like(f)
    one = jnp.int32(1)
    return Climber(
        x, f, zero + _LONGEST_STEP, 0 * x, zero, x * jnp.nan, one, 0 * one, jnp.bool_(True)
    )


def _climbed(own: Climber, x: Array, f: Array, way: Array) -> Climber:
    """After a mirrored pair of steps. A scout that has yet to start takes the first point."""
    side = first_least(f)
    gains = take(f, side) < own.f
    heading = jnp.where(side == 0, way, -way)
    new = own._replace(
        x=jnp.where(gains, take(x, side), own.x),
        f=jnp.minimum(take(f, side), own.f),
        step=jnp.minimum(own.step * jnp.where(gains, _GROWTH, _SHRINKAGE), _LONGEST_STEP),
        path=jnp.where(gains, 0.6 * own.path + 0.4 * heading, 0.5 * own.path),
        relief=jnp.maximum(_difference(f, own.f).mean(), 0.7 * own.relief),
        turns=own.turns + 1,
    )
    return choose(own.exists, new, _scout(take(x, side), take(f, side)))


def _placed(climbers: Climber, slot: Array, own: Climber, shift: Array, space: Space) -> Climber:
    """The climbers with one of them after its turn, in which it may have come to an end."""
    scout = len(climbers.f) - 1
    places = jnp.arange(len(climbers.f))
    is_scout = slot == scout
    others = climbers.exists & (places != slot) & (places != scout)
    is_beaten = others & (climbers.f <= own.f)

    # A peak that leads far away lies under the flank of another. It may come up again.
    leash = _STRAYED_BEYOND * shift * jnp.sqrt(1 + own.absences.astype(shift.dtype))
    has_strayed = ~is_scout & is_beaten.any() & (_distance(own.x, own.anchor, space) > leash)
    is_found = own.step <= _FOUND_BELOW * shift
    own = own._replace(absences=jnp.where(is_found, 0, own.absences))
    parked = own._replace(
        x=own.anchor, turns=jnp.int32(_TURNS * space.dim), absences=own.absences + 1
    )
    own = choose(has_strayed, parked, own)

    distance = _distance(climbers.x, own.x, space)
    reach = _NEAR * jnp.maximum(own.step, jnp.minimum(climbers.step, shift))
    is_near = (distance < reach) & (climbers.absences == 0)
    is_current = climbers.turns > 0
    is_copy = (is_near & is_beaten & is_current).any() & (own.step < _JUDGED_BELOW)
    settles = is_scout & ((own.step < _SETTLED_BELOW) | (own.turns >= _TURNS * space.dim))
    own = own._replace(exists=~is_copy & (own.absences < _MOST_ABSENCES))
    ousts = is_near & others & ~is_beaten & own.exists & (settles | ~is_scout & is_found)
    exists = climbers.exists & ~ousts

    lowest = first_least(jnp.where(exists, -climbers.f, -jnp.inf)[:scout])
    moves_in = settles & own.exists & (~take(exists, lowest) | (own.f < take(climbers.f, lowest)))
    climbers = climbers._replace(exists=exists & ~((places == scout) & settles))
    target = jnp.where(settles, lowest, slot)
    writes = moves_in | ~settles
    return jax.tree.map(lambda each, one: put(each, target, one, writes), climbers, own)


def _after_change(state: TrackerState, space: Space) -> TrackerState:
    climbers, changes = state
    moves = _distance(climbers.x, climbers.anchor, space)
    counts = (
        climbers.exists & (climbers.absences == 0) & (climbers.step < changes.shift) & (moves >= 0)
    )
    logs = jnp.log(jnp.clip(moves, changes.shift / 4, 4 * changes.shift) / changes.shift)
    rate = jnp.maximum(1 / jnp.maximum(changes.answered, 1).astype(moves.dtype), 0.2)
    growth = rate * jnp.sum(logs, where=counts) / jnp.maximum(counts.sum(dtype=moves.dtype), 1)
    shift = jnp.clip(changes.shift * jnp.exp(growth), _LEAST_SHIFT, _LONGEST_STEP)
    is_scout = jnp.arange(len(moves)) == len(moves) - 1
    left = jnp.where(is_scout, climbers.step, jnp.minimum(climbers.step, shift))
    climbers = climbers._replace(
        step=jnp.minimum(jnp.hypot(left, _STEP_AFTER_CHANGE * shift), _LONGEST_STEP),
        path=jnp.zeros_like(climbers.path),
        relief=jnp.zeros_like(climbers.relief),
        anchor=jnp.where(is_scout[:, None], jnp.nan, climbers.x),
        turns=jnp.zeros_like(climbers.turns),
    )
    interval = changes.interval + rate * (changes.quiet - changes.interval)
    zero = 0 * changes.quiet
    changes = changes._replace(
        shift=shift, quiet=zero, interval=interval, scouted=zero, answered=changes.answered + 1
    )
    return TrackerState(climbers, changes)


def _one(climbers: Climber, slot: Array) -> Climber:
    return jax.tree.map(lambda each: take(each, slot), climbers)


def _distance(a: Array, b: Array, space: Space) -> Array:
    return jnp.linalg.norm((a - b) / jnp.where(space.width > 0, space.width, 1), axis=-1)


def _difference(a: Array, b: Array) -> Array:
    """An infinite value says nothing about the scale of the others."""
    return jnp.where(jnp.maximum(jnp.abs(a), jnp.abs(b)) < huge(a.dtype), jnp.abs(a - b), 0)


def _finite(f: Array) -> Array:
    return jnp.clip(f, -huge(f.dtype), huge(f.dtype))
