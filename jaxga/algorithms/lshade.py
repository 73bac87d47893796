"""L-SHADE (Tanabe and Fukunaga 2014)."""

import dataclasses
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxga import draws, parameters
from jaxga._jax.arrays import choose, put, stored, take
from jaxga.algorithms import boundary
from jaxga.algorithms.contract import Algorithm, Candidates, Population
from jaxga.algorithms.de import binomial_crossover, donors
from jaxga.space import Space

_MEMBERS_PER_VARIABLE = 18
_LONGEST = 2**31 - 1
_TERMINAL = -1.0
"""A remembered crossover rate that stands for 0 from then on."""


class SuccessHistory(NamedTuple):
    """The means of F and CR that succeeded in the last generations, and the slot to write next."""

    f: Array
    cr: Array
    slot: Array

    def drawn(self, key: Array, size: int) -> tuple[Array, Array]:
        """F and CR for each of `size` members."""
        slot_key, f_key, cr_key = draws.split(key, 3)
        slots = draws.below(slot_key, len(self.f), (size,))
        dtype = self.f.dtype
        mean_f = take(self.f, slots)
        mean_cr = take(self.cr, slots)
        # A Cauchy draw that is repeated until positive: the tangent of an angle that makes it so.
        least = take(stored(jnp.arctan(-self.f / 0.1)), slots)
        angle = least + (jnp.pi / 2 - least) * draws.uniform(f_key, (size,)).astype(dtype)
        cr = mean_cr + 0.1 * draws.normal(cr_key, (size,)).astype(dtype)
        cr = jnp.where(mean_cr == _TERMINAL, 0, cr)
        return stored((jnp.clip(mean_f + 0.1 * jnp.tan(angle), 1e-9, 1), jnp.clip(cr, 0, 1)))

    def updated(self, f: Array, cr: Array, gain: Array, won: Array) -> "SuccessHistory":
        """Algorithm 1: Lehmer means of the winners' F and CR, weighted by what they gained."""
        limits = jnp.finfo(gain.dtype)
        gain = jnp.where(won, jnp.clip(gain, limits.tiny, limits.max / 8), 0)  # it may be infinite
        weight = stored(gain / jnp.maximum(gain.max(), limits.tiny))
        mean_f, mean_cr = (jnp.sum(weight * s**2) / jnp.sum(weight * s) for s in (f, cr))
        goes_on = (mean_cr > 0) & (take(self.cr, self.slot) != _TERMINAL)
        return SuccessHistory(
            put(self.f, self.slot, mean_f, where=won.any()),
            put(self.cr, self.slot, jnp.where(goes_on, mean_cr, _TERMINAL), where=won.any()),
            jnp.where(won.any(), (self.slot + 1) % len(self.f), self.slot),
        )


class LSHADEState(NamedTuple):
    """The first `size` rows of `ranked` are the members, the best first.

    Attributes:
        archive: Its first `archived` rows are parents that lost to their trials.
        left: Evaluations to the end of the schedule.
    """

    ranked: Population
    size: Array
    archive: Array
    archived: Array
    memory: SuccessHistory
    left: Array


class LSHADE(Algorithm):
    """Differential evolution that learns F and CR from its successes, as its population shrinks.

    Attributes:
        population_size: Members at the start (N_init). `None` is 18 for each variable.
        final_size: Members at the end (N_min).
        horizon: The evaluations over which the population shrinks. `None` is the run's budget, or
            the paper's 10,000 for each variable where there is none.
        memory_size: Pairs of F and CR that are remembered (H).
        p_best: The share of the best members that mutants head for (p).
        archive_rate: The archive's size over the population's (r_arc), at most 4.

    Example:
        >>> shade, sphere = jaxga.LSHADE(population_size=20), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(shade, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    population_size: int | None = parameters.size(None, low=4)
    final_size: int = parameters.integer(4, low=4)
    horizon: int | None = parameters.integer(None, low=1)
    memory_size: int = parameters.size(6)
    p_best: float = parameters.real(0.11, 0, 1)
    archive_rate: float = parameters.real(2.6, 0, 4)

    needs_box = False

    def validate(self) -> None:
        if self.population_size is not None and self.final_size > self.population_size:
            raise ValueError(
                f"final_size={self.final_size} exceeds population_size={self.population_size}: "
                "lower it"
            )

    def for_budget(self, max_evals: int | None, max_generations: int | None, dim: int) -> Self:
        if self.horizon is not None or (max_evals is None and max_generations is None):
            return self
        horizon = min(max_evals or _LONGEST, _LONGEST)
        if max_generations is not None:
            # Shrinking in step with evaluations is shrinking exponentially with generations.
            first = self.population_size or _MEMBERS_PER_VARIABLE * dim
            last = self.final_size
            mean_size = (first - last) / math.log(first / last) if first > last else first
            horizon = min(horizon, first + round(max_generations * mean_size))
        return dataclasses.replace(self, horizon=horizon)

    def first_population(self, key: Array, space: Space) -> Array:
        return space.sample(key, self._size(space))

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> LSHADEState:
        size = len(population)
        halves = jnp.full(self.memory_size, 0.5, space.dtype)
        return LSHADEState(
            _ranked(Population(population, fitness), size),
            jnp.int32(size),
            jnp.zeros((4 * size, space.dim), space.dtype),
            jnp.int32(0),
            SuccessHistory(halves, halves, jnp.int32(0)),
            jnp.maximum(self._horizon(space) - size, 0),
        )

    def ask(self, key: Array, state: LSHADEState, space: Space) -> Candidates:
        memory_key, best_key, donor_key, cross_key = draws.split(key, 4)
        x = state.ranked.population
        rows = len(state.ranked.fitness)
        f, cr = state.memory.drawn(memory_key, rows)
        best = draws.below(best_key, jnp.maximum(_share(self.p_best, state.size), 2), (rows,))
        r_1, r_2 = donors(donor_key, rows, [state.size, state.size + state.archived])
        second = jnp.where(
            (r_2 < state.size)[:, None],
            take(x, jnp.minimum(r_2, rows - 1)),
            take(state.archive, jnp.maximum(r_2 - state.size, 0)),
        )
        mutants = x + f[:, None] * (take(x, best) - x + (take(x, r_1) - second))
        trials = binomial_crossover(cross_key, x, boundary.halfway(mutants, x, space), cr[:, None])
        return Candidates(trials, jnp.arange(rows, dtype=jnp.int32) < state.size, (f, cr))

    def tell(
        self, key: Array, state: LSHADEState, candidates: Candidates, fitness: Array, space: Space
    ) -> LSHADEState:
        parents = state.ranked
        (f, cr) = candidates.notes
        won = candidates.mask & (fitness < parents.fitness)
        archive, archived = self._archived(key, state, won)

        left = jnp.maximum(state.left - candidates.mask.sum(dtype=jnp.int32), 0)
        ahead = left.astype(space.dtype) / self._horizon(space).astype(space.dtype)
        final = jnp.asarray(self.final_size, jnp.int32)
        size = jnp.minimum(final + _share(ahead, len(fitness) - final), state.size)
        size = choose(candidates.mask.any(), size, state.size)
        return LSHADEState(
            _ranked(parents.challenged_by(candidates, fitness), state.size),
            size,
            archive,
            jnp.minimum(archived, _share(self.archive_rate, size)),
            state.memory.updated(f, cr, parents.fitness - fitness, won),
            left,
        )

    def watched(self, state: LSHADEState) -> dict[str, Array]:
        memory = state.memory
        crossover = jnp.where(memory.cr == _TERMINAL, 0, memory.cr).mean()
        return super().watched(state) | {
            "F": memory.f.mean(),
            "CR": crossover,
            "members": state.size,
        }

    def members(self, state: LSHADEState) -> tuple[Array, Array]:
        population, fitness = state.ranked
        alive = jnp.arange(len(fitness), dtype=jnp.int32) < state.size
        return jnp.where(alive[:, None], population, jnp.nan), jnp.where(alive, fitness, jnp.nan)

    def _archived(self, key: Array, state: LSHADEState, lost: Array) -> tuple[Array, Array]:
        """The archive with the parents that `lost`. Once it is full they take random places."""
        room = _share(self.archive_rate, state.size)
        rows = jnp.arange(len(lost), dtype=jnp.int32)
        ends = state.archived + lost.cumsum(dtype=jnp.int32)
        places = jnp.where(ends <= room, ends - 1, draws.below(key, room, lost.shape))
        # Of several that want one place the last gets it, on any device.
        claims = jnp.zeros(len(state.archive), jnp.int32).at[places].max(jnp.where(lost, rows, 0))
        enters = lost & (take(claims, places) == rows)
        return put(state.archive, places, state.ranked.population, where=enters), ends[-1]

    def _size(self, space: Space) -> int:
        return self.population_size or _MEMBERS_PER_VARIABLE * space.dim

    def _horizon(self, space: Space) -> Array:
        return jnp.asarray(10_000 * space.dim if self.horizon is None else self.horizon, jnp.int32)


def _share(rate: Array | float, count: Array) -> Array:
    return jnp.round(rate * count.astype(jnp.result_type(rate))).astype(jnp.int32)


def _ranked(members: Population, size: Array | int) -> Population:
    """The first `size` members in order, then the rest."""
    alive = jnp.arange(len(members.fitness), dtype=jnp.int32) < size
    order = stored(jnp.argsort(jnp.where(alive, members.fitness, jnp.inf), stable=True))
    return Population(take(members.population, order), take(members.fitness, order))
