"""The scaled probabilistic crowding GA of Ballester and Carter (2004)."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import draws, operators, parameters
from jaxga._jax.arrays import put, take
from jaxga.algorithms.contract import Algorithm, Candidates, Population
from jaxga.space import Space

_CROSSOVERS = {"pnx": operators.pnx, "vsbx": operators.vsbx, "sbx": operators.sbx}


class SPC(Algorithm):
    """A steady-state GA: random parents, and children that compete with similar members.

    Attributes:
        population_size: Members (the paper's N).
        offspring: Children of each generation's one pair (lambda).
        nrep: Members drawn for a child, of which the nearest is its rival (NREP).
        eta: How closely children keep to a parent. `None` is the paper's value for the
            crossover: 2 for PNX, 0.01 for vSBX and 1 for SBX.
        crossover: "pnx", "vsbx" or "sbx".
        crowding: "scaled" (eq. 2) or "plain" (eq. 1).

    Example:
        >>> spc, sphere = jaxga.SPC(nrep=3), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(spc, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    population_size: int = parameters.size(35, low=2)
    offspring: int = parameters.size(1)
    nrep: int = parameters.count(2)
    eta: float | None = parameters.real(None, low=0)
    crossover: str = parameters.choice(*_CROSSOVERS)
    crowding: str = parameters.choice("scaled", "plain")

    needs_box = False

    def validate(self) -> None:
        if self.nrep > self.population_size:
            raise ValueError(
                f"nrep={self.nrep} exceeds population_size={self.population_size}: lower it"
            )
        if self.eta == 0 and self.crossover == "pnx":
            raise ValueError("eta=0 is not allowed, since PNX divides by it: give a number above 0")

    def ask(self, key: Array, state: Population, space: Space) -> Candidates:
        pair_key, coin_key, cross_key = draws.split(key, 3)
        first, second = draws.distinct(pair_key, self.population_size, 2)
        heads = draws.bernoulli(coin_key, 0.5, (self.offspring,))
        centre = take(state.population, jnp.where(heads, first, second))
        other = take(state.population, jnp.where(heads, second, first))
        eta = () if self.eta is None else (self.eta,)
        children = _CROSSOVERS[self.crossover](cross_key, centre, other, *eta)
        return Candidates.all(space.clip(children))

    def tell(
        self, key: Array, state: Population, candidates: Candidates, fitness: Array, space: Space
    ) -> Population:
        best_child = jnp.min(fitness, where=candidates.mask, initial=jnp.inf)
        baseline = best_child if self.crowding == "scaled" else jnp.minimum(best_child, 0)

        def compete(state: Population, entrant: tuple[Array, ...]) -> tuple[Population, None]:
            key, child, value, exists = entrant
            rival, wins = operators.probabilistic_crowding(
                key, *state, child, value, self.nrep, self.cap("nrep"), baseline
            )
            return Population(
                put(state.population, rival, child, where=wins & exists),
                put(state.fitness, rival, value, where=wins & exists),
            ), None

        entrants = draws.split(key, self.offspring), candidates.x, fitness, candidates.mask
        return jax.lax.scan(compete, state, entrants)[0]
