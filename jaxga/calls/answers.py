"""The results of `minimize` and `find_optima`."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxga.calls.attempt import Attempt
from jaxga.engine.compiled.account import Status
from jaxga.objective.problem import Problem
from jaxga.results.table import Rows

if TYPE_CHECKING:
    import xarray
    from scipy.optimize import OptimizeResult

_NO_VALUES = "The objective gave no finite value: check it, and the bounds."


def best_point(attempt: Attempt, polished: bool) -> "OptimizeResult":
    """With several instances, each field has an axis for them in front."""
    instances = attempt.problem.instances
    each = [_best_point(attempt, polished, index) for index in range(len(instances or [None]))]
    if instances is None:
        return _result(attempt, each[0])
    return _result(attempt, {name: np.array([own[name] for own in each]) for name in each[0]})


def all_optima(attempt: Attempt, polished: bool) -> "OptimizeResult":
    problem, run = attempt.problem, attempt.run()
    found = ~np.isnan(run["fitness"])
    x, f, njev = *_best_first(problem, run["population"][found], run["fitness"][found]), 0
    if polished:
        x, f, njev = attempt.polished(x, f)
    x, f = _distinct(*_best_first(problem, x, f))
    full, converged = (bool(run[f"diagnostic/{name}"]) for name in ("archive_full", "converged"))
    message = f"Found {len(f)} optim{'um' if len(f) == 1 else 'a'}."
    if not polished:
        message = attempt.interruption or "The search is under way."
    elif not len(f):
        message = _fault(problem, run, run["best_f"]) or _NO_VALUES
    elif not converged:
        message = "No search converged on the best point, so it may be no optimum: raise max_evals."
    if full:
        room = len(run["fitness"]) - 1
        message += f" The archive was full at max_optima={room}, and left some out: raise it."
    best = (x[0], f[0]) if len(f) and not problem.noisy else (run["best_x"], run["best_f"])
    fields = _fields(run, best[0], best[1], njev, converged and polished and len(f) > 0, message)
    xl = x if isinstance(problem.point(best[0]), np.ndarray) else [problem.point(row) for row in x]
    return _result(attempt, fields | {"xl": xl, "funl": f, "archive_full": full})


def _best_point(attempt: Attempt, polished: bool, instance: int) -> dict[str, Any]:
    problem, run, target = attempt.problem, attempt.run(instance), attempt.job.plan.study.target
    x, f, njev = run["best_x"][None], run["best_f"][None], 0
    if polished and not run["evals_to_target"]:
        x, f, njev = attempt.polished(x, f, instance)
    if not polished:
        success, message = False, attempt.interruption or "The search is under way."
    elif fault := _fault(problem, run, f[0]):
        success, message = False, fault
    elif target is not None:
        success = bool(f[0] >= target if problem.maximize else f[0] <= target)
        message = f"{'Reached' if success else 'Did not reach'} the target {target:g}."
    else:
        converged = run["status"] == Status.CONVERGED
        success, message = True, "The search converged." if converged else "The budget is spent."
    return _fields(run, x[0], f[0], njev, success, message)


def _fault(problem: Problem, run: Rows, f: Any) -> str | None:
    if run.get("violation", 0) > 0:
        return f"No feasible point was found. The least violation is {run['maxcv']:.3g}."
    return None if (f > -math.inf if problem.maximize else f < math.inf) else _NO_VALUES


def _fields(
    run: Rows, x: np.ndarray, f: Any, njev: int, success: bool, message: str
) -> dict[str, Any]:
    names = {"maxcv": "maxcv", "best_f_se": "fun_se", "failures": "failures"}
    return {
        "x": x,
        "fun": float(f),
        "success": success,
        "message": message,
        "nfev": int(run["evals"]) + njev,
        "njev": njev,
        "nit": max(int(run["generations"]), 0),
        **{field: run[name].item() for name, field in names.items() if name in run},
    }


def _result(attempt: Attempt, fields: dict[str, Any]) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    x = attempt.problem.point(fields["x"])
    if isinstance(x, np.ndarray) and x.dtype.kind == "f":
        x = x.astype(attempt.job.plan.study.dtype)
    return OptimizeResult(fields | {"x": x, "history": _history(attempt, fields)})


def _history(attempt: Attempt, fields: dict[str, Any]) -> "xarray.DataArray":
    """The best value by evaluation, up to the answer itself."""
    import xarray

    plan, problem, last = attempt.job.plan, attempt.problem, np.max(fields["nfev"])
    marks = plan.marks[plan.marks < last]
    values = attempt.job.results.columns["history"][:, : len(marks)]
    final = np.where(np.asarray(fields.get("maxcv", 0)) > 0, np.nan, fields["fun"])
    history = xarray.DataArray(
        np.column_stack([values, np.ravel(final)]),
        {"instance": list(problem.instances or [0]), "evaluation": np.append(marks, last)},
        name="history",
        attrs={"problem": problem.label, "maximize": int(problem.maximize)},
    )
    return history if problem.instances else history.isel(instance=0, drop=True)


def _best_first(problem: Problem, x: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(-f if problem.maximize else f, kind="stable")
    return x[order], f[order]


def _distinct(x: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Different genes may round to one row."""
    firsts = np.sort(np.unique(x, axis=0, return_index=True)[1])
    return x[firsts], f[firsts]
