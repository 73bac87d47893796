"""Objectives in ordinary Python. Worker processes import this file, so it does without JAX."""

import concurrent.futures
import contextlib
import functools
import math
import numbers
import os
import reprlib
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxga.objective.problem import Problem

Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From `(n, dim)` points and the generation of each to `(n,)` values."""

_CHUNKS_PER_WORKER = 4
_PLAIN = (float, numbers.Real)  # the first is much the quicker test


class NotScalarError(ValueError):
    """The objective did not return one real number per point."""


def require_values(result: Any, shape: tuple[int, ...], asarray: Callable[[Any], Any]) -> Any:
    """What an objective returned, as a real array of `shape`."""
    try:
        values = None if result is None else asarray(result)
    except (TypeError, ValueError):
        values = None
    if values is None or values.dtype.kind not in "fiub":
        found = reprlib.repr(result) if values is None or values.ndim == 0 else str(values.dtype)
    elif values.size != math.prod(shape):
        found = f"shape {values.shape}"
    else:
        return values.reshape(shape)
    wanted = f"shape {shape} for {shape[0]} points" if shape else "a real scalar, such as a sum"
    raise NotScalarError(f"the objective returned {found}: make it return {wanted}")


@contextlib.contextmanager
def evaluator(
    problem: "Problem", workers: int | concurrent.futures.Executor | None
) -> Iterator[Evaluate]:
    """Evaluates in this thread, in the caller's executor, or in processes of its own."""
    evaluate = functools.partial(
        _evaluate, problem.fn, problem.args, problem.dynamic, problem.vectorized
    )
    if workers is None or workers == 1:
        yield evaluate
    elif isinstance(workers, int):
        # Unlike the standard pool, loky takes lambdas and needs neither fork nor a main guard.
        import loky

        pool = loky.ProcessPoolExecutor(workers)
        try:
            yield functools.partial(_spread, evaluate, pool, workers)
        finally:
            pool.shutdown(kill_workers=True)
    else:
        size = getattr(workers, "_max_workers", None) or os.cpu_count() or 1
        yield functools.partial(_spread, evaluate, workers, size)


def _spread(
    evaluate: Evaluate,
    pool: concurrent.futures.Executor,
    workers: int,
    points: np.ndarray,
    generations: np.ndarray,
) -> np.ndarray:
    chunks = np.array_split(np.arange(len(points)), min(len(points), workers * _CHUNKS_PER_WORKER))
    futures = [pool.submit(evaluate, points[chunk], generations[chunk]) for chunk in chunks]
    try:
        return np.concatenate([future.result() for future in futures])
    finally:
        for future in futures:
            future.cancel()


def _evaluate(
    fn: Callable[..., Any],
    args: tuple[Any, ...],
    dynamic: bool,
    vectorized: bool,
    points: np.ndarray,
    generations: np.ndarray,
) -> np.ndarray:
    if not vectorized:
        places: Sequence[Any] = range(len(points))
    elif dynamic:
        places = [generations == generation for generation in np.unique(generations)]
    else:
        places = [slice(None)]
    values, scratch = np.empty(len(points)), points.copy()  # the objective may overwrite its point
    for place in places:
        x = scratch[place]
        try:
            result = fn(x, int(generations[place].max()), *args) if dynamic else fn(x, *args)
            is_plain = isinstance(result, _PLAIN) and not vectorized
            values[place] = result if is_plain else require_values(result, x.shape[:-1], np.asarray)
        except Exception as error:
            x = vars(error)["jaxga_point"] = points[place]
            where = f"one of the points {x!r}" if vectorized else f"x = {x.tolist()}"
            error.add_note(f"The objective failed at {where}")
            raise
    return values
