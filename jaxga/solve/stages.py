"""Which local searches a call gets, given its problem and its budget."""

from typing import NamedTuple

from jaxga import checks
from jaxga.objective.objective import Objective
from jaxga.objective.tracing.evaluators import with_jacobian
from jaxga.objective.tracing.traced import Traced
from jaxga.solve.local_search import MOST_DENSE
from jaxga.solve.multistart import Allowance, Multistart
from jaxga.solve.scaling import Scaling

# One in so many evaluations is kept for after the search.
_POLISH_SHARE = 20
_SIFTING_SHARE, _MOST_SIFTING = 50, 1000  # with no polish, only to tell optima apart
_SMALL_BUDGET = 200  # per variable: a population needs more to get anywhere

# These shares were tuned on BBOB, CEC 2013 and curve fits.
_GENEROUS = Allowance(fruitless=0.3, in_all=0.7)  # with gradients, a local search is cheap
_MODEST = Allowance(fruitless=0.03, in_all=0.1)  # the search is better at finding many optima
_SLIGHT = Allowance(fruitless=0.01, in_all=0.015)  # finite differences, for an easy bowl
_SMALL = Allowance(fruitless=0.7, in_all=1)


class SolverOptions(NamedTuple):
    """What `minimize` and `find_optima` take besides the options of a study.

    Attributes:
        per_variable: The default budget for each variable: in JAX, and on the host.
        multistart: Whether local searches may come before the engine's search.
        wants_all: Whether every optimum is wanted, and not just the best.
    """

    per_variable: tuple[int, int]
    polish: bool
    multistart: bool = True
    wants_all: bool = False
    stop_after: int | None = None


class Stages(NamedTuple):
    """What comes before and after the engine's search.

    Attributes:
        final_evals: The evaluations that are kept for the polish, and for telling optima apart.
        with_jacobian: The objective with its derivatives, if local searches get them from JAX.
    """

    multistart: Multistart | None = None
    final_evals: int = 0
    polishes: bool = False
    with_jacobian: Traced | None = None


def stages_of(
    objective: Objective, scaling: Scaling, max_evals: int, seed: int, options: SolverOptions
) -> Stages:
    function, dim = objective.function, len(scaling.free)
    is_constrained = function.is_constrained
    is_local = dim > 0 and not (function.noisy or (is_constrained and dim > MOST_DENSE))
    can_start = is_local and options.multistart
    can_start &= not (function.has_instances or scaling.variables.whole.any())
    if options.stop_after and not can_start:
        raise ValueError(
            f"stop_after={options.stop_after} counts local descents, of which there are none with "
            "noise, integers, Each, another algorithm, or constraints on more than "
            f"{MOST_DENSE} variables: leave it out, and give max_seconds or max_evals"
        )
    if not is_local:
        return Stages()

    exact = None
    if options.polish and objective.traced is not None:
        exact = with_jacobian(objective.traced, objective.settings)
    # Without constraints, the search itself converges as closely as finite differences do.
    has_polish = exact is not None or (is_constrained and options.polish)
    allowance = None
    if options.wants_all:
        allowance = _MODEST if has_polish else None
    elif max_evals <= _SMALL_BUDGET * dim and (has_polish or not is_constrained):
        allowance = _SMALL._replace(models=not has_polish)
    elif has_polish:
        allowance = _GENEROUS
    elif options.stop_after or options.polish:
        allowance = _GENEROUS if options.stop_after else _SLIGHT
    # Only the search can show JAX's checks for NaN where that arose.
    can_start &= not objective.settings.checks_values
    if options.stop_after and not can_start:
        checks.warn(
            f"stop_after={options.stop_after} has no effect under jax_debug_nans or "
            "jax_debug_infs, which rule out local descents: give a target or max_seconds"
        )
    multistart = None
    if can_start and allowance is not None:
        multistart = Multistart(allowance, seed, options.wants_all, options.stop_after)
    if has_polish:
        return Stages(multistart, max_evals // _POLISH_SHARE, max_evals >= _POLISH_SHARE, exact)
    return Stages(multistart, min(max_evals // _SIFTING_SHARE, _MOST_SIFTING) * options.wants_all)
