"""The traits of a call that decide its stages, and the shares of its budget."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxga import checks
from jaxga.objective.objective import Objective, objective_of
from jaxga.objective.tracing.evaluators import with_jacobian
from jaxga.optimize import errors
from jaxga.optimize.descent import MOST_DENSE
from jaxga.optimize.gateway import Task
from jaxga.optimize.known import Known
from jaxga.optimize.multistart import Allowance
from jaxga.optimize.scaling import Scaling
from jaxga.optimize.small_budget import SMALL_BUDGET, count_of_points, suits_models
from jaxga.problem.problem import changed, detailed

# One in so many evaluations is kept for after the search.
_POLISH_SHARE = 20
_SIFTING_SHARE = 50  # with no polish, only to tell optima apart
_MOST_SIFTING = 1000
_TEST_SHARE = 20  # for the test for a continuum
_TEST_GRADIENTS = 50  # which takes a whole descent
_MEANS_SHARE = 20  # for the means of all noisy optima
_STEPS_SHARE = 10  # at most, for finding the steps of a fit's finite differences


class Wants(NamedTuple):
    """What `minimize` and `find_optima` take besides the options of a study.

    Attributes:
        per_variable: The default budget for each variable: in JAX, and on the host.
        multistart: Whether descents may come before the engine's search.
        all: Whether every optimum is wanted, and not just the best.
    """

    per_variable: tuple[int, int]
    polish: bool
    multistart: bool = True
    all: bool = False
    stop_after: int | None = None
    absolute_sigma: bool = False
    known: Known | None = None


class Case:
    """It refuses a `stop_after` that it could not heed.

    Attributes:
        local: The objective as descents evaluate it, with any residuals and derivatives.
        allowance: That of the multistart, if there is one.
        is_batched: Whether the instances' multistarts go side by side.
        final_evals: Those kept for the polish, for standard errors, and for telling optima apart.
    """

    def __init__(self, task: Task, scaling: Scaling, max_evals: int, wants: Wants) -> None:
        self.task = task
        self.max_evals = max_evals
        self.wants = wants
        self._scaling = scaling
        function = task.objective.function
        dim = len(scaling.free)
        self.is_constrained = function.is_constrained
        self.is_small = max_evals <= SMALL_BUDGET * dim
        self.is_local = dim > 0 and not (
            function.noisy or (self.is_constrained and dim > MOST_DENSE)
        )
        self._require_starts()
        may_differentiate = wants.polish and self.is_local
        self.local, self.has_gradients = _local_twin(task, may_differentiate)
        # Without constraints, the search itself converges as closely as finite differences do.
        needs_polish = self.is_constrained or function.residuals
        self.has_polish = self.has_gradients or (may_differentiate and needs_polish)
        self.polishes = self.is_local and self.has_polish and max_evals >= _POLISH_SHARE
        is_in_jax = task.objective.traced is not None and self.has_gradients
        self.is_batched = function.has_instances and function.residuals and is_in_jax
        self.allowance: Allowance | None = None
        is_quick = self.is_batched or wants.stop_after or not self._is_side_by_side
        if self._can_start and is_quick and not task.objective.settings.checks_values:
            self.allowance = next(own for applies, own in _ALLOWANCES if applies(self))
        self.final_evals = self._final_evals() if self.is_local else 0

    @property
    def kept_from_search(self) -> int:
        """The evaluations that the search leaves of its own share."""
        problem = self.task.problem
        if problem.residuals and self.is_local and not self.has_gradients:
            return min(errors.spare_cost(len(self._scaling.free)), self.max_evals // _STEPS_SHARE)
        return self.max_evals // _MEANS_SHARE * bool(problem.noisy and self.wants.all)

    @property
    def suits_every_point(self) -> bool:
        is_few = count_of_points(self._scaling) <= self.max_evals
        return self._may_open and self.task.objective.traced is None and is_few

    @property
    def suits_models(self) -> bool:
        """The COBYQA of a multistart takes neither integers nor several points at once."""
        has_workers = self.task.workers not in (None, 1) and not self.has_polish
        has_use = self._scaling.variables.whole.any() or has_workers
        is_suited = suits_models(self._scaling, self.task.objective.function, self.max_evals)
        return self._may_open and has_use and is_suited and not self.suits_every_point

    def budget_in(self, options: dict[str, Any]) -> int | None:
        """The `max_evals` among a checkpoint's options, unless another kind of call began it."""
        return options["max_evals"] if "polish" in options else None

    @property
    def _can_start(self) -> bool:
        return self.is_local and self.wants.multistart and not self._scaling.variables.whole.any()

    @property
    def _may_open(self) -> bool:
        task = self.task
        wants = self.wants
        is_own = wants.multistart and not (wants.all or wants.stop_after)
        is_checked = task.objective.settings.checks_values
        return is_own and not (task.problem.noisy or self._is_side_by_side or is_checked)

    @property
    def _is_side_by_side(self) -> bool:
        """Whether the search takes its instances far more quickly than one after another."""
        is_parallel = self.task.objective.traced is not None or self.task.workers not in (None, 1)
        return self.task.problem.instances is not None and is_parallel

    def _require_starts(self) -> None:
        stop_after = self.wants.stop_after
        if stop_after and not self._can_start:
            raise ValueError(
                f"stop_after={stop_after} counts local descents, of which there are none with "
                "noise, integers, another algorithm, or constraints on more than "
                f"{MOST_DENSE} variables: leave it out, and give max_seconds or max_evals"
            )
        # Only the search can show JAX's checks for NaN where that arose.
        if stop_after and self.task.objective.settings.checks_values:
            checks.warn(
                f"stop_after={stop_after} has no effect under jax_debug_nans or "
                "jax_debug_infs, which rule out local descents: give a target or max_seconds"
            )

    def _final_evals(self) -> int:
        most = self.max_evals
        dim = len(self._scaling.free)
        final = polish_evals(most, self.has_polish, self.wants.all)
        if self.wants.all:
            final = max(final, min(_TEST_GRADIENTS * (dim + 1), most // _TEST_SHARE))
        if self.task.problem.residuals:
            final = min(final + errors.least_cost(dim, self.has_gradients), most // 2)
        return final


# The first row that applies counts. The shares were tuned on BBOB, CEC 2013 and curve fits.
_ALLOWANCES: list[tuple[Callable[[Case], object], Allowance | None]] = [
    # The search is better at finding many optima, but slow along constraints.
    (lambda c: c.wants.all and c.has_polish and c.is_constrained, Allowance(0.15, 0.4)),
    (lambda c: c.wants.all and c.has_polish, Allowance(0.03, 0.1)),
    (lambda c: c.wants.all, None),
    (lambda c: c.is_small and c.has_polish, Allowance(0.7, 1)),
    (lambda c: c.is_small and not c.is_constrained, Allowance(0.7, 1, models=True)),
    # The search would see only the sum of the squares.
    (lambda c: c.has_polish and c.task.problem.residuals, Allowance(1, 1)),
    (lambda c: c.has_polish or c.wants.stop_after, Allowance(0.3, 0.7)),
    # Finite differences, for an easy bowl.
    (lambda c: c.wants.polish, Allowance(0.01, 0.015, finishes=True)),
    (lambda c: True, None),
]


def polish_evals(max_evals: int, has_polish: bool, wants_all: bool) -> int:
    sifting = min(max_evals // _SIFTING_SHARE, _MOST_SIFTING) * wants_all
    return max_evals // _POLISH_SHARE if has_polish else sifting


def _local_twin(task: Task, may_differentiate: bool) -> tuple[Objective, bool]:
    """The objective with any residuals and derivatives, and whether it has derivatives."""
    objective = task.objective
    problem = task.problem
    if problem.jac and problem.jac is not True and not may_differentiate:
        problem = changed(problem, jac=None)
    if problem.residuals or problem.jac:
        objective = objective_of(detailed(problem), task.dtype, objective.traced is None)
    if problem.jac or not may_differentiate or objective.traced is None:
        return objective, bool(problem.jac)
    exact = with_jacobian(objective.traced, objective.settings)
    return dataclasses.replace(objective, traced=exact or objective.traced), bool(exact)
