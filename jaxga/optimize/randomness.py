"""Notices a function that is random, though it is not declared noisy."""

from jaxga.objective.host import generators
from jaxga.objective.objective import Objective

_JITTER = 1e-6  # relative; a solver's tolerance is no noise


class Suspicion:
    """Made before a host objective's first call, it tells whether calls draw random numbers."""

    def __init__(self, objective: Objective) -> None:
        problem = objective.problem
        self.is_strong = objective.has_varied and not problem.noisy
        self._is_watched = objective.traced is None and not problem.noisy
        self._generators = generators.reached_by(objective.function) if self._is_watched else []
        self._before = self._states()

    def is_raised(self) -> bool:
        return self.is_strong or (self._is_watched and self._states() != self._before)

    def _states(self) -> tuple[bytes, ...]:
        return generators.global_states(), generators.states(self._generators)


def noise_in_words(spread: float, size: float) -> str | None:
    """A sentence for a result, if two values of one point have differed by as much as `spread`.

    `size` is that of the function's values.
    """
    if not spread > _JITTER * size:
        return None
    return (
        f"The function is random: two values of one point differ by {spread:.2g}, so the best is "
        "a lucky one. Give noisy=True."
    )
