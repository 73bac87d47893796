"""The one builder of an `OptimizeResult`, for `minimize`, `find_optima` and `Optimizer`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxga.objective import equalities
from jaxga.objective.tally import Point
from jaxga.optimize import frames
from jaxga.optimize.errors import Errors
from jaxga.optimize.gateway import Task, labels
from jaxga.optimize.log import MOST_BYTES, LogEntry
from jaxga.optimize.verdict import Verdict
from jaxga.problem.problem import Problem, function_of

if TYPE_CHECKING:
    import xarray
    from scipy.optimize import OptimizeResult

_FULL_LOG = (
    f" The log was full at {MOST_BYTES / 1e6:.0f} MB, so `evaluations` lacks the later points, and "
    "some of those may have been evaluated twice."
)


class Answer(NamedTuple):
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
    errors: Errors | None = None


class Listing(NamedTuple):
    """What a result's `evaluations` shows, and the text of the problem's fingerprint."""

    entries: Sequence[LogEntry]
    is_cut: bool
    fingerprint: str | None = None


def optimize_result(
    task: Task,
    outcomes: Sequence[Answer],
    marks: np.ndarray,
    is_returned: bool,
    evaluations: Listing | None,
) -> "OptimizeResult":
    """With several instances, each field has an axis for them in front.

    `marks` are the counts of the histories. Only a result that `is_returned` to the caller, and not
    to a callback or with an exception, has its equalities judged, since that calls them.
    """
    from scipy.optimize import OptimizeResult

    problem = task.problem
    each = [_fields(task, own, instance, is_returned) for instance, own in enumerate(outcomes)]
    fields = each[0]
    if problem.instances is not None:
        fields = {name: np.array([own[name] for own in each]) for name in fields}
    x = problem.point(fields["x"])
    if isinstance(x, np.ndarray) and x.dtype.kind == "f":
        x = x.astype(task.dtype)
    fields |= {"x": x, "history": _history(task, outcomes, marks)}
    if problem.residuals:
        fields |= _errors(problem, [own.errors or Errors.unknown(problem.dim) for own in outcomes])
    if evaluations is not None:
        constraints = task.objective.constraints or 0
        fields["evaluations"] = frames.table(problem, evaluations.entries, constraints, task.dtype)
        if evaluations.fingerprint is not None:
            fields["evaluations"].attrs[frames.FINGERPRINT] = evaluations.fingerprint
        if evaluations.is_cut:
            fields["message"] = (
                fields["message"] + _FULL_LOG
                if problem.instances is None
                else np.char.add(fields["message"], _FULL_LOG)
            )
    return OptimizeResult(fields)


def _errors(problem: Problem, each: Sequence[Errors]) -> dict[str, Any]:
    variables = function_of(problem).variables
    cov = np.array([own.cov for own in each])
    names = [variables.names_of(own.undetermined) for own in each]
    cov, undetermined = (cov, names) if problem.instances else (cov[0], names[0])
    se = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    return {"x_se": variables.in_form(se), "cov": cov, "undetermined": undetermined}


def _fields(task: Task, outcome: Answer, instance: int, is_returned: bool) -> dict[str, Any]:
    best = outcome.best
    verdict = outcome.verdict
    problem = task.problem
    misfit = equalities.Misfit()
    if is_returned:
        misfit = equalities.misfit(task.objective, best.row, instance)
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
        "maxcv": best.maxcv if task.objective.constraints else None,
        "fun_se": best.se if problem.noisy else None,
        "failures": outcome.failures,
    }
    return {name: value for name, value in fields.items() if value is not None}


def _history(task: Task, outcomes: Sequence[Answer], marks: np.ndarray) -> "xarray.DataArray":
    """The best value by evaluation, which ends with the answer itself."""
    import xarray

    problem = task.problem
    last = max(own.nfev for own in outcomes)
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
