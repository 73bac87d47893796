"""One run and the polish after it, on one budget."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.calls import polish as gradients
from jaxga.calls.run import planned, run
from jaxga.engine.plan.plan import Plan

if TYPE_CHECKING:
    import xarray

    from jaxga.objective.problem import Problem

_MOST_BY_DEFAULT = 500_000
_POLISH_SHARE = 20


@dataclasses.dataclass(frozen=True)
class Attempt:
    """`reserve` is the part of `max_evals` that the search leaves for the polish."""

    plan: Plan
    max_evals: int
    reserve: int
    run_options: dict[str, Any]

    @classmethod
    def of(
        cls,
        algorithm: Algorithm,
        problem: "Problem",
        *,
        max_evals: float | None,
        per_variable: tuple[int, int],
        seed: int,
        polish: bool,
        **run_options: Any,
    ) -> Self:
        """Check the arguments. `per_variable` is the default budget in JAX, and on the host."""
        polish = checks.flag("polish", polish)
        run_options |= {"seeds": [seed], "keep_population": True, "history": 0, "lanes": 1}
        given = _MOST_BY_DEFAULT if max_evals is None else max_evals
        plan = planned(algorithm, problem, max_evals=given, **run_options)
        usual = min(per_variable[plan.objective is None] * problem.dim, _MOST_BY_DEFAULT)
        budget = usual if max_evals is None else int(max_evals)
        with plan.study.precision():
            polish = (
                polish
                and plan.objective is not None
                and gradients.is_differentiable(plan.objective, problem, plan.context.space)
            )
        return cls(plan, budget, budget // _POLISH_SHARE if polish else 0, run_options)

    def search(self) -> "xarray.Dataset":
        study = self.plan.study
        # Planning has warned already if the objective falls back to the host.
        problem = dataclasses.replace(study.problem, host=self.plan.objective is None)
        max_evals = self.max_evals - self.reserve
        return run(study.algorithm, problem, max_evals=max_evals, **self.run_options).isel(seed=0)

    def polished(
        self, x: np.ndarray, f: np.ndarray, spent: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The points after the polish, their values, and the evaluations that it used."""
        plan = self.plan
        if plan.objective is None or not self.reserve:
            return x, f, 0
        with plan.study.precision():
            budget = self.max_evals - spent
            return gradients.polished(
                plan.objective, plan.study.problem, plan.context.space, x, f, budget
            )
