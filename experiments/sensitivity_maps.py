"""Two maps of success and running time: the GGA's n_delta by sigma_s, and SPC's nrep by eta.

Each map gets `--minutes`, and takes as many seeds as the device completes in that time.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from common import Experiment

import jaxga
from jaxga import analysis, plot, problems

SHARE_OF_TIME_LEFT = 0.85  # a batch that the deadline cuts short is lost
GROWTH = 8  # from one batch to the next, since small ones say little about the speed


def gga(experiment):
    """The paper's problem, budget and target."""
    sweep = experiment.pick(
        {"n_delta": range(5, 46), "sigma_s": [0.5, 1, 2, 4, 6, 12]},
        {"n_delta": [13, 20], "sigma_s": [2, 6]},
    )
    limits = {"max_generations": experiment.pick(2000, 400), "target": 1e-4}
    _map(experiment, "gga", jaxga.GGA(), problems.get("pi-rastrigin"), sweep, limits)


def spc(experiment):
    """PNX with the paper's population for Ackley, and twice the evaluations that it needs there."""
    sweep = experiment.pick(
        {"eta": np.arange(1, 4.1, 0.25), "nrep": [1, 2, 3, 4, 6, 8]},
        {"eta": [2, 4], "nrep": [1, 2]},
    )
    limits = {"max_evals": 100_000, "target": 1e-10}
    search = jaxga.SPC(population_size=50)
    _map(experiment, "spc", search, problems.get("spc-ackley"), sweep, limits)


def _map(experiment, name, algorithm, problem, sweep, limits):
    def study(seeds, max_seconds):
        options = {"seeds": seeds, "sweep": sweep, "history": 0, "max_seconds": max_seconds}
        return jaxga.run(algorithm, problem, **options, **limits)

    runs = study(4, None) if experiment.quick else _within(60 * experiment.options.minutes, study)
    jaxga.save(runs, experiment.out / f"{name}.nc")
    jaxga.summary(runs).to_csv(experiment.out / f"{name}-settings.csv")
    title = f"Shares of the variance in the ranks of {name}'s runs, on {runs.seed.size:,} seeds"
    experiment.table(f"{name}-shares", title, analysis.variance_shares(runs))
    figure, axes = plt.subplots(2, figsize=(9, 6), layout="constrained")
    for ax, metric in zip(axes, ("success_rate", "ert"), strict=True):
        plot.heatmap(runs, metric=metric, ax=ax)
    experiment.figure(name, figure)


def _within(seconds, study):
    """Batches of further seeds, until the time is up. The first seed always runs to its end."""
    deadline = time.monotonic() + seconds
    parts = []
    seeds = range(1)
    while seeds:
        began = time.monotonic()
        runs = study(seeds, max(deadline - began, 0) if parts else None)
        if (runs.status == "unfinished").any():
            break
        parts.append(runs)
        now = time.monotonic()
        affordable = SHARE_OF_TIME_LEFT * (deadline - now) / (now - began)
        seeds = range(seeds.stop, seeds.stop + int(min(affordable, GROWTH) * len(seeds)))
    return jaxga.merge(parts)


if __name__ == "__main__":
    Experiment(__doc__, minutes=10).run(gga, spc)
