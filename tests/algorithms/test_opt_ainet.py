import jax
import numpy as np
import pytest

import jaxga
from jaxga import problems
from tests.algorithms.references import assert_agrees

NAMES = [
    *("bird", "vincent", "roots", "hilly", "gdo-rastrigin", "himmelblau", "foxholes"),
    *("guichi-f4", "holder-table", "rastrigin49", "gdo-schwefel"),
]


def run(name, seeds, max_evals, family=("rastrigin49", "himmelblau"), **parameters):
    """The functions of a family share a compiled program."""

    def any_of_them(x, index):
        return jax.lax.switch(index, [problems.get(name).fn for name in family], x)

    problem = jaxga.Problem(any_of_them, problems.get(name).bounds, args=(family.index(name),))
    options = {"seeds": seeds, "max_evals": max_evals, "keep_population": True}
    return jaxga.run(jaxga.OptAiNet(**parameters), problem, **options)


def peaks_found(name, *limits, **parameters):
    known, runs = problems.get(name), run(name, *limits, **parameters)
    distances = np.linalg.norm(runs.population.values[:, :, None] - known.peaks, axis=-1)
    return (distances < known.radius).any(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(("infusion", "mean", "sd"), [("uniform", 39.5, 2.3), ("grid", 43.4, 1.7)])
def test_agrees_away_from_the_usual_settings(infusion, mean, sd):
    parameters = {"beta": 30, "radius": 0.5, "newcomers": 1, "min_gain": 0.01}
    found = peaks_found("rastrigin49", 30, 50_000, infusion=infusion, **parameters)
    assert_agrees(found.sum(axis=1), mean, sd, runs=100)


def test_stops_when_the_size_is_stable():
    runs = run("himmelblau", 20, 1_000_000, infusion="uniform", stop_when_stable=True)
    assert (runs.status == "converged").all()
    assert_agrees(runs.evals, 73_900, 5640, runs=40)


def test_refuses_more_cells_than_fit():
    with pytest.raises(ValueError, match="raise the capacity"):
        jaxga.OptAiNet(population_size=300)
