"""The multi-swarm optimiser with quantum particles (Blackwell and Branke 2006)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxga import draws, operators, parameters
from jaxga.algorithms.contract import Algorithm, Candidates
from jaxga.arrays import choose, put, take
from jaxga.space import Space

_CHI, _PULL = 0.729843788, 2.05  # Clerc and Kennedy's constriction, as in the paper


class Swarms(NamedTuple):
    """Each array has an axis of swarms in front. Only the neutral particles have a position.

    Attributes:
        own, own_f: Each neutral particle's best point, and its value.
        best, best_f: Each swarm's attractor, and its value.
        is_marked: Whether a swarm starts afresh at its next turn.
        is_outdated: Whether its memories are from before a change.
        turn: The swarm that moves next.
    """

    position: Array
    velocity: Array
    own: Array
    own_f: Array
    best: Array
    best_f: Array
    is_marked: Array
    is_outdated: Array
    turn: Array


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

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> Swarms:
        x, f = population.reshape(self.swarms, self.neutral, -1), fitness.reshape(self.swarms, -1)
        best, no = x[jnp.arange(self.swarms), f.argmin(axis=1)], jnp.zeros(self.swarms, bool)
        return Swarms(x, jnp.zeros_like(x), x, f, best, f.min(axis=1), no, no, jnp.int32(0))

    def ask(self, key: Array, state: Swarms, space: Space) -> Candidates:
        """The attractor, the neutral particles, and the quantum ones. The notes are velocities."""
        pull_key, cloud_key, radius_key, start_key = draws.split(key, 4)
        x, velocity, own, _, best, _, is_marked, is_outdated = (
            take(a, state.turn) for a in state[:-1]
        )
        r_1, r_2 = draws.uniform(pull_key, (2, *x.shape), space.dtype)
        velocity = _CHI * (velocity + _PULL * (r_1 * (best - x) + r_2 * (own - x)))
        moved = space.clip(x + velocity)

        way = draws.normal(cloud_key, (self.quantum, space.dim)).astype(space.dtype)
        length = draws.uniform(radius_key, (self.quantum, 1), space.dtype) ** (1 / space.dim)
        cloud = (
            self.cloud * space.width * length * way / jnp.linalg.norm(way, axis=1, keepdims=True)
        )

        points = jnp.vstack([best, jnp.where(is_outdated, own, moved), space.clip(best + cloud)])
        points = jnp.where(is_marked, space.sample(start_key, len(points)), points)
        velocity = jnp.where((moved == x + velocity) & ~is_marked, velocity, 0)
        return Candidates.all(points, velocity)

    def tell(
        self, key: Array, state: Swarms, candidates: Candidates, fitness: Array, space: Space
    ) -> Swarms:
        x, velocity, own, own_f, _, best_f, is_marked, is_outdated = (
            take(a, state.turn) for a in state[:-1]
        )
        points, f = candidates.x, jnp.where(candidates.mask, fitness, jnp.inf)
        neutral, is_told = slice(1, 1 + self.neutral), candidates.mask.all()
        has_changed = ~is_marked & ~is_outdated & (f[0] != best_f) & (not space.noisy)
        moves = is_marked | ~is_outdated
        is_better = (f[neutral] < own_f) | is_marked | is_outdated
        swarm = (
            *choose(moves, (points[neutral], candidates.notes), (x, velocity)),
            jnp.where(is_better[:, None], points[neutral], own),
            jnp.where(is_better, f[neutral], own_f),
            take(points, f.argmin()),
            f.min(),
            jnp.bool_(False),
            jnp.bool_(False),
        )
        new = Swarms._make(
            [
                *(put(a, state.turn, b, is_told) for a, b in zip(state, swarm, strict=False)),
                state.turn,
            ]
        )
        is_outdated = new.is_outdated | has_changed
        marks = self._excluded(new, space) & ~is_outdated.any()
        after = new.is_marked | marks, is_outdated, (state.turn + 1) % self.swarms
        return Swarms(*new[:6], *choose(is_told, after, state[6:]))

    def members(self, state: Swarms) -> tuple[Array, Array]:
        return state.best, state.best_f

    def _excluded(self, state: Swarms, space: Space) -> Array:
        """The swarms that a better one is near to, and the worst one if all have converged."""
        sides, places = jnp.where(space.width > 0, space.width, 1), jnp.arange(self.swarms)
        usual = 0.5 / self.swarms ** (1 / space.dim)
        radius = usual if self.exclusion is None else self.exclusion
        f = jnp.where(state.is_marked, jnp.inf, state.best_f)
        beats = jnp.where(
            f[None] == f[:, None], places[None] < places[:, None], f[None] < f[:, None]
        )
        is_near = operators.distances(state.best / sides) < radius
        has_converged = jnp.all(jnp.ptp(state.position, axis=1) < self.convergence * sides)
        return (is_near & beats & ~state.is_marked).any(axis=1) | has_converged & (
            places == f.argmax()
        )
