"""Generations to the target, beside 200 runs of an independent implementation in C."""

import dataclasses

import pandas as pd
import pytest

import jaxga
from tests.studies import assert_mean_agrees

pytestmark = [pytest.mark.optimised, pytest.mark.slow]


def generations(algorithm, name, target=1e-4, seeds=40, **values):
    options = {"seeds": seeds, "max_generations": 2000, "target": target}
    # Swept beside the usual size, a smaller tournament needs no program of its own.
    sizes = sorted({algorithm.tournament_size, values.get("tournament_size", 3)})
    algorithm, sweep = dataclasses.replace(algorithm, **values), {"tournament_size": sizes}
    runs = jaxga.run(algorithm, jaxga.problems.get(name), sweep=sweep, **options)
    runs = runs.sel(tournament_size=algorithm.tournament_size)
    assert runs.success.all()
    return runs.generations


@pytest.mark.parametrize(
    ("name", "mean", "deviation"),
    [("sphere", 341.6, 43.0), ("schwefel", 375.7, 77.3), ("m-pi-rastrigin", 189.5, 25.6)],
)
def test_gga_at_the_papers_settings(name, mean, deviation):
    assert_mean_agrees(generations(jaxga.GGA(), name), mean, deviation, 200)


@pytest.mark.parametrize(
    ("values", "mean", "deviation"),
    [((0.5, 0.1, 8, 0.7, 0.05, 2, 2), 124.7, 15.7), ((1, 0.02, 50, 0.5, 0.3, 15, 3), 66.0, 8.0)],
)
def test_gga_at_other_settings(values, mean, deviation):
    names = ("p_cross", "p_mut", "n_delta", "p_alpha", "sigma_alpha", "sigma_s", "tournament_size")
    found = generations(jaxga.GGA(), "sphere", 1e-2, 100, **dict(zip(names, values, strict=True)))
    assert_mean_agrees(found, mean, deviation, 200)


def test_gga_needs_a_grid_that_matches_the_period():
    sweep = pd.DataFrame({"n_delta": [20, 40, 13, 17]})
    problem = jaxga.problems.get("m-pi-rastrigin")
    runs = jaxga.run(jaxga.GGA(), problem, seeds=8, sweep=sweep, max_generations=800, target=1e-4)
    solved = runs.success.sum("seed")
    assert (solved[:2] >= 7).all()
    assert (solved[2:] <= 1).all()


def test_real_ga_at_the_papers_settings():
    assert_mean_agrees(generations(jaxga.RealGA(), "sphere"), 257.8, 27.8, 200)


def test_real_ga_cools_on_schedule():
    found = generations(
        jaxga.RealGA(),
        "sphere",
        tournament_size=2,
        p_cross=0.4,
        p_mut=0.15,
        g_linear=300,
        sigma_initial=0.1,
        sigma_final=1e-4,
    )
    assert_mean_agrees(found, 305.0, 3.1, 200)
