"""A ladder-climbing GA. Tsutsui (section 4) sketches the idea; the rules are our own."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import checks, draws, parameters
from jaxga._jax.arrays import choose
from jaxga.algorithms import infusing, sub_ga
from jaxga.algorithms.contract import Algorithm, Candidates, Population
from jaxga.algorithms.sub_ga import StallWindow
from jaxga.space import Space


class Rung(NamedTuple):
    members: Population
    progress: StallWindow
    occupied: Array


class LadderState(NamedTuple):
    rungs: tuple[Rung, ...]
    restarts: Array


def _sizes(name: str, value: Any) -> tuple[int, ...]:
    sizes = tuple(checks.whole(name, size, low=2) for size in checks.listed(name, value))
    if len(sizes) < 3 or any(upper > lower for lower, upper in itertools.pairwise(sizes)):
        raise ValueError(
            f"{name}={sizes} is not a ladder: give three or more sizes from the largest down, "
            "such as (100, 50, 25)"
        )
    return sizes


class Ladder(Algorithm):
    """Sub-GAs on rungs, from large and coarse to small and fine, which good members climb.

    Every occupied rung breeds in every generation, like a sub-GA of `BiPopulation`. When a rung
    stalls, its members compete with those of the next for the places there, and it is left empty.
    The bottom rung is then drawn afresh, and the top one never stalls. Results gain the variable
    `restarts`, and list the members from the bottom rung up.

    Attributes:
        population_sizes: The members on each of three or more rungs, from the bottom up.
        alpha: How far BLX-alpha reaches beyond the parents, as a share of their distance.
        p_mut: Probability that a gene is drawn from a stretched interval.
        coarse_stretch, fine_stretch: How many times wider that interval is on the bottom rung and
            on the top one. The others lie evenly between.
        patience: The generations over which a rung's gain is measured.
        min_gain: The bottom rung stalls if its best value has gained no more than this.
        refinement: The factor by which that threshold shrinks from each rung to the next.

    Example:
        >>> ladder, sphere = jaxga.Ladder(patience=20), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(ladder, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    population_sizes: tuple[int, ...] = parameters.static((100, 50, 25), _sizes)
    alpha: float = parameters.real(0.5, low=0)
    p_mut: float = parameters.real(0.1, 0, 1)
    coarse_stretch: float = parameters.real(4.0, low=1)
    fine_stretch: float = parameters.real(3.0, low=1)
    patience: int = parameters.count(50)
    min_gain: float = parameters.real(0.1, low=0)
    refinement: float = parameters.real(0.01, 0, 1)

    cpu_lanes = 1

    def first_population(self, key: Array, space: Space) -> Array:
        return space.sample(key, self.population_sizes[0])

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> LadderState:
        bottom = Population(population, fitness)
        upper = (
            _emptied(self._founded(Population(population[:size], fitness[:size])))
            for size in self.population_sizes[1:]
        )
        return LadderState((self._founded(bottom), *upper), jnp.int32(0))

    def ask(self, key: Array, state: LadderState, space: Space) -> Candidates:
        keys = draws.split(key, len(state.rungs))
        broods = []
        masks = []
        for level, rung in enumerate(state.rungs):
            height = level / (len(state.rungs) - 1)
            stretch = self.coarse_stretch + height * (self.fine_stretch - self.coarse_stretch)
            x = rung.members.population
            children = sub_ga.offspring(keys[level], x, self.alpha, self.p_mut, stretch)
            broods.append(jnp.concatenate([children, x[len(children) :]]))
            masks.append(rung.occupied & (jnp.arange(len(x)) < len(children)))

        restart = ~state.rungs[0].occupied
        anywhere = infusing.empty_grid(space, "uniform", 1)
        broods[0] = jnp.where(restart, anywhere.draw(keys[0], len(broods[0])), broods[0])
        masks[0] |= restart
        return Candidates(space.clip(jnp.concatenate(broods)), jnp.concatenate(masks))

    def tell(
        self, key: Array, state: LadderState, candidates: Candidates, fitness: Array, space: Space
    ) -> LadderState:
        fitness = jnp.where(candidates.mask, fitness, jnp.inf)
        edges = np.cumsum(self.population_sizes)[:-1]
        broods = zip(*(jnp.split(part, edges) for part in (*candidates[:2], fitness)), strict=True)
        rungs = [
            self._bred(rung, level, *brood)
            for level, (rung, brood) in enumerate(zip(state.rungs, broods, strict=True))
        ]
        restarts = state.restarts + (rungs[0].occupied & ~state.rungs[0].occupied)
        for level in reversed(range(len(rungs) - 1)):  # from the top, so that room is made first
            pair = rungs[level], rungs[level + 1]
            leaves = pair[0].occupied & pair[0].progress.stalled
            rungs[level : level + 2] = jax.lax.cond(leaves, self._climbed, lambda *two: two, *pair)
        return LadderState(tuple(rungs), restarts)

    def members(self, state: LadderState) -> tuple[Array, Array]:
        shown = [sub_ga.shown(rung.members, rung.occupied) for rung in state.rungs]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *shown)

    def diagnostics(self, state: LadderState) -> dict[str, Array]:
        return {"restarts": state.restarts}

    def _founded(self, members: Population) -> Rung:
        return Rung(members, StallWindow.of(members, self.cap("patience")), jnp.array(True))

    def _bred(self, rung: Rung, level: int, x: Array, mask: Array, fitness: Array) -> Rung:
        def advanced() -> Rung:
            members = sub_ga.survivors(rung.members, x, fitness)
            threshold = self.min_gain * self.refinement**level
            progress = rung.progress.after(members, self.patience, threshold)
            return rung._replace(members=members, progress=progress)

        def restarted() -> Rung:
            return self._founded(rung.members.replaced_by(Candidates(x, mask), fitness))

        if level > 0:
            return jax.lax.cond(mask.any(), advanced, lambda: rung)
        turn = jnp.where(mask.any(), jnp.where(rung.occupied, 1, 2), 0)
        return jax.lax.switch(turn, [lambda: rung, advanced, restarted])

    def _climbed(self, lower: Rung, upper: Rung) -> tuple[Rung, Rung]:
        """Both rungs, after the lower one's members have competed for places on the upper."""
        held = jnp.where(upper.occupied, upper.members.fitness, jnp.inf)
        x = jnp.concatenate([lower.members.population, upper.members.population])
        members = sub_ga.fittest(x, jnp.append(lower.members.fitness, held), len(held))
        arrived = lower.members.fitness.min() <= held.max()
        return _emptied(lower), choose(arrived, self._founded(members), upper)


def _emptied(rung: Rung) -> Rung:
    return rung._replace(occupied=jnp.array(False))
