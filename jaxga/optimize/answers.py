"""The last stage of `minimize` and of `find_optima`: the polish, and what the result says."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxga.objective.tally import Point
from jaxga.optimize import distinct, errors, sampling
from jaxga.optimize.descent import polished
from jaxga.optimize.known import Standing
from jaxga.optimize.randomness import noise_in_words
from jaxga.optimize.result import Answer, Listing, optimize_result
from jaxga.optimize.solver import Solver
from jaxga.optimize.verdict import End, Verdict

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_CONSTRAINED_STEP = 0.1  # the first step of a polish, which may have far to slide along a boundary


def best_point(solver: Solver) -> "OptimizeResult":
    is_final = solver.is_final
    outcomes = [_best_point(solver, is_final, instance) for instance in range(len(solver.budgets))]
    return _result(solver, outcomes)


def all_optima(solver: Solver, margin: float) -> "OptimizeResult":
    problem = solver.task.problem
    found = solver.search.findings(0)
    budget = solver.budgets[0]
    is_final = solver.is_final
    optima = _archive(solver)
    roughness = 0.0
    is_continuum = False
    ends: list[End] = []
    if problem.noisy:
        may_go_on = solver.is_returning and (solver.interruption is None or solver.is_over())
        room_for_means = (solver.case.max_evals - solver.spent()) * may_go_on, solver.deadline
        sampler = sampling.Sampler(solver)
        optima = sampling.measured(sampler, budget, optima, solver.best(), margin, *room_for_means)
    else:
        optima, ends = _wanted(solver, optima, margin, is_final)
        if is_final and optima:
            # False optima are the worse fault, so their test has the first claim on the budget.
            optima, roughness = distinct.beyond_roughness(budget, optima)
            is_continuum = distinct.is_on_continuum(budget, optima[0])
            if not solver.case.polishes:
                optima, closer = distinct.probed_with_the_rest(budget, optima)
                roughness = max(roughness, closer)
    best = optima[0] if optima else solver.best()
    if is_final:
        _test_for_noise(solver, best)
    # A mean that is a little below the winner's does not mean that the search has missed it.
    verdict = _verdict(solver, best._replace(f=solver.best().f) if problem.noisy else best, ends)

    if standing := _standing(solver, best):
        is_continuum |= not standing.is_isolated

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
    room = len(found.optima[1]) - 1
    if is_full := found.is_archive_full or len(optima) > room:
        message += f" The archive was full at max_optima={room}, and left some out: raise it."

    outcome = _outcome(solver, best, verdict, success, message)
    result = _result(solver, [_with_errors(solver, outcome, is_final)])
    result.isolated = not is_continuum
    xl: Any = np.array([point.row for point in optima[:room]]).reshape(-1, problem.dim)
    result.xl = xl if isinstance(result.x, np.ndarray) else [problem.point(row) for row in xl]
    result.funl = np.array([budget.sign * point.f for point in optima[:room]], solver.task.dtype)
    result.archive_full = is_full
    if problem.noisy:
        result.funl_se = np.array([point.se for point in optima[:room]])
    return result


def _best_point(solver: Solver, is_final: bool, instance: int) -> Answer:
    best = solver.best(instance)
    budget = solver.budgets[instance]
    target = solver.task.target
    ends: list[End] = []
    if is_final:
        solver.final_budget(instance)
        best, ends = _polished(solver, solver.reached(instance), instance)
        # A resumed call that took other steps may have paid for a better point. One that a fit's
        # standard errors have taken, and that is no better than by rounding, does not count.
        paid = solver.best(instance)
        is_as_good = best.is_usable and best.f <= budget.tolerance.ceiling(paid.f)
        is_beside = budget.is_fit and is_as_good and not budget.has_reached(paid)
        if paid.rank < best.rank and not is_beside:
            best, ends = _polished(solver, paid, instance)
        _test_for_noise(solver, best, instance)
    verdict = _verdict(solver, best, ends, instance)
    success = False
    message = _fault(solver, best, is_final, instance)
    if solver.task.problem.noisy and solver.is_returning and message and best.is_usable:
        message += " The value is unmeasured, and may be a lucky one." * math.isnan(best.se)
    if message is None and target is not None:
        success = budget.has_reached(best)
        message = f"{'Reached' if success else 'Did not reach'} the target {target:g}."
    elif message is None:
        success = True
        message = (
            "Every point has been evaluated." if solver.has_every_point(instance) else verdict.words
        )
    outcome = _outcome(solver, best, verdict, success, message, instance)
    return _with_errors(solver, outcome, is_final, instance)


def _polished(solver: Solver, start: Point, instance: int) -> tuple[Point, list[End]]:
    """The point after any polish, and the end of that descent."""
    budget = solver.budgets[instance]
    # A batched fit goes on to the last digit by itself.
    is_exact = solver.case.is_batched and any(
        end.is_stationary and end.point.f - start.f <= budget.eps**0.8 * start.f
        for end in solver.ends(instance)
    )
    if is_exact or budget.has_reached(start) or not solver.case.polishes:
        return start, []
    ends = polished(budget, [start], _CONSTRAINED_STEP if budget.constraints else None)
    return ends[0].point, ends


def _with_errors(solver: Solver, outcome: Answer, is_final: bool, instance: int = 0) -> Answer:
    """For a fit. It spends the evaluations that `final_budget` has kept back."""
    if not (solver.task.problem.residuals and is_final):
        return outcome
    budget = solver.final_budget(instance, is_last=True)
    found = errors.errors_at(budget, outcome.best, solver.case.wants.absolute_sigma)
    message = outcome.message
    standing = _standing(solver, outcome.best)
    if standing and standing.errors and np.isnan(found.cov).all():
        found = standing.errors
    if names := solver.scaling.variables.names_of(found.undetermined):
        message += f" The data do not determine {', '.join(names)}."
    elif np.isnan(found.cov.diagonal()[solver.scaling.free]).any() and outcome.best.is_usable:
        message += (
            " There are no standard errors, for lack of evaluations, residuals or precise slopes."
        )
    counted = _outcome(solver, outcome.best, outcome.verdict, outcome.success, message, instance)
    return counted._replace(errors=found)


def _archive(solver: Solver) -> list[Point]:
    """The search's optima, best first."""
    rows, values = solver.search.findings(0).optima
    rows = rows[~np.isnan(values)]
    values = values[~np.isnan(values)]
    order = np.argsort(values, kind="stable")
    # Different genes may round to one row.
    order = order[np.sort(np.unique(rows[order], axis=0, return_index=True)[1])]
    return [Point(rows[index], float(values[index])) for index in order]


def _wanted(
    solver: Solver, optima: list[Point], margin: float, is_final: bool
) -> tuple[list[Point], list[End]]:
    """The optima of all stages within the margin, best first, and the ends of their polish."""
    budget = solver.budgets[0]
    known = solver.case.wants.known
    ends: list[End] = []
    if is_final:
        solver.final_budget()
        if solver.case.polishes:
            starts = optima or [solver.reached()]
            ends = polished(budget, starts)
            optima = distinct.after_polish(solver.scaling, starts, [end.point for end in ends])
    best = solver.best()
    found = solver.search.findings(0).best
    ceiling = budget.tolerance.ceiling(best.f)
    # The search may have taken a worse value for the best, or not yet have finished a point.
    if not (found.is_usable and found.f <= ceiling) or (known and known.optima):
        optima = [point for point in optima if point.f <= ceiling + margin]
    optima = [point for point in optima if point.is_usable]
    if is_final and solver.multistarts:
        others = [end.point for end in solver.multistarts[0].ends if end.point.f <= ceiling]
        optima = distinct.joined(budget, optima, sorted(others, key=lambda point: point.f))
    if known is not None:
        earlier = [point for point in known.optima if point.f <= ceiling + margin]
        limit = budget.limit
        budget.limit = budget.limit * is_final
        optima = distinct.joined(budget, optima, earlier, are_apart=True)
        budget.limit = limit
    if best.is_usable and not any(point.f <= ceiling for point in optima) and budget.evals:
        optima = distinct.joined(budget, [best], optima) if is_final else [best]
    return sorted(optima, key=lambda point: point.f), ends


def _fault(solver: Solver, best: Point, is_final: bool, instance: int = 0) -> str | None:
    """In words, why the call is no success, if that is so whatever it was asked for."""
    if solver.interruption or not is_final:
        return solver.interruption or "The search is under way."
    if best.violation > 0:
        return f"No feasible point was found. The least violation is {best.maxcv:.3g}."
    if not best.f < math.inf:
        words = solver.budgets[instance].gaps.words or "Check it, and the bounds."
        return f"The objective gave no finite value. {words}"
    return _noise(solver, best, instance)


def _noise(solver: Solver, best: Point, instance: int) -> str | None:
    """In words, that the function is random, if it is seen to be and is not declared so."""
    log = solver.log
    budget = solver.budgets[instance]
    if log is None or solver.task.problem.noisy or solver.task.objective.traced:
        return None
    return noise_in_words(
        log.spread[instance], max(abs(best.f), abs(budget.tolerance.size(best.f)))
    )


def _test_for_noise(solver: Solver, best: Point, instance: int = 0) -> None:
    """Evaluate the best point again, if calls have drawn random numbers. Luck shows most there."""
    budget = solver.budgets[instance]
    log = solver.log
    suspicion = solver.suspicion
    left = solver.case.max_evals - solver.spent(instance)
    if log is None or not best.is_usable or log.has_repeated(best.row, instance):
        return
    if (left > 0 or suspicion.is_strong) and suspicion.is_raised():
        limit = budget.limit
        budget.limit = budget.evals + left
        with budget.spending():
            budget.repeat(best.row)
        budget.limit = limit


def _standing(solver: Solver, best: Point) -> Standing | None:
    """What an earlier result had established, if nothing better has been found."""
    known = solver.case.wants.known
    standing = known.standing if known else None
    holds = (
        standing
        and best.is_usable
        and abs(standing.f - best.f) <= solver.budgets[0].tolerance(best.f)
    )
    return standing if holds else None


def _verdict(solver: Solver, best: Point, polished: list[End], instance: int = 0) -> Verdict:
    if _noise(solver, best, instance):
        return Verdict(False, 0, ())
    ceiling = solver.budgets[instance].tolerance.ceiling(best.f)

    def has_reached(point: Point) -> bool:
        return point.is_usable and point.f <= ceiling

    found = solver.search.findings(instance)
    ends = [end for end in (*polished, *solver.ends(instance)) if has_reached(end.point)]
    is_searched = has_reached(solver.raced.get(instance) or found.best)
    verdict = Verdict.of(best, solver.scaling, found if is_searched else None, ends)
    if standing := _standing(solver, best):
        converged = verdict.converged or standing.converged
        return Verdict(converged, max(verdict.agreeing, standing.agreeing), verdict.at_bound)
    return verdict


def _outcome(
    solver: Solver, best: Point, verdict: Verdict, success: bool, message: str, instance: int = 0
) -> Answer:
    tally = solver.tally(instance)
    found = solver.search.findings(instance)
    # A resumed call that took other steps has not used all that its log holds.
    nfev = min(tally.evals, solver.spent(instance))
    return Answer(
        best,
        verdict,
        success,
        message,
        history=tally.best_at(solver.search.marks).astype(solver.task.dtype),
        nfev=nfev,
        njev=min(solver.budgets[instance].evals, nfev) * solver.has_gradients,
        nit=found.generations + (solver.multistarts[instance].starts if solver.multistarts else 0),
        failures=None if found.failures is None else tally.failures,
    )


def _result(solver: Solver, outcomes: list[Answer]) -> "OptimizeResult":
    """A callback's has no `evaluations`, which would take longer to list every time."""
    listing = None
    log = None if solver.task.objective.traced else solver.log
    if solver.is_returning or solver.interruption is not None:
        fingerprint = solver.search.fingerprint().as_text()
        listing = Listing(log.entries if log else [], bool(log and log.is_full), fingerprint)
    return optimize_result(solver.task, outcomes, solver.search.marks, solver.is_returning, listing)
