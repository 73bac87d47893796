"""What users of SciPy are used to: its forms of seed and callback, and its options."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

_OURS = {
    "maxiter maxfun maxfev max_nfev niter iters n": "max_evals",
    "popsize strategy mutation recombination updating": "algorithm, as in jaxga.DE(mutation=0.5)",
    "method minimizer_kwargs local_search_options options": "algorithm, or polish",
    "tol atol ftol xtol gtol niter_success": "stop_after, or target",
    "init": "x0, known or init_bounds",
    "disp verbose iprint": "progress",
    "no_local_search": "polish=False",
    "hess hessp": "jac, since it uses no second derivatives",
    "kwargs": "args, or functools.partial",
    "random_state": "seed",
}


def instead_of(option: str) -> str | None:
    """Our option for one of SciPy's."""
    return next((ours for theirs, ours in _OURS.items() if option in theirs.split()), None)


def seed_of(seed: Any, rng: Any, checkpoint: Any = None) -> Any:
    """A number from either option. `None` and NumPy's generators give a fresh one."""
    if rng is not None and not (isinstance(seed, int) and seed == 0):
        raise ValueError("seed and rng are the same option: give one of them")
    given = seed if rng is None else rng
    sources = (
        np.random.Generator
        | np.random.RandomState
        | np.random.BitGenerator
        | np.random.SeedSequence
    )
    if given is None and checkpoint is not None:
        raise ValueError("with seed=None a checkpoint could never resume: give a number")
    if given is None or isinstance(given, sources):
        return int(np.random.default_rng(given).integers(2**63))
    return given


def adapted(callback: Any) -> Callable[[Any], Any] | None:
    """A function of the result so far, from a callback in any of SciPy's forms."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(
            f"callback={callback!r} is not callable: give a function of the result so far"
        )
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):
        return callback
    needed = [
        name
        for name, own in parameters.items()
        if own.default is own.empty and own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)
    ]
    if list(parameters) == ["intermediate_result"]:
        return lambda result: callback(intermediate_result=result)
    if len(needed) == 2 or list(parameters)[1:] == ["convergence"]:
        return lambda result: callback(result.x, float(np.mean(result.converged)))
    if len(needed) == 3:  # as for `dual_annealing` and `basinhopping`
        return lambda result: callback(result.x, result.fun, 0)
    if needed == ["xk"]:
        return lambda result: callback(result.x)

    def explained(result: Any) -> Any:
        try:
            return callback(result)
        except (KeyError, TypeError) as error:
            error.add_note("A callback gets the result so far, or its `x` if it calls that `xk`")
            raise

    return explained
