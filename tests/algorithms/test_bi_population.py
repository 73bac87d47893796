import numpy as np
import pandas as pd
import pytest

import jaxga
from jaxga import problems
from tests.algorithms.references import assert_agrees

pytestmark = pytest.mark.optimised

GRIEWANK = problems.get("griewank")


def run(problem=GRIEWANK, **options):
    return jaxga.run(jaxga.BiPopulation(), problem, keep_population=True, **options)


def trapped(problem, seeds):
    """For the bGA and for its baseline, which runs never reach 1e-3."""
    options = {"seeds": seeds, "max_evals": problem.max_evals, "target": 1e-3}
    return ~run(problem, sweep={"restart": [True, False]}, **options).success.values


@pytest.mark.slow
def test_restarts_escape_the_traps_of_griewank():
    bga, baseline = trapped(GRIEWANK, 80)  # the reference has 2% and 47%
    assert bga.mean() < 0.1
    assert baseline.mean() > 0.3


@pytest.mark.slow
def test_agrees_away_from_the_papers_settings():
    settings = pd.DataFrame(
        [
            (0.3, 0.2, 2, 10, 1, 0.9, 2, 10),
            (0.5, 0.1, 3, 8, 2, 0.6, 1, 2),
            (0.5, 0.1, 3, 50, 0.1, 0.7, 5, 6),
        ],
        columns=["alpha", "p_mut", "stretch", "patience", "min_gain", "explorer_share", "r1", "r2"],
    )
    runs = run(sweep=settings, seeds=40, max_evals=20_000)
    digits = np.log10(runs.best_f.T + 1e-12)
    assert_agrees(digits, [-3.11, -3.88, -5.03], [1.76, 3.77, 2.97], runs=200)
    # Restarts follow the explorer's share of the evaluations, and so test g(r).
    assert_agrees(runs.restarts.T, [5.2, 3.6, 1.0], [0.45, 0.48, 0], runs=200)


def test_the_first_restart_hands_the_best_half_to_the_exploiter():
    always_stalled = {"min_gain": [1e9], "patience": [50]}
    before, after = (
        run(sweep=always_stalled, max_generations=count).squeeze() for count in (50, 51)
    )
    assert (before.restarts, after.restarts) == (0, 1)
    assert before.fitness[100:].isnull().all()
    np.testing.assert_array_equal(np.sort(after.fitness[100:]), np.sort(before.fitness[:100])[:50])
    assert after.fitness[:100].min() > before.fitness.max()


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"exploiter_size": 101}, "exploiter_size=101"),
        ({"exploiter_size": 1}, "0 for no exploiter"),
        ({"r1": 6}, "raise r2"),
        ({"infusion": "gird"}, "did you mean 'grid'"),
    ],
)
def test_refuses_parameters_that_do_not_fit(parameters, message):
    with pytest.raises(ValueError, match=message):
        jaxga.BiPopulation(**parameters)
