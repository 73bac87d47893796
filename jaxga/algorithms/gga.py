"""The grid-based GA of Chaquet and Carmona (2012)."""

import jax.numpy as jnp
from jax import Array

from jaxga import draws, operators, parameters
from jaxga._jax.arrays import take
from jaxga.algorithms.contract import Algorithm, Candidates, Population
from jaxga.space import Space


class GGA(Algorithm):
    """A generational GA that explores by whole grid cells and exploits within them.

    The paper's gene is a cell and an offset, x = s delta + alpha. That map is one-to-one, so the
    population is stored as x, where the carry of eq. 4 happens by itself.
    `operators.grid_coordinates` recovers s and alpha.

    Attributes:
        population_size: Members, all replaced in each generation.
        tournament_size: Entrants in the tournament for each parent.
        p_cross: Probability of one-point crossover in a pair.
        p_mut: Probability that a gene mutates.
        n_delta: Grid intervals per variable.
        p_alpha: Share of mutations that move alpha; the rest move s.
        sigma_alpha: Largest move of alpha, in cells.
        sigma_s: Mean jump of s, in cells.

    Example:
        >>> gga, sphere = jaxga.GGA(n_delta=10, sigma_alpha=0.1), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(gga, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    population_size: int = parameters.size(200, low=2)
    tournament_size: int = parameters.count(3)
    p_cross: float = parameters.real(0.8, 0, 1)
    p_mut: float = parameters.real(0.05, 0, 1)
    n_delta: int = parameters.integer(20, low=1)
    p_alpha: float = parameters.real(0.9, 0, 1)
    sigma_alpha: float = parameters.real(0.01, 0, 1)
    sigma_s: float = parameters.real(6.0, above=0)

    follows_change = True

    def ask(self, key: Array, state: Population, space: Space) -> Candidates:
        select_key, cross_key, mutate_key = draws.split(key, 3)
        pairs = (self.population_size + 1) // 2
        parents = operators.tournament(
            select_key, state.fitness, 2 * pairs, self.tournament_size, self.cap("tournament_size")
        )
        a = take(state.population, parents[:pairs])
        b = take(state.population, parents[pairs:])
        children = jnp.concatenate(operators.one_point(cross_key, a, b, self.p_cross))
        children = operators.grid_mutation(
            mutate_key,
            children[: self.population_size],
            delta=space.width / self.n_delta,
            p_mut=self.p_mut,
            p_alpha=self.p_alpha,
            sigma_alpha=self.sigma_alpha,
            sigma_s=self.sigma_s,
        )
        return Candidates.all(space.clip(children))

    def tell(
        self, key: Array, state: Population, candidates: Candidates, fitness: Array, space: Space
    ) -> Population:
        return state.replaced_by(candidates, fitness)
