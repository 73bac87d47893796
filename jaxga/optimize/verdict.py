"""How far a best point can be trusted, in fields and in words."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from jaxga.objective.tally import Point
from jaxga.optimize.gateway import Findings
from jaxga.optimize.scaling import Scaling

_MOST_NAMED = 3  # variables in a message


class End(NamedTuple):
    """Where a descent ended.

    Attributes:
        is_independent: Whether it got there without help from an earlier one.
        is_stationary: Whether the gradient vanishes there, or constraints balance it.
        from_guess: Whether it started at `x0`, as the engine's search does too.
    """

    point: Point
    is_independent: bool
    is_stationary: bool
    from_guess: bool = False


class Verdict(NamedTuple):
    converged: bool
    agreeing: int
    """How many independent descents and restarts reached the best value."""
    at_bound: tuple[str, ...]

    @classmethod
    def of(
        cls,
        best: Point,
        scaling: Scaling,
        run: Findings | None,
        ends: Sequence[End] = (),
    ) -> Self:
        """From the engine's `run` and the descents' `ends` that reached the best value."""
        if not best.is_usable:
            return cls(False, 0, ())
        restarts = 0 if run is None else run.restarts
        agreeing = max(sum(end.is_independent for end in ends) + restarts, 1)
        converged = agreeing > 1 or any(end.is_stationary for end in ends)
        if run is not None:
            agreeing -= any(end.from_guess for end in ends)  # two methods, but only one start
            converged |= run.has_converged
        variables = scaling.variables
        names = variables.names_of(scaling.on_bound(variables.genes(best.row)))
        return cls(converged, agreeing, tuple(names))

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
            names = ", ".join(self.at_bound[:_MOST_NAMED])
            more = len(self.at_bound) - _MOST_NAMED
            words += f" It lies on a bound of {names}{f' and {more} more' if more > 0 else ''}."
        return words
