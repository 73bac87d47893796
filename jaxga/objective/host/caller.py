"""Calls of an objective in ordinary Python. Workers import this, so it does without JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga._jax.compat.forks import require_unforked
from jaxga.objective.points import Points, Tags
from jaxga.problem.function import SHARED, Function
from jaxga.problem.returned import objective_values


def needs_tags(function: Function) -> bool:
    return bool(function.dynamic) or bool(function.noisy) or function.has_instances


def noise_keywords(function: Function) -> list[str]:
    """The parameters through which the function gets its random numbers."""
    return [name for name in ("rng", "key") if function.noisy and function.takes(name)]


def calls(function: Function, points: Points) -> list[Points]:
    """For a vectorized function, the points that it may take at once."""
    groups = [points]
    if points.tags is not None:
        kinds = [points.tags.instance]
        if function.dynamic:
            kinds.append(function.time(points.tags.generation, points.tags.ordinal))
        if function.noisy:  # each run has its own stream
            kinds += [*points.tags.seed.T, points.tags.generation]
        if function.noisy == SHARED:  # a call has one noise, and the race needs many
            kinds.append(points.tags.ordinal)
        _, group = np.unique(np.column_stack(kinds), axis=0, return_inverse=True)
        groups = [points[group.ravel() == number] for number in range(group.max() + 1)]
    return groups


class Caller:
    """Calls the function in this thread."""

    def __init__(self, function: Function) -> None:
        self.function = function
        self._noise = noise_keywords(function)
        has_more = function.is_constrained or function.residuals or function.jac
        self._is_bare = not (
            needs_tags(function) or has_more or function.variables.form is not None
        )

    def batch(self, points: Points) -> np.ndarray:
        """`(n, width)` values, from one call of a vectorized function."""
        return self._call(points.rows, points.tags, 0)

    def by_index(self, points: Points) -> Callable[[int], Any]:
        """What gives the value of one of the points: a number, or a vector with the constraints."""
        if not self._is_bare:
            return lambda index: self._call(points.rows[index], points.tags, index)
        fn = self.function.fn
        args = self.function.args
        rows = points.rows.copy()  # it may write

        def bare(index: int) -> Any:
            value = fn(rows[index], *args)
            return value if isinstance(value, float) else float(objective_values(value, (), 0, np))

        return bare

    def _call(self, rows: np.ndarray, tags: Tags | None, index: int) -> np.ndarray:
        if tags is None:
            return self.function(rows, self.function.time(), self.function.args, {}, np)
        generation, instance, seed, ordinal = (column[index].tolist() for column in tags)
        noise = {name: _randomness(name, [*seed, ordinal]) for name in self._noise}
        t = self.function.time(generation, ordinal)
        return self.function(rows, t, self.function.args_of(instance), noise, np)


def blame(error: BaseException, function: Function, rows: np.ndarray) -> None:
    """Tell an exception at which point it arose, or among which `(n, dim)` points."""
    point = vars(error)["jaxga_point"] = function.variables.point(rows.copy())
    if isinstance(error, TypeError) and "<class 'pandas" in str(error):
        error.add_note("JAX takes no pandas objects: give NumPy arrays, as from column.to_numpy()")
    if rows.ndim > 1:
        error.add_note(f"The objective failed at one of the points {point!r}")
    else:
        shown = point.tolist() if isinstance(point, np.ndarray) else point
        error.add_note(f"The objective failed at x = {shown}")


def _randomness(keyword: str, words: list[int]) -> Any:
    if keyword == "rng":
        return np.random.default_rng(words)
    require_unforked()
    import jax

    return jax.random.wrap_key_data(
        jax.numpy.asarray(np.random.SeedSequence(words).generate_state(2)), impl="threefry2x32"
    )
