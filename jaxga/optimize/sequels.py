"""A call that builds on `known` evaluations, or on a checkpoint of a smaller budget."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.engine.results.migration import options_in
from jaxga.optimize import gateway, replay
from jaxga.optimize.case import Case, Wants
from jaxga.optimize.errors import Errors
from jaxga.optimize.known import Known
from jaxga.optimize.scaling import Scaling
from jaxga.optimize.solver import Solver
from jaxga.optimize.stages import stages_of
from jaxga.problem.problem import Problem, changed, function_of

_SEQUEL = "more"  # the subfolder of a checkpoint in which a larger budget is spent
_MOST_BY_DEFAULT = 500_000  # evaluations, which take seconds for a cheap objective


class SolverCall(NamedTuple):
    """A call of `minimize` or `find_optima`. Its `options` are those that `run` takes too."""

    algorithm: Algorithm
    problem: Problem
    options: dict[str, Any]
    wants: Wants
    answer: Callable[[Solver], Any]
    progress: bool | None


class _SmallerBudget(Exception):
    """The checkpoint holds a call with this `max_evals`, which must be finished first."""


def solved(request: SolverCall, known: Any, callback: Any, earlier: Any = None) -> Any:
    """The call's result. A checkpoint's own call is finished first, and the rest follows on it."""
    options = request.options
    began = time.monotonic()
    try:
        return _once(request, known, callback, earlier)[0]
    except _SmallerBudget as smaller:
        (stored,) = smaller.args
    first = request._replace(options=options | {"max_evals": stored})
    result, may_go_on = _once(first, known, None, earlier)
    if not may_go_on:
        return result
    rest = {"max_evals": options["max_evals"] - stored}
    rest["checkpoint"] = Path(options["checkpoint"], _SEQUEL)
    if options["max_seconds"] is not None:
        rest["max_seconds"] = max(options["max_seconds"] - (time.monotonic() - began), 0)
    return solved(request._replace(options=options | rest), result, callback, result)


def _once(request: SolverCall, known: Any, callback: Any, earlier: Any) -> tuple[Any, bool]:
    """The result, and whether a larger budget would have been of use."""
    if known is not None:
        request = _building_on(request, known, is_sequel=earlier is not None)
    algorithm, problem, options, wants, answer, progress = request

    def with_earlier(solver: Solver) -> Any:
        return answer(solver) if earlier is None else _joined(earlier, answer(solver))

    given = options["max_evals"]
    own = {"max_evals": _MOST_BY_DEFAULT if given is None else given}
    own["keep_population"] = wants.all or bool(problem.noisy)
    with gateway.searching(algorithm, problem, **options | own) as search:
        per_variable = wants.per_variable[search.task.objective.traced is None]
        max_evals = (
            min(per_variable * problem.dim, _MOST_BY_DEFAULT) if given is None else int(given)
        )
        scaling = Scaling(problem, search.task.dtype)
        case_type, solver_type = replay.rules_of(search.folder)
        case = case_type(search.task, scaling, max_evals, wants)
        if given is not None and (smaller := _stored_budget(case, search.folder)):
            raise _SmallerBudget(smaller)
        solver = solver_type(search, case, scaling)
        if wants.known is not None and earlier is None:
            wants.known.require_same_problem(search, options["trust_objective"])
        result = solver.solve(stages_of(case), with_earlier, callback, progress)
        is_settled = solver.is_settled() or solver.budgets[0].has_reached(solver.best())
        return result, solver.interruption is None and not is_settled


def _building_on(request: SolverCall, given: Any, is_sequel: bool) -> SolverCall:
    problem = request.problem
    options = request.options
    known = Known.of(problem, given, gateway.float_dtype(options["dtype"]))
    if is_sequel and known.standing is not None and "cov" in given:
        names = function_of(problem).variables.names_of(np.ones(problem.dim, bool))
        errors = Errors(given.cov, np.isin(names, given.undetermined))
        known = known._replace(standing=known.standing._replace(errors=errors))
    usable = [point for point in known.points(-1 if problem.maximize else 1) if point.is_usable]
    if usable and (problem.x0 is None or is_sequel):
        problem = changed(problem, x0=problem.point(min(usable, key=lambda point: point.f).row))
    # With the same random numbers it would only ask for the known points again.
    seed = checks.whole("seed", options["seeds"][0], 0) ^ len(known.rows) << 32
    wants = request.wants._replace(known=known)
    return request._replace(problem=problem, options=options | {"seeds": [seed]}, wants=wants)


def _stored_budget(case: Case, folder: Path | None) -> int | None:
    """That of the call in a checkpoint, if it is smaller and a sequel can follow it."""
    problem = case.task.problem
    if problem.noisy or problem.instances:
        return None
    stored = case.budget_in(options_in(folder))
    return stored if stored and stored < case.max_evals else None


def _joined(earlier: Any, result: Any) -> Any:
    """With the counts and the history of both."""
    import xarray

    later = result.history.assign_coords(evaluation=result.history.evaluation + earlier.nfev)
    history = xarray.concat([earlier.history, later], "evaluation")
    result.history = history.drop_duplicates("evaluation", keep="last")
    for name in {"nfev", "njev", "nit", "failures"} & result.keys():
        result[name] += earlier[name]
    return result
