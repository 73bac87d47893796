"""The 24 BBOB functions as black boxes: `minimize` beside other algorithms and two peers.

The score is the share of the 51 targets from 1e2 to 1e-8 that a run reaches in 2,000 evaluations
per variable. Each instance gets one run. It needs the extras `bbob` and `peers`.
"""

import functools

import jax
import numpy as np
import pandas as pd
from common import Experiment, mean_interval
from scipy import optimize

import jaxga

TARGETS = np.logspace(2, -8, 51)
GROUPS = {"f1-5": 5, "f6-9": 9, "f10-14": 14, "f15-19": 19, "f20-24": 24}
EVALS_PER_VARIABLE = 2000


def five(experiment):
    names = ["G3PCX", "SPC", "GGA", "RealGA", "BiPopulation", "Ladder", "SawTooth"]
    _contest(experiment, names, dim=5, instances=experiment.pick(5, 2))


def twenty(experiment):
    if not experiment.quick:
        _contest(experiment, ["G3PCX", "SPC"], dim=20, instances=3)


def _contest(experiment, names, dim, instances):
    solvers = {
        "minimize": _jaxga(None),
        "pycma BIPOP": _peer(_bipop),
        "SciPy DE": _peer(_differential_evolution),
        **{name: _jaxga(getattr(jaxga, name)()) for name in names},
    }
    problems = _suite(experiment.pick(range(1, 25), [1, 3]), dim, instances)
    budget = experiment.pick(EVALS_PER_VARIABLE * dim, 500)
    scores = {}
    for name in experiment.pick(solvers, ["minimize", "SciPy DE"]):
        best = {key: solvers[name](problem, budget, key[1]) for key, problem in problems.items()}
        scores[name] = {key: np.mean(f <= TARGETS) for key, f in best.items()}
        print(f"{name} in {dim}-D: {np.mean(list(scores[name].values())):.3f}", flush=True)
    _report(experiment, dim, pd.DataFrame(scores).rename_axis(["function", "instance"]))


def _suite(numbers, dim, instances):
    """Problems by function and instance. They share an objective, and so one compiled program."""
    functions = [jaxga.problems.bbob(number, dim).fn for number in numbers]

    def any_of_them(x, which, instance):
        return jax.lax.switch(which, functions, x, instance)

    problems = {}
    for which, number in enumerate(numbers):
        for instance in range(1, instances + 1):
            own = jaxga.problems.bbob(number, dim, instance=instance)
            problems[number, instance] = jaxga.Problem(
                any_of_them, own.bounds, args=(which, *own.args)
            )
    return problems


def _jaxga(algorithm):
    def solve(problem, budget, seed):
        options = {"max_evals": budget, "seed": seed, "target": TARGETS[-1], "polish": False}
        return jaxga.minimize(problem, algorithm=algorithm, **options).fun

    return solve


class _Finished(Exception):
    pass


def _peer(method):
    """Hold another library to the same budget, to the evaluation."""

    def solve(problem, budget, seed):
        seen = []

        def objective(points):
            values = np.asarray(_batched(problem.fn)(np.asarray(points), *args))
            seen.extend(values[: budget - len(seen)])
            if len(seen) == budget or values.min() <= TARGETS[-1]:
                raise _Finished
            return values

        with jax.enable_x64(True):
            args, rng = jax.device_put(problem.args), np.random.default_rng(seed)
            try:
                while True:  # one that stops early starts again
                    method(objective, problem.bounds, rng)
            except _Finished:
                return min(seen)

    return solve


@functools.cache
def _batched(fn):
    return jax.jit(jax.vmap(fn, (0, None, None)))


def _differential_evolution(objective, bounds, rng):
    optimize.differential_evolution(
        lambda x: objective(x[None])[0], bounds, maxiter=10**6, tol=0, polish=False, rng=rng
    )


def _bipop(objective, bounds, rng):
    import cma

    cma.fmin2(
        None,
        lambda: rng.uniform(-4, 4, len(bounds)),
        2.0,
        {"bounds": bounds.T.tolist(), "verbose": -9, "seed": int(rng.integers(1, 2**31))},
        # One point at a time, since each population size would compile the functions anew.
        parallel_objective=lambda points: [objective(x[None])[0] for x in points],
        restarts=9,
        bipop=True,
    )


def _report(experiment, dim, scores):
    by_function = scores.groupby("function").mean()
    experiment.table(f"functions_{dim}d", f"Targets reached in {dim}-D", by_function)
    groups = pd.cut(by_function.index, [0, *GROUPS.values()], labels=list(GROUPS))
    table = by_function.groupby(groups, observed=True).mean().T.rename_axis("algorithm")
    table.columns = table.columns.astype(str)
    table["all"] = scores.groupby("instance").mean().apply(mean_interval, form=".3f")
    experiment.table(f"groups_{dim}d", "By group, and in all with a 95% interval", table)


if __name__ == "__main__":
    Experiment(__doc__).run(five, twenty)
