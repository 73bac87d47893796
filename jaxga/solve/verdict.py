"""How far a best point can be trusted, in fields and in words."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxga.engine.compiled.account import Status
from jaxga.solve.budget import Point
from jaxga.solve.multistart import End
from jaxga.solve.solver import Attempt

_MOST_NAMED = 3


class Verdict(NamedTuple):
    converged: bool
    agreeing: int
    """How many independent descents reached the best value. The whole search counts as one."""
    at_bound: tuple[str, ...]

    @classmethod
    def of(cls, attempt: Attempt, best: Point, polished: Sequence[End], instance: int = 0) -> Self:
        if not best.is_usable:
            return cls(False, 0, ())
        meter, run, found = attempt.meters[instance], attempt.run(instance), attempt.found(instance)
        level = best.f + meter.tie(best.f)
        ends = [*polished, *(attempt.opening.ends if attempt.opening else ())]
        ends = [end for end in ends if end.point.is_usable and end.point.f <= level]
        has_found = found.is_usable and found.f <= level
        has_settled = run.get("diagnostic/converged", run["status"] == Status.CONVERGED)
        agreeing = max(sum(end.is_independent for end in ends) + has_found, 1)
        converged = (has_found and has_settled) or any(end.is_stationary for end in ends)
        variables = meter.scaling.variables
        places = np.flatnonzero(meter.scaling.on_bound(variables.genes(best.row)))
        names = tuple(variables.names[i] if variables.names else f"x[{i}]" for i in places)
        return cls(bool(converged or agreeing > 1), agreeing, names)

    @property
    def fields(self) -> dict[str, bool | int]:
        return {
            "converged": self.converged,
            "agreeing": self.agreeing,
            "on_bound": bool(self.at_bound),
        }

    @property
    def words(self) -> str:
        if not self.converged:
            words = "The best point has not converged: raise max_evals."
        elif self.agreeing == 1:
            words = "The best point converged, but no independent descent has confirmed it."
        else:
            words = (
                f"The best point converged, and {self.agreeing} independent descents reached it."
            )
        if self.at_bound:
            names, more = ", ".join(self.at_bound[:_MOST_NAMED]), len(self.at_bound) - _MOST_NAMED
            words += f" It lies on a bound of {names}{f' and {more} more' if more > 0 else ''}."
        return words
