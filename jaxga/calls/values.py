"""An objective's values at given points, as for a figure."""

import contextlib

import numpy as np

from jaxga.cache.executables import calling_cpu
from jaxga.engine.driver.job import host_evaluator
from jaxga.objective.objective import objective_of
from jaxga.objective.points import Points, Tags
from jaxga.problem.problem import Problem

_BLOCK = 256


def values_at(problem: Problem, rows: np.ndarray, generation: int = 0) -> np.ndarray:
    """At the nearest points that it takes, for the first instance, and NaN where infeasible."""
    objective = objective_of(problem, np.dtype(float))
    variables, tags = objective.function.variables, Tags.blank(len(rows))
    integers = variables.whole & ~np.isin(np.arange(problem.dim), list(variables.choices))
    rows = np.where(integers, rows.round(), rows).clip(*variables.bounds.T)
    tags.generation[:], tags.ordinal[:] = generation, np.arange(len(rows))
    points = Points(rows, tags, np.arange(len(rows)))
    if objective.traced is not None:
        found = list(objective.in_blocks(_BLOCK, calling_cpu())(points))
    else:
        with (
            contextlib.closing(host_evaluator(problem, objective, None)) as evaluator,
            objective.settings.applied(),
        ):
            found = evaluator.now(points)
    return np.array([np.nan if v is None or not (v[1:] <= 0).all() else v[0] for v in found])
