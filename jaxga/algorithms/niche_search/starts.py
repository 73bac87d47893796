"""The samples from which the starting point of a local search is chosen."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import draws
from jaxga._jax.arrays import choose, take
from jaxga.algorithms.niche_search import integers
from jaxga.algorithms.niche_search.archive import best_of
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.algorithms.niche_search.tactics import Restart, Tactic
from jaxga.algorithms.niche_search.values import Tolerances, huge
from jaxga.operators import DiversityGrid

# All of these are tuned.
_SLOTS = 1024  # in the diversity grid's table
_PATIENCE = 10  # rounds for each variable for which breeding goes on after an improvement
_LEAST_MUTATION = 0.025  # a gene's least deviation
_MUTATION_SPAN = 12  # the largest over the least
_P_RESIZE = 0.5  # the chance that a mutated loose gene moves to a window of any size
_RESIZE_LEVELS = 1.05  # beyond level 1, so that some of those windows are the whole box


def empty_grid(frame: Frame) -> DiversityGrid:
    resolution = max(2, int(_SLOTS ** (1 / frame.space.dim) + 1e-9))
    high = frame.low + frame.width
    return DiversityGrid.over(frame.low, high, resolution=resolution, max_slots=_SLOTS)


def visited(grid: DiversityGrid, frame: Frame, x: Array, where: Array) -> DiversityGrid:
    # One at a time, since a CPU can then make a single kernel of the whole generation.
    def visit(i: Array, grid: DiversityGrid) -> DiversityGrid:
        return grid.visited(take(x, i), take(where, i))

    counts = jax.lax.fori_loop(0, len(x), visit, _laid_over(frame, grid)).counts
    return dataclasses.replace(grid, counts=counts)


def _laid_over(frame: Frame, grid: DiversityGrid) -> DiversityGrid:
    """The grid stretched over the frame, since the windows of a loose space share its counts."""
    if not frame.space.loose:
        return grid
    return dataclasses.replace(grid, low=frame.low, high=frame.low + frame.width)


class Starts(NamedTuple):
    """Candidate starting points: the best sample so far in each row of a batch.

    Attributes:
        centre, centre_f: What is mutated: the restart's parent, or a sample that has beaten it.
        rounds: Batches still to draw.
    """

    x: Array
    f: Array
    centre: Array
    centre_f: Array
    rounds: Array

    @classmethod
    def around(cls, centre: Array, centre_f: Array, size: int, rounds: Array) -> Self:
        x = jnp.broadcast_to(centre, (size, len(centre)))
        return cls(x, jnp.full(size, huge(x.dtype), x.dtype), centre, centre_f, rounds)

    def propose(self, key: Array, frame: Frame, restart: Restart, grid: DiversityGrid) -> Array:
        return jax.lax.cond(
            restart.uses(Tactic.EXPLORE, Tactic.FLEE),
            lambda: _laid_over(frame, grid).draw(key, len(self.f)),
            lambda: self._offspring(key, frame, restart),
        )

    def updated(self, x: Array, f: Array, tolerances: Tolerances, restart: Restart) -> "Starts":
        best_x, best_f = best_of(x, f)
        gains = best_f < self.centre_f - tolerances.at(self.centre_f)
        patience = _PATIENCE * len(self.centre)
        return Starts(
            jnp.where((f <= self.f)[:, None], x, self.x),
            jnp.minimum(f, self.f),
            *choose(gains, (best_x, best_f), (self.centre, self.centre_f)),
            jnp.where(gains & restart.uses(Tactic.BREED), patience, self.rounds - 1),
        )

    def _offspring(self, key: Array, frame: Frame, restart: Restart) -> Array:
        size, dim = self.x.shape
        normal_key, uniform_key = draws.split(key)
        z = draws.normal(normal_key, (size, dim)).astype(self.x.dtype)
        gene, scale, first, second = draws.uniform(uniform_key, (4, size, 1))

        others = jnp.maximum(restart.partner_count - 1, 0)
        first = (first[:, 0] * restart.partner_count).astype(jnp.int32)
        second = (first + 1 + (second[:, 0] * others).astype(jnp.int32)) % (others + 1)
        mother = take(restart.partners, first)
        father = take(restart.partners, second)

        # Where optima form a lattice, the difference of two leads from any one to another.
        hop = jnp.where(restart.uses_partners, mother - father, restart.jump * frame.width * z)
        mutated = jnp.arange(dim) == (gene * dim).astype(jnp.int32)
        deviation = _LEAST_MUTATION * _MUTATION_SPAN**scale * frame.width
        space = frame.space
        if space.integers:
            deviation = jnp.maximum(deviation, space.among(space.integers) * (frame.width > 0))
        mutation = jnp.where(mutated, deviation * z, 0)
        breeds = restart.uses(Tactic.BREED)
        moved = frame.fold(frame.unfold(self.centre) + jnp.where(breeds, mutation, hop))
        if space.choices:
            moved = integers.redrawn(draws.fold_in(key, 3), space, moved, mutated)
        if space.loose:
            moved = jnp.where(breeds & mutated, self._resized(key, frame, moved), moved)
        return jnp.where(breeds & restart.uses_partners, jnp.where(z > 0, mother, father), moved)

    def _resized(self, key: Array, frame: Frame, x: Array) -> Array:
        """In some of the points, the loose genes are drawn anew in a window of any size."""
        level, position, chance = draws.uniform(draws.fold_in(key, 2), (3, len(x), 1), x.dtype)
        magnitudes = frame.magnitudes
        low, high = magnitudes.window(
            magnitudes.radius_at(_RESIZE_LEVELS * level), *frame.space.box
        )
        redrawn = (chance < _P_RESIZE) & (magnitudes.most > magnitudes.least)
        return jnp.where(redrawn, low + position * (high - low), x)
