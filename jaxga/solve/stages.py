"""Which local searches a call gets, given its problem and its budget."""

import dataclasses
import enum
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from jaxga import checks
from jaxga.engine.plan.study import Study
from jaxga.objective.objective import Objective, objective_of
from jaxga.objective.tracing.evaluators import with_jacobian
from jaxga.problem.problem import changed, detailed
from jaxga.solve import errors
from jaxga.solve.evaluations import Known
from jaxga.solve.local_search import MOST_DENSE
from jaxga.solve.multistart import Allowance, Multistart
from jaxga.solve.scaling import Scaling
from jaxga.solve.small_budget import SMALL_BUDGET, count_of_points, suits_models

# One in so many evaluations is kept for after the search.
_POLISH_SHARE = 20
_SIFTING_SHARE, _MOST_SIFTING = 50, 1000  # with no polish, only to tell optima apart
_TEST_SHARE, _TEST_GRADIENTS = 20, 50  # a test for a continuum takes a whole local search

# These shares were tuned on BBOB, CEC 2013 and curve fits.
_GENEROUS = Allowance(fruitless=0.3, in_all=0.7)  # with gradients, a local search is cheap
_MODEST = Allowance(fruitless=0.03, in_all=0.1)  # the search is better at finding many optima
_SLIGHT = Allowance(fruitless=0.01, in_all=0.015)  # finite differences, for an easy bowl
_SMALL = Allowance(fruitless=0.7, in_all=1)
_FITS = Allowance(fruitless=1, in_all=1)  # the search would see only the sum of the squares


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
    known: Known | None = None


class Opening(enum.Enum):
    """What may come first, where a budget is small or a space is."""

    MODELS = enum.auto()
    EVERY_POINT = enum.auto()


class Stages(NamedTuple):
    """What comes before and after the engine's search.

    Attributes:
        final_evals: The evaluations that are kept for the polish, for standard errors, and for
            telling optima apart.
        multistarts: One for each instance, or none.
        is_batched: Whether they go side by side, as fits with a Jacobian from JAX do.
        local: The objective as local searches evaluate it, with any residuals and derivatives.
    """

    local: Objective
    has_gradients: bool = False
    opening: Opening | None = None
    multistarts: Sequence[Multistart] = ()
    is_batched: bool = False
    final_evals: int = 0
    polishes: bool = False


def stages_of(
    objective: Objective, scaling: Scaling, study: Study, max_evals: int, options: SolverOptions
) -> Stages:
    function, dim = objective.function, len(scaling.free)
    is_constrained, is_new = function.is_constrained, study.old_format is None
    is_local = dim > 0 and not (function.noisy or (is_constrained and dim > MOST_DENSE))
    can_start = is_local and options.multistart
    can_start &= not scaling.variables.whole.any() and (is_new or not function.has_instances)
    if options.stop_after and not can_start:
        raise ValueError(
            f"stop_after={options.stop_after} counts local descents, of which there are none with "
            "noise, integers, another algorithm, or constraints on more than "
            f"{MOST_DENSE} variables: leave it out, and give max_seconds or max_evals"
        )
    stages = _with_local(objective, study, options.polish and is_local)
    # Without constraints, the search itself converges as closely as finite differences do.
    has_polish = stages.has_gradients or (
        is_local and options.polish and (is_constrained or function.residuals)
    )
    opening = (
        _opening(objective, scaling, study, max_evals, options, has_polish) if is_new else None
    )
    if not is_local:
        return stages._replace(opening=opening)

    allowance = None
    if options.wants_all:
        allowance = _MODEST if has_polish else None
    elif max_evals <= SMALL_BUDGET * dim and (has_polish or not is_constrained):
        allowance = _SMALL._replace(models=not has_polish)
    elif has_polish:
        allowance = _FITS if function.residuals else _GENEROUS
    elif options.stop_after or options.polish:
        allowance = _GENEROUS if options.stop_after else _SLIGHT._replace(finishes=is_new)
    # Only the search can show JAX's checks for NaN where that arose.
    can_start &= not objective.settings.checks_values
    if options.stop_after and not can_start:
        checks.warn(
            f"stop_after={options.stop_after} has no effect under jax_debug_nans or "
            "jax_debug_infs, which rule out local descents: give a target or max_seconds"
        )
    is_batched = function.has_instances and function.residuals and stages.has_gradients
    is_batched &= objective.traced is not None
    can_start &= is_batched or not _is_side_by_side(objective, study) or bool(options.stop_after)
    multistarts = []
    if can_start and allowance is not None:
        settings = max_evals, study.seeds[0], options.wants_all, options.stop_after
        multistarts = [Multistart(allowance, *settings) for _ in range(study.size)]
    final = _final_evals(max_evals, has_polish, options.wants_all)
    if options.wants_all and is_new:
        final = max(final, min(_TEST_GRADIENTS * (dim + 1), max_evals // _TEST_SHARE))
    if function.residuals:
        final = min(final + errors.cost(dim, stages.has_gradients), max_evals // 2)
    polishes = has_polish and max_evals >= _POLISH_SHARE
    return stages._replace(
        opening=opening,
        multistarts=multistarts,
        is_batched=is_batched,
        final_evals=final,
        polishes=polishes,
    )


def smaller_budget(share: int, max_evals: int, stages: Stages, wants_all: bool) -> int | None:
    """The budget of a checkpoint of format 1 or 2, which notes only the engine's `share` of it.

    It is `None` unless that is smaller, and also if only another `polish` would explain the share.
    """
    otherwise = max_evals - _final_evals(max_evals, not stages.polishes, wants_all)
    if share == otherwise or share >= max_evals - stages.final_evals:
        return None
    budgets = itertools.count(share)
    return next(n for n in budgets if n - _final_evals(n, stages.polishes, wants_all) >= share)


def _final_evals(max_evals: int, has_polish: bool, wants_all: bool) -> int:
    sifting = min(max_evals // _SIFTING_SHARE, _MOST_SIFTING) * wants_all
    return max_evals // _POLISH_SHARE if has_polish else sifting


def _is_side_by_side(objective: Objective, study: Study) -> bool:
    """Whether the search takes its instances far more quickly than one after another."""
    is_parallel = objective.traced is not None or study.workers not in (None, 1)
    return objective.function.has_instances and is_parallel


def _with_local(objective: Objective, study: Study, may_differentiate: bool) -> Stages:
    problem = objective.problem
    if not may_differentiate and problem.jac is not True:
        problem = changed(problem, jac=None) if problem.jac else problem
    if problem.residuals or problem.jac:
        objective = objective_of(detailed(problem), study.dtype, objective.traced is None)
    if problem.jac or not may_differentiate or objective.traced is None:
        return Stages(objective, bool(problem.jac))
    exact = with_jacobian(objective.traced, objective.settings)
    return Stages(dataclasses.replace(objective, traced=exact or objective.traced), bool(exact))


def _opening(
    objective: Objective,
    scaling: Scaling,
    study: Study,
    max_evals: int,
    options: SolverOptions,
    has_polish: bool,
) -> Opening | None:
    function = objective.function
    is_own = options.multistart and not (options.wants_all or options.stop_after)
    if (
        not is_own
        or function.noisy
        or _is_side_by_side(objective, study)
        or objective.settings.checks_values
    ):
        return None
    if objective.traced is None and count_of_points(scaling) <= max_evals:
        return Opening.EVERY_POINT
    # COBYQA takes neither integers nor several points at a time.
    has_use = scaling.variables.whole.any() or (study.workers not in (None, 1) and not has_polish)
    return Opening.MODELS if has_use and suits_models(scaling, function, max_evals) else None
