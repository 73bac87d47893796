"""`minimize` on COCO's bbob-mixint, beside the strongest peer in each dimension.

Four fifths of the variables are integers. A run has 2,000 evaluations per variable, and scores the
share of 51 targets that it reaches, from 100 down to 1e-8 above the optimum. Each of 5 instances
of the 24 functions gets one run. The peers restart until the budget is spent. It needs the extra
`peers`.
"""

import contextlib
import tempfile

import cocoex
import numpy as np
import pandas as pd
from common import Experiment, mean_interval
from scipy.optimize import differential_evolution

import jaxga

TARGETS, FIRST_SEED = np.logspace(2, -8, 51), 7000


def five(experiment):
    _contest(experiment, 5, {"SciPy DE": _scipy})


def ten(experiment):
    _contest(experiment, 10, {"pycma": _pycma})


class Finished(Exception):
    pass


class Task:
    """A function that keeps the score, and ends a search that has spent its budget or solved it."""

    def __init__(self, problem, optimum, budget):
        self.problem, self.optimum, self.budget = problem, optimum, budget
        self.bounds = np.column_stack([problem.lower_bounds, problem.upper_bounds])
        self.integers = np.arange(problem.dimension) < problem.number_of_integer_variables
        self.evals, self.gap = 0, np.inf

    def __call__(self, x):
        if self.evals == self.budget or self.gap <= TARGETS[-1]:
            raise Finished
        value = self.problem(x)
        self.evals, self.gap = self.evals + 1, min(self.gap, value - self.optimum)
        return value


def _contest(experiment, dim, peers):
    chosen = experiment.pick("", "function_indices: 1,3")
    suite = cocoex.Suite(
        "bbob-mixint", f"instances: 1-{experiment.pick(5, 2)}", f"dimensions: {dim} {chosen}"
    )
    scores = {}
    for problem in suite:
        optimum, row = _optimum(problem), {}
        for name, search in ({"minimize": _ours} | peers).items():
            task = Task(problem, optimum, experiment.pick(2000, 100) * dim)
            with contextlib.suppress(Finished):
                search(task, FIRST_SEED + 100 * problem.id_instance + problem.id_function)
            row[name] = np.mean(task.gap <= TARGETS)
        scores[problem.id_function, problem.id_instance] = row
    scores = pd.DataFrame(scores).T.rename_axis(["function", "instance"])
    scores["difference"] = scores["minimize"] - scores[list(peers)[0]]  # noqa: RUF015
    table = scores.groupby("function").mean().map("{:.2f}".format)
    table.loc["all"] = scores.groupby("instance").mean().apply(mean_interval, form=".3f")
    experiment.table(f"mixint-{dim}", f"The share of the targets reached in {dim}-D", table)


def _optimum(problem):
    """COCO shows it only by writing a file."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        return problem(np.loadtxt("._bbob_problem_best_parameter.txt"))


def _ours(task, seed):
    jaxga.minimize(
        task, task.bounds, integrality=task.integers, host=True, max_evals=task.budget, seed=seed
    )


def _scipy(task, seed):
    rng = np.random.default_rng(seed)
    while True:
        differential_evolution(
            task, task.bounds, integrality=task.integers, rng=rng, tol=0, atol=1e-11, polish=False
        )


def _pycma(task, seed):
    import cma

    rng = np.random.default_rng(seed)
    low, high = task.bounds.T + np.outer([-0.4999, 0.4999], task.integers)
    options = {"bounds": [low, high], "CMA_stds": high - low, "verbose": -9}
    options["integer_variables"] = np.flatnonzero(task.integers).tolist()
    size = 4 + int(3 * np.log(len(low)))
    while True:
        own = {"popsize": size, "seed": int(rng.integers(1, 2**31))}
        cma.CMAEvolutionStrategy(rng.uniform(low, high), 0.2, options | own).optimize(task)
        size *= 2


if __name__ == "__main__":
    Experiment(__doc__).run(five, full_only=[ten])
