"""Particle swarm optimisation (Kennedy and Eberhart 1995), constricted (Clerc and Kennedy 2002)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga import draws, parameters
from jaxga._jax.arrays import stored, take
from jaxga.algorithms import boundary
from jaxga.algorithms.contract import Algorithm, Candidates, Population
from jaxga.space import Space


class Swarm(NamedTuple):
    position: Array
    velocity: Array
    best: Population
    """The best point that each particle has visited."""


class PSO(Algorithm):
    """A swarm whose particles are drawn to their own best points and to the best of all.

    Particles start at rest. One that would leave the bounds goes half the way to the bound, and
    that move is its velocity. The defaults are Clerc and Kennedy's constriction for phi = 4.1.

    Attributes:
        population_size: Particles. A result's population holds their best points.
        inertia: The share of its velocity that a particle keeps (chi).
        cognitive: The greatest pull towards its own best point (chi phi_1).
        social: The greatest pull towards the swarm's best point (chi phi_2).

    Example:
        >>> swarm, sphere = jaxga.PSO(inertia=0.6), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(swarm, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    population_size: int = parameters.size(40, low=2)
    inertia: float = parameters.real(0.7298, -1, 1)
    cognitive: float = parameters.real(1.49618, low=0)
    social: float = parameters.real(1.49618, low=0)

    needs_box = False

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> Swarm:
        return Swarm(population, jnp.zeros_like(population), Population(population, fitness))

    def ask(self, key: Array, state: Swarm, space: Space) -> Candidates:
        x = state.position
        own = state.best.population
        leader = stored(take(own, jnp.argmin(state.best.fitness)))[None]
        # Each coordinate has its own draws, or a particle could never leave a plane.
        r_1, r_2 = draws.uniform(key, (2, *x.shape), space.dtype)
        pull = self.cognitive * r_1 * (own - x) + self.social * r_2 * (leader - x)
        return Candidates.all(boundary.halfway(x + self.inertia * state.velocity + pull, x, space))

    def tell(
        self, key: Array, state: Swarm, candidates: Candidates, fitness: Array, space: Space
    ) -> Swarm:
        moved = candidates.mask[:, None]
        return Swarm(
            jnp.where(moved, candidates.x, state.position),
            jnp.where(moved, candidates.x - state.position, state.velocity),
            state.best.challenged_by(candidates, fitness),
        )

    def watched(self, state: Swarm) -> dict[str, Array]:
        return super().watched(state) | {"speed": jnp.sqrt(jnp.mean(state.velocity**2))}

    def members(self, state: Swarm) -> tuple[Array, Array]:
        return state.best
