"""`minimize` and `find_optima`."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from jax.typing import DTypeLike

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.algorithms.niche_search import best_search_for, suited_to
from jaxga.optimize import answers, habits
from jaxga.optimize.case import Wants
from jaxga.optimize.replay import former_default
from jaxga.optimize.sequels import SolverCall, solved
from jaxga.problem.problem import Problem, changed

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_WIDEST_MARGIN = 1e37  # finite in float32 too
# Default evaluations per variable, in JAX and on the host, where each takes far longer.
_TO_MINIMIZE = (10_000, 10_000)
_TO_FIND_ALL = (50_000, 20_000)


def minimize(
    fn: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    max_evals: float | None = None,
    seed: int | None = 0,
    rng: Any = None,
    known: Any = None,
    target: float | None = None,
    algorithm: Algorithm | None = None,
    polish: bool = True,
    stop_after: int | None = None,
    absolute_sigma: bool = False,
    max_seconds: float | None = None,
    callback: Callable[["OptimizeResult"], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    trust_objective: bool = False,
    workers: int | Executor | None = None,
    dtype: DTypeLike = "float64",
    progress: bool | None = None,
    **problem_options: Any,
) -> "OptimizeResult":
    """Find the lowest point of a function.

    Args:
        fn: `fn(x, *args)` takes one point and returns one number. Or a whole `Problem`.
        bounds: One `(low, high)` pair per variable, or any other form that `Problem` takes.
        max_evals: The most evaluations, the polish included. By default 10,000 per variable, up
            to 500,000.
        seed, rng: Either name will do. The same number gives the same answer. `None` for `seed`, or
            a NumPy generator, gives a fresh one.
        known: Evaluations that were paid for earlier, and that count neither in `max_evals` nor in
            `nfev`: `(points, values)`, an earlier result, or its `evaluations`. The search
            starts from the best unless there is an `x0`, and repeats none. Those of another problem
            are refused.
        target: A value that is good enough to stop at. With noise it only judges the answer.
        algorithm: Searches in place of the multistart, `NicheSearch` and differential evolution.
        polish: Whether descents by gradient may come before and after the search, where the
            problem suits them. A value with its gradient counts as one evaluation, and a finite
            difference as another. With `False`, `fn` is never differentiated, and only a small
            budget or `stop_after` gets a multistart.
        stop_after: Stop once so many independent descents have reached the best value.
        absolute_sigma: As in SciPy's `curve_fit`: the `residuals` are in units of their known
            errors, so their scatter does not rescale the standard errors.
        max_seconds: The time after which it returns the best point so far, compiling included.
        callback: Gets the result so far, every few dozen evaluations. It stops the search by
            returning true or by raising `StopIteration`. SciPy's forms work too: with the
            parameters `intermediate_result`, `xk`, or `xk, convergence`.
        checkpoint: As in `run`. A call with a larger `max_evals` builds on what it holds.
        trust_objective: Take a checkpoint or `known` even though the objective seems to be another.
        workers, dtype, progress: As in `run`.
        problem_options: As in `Problem`: `args`, `constraints`, `x0`, `noisy`, and so on.

    Returns:
        An `OptimizeResult` with `x`, in the form that `fn` takes, `fun`, `nfev`, `njev` (the
        evaluations that included a gradient), `nit`, `history`, `message`, and where they apply
        `maxcv`, `fun_se` and `failures`. `success` is false if the search was cut short, found no
        usable or feasible point, or missed `target`. No search can tell that its best point is the
        global one, but `converged` says whether it is the bottom of its basin, `agreeing` how many
        independent descents reached its value, and `on_bound` whether it is on a bound. For
        ordinary Python, `evaluations` is a table of every point with its value. With `residuals`,
        `x_se` has the standard errors in the form of `x`, `cov` is the covariance of the variables,
        and `undetermined` names those that the data leave free. With `Each`, every field has an
        axis of instances in front. An exception carries the result so far as `jaxga_result`.

    Example:
        >>> import jaxga
        >>> found = jaxga.minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, stop_after=2)
        >>> round(float(found.x[0]), 3), found.converged
        (2.0, True)
    """
    problem = _problem(fn, bounds, problem_options)
    if target is not None:
        checks.real("target", target)
    if stop_after is not None:
        stop_after = checks.whole("stop_after", stop_after, 1, 1_000_000)
    options = {
        "seeds": [habits.seed_of(seed, rng, checkpoint)],
        "max_seconds": max_seconds,
        "max_evals": max_evals,
        "target": target,
        "checkpoint": checkpoint,
        "trust_objective": trust_objective,
        "workers": workers,
        "dtype": dtype,
    }
    wants = _wants(_TO_MINIMIZE, problem, polish, absolute_sigma)
    wants = wants._replace(multistart=algorithm is None, stop_after=stop_after)
    if algorithm is None:
        algorithm = former_default(checkpoint) or best_search_for(problem.dim, problem.noisy)
    return solved(
        SolverCall(algorithm, problem, options, wants, answers.best_point, progress),
        known,
        habits.adapted(callback),
    )


def find_optima(
    fn: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    maximize: bool = False,
    max_evals: float | None = None,
    seed: int | None = 0,
    rng: Any = None,
    known: Any = None,
    margin: float = 0.0,
    max_optima: int = 512,
    polish: bool = True,
    absolute_sigma: bool = False,
    max_seconds: float | None = None,
    callback: Callable[["OptimizeResult"], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    trust_objective: bool = False,
    workers: int | Executor | None = None,
    dtype: DTypeLike = "float64",
    progress: bool | None = None,
    **problem_options: Any,
) -> "OptimizeResult":
    """Find every global optimum of a function, and good local ones if they are asked for.

    Args:
        fn: `fn(x, *args)` takes one point and returns one number. Or a whole `Problem`.
        bounds: One `(low, high)` pair per variable, or any other form that `Problem` takes.
        maximize: Whether to look for maxima. A `Problem` may ask for that itself.
        max_evals: The most evaluations, the polish included. By default 50,000 per variable
            (20,000 for ordinary Python), up to 500,000. Allow 500 per variable for each optimum.
        margin: Also return the local optima whose value is within this much of the best.
            `math.inf` asks for them all.
        max_optima: The room in the archive. If more are found, a warning says so.
        seed, rng, known, polish, absolute_sigma, max_seconds, callback: As in `minimize`.
        checkpoint, trust_objective, workers, dtype, progress: As in `run`.
        problem_options: As in `Problem`: `args`, `host`, `vectorized`, and so on.

    Returns:
        An `OptimizeResult` with the optima in `xl`, best first, and their values in `funl`. `x`
        and `fun` are the first of them. `success` is false if the budget ended before a search had
        converged on the best value. With noise the values are means of fresh evaluations, whose
        standard errors are `funl_se`. `isolated` is false if the best optimum was found to lie on a
        continuum of them. It also has `archive_full`, and the fields of `minimize`.

    Example:
        >>> import jaxga
        >>> def wells(x):
        ...     return (x[0] ** 2 - 1) ** 2 + x[1] ** 2
        >>> found = jaxga.find_optima(wells, [(-5, 5)] * 2, max_evals=3000, host=True)
        >>> sorted(found.xl[:, 0].round(3).tolist())
        [-1.0, 1.0]
    """
    if checks.flag("maximize", maximize):
        problem_options["maximize"] = True
    problem = _problem(fn, bounds, problem_options)
    if problem.instances is not None:
        raise ValueError("find_optima takes one instance at a time: call it for each, without Each")
    margin = (
        _WIDEST_MARGIN if checks.plain(margin) == math.inf else checks.real("margin", margin, 0)
    )
    max_optima = checks.whole("max_optima", max_optima, 1, 1_000_000)
    options = {
        "seeds": [habits.seed_of(seed, rng, checkpoint)],
        "max_seconds": max_seconds,
        "max_evals": max_evals,
        "checkpoint": checkpoint,
        "trust_objective": trust_objective,
        "workers": workers,
        "dtype": dtype,
    }
    wants = _wants(_TO_FIND_ALL, problem, polish, absolute_sigma)._replace(all=True)
    algorithm = suited_to(problem.dim, margin=min(margin, _WIDEST_MARGIN), archive_size=max_optima)
    finish = functools.partial(answers.all_optima, margin=margin)
    result = solved(
        SolverCall(algorithm, problem, options, wants, finish, progress),
        known,
        habits.adapted(callback),
    )
    if result.archive_full:
        warnings.warn(result.message, stacklevel=2)
    return result


def _wants(
    per_variable: tuple[int, int], problem: Problem, polish: Any, absolute_sigma: Any
) -> Wants:
    if checks.flag("absolute_sigma", absolute_sigma) and not problem.residuals:
        raise ValueError("absolute_sigma is for the errors of a fit: give residuals=True too")
    return Wants(per_variable, checks.flag("polish", polish), absolute_sigma=bool(absolute_sigma))


def _problem(fn: Any, bounds: Any, options: dict[str, Any]) -> Problem:
    accepted = [field.name for field in dataclasses.fields(Problem) if field.kw_only]
    for name in options.keys() - accepted:
        if ours := habits.instead_of(name):
            raise TypeError(f"{name} is an option of SciPy's: give {ours}")
        raise TypeError(
            f"there is no option {name!r}: give max_evals, seed, or another of the call's own, "
            f"or one of {', '.join(accepted)}"
        )
    if not isinstance(fn, Problem):
        problem = Problem(fn, bounds, **options)
    elif bounds is None:
        problem = changed(fn, **options)
    else:
        raise ValueError(f"{fn!r} has its own bounds: leave bounds out")
    if problem.dynamic:
        raise ValueError("a dynamic problem has no lasting optimum: follow it with jaxga.run")
    return problem
