"""The last stage of `minimize` and of `find_optima`: the polish, and what the result says."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxga.solve import distinct, errors, noise
from jaxga.solve.local_search import polished
from jaxga.solve.point import End, Point
from jaxga.solve.result import Outcome
from jaxga.solve.solver import Solver

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_CONSTRAINED_STEP = 0.1  # the first step of a polish, which may have far to slide along a boundary


def best_point(solver: Solver) -> "OptimizeResult":
    is_final = solver.is_final
    outcomes = [_best_point(solver, is_final, instance) for instance in range(len(solver.budgets))]
    return solver.result(outcomes)


def all_optima(solver: Solver, margin: float) -> "OptimizeResult":
    problem, run = solver.problem, solver.search_outputs()
    budget, is_final = solver.budgets[0], solver.is_final
    optima, roughness, is_continuum = _archive(solver), 0.0, False
    ends: list[End] = []
    if problem.noisy:
        optima = noise.measured(
            solver.sampler(), budget, optima, solver.best(), margin, *solver.room_for_means()
        )
    else:
        optima, ends = _wanted(solver, optima, margin, is_final)
        if is_final and optima:
            # False optima are the worse fault, so their test has the first claim on the budget.
            optima, roughness = distinct.beyond_roughness(budget, optima)
            is_continuum = distinct.is_on_continuum(budget, optima[0])
            if not solver.stages.polishes:
                optima, closer = distinct.probed_with_the_rest(budget, optima)
                roughness = max(roughness, closer)
    best = optima[0] if optima else solver.best()
    # A mean that is a little below the winner's does not mean that the search has missed it.
    verdict = solver.verdict(best._replace(f=solver.best().f) if problem.noisy else best, ends)

    message = _fault(solver, best, is_final)
    success = message is None and verdict.converged
    if success:
        message = f"Found {len(optima)} optim{'um' if len(optima) == 1 else 'a'}."
    elif message is None:
        message = "No search converged on the best point, so it may be no optimum: raise max_evals."
    if is_continuum:
        message += " They are not isolated: the values stay as good along a flat valley, of which "
        message += "these points are only samples."
    if roughness:
        message += f" The values are rough, by about {roughness:.1g}, which can hide optima: make "
        message += "them more precise"
        message += f", or give margin={10 * roughness:.1g}." if margin < roughness else "."
    if solver.is_returning and (unmeasured := sum(math.isnan(point.f) for point in optima)):
        message += f" No evaluations were left to measure {unmeasured} of the optima."
    room = len(run["fitness"]) - 1
    if is_full := bool(run["diagnostic/archive_full"]) or len(optima) > room:
        message += f" The archive was full at max_optima={room}, and left some out: raise it."

    outcome = solver.outcome(best, verdict, success, message)
    result = solver.result([_with_errors(solver, outcome, is_final)])
    result.isolated = not is_continuum
    xl: Any = np.array([point.row for point in optima[:room]]).reshape(-1, problem.dim)
    result.xl = xl if isinstance(result.x, np.ndarray) else [problem.point(row) for row in xl]
    result.funl = np.array([budget.sign * point.f for point in optima[:room]], run["fitness"].dtype)
    result.archive_full = is_full
    if problem.noisy:
        result.funl_se = np.array([point.se for point in optima[:room]])
    return result


def _best_point(solver: Solver, is_final: bool, instance: int) -> Outcome:
    best, budget, target = solver.best(instance), solver.budgets[instance], solver.plan.study.target
    ends: list[End] = []
    if is_final:
        solver.final_budget(instance)
        # A batched fit goes on to the last digit by itself.
        is_exact = solver.stages.is_batched and any(
            end.is_stationary and end.point.f - best.f <= budget.eps**0.8 * best.f
            for end in solver.ends(instance)
        )
        if solver.stages.polishes and not (is_exact or budget.has_reached(best)):
            ends = polished(budget, [best], _CONSTRAINED_STEP if budget.constraints else None)
            best = ends[0].point
    verdict = solver.verdict(best, ends, instance)
    success, message = False, _fault(solver, best, is_final)
    if solver.problem.noisy and solver.is_returning and message and best.is_usable:
        message += " The value is unmeasured, and may be a lucky one." * math.isnan(best.se)
    if message is None and target is not None:
        success = budget.has_reached(best)
        message = f"{'Reached' if success else 'Did not reach'} the target {target:g}."
    elif message is None:
        success = True
        message = (
            "Every point has been evaluated." if solver.has_every_point(instance) else verdict.words
        )
    outcome = solver.outcome(best, verdict, success, message, instance)
    return _with_errors(solver, outcome, is_final, instance)


def _with_errors(solver: Solver, outcome: Outcome, is_final: bool, instance: int = 0) -> Outcome:
    """For a fit. It spends the evaluations that `final_budget` has kept back."""
    if not (solver.problem.residuals and is_final):
        return outcome
    budget = solver.final_budget(instance, is_last=True)
    found, message = errors.errors_at(budget, outcome.best), outcome.message
    if names := solver.scaling.variables.names_of(found.undetermined):
        message += f" The data do not determine {', '.join(names)}."
    elif np.isnan(found.cov.diagonal()[solver.scaling.free]).any() and outcome.best.is_usable:
        message += " There are no standard errors, for lack of evaluations, residuals or slopes."
    counted = solver.outcome(outcome.best, outcome.verdict, outcome.success, message, instance)
    return counted._replace(errors=found)


def _archive(solver: Solver) -> list[Point]:
    """The search's optima, best first."""
    run = solver.search_outputs()
    shown = ~np.isnan(run["fitness"])
    rows, values = run["population"][shown], solver.budgets[0].sign * run["fitness"][shown]
    order = np.argsort(values, kind="stable")
    # Different genes may round to one row.
    order = order[np.sort(np.unique(rows[order], axis=0, return_index=True)[1])]
    return [Point(rows[index], float(values[index])) for index in order]


def _wanted(
    solver: Solver, optima: list[Point], margin: float, is_final: bool
) -> tuple[list[Point], list[End]]:
    """The optima of all stages within the margin, best first, and the ends of their polish."""
    budget, multistart = solver.budgets[0], solver.multistart()
    ends: list[End] = []
    if is_final:
        solver.final_budget()
        if solver.stages.polishes:
            starts = optima or [solver.best()]
            ends = polished(budget, starts)
            optima = distinct.after_polish(solver.scaling, starts, [end.point for end in ends])
    best, found = solver.best(), solver.found()
    ceiling = budget.tolerance.ceiling(best.f)
    if not (found.is_usable and found.f <= ceiling):  # the search took a worse value for the best
        optima = [point for point in optima if point.f <= ceiling + margin]
    optima = [point for point in optima if point.is_usable]
    if is_final and (multistart or solver.known):
        others = (
            [end.point for end in multistart.ends if end.point.f <= ceiling] if multistart else []
        )
        others += [
            point
            for point in (solver.known.optima if solver.known else ())
            if point.f <= ceiling + margin
        ]
        optima = distinct.joined(budget, optima, sorted(others, key=lambda point: point.f))
    if best.is_usable and not any(point.f <= ceiling for point in optima) and budget.evals:
        optima = distinct.joined(budget, [best], optima) if is_final else [best]
    return sorted(optima, key=lambda point: point.f), ends


def _fault(solver: Solver, best: Point, is_final: bool) -> str | None:
    """In words, why the call is no success, if that is so whatever it was asked for."""
    if solver.interruption or not is_final:
        return solver.interruption or "The search is under way."
    if best.violation > 0:
        return f"No feasible point was found. The least violation is {best.maxcv:.3g}."
    if not best.f < math.inf:
        return "The objective gave no finite value: check it, and the bounds."
    return None
