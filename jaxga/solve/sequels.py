"""A call that builds on `known` evaluations, or on a checkpoint of a smaller budget."""

import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.engine.driver.supervisor import Supervisor
from jaxga.engine.plan.options import Options
from jaxga.engine.plan.study import float_dtype
from jaxga.problem.problem import Problem, changed
from jaxga.solve import evaluations
from jaxga.solve.solver import SmallerBudget, Solver
from jaxga.solve.stages import SolverOptions

_SEQUEL = "more"  # the subfolder of a checkpoint in which a larger budget is spent


class Call(NamedTuple):
    algorithm: Algorithm
    problem: Problem
    options: Options
    own: SolverOptions
    finish: Callable[[Solver], Any]


def solved(call: Call, known: Any, callback: Any, earlier: Any = None) -> Any:
    """The call's result. A checkpoint's own call is finished first, and the rest follows on it."""
    options, began = call.options, time.monotonic()
    try:
        return _once(call, known, callback, earlier)[0]
    except SmallerBudget as smaller:
        (stored,) = smaller.args
    assert options.checkpoint is not None
    first = call._replace(options=dataclasses.replace(options, max_evals=stored))
    result, is_whole = _once(first, known, None, earlier)
    if not is_whole:
        return result
    seconds = options.max_seconds and max(options.max_seconds - (time.monotonic() - began), 0)
    folder, rest = Path(options.checkpoint, _SEQUEL), options.max_evals - stored
    options = dataclasses.replace(options, max_evals=rest, checkpoint=folder, max_seconds=seconds)
    return solved(call._replace(options=options), result, callback, result)


def _once(call: Call, known: Any, callback: Any, earlier: Any) -> tuple[Any, bool]:
    """The result, and whether the call came to its own end."""
    algorithm, problem, options, own, finish = call
    if known is not None:
        own = own._replace(
            known=(paid := evaluations.known(problem, known, float_dtype(options.dtype)))
        )
        usable = [point for point in paid.points(-1 if problem.maximize else 1) if point.is_usable]
        if usable and (problem.x0 is None or earlier is not None):
            best = min(usable, key=lambda point: point.f)
            problem = changed(problem, x0=problem.point(best.row))
        # With the same random numbers it would only ask for the known points again.
        seed = checks.whole("seed", options.seeds[0], 0) ^ len(paid.rows) << 32
        options = dataclasses.replace(options, seeds=[seed])

    def with_earlier(solver: Solver) -> Any:
        return finish(solver) if earlier is None else _joined(earlier, finish(solver))

    with Supervisor(options.max_seconds).watching() as supervisor:
        solver = Solver(supervisor, algorithm, problem, options, own)
        return solver.solve(with_earlier, callback), solver.interruption is None


def _joined(earlier: Any, result: Any) -> Any:
    """With the counts and the history of both."""
    import xarray

    later = result.history.assign_coords(evaluation=result.history.evaluation + earlier.nfev)
    result.history = xarray.concat([earlier.history, later], "evaluation").drop_duplicates(
        "evaluation", keep="last"
    )
    for name in {"nfev", "njev", "nit", "failures"} & result.keys():
        result[name] += earlier[name]
    return result
