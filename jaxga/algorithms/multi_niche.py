"""The multi-niche crowding GA of Cedeño and Vemuri."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import draws, parameters
from jaxga._jax.arrays import first_least, label_of_least, mapped, put, stored, take
from jaxga.algorithms.contract import Algorithm, Candidates, Population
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

    Example:
        >>> crowding, sphere = jaxga.MultiNiche(crowding_size=5), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(crowding, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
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

        def mate(member: Array, group: Array) -> Array:
            return label_of_least(_remoteness(take(x, group), member), group)

        mates = mapped(mate, x, groups.T)
        genes = chromosomes.encode(x, space.low, space.high)
        genes = chromosomes.cross_each(cross_key, genes, take(genes, mates), self.p_cross)
        genes = stored(chromosomes.mutation(mutate_key, genes, self.p_mut))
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
        groups = jax.vmap(lambda key: self._groups(key, "crowding_size"))(keys)
        children = jnp.column_stack([candidates.x, fitness])[-size:]
        exists = candidates.mask[-size:]

        # With the fitness as a last column, an insertion is one write instead of two.
        def insert(turn: Array, members: Array) -> Array:
            child = take(children, turn)
            drawn = groups[:, :, turn]
            similar = label_of_least(_remoteness(take(members[:, :-1], drawn), child[:-1]), drawn)
            worst = take(similar, first_least(-take(members, similar)[..., -1]))
            return put(members, worst, child, where=take(exists, turn))

        members = jax.lax.fori_loop(0, size, insert, jnp.column_stack(state))
        return Population(members[:, :-1], members[:, -1])

    def _groups(self, key: Array, size_name: str) -> Array:
        """A column of random members, drawn with replacement, for each member or child."""
        members = self.population_size
        slots = self.cap(size_name)
        drawn = draws.below(key, members, (slots, members))
        return drawn[_repeat_first(slots, getattr(self, size_name))]


def _repeat_first(slots: int, used: int) -> Array:
    """Indices that fill the slots beyond `used` with the first, which changes no contest."""
    index = jnp.arange(slots)
    return jnp.where(index < used, index, 0)


def _remoteness(points: Array, centre: Array) -> Array:
    """Integers in the order of the distances, which are quicker to compare than floats."""
    squares = jnp.sum((points - centre) ** 2, axis=-1)
    return squares.view(f"int{8 * squares.dtype.itemsize}")
