"""Offline errors on the moving peaks benchmark, on instances that nothing was tuned on."""

import jax.numpy as jnp
import numpy as np
from common import Experiment

import jaxga
from jaxga import problems

SCENARIOS = {
    "standard": {},
    "shift 3": {"shift": 3},
    "shift 5": {"shift": 5},
    "1 peak": {"peaks": 1},
    "50 peaks": {"peaks": 50},
    "200 peaks": {"peaks": 200},
    "10 variables": {"dim": 10},
    "period 1,000": {"period": 1000},
}


def errors(experiment, algorithm, problem, **options):
    max_evals = experiment.pick(100, 4) * problem.period
    return jaxga.run(algorithm, problem, max_evals=max_evals, history=0, **options).offline_error


def spelt(errors):
    return f"{errors.mean():.2f} ± {errors.std(ddof=1) / np.sqrt(errors.size):.2f}"


def benchmark(experiment, **scenario):
    return problems.moving_peaks(**scenario, instance=range(1, experiment.pick(33, 9)))


def row(experiment, name, problem, cloud, convergence=0.0):
    """As in its paper, MQSO is told the shift, and has anti-convergence among many peaks."""
    rivals = jaxga.PeakTracker(), jaxga.MQSO(cloud=cloud, convergence=convergence)
    found = {type(one).__name__: spelt(errors(experiment, one, problem)) for one in rivals}
    print(name, found, flush=True)
    return {"scenario": name} | found


def scenarios(experiment):
    rows = []
    for name in list(SCENARIOS)[: experiment.pick(None, 1)]:
        own = {"shift": 1, "peaks": 10} | SCENARIOS[name]
        problem, convergence = benchmark(experiment, **own), 0.315 * (own["peaks"] > 10)
        rows.append(row(experiment, name, problem, 0.005 * own["shift"], convergence))
    experiment.table("scenarios", "Mean offline error, with its standard error", rows)


def other_shapes(experiment):
    """Smooth, stretched hills in place of the cones, in a box of other units."""
    cones, sides = benchmark(experiment), np.array([1e-3, 1, 1e3, 50, 0.2])
    stretch = np.array([0.5, 1, 2, 1, 1])[:, None]

    def hills(x, t, table):
        now = jnp.asarray(table)[(t - 1) // cones.period]
        squares = jnp.sum((stretch * (now[:5] - (100 * x / sides)[:, None])) ** 2, axis=0)
        return jnp.max(now[5] / (1 + now[6] * squares / 100))

    same = {name: getattr(cones, name) for name in ("args", "dynamic", "period", "optimum")}
    problem = jaxga.Problem(hills, [(0, side) for side in sides], maximize=True, **same)
    experiment.table(
        "other_shapes", "The same, on hills", [row(experiment, "hills", problem, 0.005)]
    )


def multi_niche(experiment):
    """At the best setting of a sweep on other instances."""
    sweep = {
        "population_size": [20, 50, 100],
        "p_mut": [0.01, 0.05, 0.2],
        "selection_size": [2, 10],
    }
    others = problems.moving_peaks(instance=range(101, 105))
    means = errors(experiment, jaxga.MultiNiche(), others, sweep=sweep).mean(["instance", "seed"])
    best = {name: means.isel(means.argmin(...))[name].item() for name in sweep}
    found = errors(experiment, jaxga.MultiNiche(**best), benchmark(experiment))
    experiment.table(
        "multi_niche", "MultiNiche in the standard scenario", [best | {"error": spelt(found)}]
    )


if __name__ == "__main__":
    Experiment(__doc__).run(scenarios, full_only=(other_shapes, multi_niche))
