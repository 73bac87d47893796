"""The BBOB functions in 5-D as black boxes, at 20 and 100 evaluations per variable.

The score is the share of the 51 targets from 1e2 to 1e-8 that a run reaches. The functions are
ordinary Python, from the package `ioh`. A peer that stops early starts again.
"""

import contextlib
import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import ioh
import numpy as np
import pandas as pd
from common import Experiment
from scipy import optimize

import jaxga

DIM = 5
BOX = [(-5, 5)] * DIM
TARGETS = np.logspace(2, -8, 51)
INSTANCES = range(11, 14)


def tiny(experiment):
    _contest(experiment, 20)


def small(experiment):
    _contest(experiment, 100)


def workers(experiment):
    """Functions in 5-D that take 50 ms, with 60 evaluations."""
    rows = []
    for count, number in itertools.product((1, 4), range(1, 25)):
        problem = ioh.get_problem(number, INSTANCES[0], DIM)

        def slow(x, problem=problem):
            time.sleep(0.05)
            return problem(x) - problem.optimum.y

        with ThreadPoolExecutor(count) as pool:
            options = {"workers": pool} if count > 1 else {"host": True}
            began, gap = time.perf_counter(), jaxga.minimize(slow, BOX, max_evals=60, **options).fun
        seconds, score = time.perf_counter() - began, np.mean(gap <= TARGETS)
        rows.append({"workers": count, "seconds": seconds, "score": score})
    experiment.table("workers", "Means", pd.DataFrame(rows).groupby("workers").mean())


def _contest(experiment, per_variable):
    rows = []
    for name, solve in SOLVERS.items():
        for number in experiment.pick(range(1, 25), [1]):
            for instance in experiment.pick(INSTANCES, [1]):
                problem = ioh.get_problem(number, instance, DIM)
                gap = solve(lambda x, p=problem: p(x) - p.optimum.y, per_variable * DIM, instance)
                rows.append({"function": number, "solver": name, "score": np.mean(gap <= TARGETS)})
    table = pd.DataFrame(rows).pivot_table("score", "function", "solver")
    table.loc["mean"] = table.mean()
    experiment.table(f"at_{per_variable}", f"At {per_variable} evaluations per variable", table)


def _minimize(fn, budget, seed):
    options = {"max_evals": budget, "seed": seed, "target": TARGETS[-1], "polish": False}
    return jaxga.minimize(fn, BOX, host=True, **options).fun


class _Finished(Exception):
    pass


def _peer(method):
    def solve(fn, budget, seed):
        seen, rng = [], np.random.default_rng(seed)

        def objective(x):
            seen.append(fn(x))
            if len(seen) == budget or seen[-1] <= TARGETS[-1]:
                raise _Finished
            return seen[-1]

        with contextlib.suppress(_Finished):
            while True:
                method(objective, rng)
        return min(seen)

    return solve


SOLVERS = {
    "minimize": _minimize,
    "dual annealing": _peer(lambda fn, rng: optimize.dual_annealing(fn, BOX, rng=rng)),
    "COBYQA": _peer(
        lambda fn, rng: optimize.minimize(fn, rng.uniform(-4, 4, DIM), method="COBYQA", bounds=BOX)
    ),
}

if __name__ == "__main__":
    Experiment(__doc__).run(tiny, full_only=(small, workers))
