"""Which descents a call gets, given its problem and its budget."""

from typing import NamedTuple

from jaxga.objective.objective import Objective
from jaxga.objective.tracing.traced import Traced
from jaxga.solve.local_search import MOST_DENSE
from jaxga.solve.multistart import Allowance, Opening
from jaxga.solve.scaling import Scaling
from jaxga.solve.source import differentiated

_POLISH_SHARE = 20
_SIFTING_SHARE, _MOST_SIFTING = 50, 1000
_SMALL_BUDGET = 200  # per variable: a population needs more to get anywhere

_GENEROUS = Allowance(fruitless=0.3, in_all=0.7)
_MODEST = Allowance(fruitless=0.03, in_all=0.1)
_SLIGHT = Allowance(fruitless=0.01, in_all=0.015)
_SMALL = Allowance(fruitless=0.7, in_all=1)


class Wishes(NamedTuple):
    seed: int
    polish: bool
    opens: bool = True
    wants_all: bool = False
    stop_after: int | None = None


class Stages(NamedTuple):
    opening: Opening | None = None
    reserve: int = 0
    """The evaluations that are kept for the polish, and for telling optima apart."""
    polishes: bool = False
    with_slopes: Traced | None = None


def planned(objective: Objective, scaling: Scaling, budget: int, wishes: Wishes) -> Stages:
    function, dim = objective.function, len(scaling.free)
    is_constrained = function.is_constrained
    can_descend = dim > 0 and not (function.noisy or (is_constrained and dim > MOST_DENSE))
    can_open = can_descend and wishes.opens
    can_open &= not (function.has_instances or scaling.variables.whole.any())
    if wishes.stop_after and not can_open:
        raise ValueError(
            f"stop_after={wishes.stop_after} counts local descents, of which there are none with "
            "noise, integers, Each, another algorithm, or constraints on more than "
            f"{MOST_DENSE} variables: leave it out, and give a target or max_seconds"
        )
    if not can_descend:
        return Stages()

    with_slopes = differentiated(objective) if wishes.polish else None
    # Without constraints, the search itself converges as closely as finite differences do.
    is_strong = with_slopes is not None or (is_constrained and wishes.polish)
    allowance = None
    if wishes.wants_all:
        allowance = _MODEST if is_strong else None
    elif budget <= _SMALL_BUDGET * dim and (is_strong or not is_constrained):
        allowance = _SMALL._replace(models=not is_strong)
    elif is_strong:
        allowance = _GENEROUS
    elif wishes.stop_after or wishes.polish:
        allowance = _GENEROUS if wishes.stop_after else _SLIGHT
    # Only the search can show JAX's checks for NaN where that arose.
    can_open &= not objective.settings.checks_values
    opening = None
    if can_open and allowance is not None:
        opening = Opening(allowance, wishes.seed, wishes.wants_all, wishes.stop_after)
    if is_strong:
        return Stages(opening, budget // _POLISH_SHARE, budget >= _POLISH_SHARE, with_slopes)
    return Stages(opening, min(budget // _SIFTING_SHARE, _MOST_SIFTING) * wishes.wants_all)
