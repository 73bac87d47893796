"""The one builder of an `OptimizeResult`, for `minimize`, `find_optima` and `Optimizer`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxga.engine.plan.plan import Plan
from jaxga.engine.plan.sweep import labels
from jaxga.objective import equalities
from jaxga.solve.point import Point
from jaxga.solve.verdict import Verdict

if TYPE_CHECKING:
    import xarray
    from scipy.optimize import OptimizeResult


class Outcome(NamedTuple):
    """What a call has found for one instance, and at what cost.

    Attributes:
        history: The best feasible value so far at each of some counts of evaluations.
        failures: `None` unless the call counts them.
    """

    best: Point
    verdict: Verdict
    success: bool
    message: str
    history: np.ndarray
    nfev: int
    njev: int
    nit: int
    failures: int | None


def optimize_result(
    plan: Plan, outcomes: Sequence[Outcome], marks: np.ndarray, is_returned: bool
) -> "OptimizeResult":
    """With several instances, each field has an axis for them in front.

    `marks` are the counts of the histories. Only a result that `is_returned` to the caller, and not
    to a callback or with an exception, has its equalities judged, since that calls them.
    """
    from scipy.optimize import OptimizeResult

    problem = plan.study.problem
    each = [_fields(plan, own, instance, is_returned) for instance, own in enumerate(outcomes)]
    fields = each[0]
    if problem.instances is not None:
        fields = {name: np.array([own[name] for own in each]) for name in fields}
    x = problem.point(fields["x"])
    if isinstance(x, np.ndarray) and x.dtype.kind == "f":
        x = x.astype(plan.study.dtype)
    return OptimizeResult(fields | {"x": x, "history": _history(plan, outcomes, marks)})


def _fields(plan: Plan, outcome: Outcome, instance: int, is_returned: bool) -> dict[str, Any]:
    best, verdict, problem = outcome.best, outcome.verdict, plan.study.problem
    misfit = equalities.Misfit()
    if is_returned:
        misfit = equalities.misfit(plan.objective, best.row, instance)
    fields = {
        "x": best.row,
        "fun": -best.f if problem.maximize else best.f,
        "success": outcome.success and not misfit.is_missed,
        "message": outcome.message + misfit.words,
        "nfev": outcome.nfev,
        "njev": outcome.njev,
        "nit": outcome.nit,
        "converged": verdict.converged,
        "agreeing": verdict.agreeing,
        "on_bound": bool(verdict.at_bound),
        "maxcv": best.maxcv if plan.objective.constraints else None,
        "fun_se": best.se if problem.noisy else None,
        "failures": outcome.failures,
    }
    return {name: value for name, value in fields.items() if value is not None}


def _history(plan: Plan, outcomes: Sequence[Outcome], marks: np.ndarray) -> "xarray.DataArray":
    """The best value by evaluation, which ends with the answer itself."""
    import xarray

    problem, last = plan.study.problem, max(own.nfev for own in outcomes)
    values = [
        [*own.history[marks < last], np.nan if own.best.maxcv > 0 else own.best.f]
        for own in outcomes
    ]
    coords = {
        "instance": labels(list(problem.instances or [0])),
        "evaluation": np.append(marks[marks < last], last),
    }
    history = xarray.DataArray(
        (-1 if problem.maximize else 1) * np.array(values),
        coords,
        name="history",
        attrs={"problem": problem.label, "maximize": int(problem.maximize)},
    )
    return history if problem.instances else history.isel(instance=0, drop=True)
