"""The choice of the next restart, by adaptive selection among five tactics.

The tactics share the budget, and each new optimum enlarges the share of the one that found it.
"""

import enum
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxga import draws
from jaxga._jax.arrays import take, top_k
from jaxga.algorithms.niche_search.archive import Archive, lowest
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.algorithms.niche_search.strategy import MAX_BATCHES
from jaxga.algorithms.niche_search.values import Tolerances

# All of these are tuned, and so is the table in `_settings`. Lengths are fractions of the box.
_FIRST_STEP = 0.2  # of the first local search
_PARTNERS = 16  # the most other optima that a restart uses
_REWARD = 0.7  # what a new optimum adds to a tactic's share
_JUMP = (0.003, 0.25)  # the range of a hop's deviation
_FEW_BATCHES = 3  # that a generation may always have
_EVALS_PER_BATCH = 300  # for each variable; spending so many allows one more batch
# The chance that the parent is a best optimum.
_P_BEST_IF_GREEDY = 0.75
_P_BEST_IF_HOP = 0.1
_P_ANY_WANTED = 0.7  # the chance that it is any wanted one, if local optima are wanted
_P_CROSSOVER = 0.8  # the chance that breeding uses the partners
_P_DIFFERENCE = 0.6  # the chance that a hop does
_P_PATIENT = 0.2  # the chance that a flight is `patient`, while no local optimum is known
_ISOLATED = 0.3  # a parent gains no promise by being further than this from a better optimum
_PROMISE_NOISE = 1.7  # the most that chance adds to a parent's promise, as a multiple of it


class Tactic(enum.IntEnum):
    EXPLORE = 0
    """Start from a good point in a part of the box that has seen few samples."""
    BREED = 1
    """Cross the best optima, or mutate one gene of one. It pays where variables are separable."""
    HOP = 2
    """Basin hopping: jump from a promising optimum to a neighbour, down a rugged funnel."""
    FLEE = 3
    """Deflation: start far from the best optima and be repelled by them, to find another funnel."""
    SMOOTH = 4
    """Cover a promising optimum with a large population, which sees the trend under ripples."""


class TacticSettings(NamedTuple):
    """A tactic's settings. A restart draws the last three from their ranges, log-uniformly.

    Attributes:
        shares: Its part of the evaluations, in a plain search and in a greedy one.
        rounds: Batches of starting points, of which the best in an unknown basin is used.
        step: The first step size, as a fraction of the start's distance from the archive. For
            FLEE and SMOOTH, which screen no starting points, as a fraction of the box.
        batches: Batches in a generation of the local search.
    """

    shares: tuple[float, float]
    rounds: tuple[float, float]
    step: tuple[float, float]
    batches: tuple[float, float]


def _settings(dim: int) -> list[TacticSettings]:
    """A row for each `Tactic`."""
    return [
        TacticSettings(shares=(0.3, 0.8), rounds=(1, 16), step=(0.05, 0.5), batches=(1, 3)),
        TacticSettings(shares=(0.5, 2.0), rounds=(1, 8 * dim), step=(0.01, 0.07), batches=(1, 2)),
        TacticSettings(shares=(4.0, 0.4), rounds=(1, 30), step=(0.04, 0.4), batches=(1, 3)),
        TacticSettings(shares=(1.4, 0.8), rounds=(1, 1), step=(0.05, 0.2), batches=(1, 1)),
        TacticSettings(
            shares=(1.0, 1.7), rounds=(1, 1), step=(0.03, 0.25), batches=(3, MAX_BATCHES + 1)
        ),
    ]


class Credit(NamedTuple):
    """For each tactic, its evaluations and the wanted optima that it was the first to find."""

    spent: Array
    wins: Array

    def next_tactic(
        self, settings: list[TacticSettings], greedy: ArrayLike, rugged: Array
    ) -> Array:
        """The tactic furthest behind its share. HOP's is 1 until a local optimum is known."""
        plain, for_best = np.array([row.shares for row in settings], np.float32).T
        idle = ~rugged & (np.arange(len(Tactic)) == Tactic.HOP)
        shares = jnp.where(greedy, for_best, jnp.where(idle, 1, plain))
        return lowest(self.spent / (shares + _REWARD * self.wins))


class Restart(NamedTuple):
    """The random choices for one attempt at an optimum. The last three are as in `TacticSettings`.

    Attributes:
        parent: The slot of the archive that it sets out from.
        partners: Other optima, of which the first `partner_count` exist: the mates for BREED, the
            parent's neighbours for HOP, and those that repel for FLEE.
        uses_partners: Whether starting points are made from the partners, not by mutation.
        patient: Whether the local search goes on though it seems to head for a known optimum. From
            afar, two optima in one narrow valley look like one.
        jump: The deviation of a hop by mutation, as a fraction of the box.
    """

    tactic: Array
    parent: Array
    partners: Array
    partner_count: Array
    uses_partners: Array
    patient: Array
    jump: Array
    rounds: Array
    step: Array
    batches: Array

    @classmethod
    def first(cls, archive: Archive) -> Self:
        """The choices for the first local search, which starts from the first population."""
        zero = jnp.int32(0)
        one = jnp.int32(1)
        step = jnp.array(_FIRST_STEP, archive.f.dtype)
        partners = archive.x[:_PARTNERS]
        no = jnp.array(False)
        return cls(zero + Tactic.FLEE.value, zero, partners, zero, no, no, step, one, step, one)

    @classmethod
    def draw(
        cls,
        key: Array,
        frame: Frame,
        tolerances: Tolerances,
        archive: Archive,
        credit: Credit,
        greedy: ArrayLike,
    ) -> Self:
        own_key, slots_key = draws.split(key)
        chance = draws.uniform(own_key, (7,))
        luck = draws.uniform(slots_key, archive.f.shape)
        settings = _settings(frame.space.dim)
        best = tolerances.is_best(archive.f)
        rugged = jnp.any(archive.used & ~best)
        tactic = credit.next_tactic(settings, greedy, rugged)
        tactic = jnp.where(tolerances.has_best, tactic, Tactic.EXPLORE.value)
        breeds, hops, flees = (tactic == t.value for t in (Tactic.BREED, Tactic.HOP, Tactic.FLEE))

        from_best = breeds | ~rugged
        from_best |= chance[4] < jnp.where(greedy, _P_BEST_IF_GREEDY, _P_BEST_IF_HOP * hops)
        # If local optima are wanted, the missing ones are seldom near the best optima or samples.
        wanted = tolerances.is_wanted(archive.f)
        anywhere = jnp.any(wanted & ~best) & ~breeds & (chance[6] < _P_ANY_WANTED)
        merit = jnp.where(from_best, best * luck, _promise(tolerances, archive, luck))
        parent = lowest(-jnp.where(anywhere, wanted * luck / (1 + archive.tries), merit))
        # The partners of a hop are the parent's neighbours, and otherwise some of the best optima.
        distance = frame.squared_distance(archive.x, take(archive.x, parent)).astype(luck.dtype)
        eligible = jnp.where(hops, archive.used, best)
        appeal = jnp.where(hops, -distance, luck)
        appeal, partners = top_k(jnp.where(eligible, appeal, -jnp.inf), min(_PARTNERS, len(best)))
        count = jnp.sum(appeal > -jnp.inf, dtype=jnp.int32)

        ranges = np.log(np.array([(*row[1:], _JUMP) for row in settings], np.float32))
        low, high = take(ranges, tactic).T
        rounds, step, batches, jump = jnp.exp(low + (high - low) * chance[:4]).astype(
            archive.f.dtype
        )
        # A large population is worth its cost only once much has been spent.
        affordable = _FEW_BATCHES + credit.spent.sum() / (_EVALS_PER_BATCH * frame.space.dim)
        return cls(
            tactic=tactic,
            parent=parent,
            partners=take(archive.x, partners),
            partner_count=count,
            uses_partners=(count > 1 + hops)
            & (chance[5] < jnp.where(breeds, _P_CROSSOVER, _P_DIFFERENCE)),
            patient=flees & ~rugged & (chance[5] < _P_PATIENT),
            # An equal optimum may be very close to a best one, so the range reaches further down.
            jump=jnp.where(from_best, _JUMP[1] ** -2 * jump**3, jump),
            rounds=jnp.where(anywhere, 1, jnp.round(rounds)).astype(jnp.int32),
            step=step,
            batches=jnp.clip(jnp.minimum(batches, affordable).astype(jnp.int32), 1, MAX_BATCHES),
        )

    @property
    def one_hot(self) -> Array:
        """Its tactic as a mask over the entries of `Credit`."""
        return jnp.arange(len(Tactic)) == self.tactic

    @property
    def is_independent(self) -> Array:
        """Whether it sets out from none of the known optima."""
        return self.uses(Tactic.EXPLORE, Tactic.FLEE)

    def uses(self, *tactics: Tactic) -> Array:
        return jnp.any(self.tactic == np.array(tactics, np.int32))

    def remoteness(self, frame: Frame, x: Array) -> Array:
        """Each point's squared distance from the nearest partner."""
        present = jnp.arange(len(self.partners)) < self.partner_count
        distance = frame.squared_distance(x[:, None], self.partners)
        return jnp.min(distance, axis=1, where=present, initial=1)


def _promise(tolerances: Tolerances, archive: Archive, luck: Array) -> Array:
    """A score that is high for a local optimum that is good, seldom tried and far from better ones.

    Such an optimum may lie in a funnel of its own. The powers are tuned.
    """
    remoteness = jnp.minimum(archive.to_better, _ISOLATED**2) * archive.to_best
    handicap = (archive.f - tolerances.best) * (1 + archive.tries)
    promise = jnp.sqrt(remoteness * jnp.sqrt(remoteness)) / handicap * (1 + _PROMISE_NOISE * luck)
    return jnp.where(archive.used & ~tolerances.is_best(archive.f), promise, -1)
