"""Smooth problems: `minimize` beside SciPy's gradient methods, restarted until the budget ends.

A value with its gradient is one evaluation. For the part `nist`, download the eight nonlinear
regressions of higher difficulty from NIST's Statistical Reference Datasets, and name the folder of
the .dat files in the environment variable NIST_FOLDER.
"""

import contextlib
import functools
import os
import re
import resource
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import Experiment
from scipy import optimize
from threadpoolctl import threadpool_limits

import jaxga

SEEDS = range(7001, 7011)
CLUSTER_ENERGIES = {8: -19.821489, 13: -44.326801, 19: -72.659782}  # Wales and Doye (1997)
REGRESSIONS = {
    "Bennett5": lambda xp, x, a, b, c: a / (b + x) ** (1 / c),
    "BoxBOD": lambda xp, x, a, b: -a * xp.expm1(-b * x),
    "Eckerle4": lambda xp, x, a, b, c: a / b * xp.exp(-((x - c) ** 2) / (2 * b**2)),
    "MGH09": lambda xp, x, a, b, c, d: a * x * (x + b) / (x * (x + c) + d),
    "MGH10": lambda xp, x, a, b, c: a * xp.exp(b / (x + c)),
    "Rat42": lambda xp, x, a, b, c: a / (1 + xp.exp(b - c * x)),
    "Rat43": lambda xp, x, a, b, c, d: a * (1 + xp.exp(b - c * x)) ** (-1 / d),
    "Thurber": lambda xp, x, a, b, c, d, e, f, g: (
        (a + x * (b + x * (c + x * d))) / (1 + x * (e + x * (f + x * g)))
    ),
}


def clusters(experiment):
    """Lennard-Jones clusters, at 1,000 evaluations per variable."""

    def energy(x):
        atoms = x.reshape(-1, 3)
        first, second = np.triu_indices(len(atoms), 1)
        attraction = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(attraction**2 - attraction)

    rows = []
    for atoms in experiment.pick(CLUSTER_ENERGIES, [8]):
        box = np.tile([-0.75, 0.75], (3 * atoms, 1)) * np.cbrt(atoms)
        task = energy, box, 3000 * atoms, CLUSTER_ENERGIES[atoms] + 1e-4
        rows += _contest(f"{atoms} atoms", *task, experiment.pick(SEEDS, [0]))
    _report(experiment, "clusters", rows)


def sinusoids(experiment):
    """Amplitudes, frequencies and phases of three waves, from 100 samples of their sum."""
    times = np.linspace(0, 10, 100)[:, None]

    def waves(x, xp):
        return xp.sum(x[0::3] * xp.sin(x[1::3] * times + x[2::3]), axis=1)

    samples = waves(np.array([2, 3.1, 0.7, 1, 7.9, 4, 0.5, 13.3, 2.2]), np)
    box = np.array([(0, 5), (0.1, 20), (0, 2 * np.pi)] * 3)
    task = lambda x: jnp.sum((waves(x, jnp) - samples) ** 2), box, 9000, 1e-4
    _report(experiment, "sinusoids", _contest("three waves", *task, SEEDS))


def valley(experiment):
    """Rosenbrock's function in 500 variables."""
    task = _rosenbrock, np.tile([-5.0, 10.0], (500, 1)), 5000, 1e-8
    _report(experiment, "valley", _contest("500 variables", *task, SEEDS, ["L-BFGS-B"]))


def large(experiment):
    """A chain of 10,000 variables, through every stage. Run it alone to see its memory."""

    def chain(x):
        return jnp.sum(jnp.log(jnp.cosh(x - 1))) + 10 * jnp.sum(jnp.diff(x) ** 2)

    result = jaxga.minimize(chain, [(-5, 5)] * 10_000, max_evals=3000, seed=SEEDS[0])
    row = {name: result[name] for name in ("fun", "nfev", "njev", "converged")}
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # as Linux counts it
    experiment.table("large", "10,000 variables", [row | {"peak GB": gigabytes}])


def nist(experiment):
    """Each parameter lies within a factor of 10 or 100 of NIST's second start."""
    if "NIST_FOLDER" not in os.environ:
        experiment.parser.error("the part nist needs its data: set NIST_FOLDER")
    rows = []
    for name, model in REGRESSIONS.items():
        text = Path(os.environ["NIST_FOLDER"], f"{name}.dat").read_text()
        start = np.array(re.findall(r"b\d =\s+\S+\s+(\S+)", text), float)
        least = float(re.search(r"Sum of Squares:\s+(\S+)", text)[1])
        y, x = np.loadtxt(text.splitlines()[60:], unpack=True)

        def errors(b, xp=np, model=model, x=x, y=y):
            return model(xp, x, *b) - y

        def squares(b, errors=errors):
            return jnp.sum(errors(b, jnp) ** 2)

        for factor in (10, 100):
            box = np.sort(np.outer(start, [1 / factor, factor]))
            task = box, 2000 * len(start), least * 1.0001
            rows += _contest(name, squares, *task, SEEDS[:5], peers=[])
            certified = np.array(re.findall(r"b\d =(?:\s+\S+){3}\s+(\S+)", text), float)
            for seed in SEEDS[:5]:
                options = {"residuals": True, "max_evals": task[1], "seed": seed}
                fit = jaxga.minimize(errors, box, args=(jnp,), **options)
                hits = fit.history.evaluation[fit.history <= task[2]]
                rows.append(_row(name, "residuals", hits.min().item() if len(hits) else np.inf))
                is_certified = np.allclose(np.sort(fit.x_se), np.sort(certified), rtol=1e-3)
                rows.append(
                    _row(name, "its certified errors", fit.nfev if is_certified else np.inf)
                )
            rows += [
                _row(name, "least_squares", _least_squares(errors, *task, s)) for s in SEEDS[:5]
            ]
    _report(experiment, "nist", rows)


def _rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _contest(name, fn, box, budget, target, seeds, peers=("L-BFGS-B", "basin hopping")):
    rows, both = [], jax.jit(jax.value_and_grad(fn))
    for seed in seeds:
        result = jaxga.minimize(fn, box, max_evals=budget, target=target, seed=seed)
        rows.append(_row(name, "minimize", result.nfev if result.success else np.inf))
        rows += [_row(name, p, _gradient_peer(p, both, box, budget, target, seed)) for p in peers]
    return rows


def _row(problem, solver, evals):
    return {"problem": problem, "solver": solver, "evals": evals}


class _Finished(Exception):
    pass


def _restarted(method, budget, target):
    """The evaluations until the target, or infinity. `method` tells each value to its argument."""
    values = []

    def tell(f):
        values.append(f)
        if len(values) == budget or f <= target:
            raise _Finished

    with contextlib.suppress(_Finished), threadpool_limits(1), np.errstate(all="ignore"):
        while True:
            method(tell)
    return len(values) if values[-1] <= target else np.inf


def _gradient_peer(name, both, box, budget, target, seed):
    rng, local = np.random.default_rng(seed), {"method": "L-BFGS-B", "jac": True, "bounds": box}

    def objective(x, tell):
        f, gradient = map(np.asarray, both(x))
        tell(float(f))
        return (float(f), gradient) if np.isfinite(gradient).all() else (1e100, 0 * x)

    def method(tell):
        fn, start = functools.partial(objective, tell=tell), rng.uniform(*box.T)
        if name == "L-BFGS-B":
            optimize.minimize(fn, start, **local)
        else:
            optimize.basinhopping(fn, start, minimizer_kwargs=local, rng=rng)

    with jax.enable_x64(True):
        return _restarted(method, budget, target)


def _least_squares(errors, box, budget, target, seed):
    """In the unit cube, with its finite differences counted."""
    rng = np.random.default_rng(seed)

    def method(tell):
        def residuals(unit):
            found = errors(box[:, 0] + unit * (box[:, 1] - box[:, 0]))
            tell(found @ found)
            return found if found @ found < 1e100 else np.full(len(found), 1e50)

        with contextlib.suppress(ValueError):
            options = {"bounds": (0, 1), "x_scale": "jac", "gtol": None}
            optimize.least_squares(residuals, rng.random(len(box)), **options)

    return _restarted(method, budget, target)


def _report(experiment, name, rows):
    evals = pd.DataFrame(rows).groupby(["problem", "solver"], sort=False).evals
    table = evals.agg(runs="size", solved=lambda e: np.isfinite(e).sum(), median="median")
    experiment.table(name, f"{name}: the runs solved, and the median evaluations", table)


if __name__ == "__main__":
    Experiment(__doc__).run(clusters, full_only=(sinusoids, valley, large, nist))
