"""A solver outside any call, for tests of its parts."""

from jaxga.optimize.case import Case, Wants
from jaxga.optimize.gateway import searching
from jaxga.optimize.scaling import Scaling
from jaxga.optimize.solver import Solver


def solver_of(algorithm, problem, max_evals, **wants):
    with searching(algorithm, problem, max_evals=max_evals) as search:
        scaling = Scaling(problem, search.task.dtype)
        return Solver(
            search, Case(search.task, scaling, max_evals, Wants((1, 1), **wants)), scaling
        )
