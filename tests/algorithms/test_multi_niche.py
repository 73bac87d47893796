import numpy as np
import pandas as pd
import pytest

import jaxga
from jaxga import analysis, problems
from tests.algorithms.references import assert_agrees

pytestmark = pytest.mark.optimised

F3, F4 = problems.get("crowding-f3"), problems.get("crowding-f4")


def run(problem, **options):
    return jaxga.run(
        jaxga.MultiNiche(),
        problem,
        record=analysis.census(problem),
        keep_population=True,
        **options,
    )


def settled(runs):
    return analysis.organisms_per_peak(runs).sel(generation=slice(10, 150)).mean("generation")


@pytest.fixture(scope="module")
def f3():
    return run(F3, seeds=100, max_generations=150)


@pytest.mark.slow
def test_f3_has_the_reference_organisms_per_peak(f3):
    counts = settled(f3).mean("seed")
    np.testing.assert_allclose(counts, [66.3, 54.6, 45.8, 8.5, 66.2, 27.8], atol=2)


def test_counts_are_as_steady_as_with_one_child_at_a_time(f3):
    # Victims chosen from one snapshot would give 8.9 on the first peak.
    wobble = f3.organisms.sel(generation=slice(10, 150)).std("generation").mean("seed")
    np.testing.assert_allclose(wobble, [3.8, 3.6, 3.9, 2.9, 3.8, 4.0], atol=0.6)


def test_members_are_30_bit_numbers(f3):
    steps = (f3.population.values - F3.bounds[:, 0]) / 65.535 * (2**30 - 1)
    np.testing.assert_allclose(steps, steps.round(), rtol=0, atol=1e-3)
    assert (steps.round() % 2).mean() == pytest.approx(0.5, abs=0.02)


def test_performance_rises_to_the_summit(f3):
    online, offline = analysis.online_performance(f3), analysis.offline_performance(f3)
    assert (online < offline).all()
    assert (offline.diff("generation") >= -1e-12).all()
    assert (offline.isel(generation=-1) > 0.95 * F3.optimum).all()


@pytest.mark.slow
def test_agrees_away_from_the_papers_settings():
    settings = pd.DataFrame(
        [(0.5, 0.02, 2, 3, 5), (0.95, 0.15, 1, 2, 10), (0.95, 0.06, 4, 5, 10)],
        columns=["p_cross", "p_mut", "selection_size", "crowding_factor", "crowding_size"],
    )  # the last row keeps the caps, and so the compiled program
    greedy, loose, _ = settled(run(F3, seeds=16, max_generations=150, sweep=settings))
    # The reference breeds each child from the live population, which is worth up to one organism.
    assert_agrees(greedy, [84.4, 72.2, 6.1, 8.9, 84.4, 31.2], 1.3, runs=100, slack=1)
    assert_agrees(loose, [41.0, 24.9, 23.0, 19.2, 40.9, 96.1], 0.9, runs=100, slack=1)


@pytest.mark.slow
def test_f4_follows_the_moving_peaks():
    runs = run(F4, seeds=48, max_generations=100, record_every=10)
    counts = runs.organisms.sel(generation=[20, 50, 70, 100])
    reference = [
        [67.2, 52.8, 43.3, 9.4, 67.0, 3.0, 3.8, 3.0, 3.3, 6.6, 16.1],
        [57.6, 50.2, 11.5, 4.1, 57.4, 2.8, 4.2, 4.9, 19.9, 38.3, 14.4],
        [28.5, 43.9, 4.9, 2.5, 28.6, 3.4, 2.6, 6.2, 47.8, 54.4, 13.8],
        [4.6, 6.8, 6.4, 2.8, 4.5, 15.0, 6.1, 18.2, 67.3, 69.2, 21.0],
    ]
    assert_agrees(counts, reference, counts.std("seed").values, runs=100, slack=1)
    assert (runs.evals == 200 + 100 * 400).all()
    current = [F4.fn(x, 100) for x in runs.population.values[0, :20]]
    np.testing.assert_allclose(runs.fitness[0, :20], current, rtol=1e-3)
