"""`minimize` on CEC 2022 in 10 variables, as ordinary Python, beside three strong peers."""

import contextlib

import cma
import minionpy
import numpy as np
import pandas as pd
from common import Experiment

import jaxga

BOUNDS, FIRST_SEED = [(-100, 100)] * 10, 900


def ours(**options):
    def solve(f, budget, seed):
        jaxga.minimize(
            f, BOUNDS, host=True, vectorized=True, max_evals=budget, seed=seed, **options
        )

    return solve


def jso(f, budget, seed):
    batch = lambda points: f(np.array(points)).tolist()  # noqa: E731
    minionpy.Minimizer(batch, BOUNDS, algo="jSO", maxevals=budget, seed=seed).optimize()


def bipop(f, budget, seed):
    rng = np.random.default_rng(seed)
    options = {"bounds": [-100, 100], "seed": seed, "verbose": -9, "maxfevals": budget}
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


def error(solve, function, budget, seed):
    """The least within the budget. Below 1e-8 it counts as 0, as in the competition."""
    theirs, values = minionpy.CEC2022Functions(function, 10), []

    def f(points):
        values.extend(own := theirs(points.tolist()))
        return np.array(own)

    with contextlib.redirect_stdout(None):
        solve(f, budget, seed)
    least = min(values[:budget]) - theirs.f_opt
    return least * (least > 1e-8)


def short(experiment):
    functions, runs = experiment.pick((range(1, 13), 11), ([1], 1))
    table = _medians(SOLVERS, functions, 20_000, runs)
    table.loc["mean rank"] = table.round(6).rank(axis=1).mean()
    experiment.table("short", "Median errors after 20,000 evaluations", table)


def long(experiment):
    table = _medians({name: SOLVERS[name] for name in ("minimize", "jSO")}, [6, 7, 8], 200_000, 7)
    experiment.table("long", "Median errors after 200,000 evaluations", table)


def _medians(solvers, functions, budget, runs):
    seeds = range(FIRST_SEED, FIRST_SEED + runs)
    return pd.DataFrame(
        {
            name: {
                f"F{number}": np.median([error(solve, number, budget, seed) for seed in seeds])
                for number in functions
            }
            for name, solve in solvers.items()
        }
    )


if __name__ == "__main__":
    Experiment(__doc__).run(short, full_only=(long,))
