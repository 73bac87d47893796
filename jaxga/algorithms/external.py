"""An optimiser in ordinary Python, as an entry in a study."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxga import parameters
from jaxga.algorithms.contract import Algorithm, Candidates
from jaxga.space import Space


class External(Algorithm):
    """Any optimiser in ordinary Python, for `run` and `compare`. jaxga keeps its account.

    A run that returns early is "converged", and one that raises an exception has "failed", with
    its best point so far. A point outside the bounds is moved onto them, and counted in the
    result's `out_of_bounds`. With `workers`, whole runs go to other processes.

    Attributes:
        fn: `fn(f, bounds, max_evals, seed)` minimises `f`, which takes one NumPy point. `bounds` is
            a list of pairs, and `seed` is an int from 1 to below 2^31 that differs between runs.
            At the budget or the target, an exception out of `f` ends it.

    Example:
        >>> from scipy.optimize import dual_annealing
        >>> def annealing(f, bounds, max_evals, seed):
        ...     dual_annealing(f, bounds, maxfun=max_evals, rng=seed)
        >>> sphere = jaxga.problems.get("sphere", 2)
        >>> jaxga.run(jaxga.External(annealing), sphere, max_evals=500, target=0.01).status.item()
        'target'
    """

    fn: Callable[..., Any] = parameters.static(None)

    needs_box = False
    follows_change = True

    def __init__(self, fn: Callable[..., Any]) -> None:
        if not callable(fn):
            raise TypeError(f"fn={fn!r} is not callable: give fn(f, bounds, max_evals, seed)")
        vars(self).update(fn=fn, _caps={})

    @property
    def label(self) -> str:
        """What a comparison calls it by default."""
        name = getattr(self.fn, "__name__", "")
        return name if name.isidentifier() else "External"

    # These steps only give a study the shapes of its results.

    def first_population(self, key: Array, space: Space) -> Array:
        return space.low[None]

    def ask(self, key: Array, state: Any, space: Space) -> Candidates:
        return Candidates.all(space.low[None])

    def tell(
        self, key: Array, state: Any, candidates: Candidates, fitness: Array, space: Space
    ) -> Any:
        return state


def require_steps(algorithm: Any, caller: str) -> None:
    if isinstance(algorithm, External):
        raise TypeError(
            f"{caller} needs an algorithm's steps, and an External has none: use run or compare"
        )
