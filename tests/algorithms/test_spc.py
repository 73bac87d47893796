"""Children bred until 1e-20, beside an independent implementation in C."""

import numpy as np
import pandas as pd
import pytest

import jaxga
from tests.studies import assert_mean_agrees

pytestmark = [pytest.mark.optimised, pytest.mark.slow]


def children(algorithm, name, **options):
    problem = jaxga.problems.get(name)
    runs = jaxga.run(algorithm, problem, seeds=32, max_evals=500_000, target=1e-20, **options)
    return runs.evals_to_target - algorithm.population_size


def test_pnx_on_the_ellipsoid():
    sweep = pd.DataFrame({"eta": [2, 1.8, 2], "nrep": [2, 1, 3]})
    paper, loose, wide = children(jaxga.SPC(), "ellipsoid", sweep=sweep)
    assert np.median(paper) == pytest.approx(39_580, rel=0.05)
    assert_mean_agrees(paper, 39_888, 1617, 200)
    assert_mean_agrees(loose, 33_593, 1336, 60)
    assert_mean_agrees(wide, 53_503, 2412, 60)


def test_vsbx_on_schwefel():
    counts = children(jaxga.SPC(population_size=6, crossover="vsbx"), "spc-schwefel")
    assert np.median(counts) == pytest.approx(287_429, rel=0.05)


def test_vsbx_with_several_offspring():
    algorithm = jaxga.SPC(population_size=10, offspring=2, eta=0.3, nrep=3, crossover="vsbx")
    assert_mean_agrees(children(algorithm, "ellipsoid"), 67_601, 4655, 60)
