"""The multi-niche crowding GA of Cedeño and Vemuri."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import draws, parameters
from jaxga.algorithms.contract import Algorithm, Candidates, Population
from jaxga.arrays import first_least, label_of_least, put, take
from jaxga.operators import chromosomes
from jaxga.space import Space


class MultiNiche(Algorithm):
    """A steady-state GA in which similar members mate, and a child replaces a poor neighbour.

    It keeps members on many peaks at once, and follows peaks that change. A generation's
    children are bred together but inserted one at a time, since choosing all their victims from
    one snapshot would upset the balance between the peaks. On a dynamic problem, each generation
    also evaluates the whole population again.

    Attributes:
        population_size: Members, each of which has one child in a generation.
        p_cross: Probability of one-point crossover, with a cut in each variable's 30 bits.
        p_mut: Probability that a bit flips.
        selection_size: Random members, of which the nearest is a member's mate.
        crowding_factor: Groups drawn for a child. Each names its member nearest to the child, and
            the least fit of those is replaced.
        crowding_size: Members in each of those groups.
    """

    population_size: int = parameters.size(200, low=2)
    p_cross: float = parameters.real(0.95, 0, 1)
    p_mut: float = parameters.real(0.06, 0, 1)
    selection_size: int = parameters.count(4)
    crowding_factor: int = parameters.count(5)
    crowding_size: int = parameters.count(10)

    follows_change = True
    cpu_lanes = 1  # insertions then compile into one loop, and stay in cache

    def first_population(self, key: Array, space: Space) -> Array:
        genes = chromosomes.encode(space.sample(key, self.population_size), space.low, space.high)
        x = chromosomes.decode(genes, space.low, space.high)
        return jnp.clip(x, space.init_low, space.init_high)

    def ask(self, key: Array, state: Population, space: Space) -> Candidates:
        select_key, cross_key, mutate_key = draws.split(key, 3)
        x = state.population
        groups = self._groups(select_key, "selection_size")
        mates = _nearest(groups, x, x[:, None])
        genes = chromosomes.encode(x, space.low, space.high)
        genes = chromosomes.cross_each(cross_key, genes, take(genes, mates), self.p_cross)
        genes = chromosomes.mutation(mutate_key, genes, self.p_mut)
        children = space.clip(chromosomes.decode(genes, space.low, space.high))
        return Candidates.all(jnp.concatenate([x, children]) if space.dynamic else children)

    def tell(
        self, key: Array, state: Population, candidates: Candidates, fitness: Array, space: Space
    ) -> Population:
        size = self.population_size
        if space.dynamic:
            state = state._replace(
                fitness=jnp.where(candidates.mask[:size], fitness[:size], state.fitness)
            )
        keys = draws.split(key, self.cap("crowding_factor"))
        keys = keys[_repeat_first(len(keys), self.crowding_factor)]
        groups = jax.vmap(lambda key: self._groups(key, "crowding_size"), out_axes=1)(keys)

        # With the fitness as a last column, an insertion is one write instead of two.
        def insert(members: Array, entrant: tuple[Array, ...]) -> tuple[Array, None]:
            child, exists, groups = entrant
            similar = _nearest(groups, members[:, :-1], child[:-1])
            worst = take(similar, first_least(-take(members, similar)[:, -1]))
            return put(members, worst, child, where=exists), None

        children = jnp.column_stack([candidates.x, fitness])[-size:]
        entrants = children, candidates.mask[-size:], groups
        members, _ = jax.lax.scan(insert, jnp.column_stack(state), entrants)
        return Population(members[:, :-1], members[:, -1])

    def _groups(self, key: Array, size_name: str) -> Array:
        """A group of random members, drawn with replacement, for each member or child."""
        members, slots = self.population_size, self.cap(size_name)
        drawn = draws.below(key, members, (slots, members))
        return drawn[_repeat_first(slots, getattr(self, size_name))].T


def _repeat_first(slots: int, used: int) -> Array:
    """Indices that fill the slots beyond `used` with the first, which changes no contest."""
    index = jnp.arange(slots)
    return jnp.where(index < used, index, 0)


def _nearest(groups: Array, population: Array, point: Array) -> Array:
    """The member of each group (the last axis) that is nearest to the point."""
    return label_of_least(jnp.sum((take(population, groups) - point) ** 2, axis=-1), groups)
