"""An objective's values at given points, as for a figure."""

import contextlib

import numpy as np

from jaxga._jax.cache.executables import calling_cpu
from jaxga.objective.objective import objective_of
from jaxga.objective.points import Tags
from jaxga.problem.function import BY_EVALUATION
from jaxga.problem.problem import Problem

_BLOCK = 256


def values_at(problem: Problem, rows: np.ndarray, moment: int = 0, instance: int = 0) -> np.ndarray:
    """At the nearest points that it takes, for one instance, and NaN where infeasible."""
    objective = objective_of(problem, np.dtype(float))
    variables = objective.function.variables
    tags = Tags.blank(len(rows))
    integers = variables.whole & ~np.isin(np.arange(problem.dim), list(variables.choices))
    rows = np.where(integers, rows.round(), rows).clip(*variables.bounds.T)
    tags.generation[:] = moment
    tags.instance[:] = instance
    tags.ordinal[:] = moment if problem.dynamic == BY_EVALUATION else np.arange(len(rows))
    with contextlib.closing(objective.evaluator(calling_cpu(), _BLOCK)) as evaluator:
        values = evaluator.evaluate(rows, tags).values
    return np.where((values[:, 1:] <= 0).all(axis=1), values[:, 0], np.nan)
