"""Pure random search (Brooks 1958), which any other method should beat."""

from jax import Array

from jaxga import parameters
from jaxga.algorithms import boundary
from jaxga.algorithms.contract import Algorithm, Candidates, Population
from jaxga.space import Space


class RandomSearch(Algorithm):
    """Independent uniform points in the bounds, or in `init_bounds` where there are none.

    Attributes:
        population_size: Points in each generation. It does not change what a budget can find.

    Example:
        >>> baseline, sphere = jaxga.RandomSearch(), jaxga.problems.get("sphere", 2)
        >>> jaxga.run(baseline, sphere, max_evals=1e5, target=0.01).status.item()
        'target'
    """

    population_size: int = parameters.size(100)

    needs_box = False
    follows_change = True

    def ask(self, key: Array, state: Population, space: Space) -> Candidates:
        return Candidates.all(boundary.anywhere(key, self.population_size, space))

    def tell(
        self, key: Array, state: Population, candidates: Candidates, fitness: Array, space: Space
    ) -> Population:
        return state.replaced_by(candidates, fitness)
