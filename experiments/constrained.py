"""Constrained problems: `minimize`, with and without its polish, beside multi-start SLSQP.

An evaluation gives the objective and all constraints at one point, and every finite difference
counts as one. The suites come from the packages `coco-experiment` and `pygmo`, which the extra
`peers` installs. pygmo has wheels only for Linux.
"""

import contextlib
import functools
import tempfile

import numpy as np
import pandas as pd
from common import Experiment
from scipy import optimize

import jaxga

SEEDS = range(7001, 7004)
# From Liang et al. (2006), but for g20 and g22, of which no feasible point is known or ever found.
CEC_BEST = {
    1: -15, 2: -0.8036191042, 3: -1.0005001, 4: -30665.5386717834, 5: 5126.4967140071,
    6: -6961.8138755802, 7: 24.3062090681, 8: -0.0958250415, 9: 680.6300573745,
    10: 7049.2480205286, 11: 0.7499, 12: -1, 13: 0.053941514, 14: -47.7648884595,
    15: 961.7150222899, 16: -1.9051552586, 17: 8853.5396748064, 18: -0.8660254038,
    19: 32.6555929502, 21: 193.72451007, 23: -400.0551, 24: -5.5080132716,
}  # fmt: skip
GAPS = np.logspace(2, -8, 51)


def cec2006(experiment):
    """Success is a feasible point, with equalities to 1e-4, within 1e-4 of the best known value."""
    import pygmo

    def evaluate(x, problem):
        f, equal, unequal = np.split(problem.fitness(x), [1, 1 + problem.get_nec()])
        return f[0], np.concatenate([unequal, equal - 1e-4, -equal - 1e-4])

    rows = []
    for number, best in CEC_BEST.items():
        problem = pygmo.problem(pygmo.cec2006(prob_id=number))
        fn, box = functools.partial(evaluate, problem=problem), np.transpose(problem.get_bounds())
        rows += _contest(f"g{number:02}", fn, box, 50_000, best + 1e-4, SEEDS)
    _report(experiment, "cec2006", rows)


def bbob_constrained(experiment):
    """The share of 51 targets that a feasible point reaches in 10,000 evaluations, in 5-D."""
    import cocoex

    rows = []
    for problem in cocoex.Suite("bbob-constrained", "instances: 2", "dimensions: 5"):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            problem._best_parameter("print")  # COCO tells its optimum in no other way
            best = problem(np.loadtxt("._bbob_problem_best_parameter.txt"))

        def fn(x, problem=problem, best=best):
            return problem(x) - best, problem.constraint(x)

        box = np.column_stack([problem.lower_bounds, problem.upper_bounds])
        rows += _contest(problem.id, fn, box, 10_000, GAPS[-1], SEEDS[:1])
    shares = [row | {"solved": np.mean(row["f"] <= GAPS)} for row in rows]
    _report(experiment, "bbob_constrained", shares)


def rough(experiment):
    """Constraints with kinks or steps, each of which has the same least value by construction."""
    dim = experiment.pick(8, 2)
    weights = np.arange(1, dim + 1) / (dim + 1)
    # Each feasible set lies in the half-space sum(x) <= dim, and touches its edge at x = 1.
    constraints = {
        "kinked": lambda x: np.sum(x - 1 + weights * np.abs(x - 1)),
        "stepped": lambda x: np.ceil(4 * np.sum(x - 1)),
        "stepped corner": lambda x: np.ceil(4 * np.max(x - 1)),
    }
    rows, budget = [], experiment.pick(20_000, 300)
    for name, constraint in constraints.items():

        def fn(x, constraint=constraint):
            return np.sum((x - 2) ** 2), [constraint(x)]

        seeds = experiment.pick(range(7001, 7011), [0])
        rows += _contest(name, fn, np.array([(-5.0, 5.0)] * dim), budget, dim + 1e-4, seeds)
    _report(experiment, "rough", rows)
    gaps = pd.DataFrame(rows).pivot_table("f", "problem", "solver", "median") - dim
    experiment.table("rough_gaps", "The median excess over the least feasible value", gaps)


def _contest(name, fn, box, budget, target, seeds):
    rows = []
    for solver, solve in SOLVERS.items():
        for seed in seeds:
            f, evals = solve(fn, box, budget, target, seed)
            rows.append(
                {"problem": name, "solver": solver, "f": f, "evals": evals, "solved": f <= target}
            )
    print(name, *(f"{row['evals']}{'' if row['solved'] else '!'}" for row in rows), flush=True)
    return rows


def _minimize(fn, box, budget, target, seed, polish):
    options = {"max_evals": budget, "target": target, "seed": seed, "polish": polish}
    result = jaxga.minimize(fn, box, constraints="returned", host=True, **options)
    return (result.fun if result.maxcv == 0 else np.inf), result.nfev


class _Finished(Exception):
    pass


def _slsqp(fn, box, budget, target, seed):
    """From uniform starts, in the unit cube, aiming 1e-9 inside each constraint."""
    best, evals, rng = np.inf, 0, np.random.default_rng(seed)

    @functools.lru_cache(256)
    def values(unit):
        nonlocal best, evals
        f, limits = fn(box[:, 0] + np.clip(unit, 0, 1) * (box[:, 1] - box[:, 0]))
        both = np.nan_to_num(np.append(f, limits), nan=1e10, posinf=1e10, neginf=1e10)
        best, evals = min(best, both[0] if both[1:].max() <= 0 else np.inf), evals + 1
        if evals == budget or best <= target:
            raise _Finished
        return both

    with contextlib.suppress(_Finished):
        while True:
            start = rng.random(len(box))
            size = max(abs(values(tuple(start))[0]), 1)
            optimize.minimize(
                lambda unit, size=size: values(tuple(unit))[0] / size,
                start,
                method="SLSQP",
                bounds=[(0, 1)] * len(box),
                constraints={"type": "ineq", "fun": lambda unit: -values(tuple(unit))[1:] - 1e-9},
                options={"maxiter": 200, "ftol": 1e-13},
            )
    return best, evals


def _report(experiment, name, rows):
    runs = pd.DataFrame(rows).astype({"solved": float})
    table = runs.pivot_table("solved", "problem", "solver")
    table.loc["mean"] = table.mean()
    table.loc["median evaluations"] = runs[runs.solved == 1].groupby("solver").evals.median()
    experiment.table(name, f"{name}: the share solved", table)


SOLVERS = {
    "minimize": functools.partial(_minimize, polish=True),
    "polish=False": functools.partial(_minimize, polish=False),
    "SLSQP": _slsqp,
}

if __name__ == "__main__":
    Experiment(__doc__).run(rough, full_only=(cec2006, bbob_constrained))
