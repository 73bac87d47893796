"""Where to search next. Five tactics share the budget, and success enlarges a tactic's share."""

import enum
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxga import draws
from jaxga.algorithms.niche_search.archive import Archive, lowest
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.algorithms.niche_search.strategy import MAX_BATCHES
from jaxga.algorithms.niche_search.values import Yardstick
from jaxga.arrays import take, top_k

_COMPANY = 16
_REACH = (0.003, 0.25)


class Tactic(enum.IntEnum):
    EXPLORE = 0
    """Start from a good point in a part of the box that has seen few samples."""
    BREED = 1
    """Cross the best optima, or mutate one gene of one. It pays where variables are separable."""
    HOP = 2
    """Jump from a promising optimum to a neighbour, and so walk down a rugged funnel."""
    FLEE = 3
    """Start far from the best optima and be repelled by them, to find a funnel that they hide."""
    SMOOTH = 4
    """Cover a promising optimum with a large population, which sees the trend under ripples."""


class Habits(NamedTuple):
    """A tactic's settings. An episode draws its own from each range, uniformly in the log.

    Attributes:
        shares: Its part of the evaluations, in a plain search and in a greedy one.
        rounds: Batches of scouts, of which the best in an unknown basin starts the descent.
        step: The first step, as a fraction of the start's distance from the archive. For the two
            tactics that screen no scouts, as a fraction of the box.
        batches: Batches in a generation of the descent.
    """

    shares: tuple[float, float]
    rounds: tuple[float, float]
    step: tuple[float, float]
    batches: tuple[float, float]


def _habits(dim: int) -> list[Habits]:
    return [
        Habits(shares=(0.3, 0.8), rounds=(1, 16), step=(0.05, 0.5), batches=(1, 3)),
        Habits(shares=(0.5, 2.0), rounds=(1, 8 * dim), step=(0.01, 0.07), batches=(1, 2)),
        Habits(shares=(4.0, 0.4), rounds=(1, 30), step=(0.04, 0.4), batches=(1, 3)),
        Habits(shares=(1.4, 0.8), rounds=(1, 1), step=(0.05, 0.2), batches=(1, 1)),
        Habits(shares=(1.0, 1.7), rounds=(1, 1), step=(0.03, 0.25), batches=(3, MAX_BATCHES + 1)),
    ]


class Ledger(NamedTuple):
    """For each tactic, its evaluations and the wanted optima that it was the first to find."""

    spent: Array
    wins: Array

    def next_tactic(self, habits: list[Habits], greedy: ArrayLike, rugged: Array) -> Array:
        """The tactic that is furthest behind its share. Hops need local optima to hop among."""
        plain, for_best = np.array([habit.shares for habit in habits], np.float32).T
        idle = ~rugged & (np.arange(len(Tactic)) == Tactic.HOP)
        shares = jnp.where(greedy, for_best, jnp.where(idle, 1, plain))
        return lowest(self.spent / (shares + 0.7 * self.wins))


class Episode(NamedTuple):
    """One try at finding an optimum.

    Attributes:
        parent: The slot of the archive that it sets out from.
        company, companions: Other optima, and how many: mates, neighbours, or those to flee.
        in_company: Whether scouts are made from the company, rather than by mutation.
        patient: Whether the descent goes on though it seems to head for a known optimum. From
            afar, two optima in one narrow valley look like one.
        reach: The deviation of a hop by mutation, as a fraction of the box.
    """

    tactic: Array
    parent: Array
    company: Array
    companions: Array
    in_company: Array
    patient: Array
    reach: Array
    rounds: Array
    step: Array
    batches: Array

    @classmethod
    def opening(cls, archive: Archive) -> Self:
        """The first episode, whose descent starts from the best of the first population."""
        zero, one, step = jnp.int32(0), jnp.int32(1), jnp.array(0.2, archive.f.dtype)
        company, no = archive.x[:_COMPANY], jnp.array(False)
        return cls(zero + Tactic.FLEE.value, zero, company, zero, no, no, step, one, step, one)

    @classmethod
    def draw(
        cls,
        key: Array,
        frame: Frame,
        yardstick: Yardstick,
        archive: Archive,
        ledger: Ledger,
        greedy: ArrayLike,
    ) -> Self:
        own_key, slots_key = draws.split(key)
        chance, luck = draws.uniform(own_key, (7,)), draws.uniform(slots_key, archive.f.shape)
        habits, top = _habits(frame.space.dim), yardstick.is_top(archive.f)
        rugged = jnp.any(archive.used & ~top)
        tactic = ledger.next_tactic(habits, greedy, rugged)
        tactic = jnp.where(yardstick.has_best, tactic, Tactic.EXPLORE.value)
        breeds, hops, flees = (tactic == t.value for t in (Tactic.BREED, Tactic.HOP, Tactic.FLEE))

        from_top = breeds | ~rugged | (chance[4] < jnp.where(greedy, 0.75, 0.1 * hops))
        # If local optima are wanted, the missing ones are seldom near the best or the best scouts.
        wanted = yardstick.is_wanted(archive.f)
        anywhere = jnp.any(wanted & ~top) & ~breeds & (chance[6] < 0.7)
        merit = jnp.where(from_top, top * luck, _promise(yardstick, archive, luck))
        parent = lowest(-jnp.where(anywhere, wanted * luck / (1 + archive.tries), merit))
        # Hops keep company with the parent's neighbours, and the others with some of the best.
        distance = frame.squared_distance(archive.x, take(archive.x, parent)).astype(luck.dtype)
        eligible, appeal = jnp.where(hops, archive.used, top), jnp.where(hops, -distance, luck)
        appeal, company = top_k(jnp.where(eligible, appeal, -jnp.inf), min(_COMPANY, len(top)))
        companions = jnp.sum(appeal > -jnp.inf, dtype=jnp.int32)

        ranges = np.log(np.array([(*habit[1:], _REACH) for habit in habits], np.float32))
        low, high = take(ranges, tactic).T
        rounds, step, batches, reach = jnp.exp(low + (high - low) * chance[:4]).astype(
            archive.f.dtype
        )
        # A large population is worth its cost only once much has been spent.
        affordable = 3 + ledger.spent.sum() / (300 * frame.space.dim)
        return cls(
            tactic=tactic,
            parent=parent,
            company=take(archive.x, company),
            companions=companions,
            in_company=(companions > 1 + hops) & (chance[5] < jnp.where(breeds, 0.8, 0.6)),
            patient=flees & ~rugged & (chance[5] < 0.2),
            reach=jnp.where(from_top, 16 * reach**3, reach),  # a twin may hide at any scale
            rounds=jnp.where(anywhere, 1, jnp.round(rounds)).astype(jnp.int32),
            step=step,
            batches=jnp.clip(jnp.minimum(batches, affordable).astype(jnp.int32), 1, MAX_BATCHES),
        )

    @property
    def own(self) -> Array:
        """True in its tactic's place of a `Ledger`."""
        return jnp.arange(len(Tactic)) == self.tactic

    def uses(self, *tactics: Tactic) -> Array:
        return jnp.any(self.tactic == np.array(tactics, np.int32))

    def remoteness(self, frame: Frame, x: Array) -> Array:
        """Each point's squared distance from the nearest companion."""
        present = jnp.arange(len(self.company)) < self.companions
        distance = frame.squared_distance(x[:, None], self.company)
        return jnp.min(distance, axis=1, where=present, initial=1)


def _promise(yardstick: Yardstick, archive: Archive, luck: Array) -> Array:
    """High for a local optimum that is good, seldom tried, and far from better ones.

    Such a one may lie in a funnel of its own.
    """
    remoteness = jnp.minimum(archive.to_better, 0.3**2) * archive.to_top
    handicap = (archive.f - yardstick.best) * (1 + archive.tries)
    promise = jnp.sqrt(remoteness * jnp.sqrt(remoteness)) / handicap * (1 + 1.7 * luck)
    return jnp.where(archive.used & ~yardstick.is_top(archive.f), promise, -1)
