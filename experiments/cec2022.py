"""`minimize` on CEC 2022 in 10 variables, as ordinary Python, beside three strong peers."""

import contextlib

import cma
import minionpy
import numpy as np
import pandas as pd
from common import Experiment

import jaxga

BOUNDS, BUDGET, FIRST_SEED = [(-100, 100)] * 10, 20_000, 700


def ours(**options):
    def solve(f, seed):
        jaxga.minimize(
            f, BOUNDS, host=True, vectorized=True, max_evals=BUDGET, seed=seed, **options
        )

    return solve


def jso(f, seed):
    batch = lambda points: f(np.array(points)).tolist()  # noqa: E731
    minionpy.Minimizer(batch, BOUNDS, algo="jSO", maxevals=BUDGET, seed=seed).optimize()


def bipop(f, seed):
    rng = np.random.default_rng(seed)
    options = {"bounds": [-100, 100], "seed": seed, "verbose": -9, "maxfevals": BUDGET}
    cma.fmin2(
        None,
        lambda: rng.uniform(-80, 80, 10),
        40,
        options,
        restarts=9,
        bipop=True,
        parallel_objective=lambda points: f(np.array(points)).tolist(),
    )


SOLVERS = {
    "minimize": ours(),
    "LSHADE": ours(algorithm=jaxga.LSHADE(), polish=False),
    "jSO": jso,
    "BIPOP": bipop,
}


def error(solve, function, seed):
    """The least within the budget. Below 1e-8 it counts as 0, as in the competition."""
    theirs, values = minionpy.CEC2022Functions(function, 10), []

    def f(points):
        values.extend(own := theirs(points.tolist()))
        return np.array(own)

    with contextlib.redirect_stdout(None):
        solve(f, seed)
    least = min(values[:BUDGET]) - theirs.f_opt
    return least * (least > 1e-8)


def errors(experiment):
    seeds = range(FIRST_SEED, FIRST_SEED + experiment.pick(5, 1))
    table = pd.DataFrame(
        {
            name: {
                f"F{function}": np.median([error(solve, function, seed) for seed in seeds])
                for function in experiment.pick(range(1, 13), [1])
            }
            for name, solve in SOLVERS.items()
        }
    )
    table.loc["mean rank"] = table.round(6).rank(axis=1).mean()
    experiment.table("errors", "Median errors", table)


if __name__ == "__main__":
    Experiment(__doc__).run(errors)
