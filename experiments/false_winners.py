"""How often an algorithm is named a significant winner over itself.

Each contest has the manual's design: 15 instances of a BBOB function and one seed. Its two sides
are one algorithm under two seeds, so a test at the 5% level should name a winner in 5% of them.
"""

import numpy as np
import pandas as pd
import xarray as xr
from common import Experiment

import jaxga
from jaxga import analysis, problems

ALGORITHMS = {
    "RandomSearch": jaxga.RandomSearch(),
    "DE": jaxga.DE(population_size=20),
    "PSO": jaxga.PSO(population_size=20),
}
FUNCTIONS = [1, 3, 8, 9, 15, 19]


def contests(runs):
    """Whether each contest names a winner. Contest k sets the seed 2k against the seed 2k + 1."""
    pairs = np.arange(runs.sizes["seed"]).reshape(-1, 2)
    sides = runs.isel(seed=xr.DataArray(pairs, dims=("contest", "side")))
    sides = sides.drop_vars("seed").assign_coords(contest=range(len(pairs)), side=["a", "b"])
    return analysis.pairwise(sides, between="side").p <= 0.05  # each is a study of its own


def against_itself(experiment):
    names, functions = experiment.pick((list(ALGORITHMS), FUNCTIONS), (["RandomSearch"], [9]))
    runs = jaxga.compare(
        {name: ALGORITHMS[name] for name in names},
        [problems.bbob(function, 5, instance=range(1, 16)) for function in functions],
        seeds=experiment.pick(400, 200),
        max_evals=500,
        history=0,
    )
    named = {
        (name, problem): contests(runs.sel(algorithm=name, problem=problem)).to_numpy()
        for name in names
        for problem in runs.problem.values
    }
    table = pd.Series({cell: own.mean() for cell, own in named.items()}).unstack(sort=False)
    table["all"] = [np.mean([own for cell, own in named.items() if cell[0] == n]) for n in names]
    title = f"Share of {runs.sizes['seed'] // 2} contests that name a winner"
    experiment.table("false-winners", title, table.rename_axis("algorithm"))


if __name__ == "__main__":
    Experiment(__doc__).run(against_itself)
