"""`minimize` and `find_optima`."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import DTypeLike

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.algorithms.niche_search import NicheSearch
from jaxga.calls.attempt import Attempt
from jaxga.objective.problem import Problem

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_NO_VALUES = "The objective gave no finite value: check it, and the bounds."
_WIDEST_MARGIN = 1e37  # finite in float32 too


def minimize(
    fn: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    max_evals: float | None = None,
    seed: int = 0,
    target: float | None = None,
    algorithm: Algorithm | None = None,
    polish: bool = True,
    workers: int | Executor | None = None,
    dtype: DTypeLike = "float64",
    progress: bool | None = None,
    **problem_options: Any,
) -> "OptimizeResult":
    """Find the lowest point of a function.

    Args:
        fn: `fn(x, *args)` takes one point and returns one number. Or a whole `Problem`.
        bounds: One `(low, high)` pair per variable, or a `scipy.optimize.Bounds`.
        max_evals: The most evaluations, the polish included. By default 10,000 per variable, up
            to 500,000.
        seed: The same seed gives the same answer.
        target: A value that is good enough to stop at.
        algorithm: By default `NicheSearch(greedy=True)`.
        polish: Whether to finish with L-BFGS, if JAX can differentiate `fn`. A twentieth of the
            budget is kept for it, and a value with its gradient counts as one evaluation.
        workers, dtype, progress: As in `run`.
        problem_options: As in `Problem`: `args`, `maximize`, `host`, `vectorized`, and so on.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `nfev`, `njev` (the evaluations that included a
        gradient), `nit`, `message` and `success`, which is false if `fn` gave no usable value or
        `target` was missed. No search can tell that its best point is the global one.
    """
    problem = _problem(fn, bounds, problem_options)
    attempt = Attempt.of(
        NicheSearch(greedy=True) if algorithm is None else algorithm,
        problem,
        max_evals=max_evals,
        per_variable=(10_000, 10_000),
        seed=seed,
        polish=polish,
        target=target,
        workers=workers,
        dtype=dtype,
        progress=progress,
    )
    run = attempt.search()
    x, f, njev = run.best_x.values[None], run.best_f.values[None], 0
    if not run.success:
        x, f, njev = attempt.polished(x, f, spent=int(run.evals))
    if not _is_usable(problem, f[0]):
        success, message = False, _NO_VALUES
    elif target is not None:
        success = bool(f[0] >= target if problem.maximize else f[0] <= target)
        message = f"{'Reached' if success else 'Did not reach'} the target {target:g}."
    else:
        converged = run.status == "converged"
        success, message = True, "The search converged." if converged else "The budget is spent."
    return _result(x[0], f[0], run, njev, success, message)


def find_optima(
    fn: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    maximize: bool = False,
    max_evals: float | None = None,
    seed: int = 0,
    margin: float = 0.0,
    max_optima: int = 512,
    polish: bool = True,
    workers: int | Executor | None = None,
    dtype: DTypeLike = "float64",
    progress: bool | None = None,
    **problem_options: Any,
) -> "OptimizeResult":
    """Find every global optimum of a function, and good local ones if they are asked for.

    Args:
        fn: `fn(x, *args)` takes one point and returns one number. Or a whole `Problem`.
        bounds: One `(low, high)` pair per variable, or a `scipy.optimize.Bounds`.
        maximize: Whether to look for maxima. A `Problem` may ask for that itself.
        max_evals: The most evaluations, the polish included. By default 50,000 per variable
            (20,000 for ordinary Python), up to 500,000. Allow 500 per variable for each optimum.
        seed: The same seed gives the same answer.
        margin: Also return the local optima whose value is within this much of the best.
            `math.inf` asks for them all.
        max_optima: The room in the archive. If more are found, a warning says so.
        polish: As in `minimize`.
        workers, dtype, progress: As in `run`.
        problem_options: As in `Problem`: `args`, `host`, `vectorized`, and so on.

    Returns:
        An `OptimizeResult` with the optima in `xl`, best first, and their values in `funl`. `x`
        and `fun` are the first of them. `success` is false if the budget ended before a search had
        converged on the best value. It also has `archive_full`, `nfev`, `njev`, `nit` and
        `message`.
    """
    if checks.flag("maximize", maximize):
        problem_options["maximize"] = True
    problem = _problem(fn, bounds, problem_options)
    margin = (
        _WIDEST_MARGIN if checks.plain(margin) == math.inf else checks.real("margin", margin, 0)
    )
    max_optima = checks.whole("max_optima", max_optima, 1, 1_000_000)
    attempt = Attempt.of(
        NicheSearch(margin=min(margin, _WIDEST_MARGIN), archive_size=max_optima),
        problem,
        max_evals=max_evals,
        per_variable=(50_000, 20_000),
        seed=seed,
        polish=polish,
        workers=workers,
        dtype=dtype,
        progress=progress,
    )
    run = attempt.search()
    found = run.fitness.notnull().values
    x, f = _best_first(problem, run.population.values[found], run.fitness.values[found])
    x, f, njev = attempt.polished(x, f, spent=int(run.evals))
    x, f = _best_first(problem, x, f)
    full, message = bool(run.archive_full), f"Found {len(f)} optim{'um' if len(f) == 1 else 'a'}."
    if not len(f):
        message = _NO_VALUES
    elif not run.converged:
        message = "No search converged on the best point, so it may be no optimum: raise max_evals."
    if full:
        message += f" The archive was full at max_optima={max_optima}, and left some out: raise it."
        warnings.warn(message, stacklevel=2)
    best = (x[0], f[0]) if len(f) else (run.best_x.values, run.best_f.values)
    return _result(*best, run, njev, bool(run.converged), message, xl=x, funl=f, archive_full=full)


def _problem(fn: Any, bounds: Any, options: dict[str, Any]) -> Problem:
    accepted = [field.name for field in dataclasses.fields(Problem) if field.kw_only]
    for name in options.keys() - accepted:
        raise TypeError(
            f"there is no option {name!r}: give max_evals, seed, or another of the call's own, "
            f"or one of {', '.join(accepted)}"
        )
    if not isinstance(fn, Problem):
        problem = Problem(fn, bounds, **options)
    elif bounds is None:
        problem = dataclasses.replace(fn, **options)
    else:
        raise ValueError(f"{fn!r} has its own bounds: leave bounds out")
    if problem.dynamic:
        raise ValueError("a dynamic problem has no lasting optimum: follow it with jaxga.run")
    return problem


def _is_usable(problem: Problem, f: float) -> bool:
    return bool(f > -math.inf if problem.maximize else f < math.inf)


def _best_first(problem: Problem, x: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(-f if problem.maximize else f, kind="stable")
    return x[order], f[order]


def _result(
    x: np.ndarray, f: Any, run: Any, njev: int, success: bool, message: str, **more: Any
) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    counts = {"nfev": int(run.evals) + njev, "njev": njev, "nit": int(run.generations)}
    return OptimizeResult(
        x=x.copy(), fun=float(f), success=success, message=message, **counts, **more
    )
