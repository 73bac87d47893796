"""The multi-swarm optimiser with quantum particles (Blackwell and Branke 2006)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import draws, operators, parameters
from jaxga._jax.arrays import choose, put, take
from jaxga.algorithms.contract import Algorithm, Candidates
from jaxga.space import Space

# Clerc and Kennedy's constriction, as in the paper.
_CHI = 0.729843788
_PULL = 2.05


class QuantumSwarm(NamedTuple):
    """Only its neutral particles have a position. In the state, each array has an axis of swarms.

    Attributes:
        own, own_f: Each neutral particle's best point, and its value.
        best, best_f: The swarm's attractor, and its value.
        is_marked: Whether it starts afresh at its next turn.
        is_outdated: Whether its memories are from before a change.
    """

    position: Array
    velocity: Array
    own: Array
    own_f: Array
    best: Array
    best_f: Array
    is_marked: Array
    is_outdated: Array


class MQSOState(NamedTuple):
    swarms: QuantumSwarm
    turn: Array

    @property
    def moving(self) -> QuantumSwarm:
        return jax.tree.map(lambda each: take(each, self.turn), self.swarms)


class MQSO(Algorithm):
    """Swarms that each sit on a peak, with a cloud of quantum particles to follow it as it moves.

    A generation is one swarm's turn. It evaluates the swarm's attractor again, to notice a change,
    and then its particles. After a change, each swarm first spends a turn on its memories. Two
    swarms that come close exclude the worse one, and once all have converged the worst starts
    afresh. Its `population` is the attractors. Lengths are shares of the box's sides.

    Attributes:
        swarms: Their number (M).
        neutral, quantum: The particles of either kind in a swarm (N and N^Q).
        cloud: The radius of the ball in which quantum particles lie (r_cloud). The paper takes
            about half the length of a shift.
        exclusion: The distance within which swarms compete (r_excl). `None` is the paper's
            `1 / (2 swarms^(1 / dim))`.
        convergence: The extent below which a swarm has converged (r_conv). With 0 there is no
            anti-convergence, which the paper uses only where peaks outnumber the swarms.

    Example:
        >>> swarms, sphere = jaxga.MQSO(swarms=3), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(swarms, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    swarms: int = parameters.size(10)
    neutral: int = parameters.size(5)
    quantum: int = parameters.size(5, low=0)
    cloud: float = parameters.real(0.005, low=0)
    exclusion: float | None = parameters.real(None, low=0)
    convergence: float = parameters.real(0.0, low=0)

    follows_change = True

    def first_population(self, key: Array, space: Space) -> Array:
        return space.sample(key, self.swarms * self.neutral)

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> MQSOState:
        x = population.reshape(self.swarms, self.neutral, -1)
        f = fitness.reshape(self.swarms, -1)
        best = x[jnp.arange(self.swarms), f.argmin(axis=1)]
        no = jnp.zeros(self.swarms, bool)
        swarms = QuantumSwarm(x, jnp.zeros_like(x), x, f, best, f.min(axis=1), no, no)
        return MQSOState(swarms, jnp.int32(0))

    def ask(self, key: Array, state: MQSOState, space: Space) -> Candidates:
        """The attractor, the neutral particles, and the quantum ones. The notes are velocities."""
        pull_key, cloud_key, radius_key, start_key = draws.split(key, 4)
        swarm = state.moving
        x = swarm.position
        best = swarm.best
        r_1, r_2 = draws.uniform(pull_key, (2, *x.shape), space.dtype)
        velocity = _CHI * (swarm.velocity + _PULL * (r_1 * (best - x) + r_2 * (swarm.own - x)))
        moved = space.clip(x + velocity)

        way = draws.normal(cloud_key, (self.quantum, space.dim)).astype(space.dtype)
        way /= jnp.linalg.norm(way, axis=1, keepdims=True)
        length = draws.uniform(radius_key, (self.quantum, 1), space.dtype) ** (1 / space.dim)
        cloud = space.clip(best + self.cloud * space.width * length * way)

        points = jnp.vstack([best, jnp.where(swarm.is_outdated, swarm.own, moved), cloud])
        points = jnp.where(swarm.is_marked, space.sample(start_key, len(points)), points)
        keeps_speed = (moved == x + velocity) & ~swarm.is_marked
        return Candidates.all(points, jnp.where(keeps_speed, velocity, 0))

    def tell(
        self, key: Array, state: MQSOState, candidates: Candidates, fitness: Array, space: Space
    ) -> MQSOState:
        old = state.moving
        points = candidates.x
        neutral = slice(1, 1 + self.neutral)
        forgets = old.is_marked | old.is_outdated
        has_moved = old.is_marked | ~old.is_outdated
        is_better = (fitness[neutral] < old.own_f) | forgets
        new = QuantumSwarm(
            *choose(has_moved, (points[neutral], candidates.notes), (old.position, old.velocity)),
            own=jnp.where(is_better[:, None], points[neutral], old.own),
            own_f=jnp.where(is_better, fitness[neutral], old.own_f),
            best=take(points, fitness.argmin()),
            best_f=fitness.min(),
            is_marked=jnp.bool_(False),
            is_outdated=jnp.bool_(False),
        )
        swarms = jax.tree.map(lambda each, one: put(each, state.turn, one), state.swarms, new)
        has_changed = ~forgets & (fitness[0] != old.best_f) & (not space.noisy)
        is_outdated = swarms.is_outdated | has_changed
        is_marked = swarms.is_marked | (self._excluded(swarms, space) & ~is_outdated.any())
        swarms = swarms._replace(is_marked=is_marked, is_outdated=is_outdated)
        after = MQSOState(swarms, (state.turn + 1) % self.swarms)
        return choose(candidates.mask.all(), after, state)

    def members(self, state: MQSOState) -> tuple[Array, Array]:
        return state.swarms.best, state.swarms.best_f

    def _excluded(self, swarms: QuantumSwarm, space: Space) -> Array:
        """The swarms that a better one is near to, and the worst one if all have converged."""
        sides = jnp.where(space.width > 0, space.width, 1)
        places = jnp.arange(self.swarms)
        usual = 0.5 / self.swarms ** (1 / space.dim)
        radius = usual if self.exclusion is None else self.exclusion
        f = jnp.where(swarms.is_marked, jnp.inf, swarms.best_f)
        is_earlier = places[None] < places[:, None]
        beats = jnp.where(f[None] == f[:, None], is_earlier, f[None] < f[:, None])
        is_near = operators.distances(swarms.best / sides) < radius
        is_excluded = (is_near & beats & ~swarms.is_marked).any(axis=1)
        has_converged = jnp.all(jnp.ptp(swarms.position, axis=1) < self.convergence * sides)
        return is_excluded | (has_converged & (places == f.argmax()))
