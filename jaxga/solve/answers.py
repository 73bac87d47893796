"""The results of `minimize` and `find_optima`."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxga.engine.plan.sweep import labels
from jaxga.objective import equalities
from jaxga.solve import last_race, polish, roughness
from jaxga.solve.budget import Point
from jaxga.solve.multistart import End
from jaxga.solve.solver import Attempt
from jaxga.solve.verdict import Verdict

if TYPE_CHECKING:
    import xarray
    from scipy.optimize import OptimizeResult

_UNDER_WAY = "The search is under way."


def best_point(attempt: Attempt, is_final: bool) -> "OptimizeResult":
    """With several instances, each field has an axis for them in front."""
    each = [_best_point(attempt, is_final, index) for index in range(len(attempt.meters))]
    if attempt.problem.instances is None:
        return _result(attempt, each[0])
    return _result(attempt, {name: np.array([own[name] for own in each]) for name in each[0]})


def all_optima(attempt: Attempt, is_final: bool, margin: float) -> "OptimizeResult":
    problem, run, meter = attempt.problem, attempt.run(), attempt.meters[0]
    optima, ends = _optima(attempt, is_final, margin)
    rough = 0.0
    if is_final and optima and not problem.noisy:
        optima, rough = roughness.sifted(meter, optima, spends_all=not attempt.polishes)
    if problem.noisy:
        optima = last_race.measured(
            attempt.job, meter, optima, attempt.best(), margin, *attempt.room_to_measure()
        )
    best = optima[0] if optima else attempt.best()
    # A mean that is a little below the winner's does not mean that the search has missed it.
    judged = best._replace(f=attempt.best().f) if problem.noisy else best
    verdict, full = Verdict.of(attempt, judged, ends), bool(run["diagnostic/archive_full"])
    success, message = False, attempt.interruption or (_fault(best) if is_final else _UNDER_WAY)
    if message is None:
        success, message = True, f"Found {len(optima)} optim{'um' if len(optima) == 1 else 'a'}."
        if not verdict.converged:
            success = False
            message = (
                "No search converged on the best point, so it may be no optimum: raise max_evals."
            )
    if rough:
        message += f" The values are rough, by about {rough:.1g}, which can hide optima: make them "
        message += "more precise" + f", or give margin={10 * rough:.1g}" * (margin < rough) + "."
    if attempt.has_ended and (unmeasured := sum(math.isnan(point.f) for point in optima)):
        message += f" No evaluations were left to measure {unmeasured} of the optima."
    room = len(run["fitness"]) - 1
    if full := full or len(optima) > room:
        message += f" The archive was full at max_optima={room}, and left some out: raise it."
    xl: Any = np.array([point.row for point in optima[:room]]).reshape(-1, problem.dim)
    if not isinstance(problem.point(best.row), np.ndarray):
        xl = [problem.point(row) for row in xl]
    funl = np.array([meter.sign * point.f for point in optima[:room]], run["fitness"].dtype)
    fields = _fields(attempt, 0, best, verdict, success, message)
    if problem.noisy:
        fields["fun_se"] = best.se
        fields["funl_se"] = np.array([point.se for point in optima[:room]])
    return _result(attempt, fields | {"xl": xl, "funl": funl, "archive_full": full})


def _optima(attempt: Attempt, is_final: bool, margin: float) -> tuple[list[Point], list[End]]:
    """The distinct wanted points, best first, and the ends of their polish."""
    run, meter = attempt.run(), attempt.meters[0]
    shown = ~np.isnan(run["fitness"])
    rows, values = run["population"][shown], meter.sign * run["fitness"][shown]
    order = np.argsort(values, kind="stable")
    # Different genes may round to one row.
    order = order[np.sort(np.unique(rows[order], axis=0, return_index=True)[1])]
    optima = [Point(rows[index], float(values[index])) for index in order]
    ends: list[End] = []
    if attempt.problem.noisy:
        return optima, ends
    if is_final:
        meter = attempt.for_polish()
        if attempt.polishes:
            starts = optima or [attempt.best()]
            ends = polish.polished(meter, starts)
            optima = polish.still_apart(meter, starts, [end.point for end in ends])
    best, found = attempt.best(), attempt.found()
    level = best.f + meter.tie(best.f)
    if not (found.is_usable and found.f <= level):  # the search has judged by too low a standard
        optima = [point for point in optima if point.f <= level + margin]
    optima = [point for point in optima if point.is_usable]
    if is_final and attempt.opening:
        others = [end.point for end in attempt.opening.ends if end.point.f <= level]
        optima = polish.joined(meter, optima, sorted(others, key=lambda point: point.f))
    if best.is_usable and not any(point.f <= level for point in optima) and meter.evals:
        optima = polish.joined(meter, [best], optima) if is_final else [best]
    return sorted(optima, key=lambda point: point.f), ends


def _best_point(attempt: Attempt, is_final: bool, instance: int) -> dict[str, Any]:
    best, ends, meter = attempt.best(instance), [], attempt.meters[instance]
    target = attempt.job.plan.study.target
    if is_final:
        meter = attempt.for_polish(instance)
        if attempt.polishes and not meter.has_reached(best):
            ends = polish.polished(meter, [best], 0.1 if meter.constraints else 1e-3)
            best = ends[0].point
    verdict = Verdict.of(attempt, best, ends, instance)
    success, message = False, attempt.interruption or (_fault(best) if is_final else _UNDER_WAY)
    if message is None and target is not None:
        success = meter.has_reached(best)
        message = f"{'Reached' if success else 'Did not reach'} the target {target:g}."
    elif message is None:
        success, message = True, verdict.words
    return _fields(attempt, instance, best, verdict, success, message)


def _fault(best: Point) -> str | None:
    if best.violation > 0:
        return f"No feasible point was found. The least violation is {best.maxcv:.3g}."
    if not best.f < math.inf:
        return "The objective gave no finite value: check it, and the bounds."
    return None


def _fields(
    attempt: Attempt, instance: int, best: Point, verdict: Verdict, success: bool, message: str
) -> dict[str, Any]:
    run, meter = attempt.run(instance), attempt.meters[instance]
    if attempt.has_ended:
        misfit = equalities.misfit(attempt.problem, attempt.job.plan.objective, best.row, instance)
        success, message = success and not misfit.is_missed, message + misfit.words
    fields = {
        "x": best.row,
        "fun": meter.sign * best.f,
        "success": success,
        "message": message,
        "nfev": attempt.evals(instance),
        "njev": meter.evals * meter.has_slopes,
        "nit": max(int(run["generations"]), 0)
        + (attempt.opening.descents if attempt.opening else 0),
    } | verdict.fields
    if "maxcv" in run:
        fields["maxcv"] = best.maxcv
    if "best_f_se" in run:
        fields["fun_se"] = run["best_f_se"].item()
    if "failures" in run:
        fields["failures"] = int(run["failures"]) + meter.failures
    return fields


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
    marks, sign = plan.marks[plan.marks < last], attempt.meters[0].sign
    values = sign * attempt.job.results.columns["history"][:, : len(marks)]
    for instance, meter in enumerate(attempt.meters):
        evals, records = np.array([(0, np.nan), *meter.records]).T
        evals += (evals > attempt.opening_evals) * attempt.searched(instance)
        known = records[np.searchsorted(evals, marks, "right") - 1]
        values[instance] = np.fmin(values[instance], known)
    final = np.where(np.asarray(fields.get("maxcv", 0)) > 0, np.nan, fields["fun"])
    history = xarray.DataArray(
        np.column_stack([sign * values, np.ravel(final)]),
        {"instance": labels(list(problem.instances or [0])), "evaluation": np.append(marks, last)},
        name="history",
        attrs={"problem": problem.label, "maximize": int(problem.maximize)},
    )
    return history if problem.instances else history.isel(instance=0, drop=True)
