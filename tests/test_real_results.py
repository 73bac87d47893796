"""Tables, figures, exports and reports of real studies that have every kind of problem at once."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxga
from jaxga import analysis, plot
from tests.studies import SMALL_GGA, on_host

DE = jaxga.DE(population_size=12)
BOUNDS = {"rate": jaxga.Real(1e-3, 1e3, log=True), "model": {"n": jaxga.Integer(1, 5)}}
DATA = {"low": -1.0, "high": 1.0}
STUDY = {"seeds": 8, "max_evals": 600, "target": 1.1, "targets": [5, 2]}


def misfit(p, aim, key):
    noise = 0.01 * jax.random.normal(key)
    return (jnp.log10(p["rate"]) - aim) ** 2 + (p["model"]["n"] - 4) ** 2 + noise


def few(p, aim):
    return p["model"]["n"] - 3


PROBLEM = jaxga.Problem(
    misfit,
    BOUNDS,
    args=(jaxga.Each(DATA),),
    x0={"rate": 1.0, "model": {"n": 5}},
    constraints=few,
    noisy=True,
)


@functools.cache
def sweep():
    return jaxga.run(DE, PROBLEM, sweep={"mutation": [0.01, 0.7]}, **STUDY)


@functools.cache
def comparison():
    rivals = {str(f): jaxga.DE(population_size=12, mutation=f) for f in (0.01, 0.7, 1.9)}
    return jaxga.compare(rivals, {"a": PROBLEM, "b": PROBLEM}, **STUDY)


@functools.cache
def failing():
    problem = jaxga.Problem(lambda x: 1 / int(x[0] < 1) + x @ x, [(0, 2)] * 2, on_error="nan")
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        return jaxga.run(SMALL_GGA, problem, sweep={"p_mut": [0.01, 0.7]}, **STUDY)


@pytest.mark.slow
@pytest.mark.parametrize("study", [sweep, comparison, failing])
def test_everything_takes_a_saved_result(study, tmp_path):
    jaxga.save(study(), tmp_path / "runs.nc")
    runs = jaxga.load(tmp_path / "runs.nc")
    table = jaxga.summary(runs)
    assert table.runs.sum() == runs.best_f.size
    assert len(analysis.pairwise(runs)) > 0
    assert "tabular" in analysis.to_latex(table)
    for own in (runs, analysis.by_instance(runs)):
        jaxga.write_report(own, tmp_path / "report.html")
        assert "<img" in (tmp_path / "report.html").read_text("utf-8")
    analysis.to_csv(runs, tmp_path / "runs.csv")
    rows = pd.read_csv(tmp_path / "runs.csv")
    for name in {"violation", "maxcv", "best_f_se", "failures"} & set(runs):
        np.testing.assert_allclose(rows[name], runs[name].values.ravel())
    assert {f"best_x_{name}" for name in runs["variable"].values} < set(rows)
    analysis.to_iohprofiler(runs, tmp_path / "ioh")
    files = [json.loads(path.read_text()) for path in (tmp_path / "ioh").rglob("*.json")]
    assert sum(len(file["scenarios"][0]["runs"]) for file in files) == runs.best_f.size


@pytest.mark.slow
def test_a_landscape_follows_scales_integers_and_constraints():
    ax = plot.landscape(PROBLEM, sweep(), resolution=7, ax=Figure().subplots())
    assert (ax.get_xscale(), ax.get_xlabel(), ax.get_ylabel()) == ("log", "rate", "model.n")
    cells, dots = ax.collections
    heights = cells.get_array().filled(np.nan)
    expected = (np.arange(-3, 4) + 1) ** 2 + np.array([[9], [4], [1], [np.nan], [np.nan]])
    np.testing.assert_allclose(heights, expected, atol=0.05)
    np.testing.assert_array_equal(dots.get_offsets(), sweep().best_x[:, 0].values.reshape(-1, 2))


def test_a_landscape_names_the_options_of_a_choice():
    bounds = {"kind": jaxga.Choice(["flat", "bell"]), "size": jaxga.Choice([2.5, 0.5])}
    problem = jaxga.Problem(lambda p: p["size"] * (p["kind"] == "bell"), bounds)
    ax = plot.landscape(problem, ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["flat", "bell"]
    assert ax.collections[0].get_array().tolist() == [[0, 0.5], [0, 2.5]]


@pytest.mark.slow
def test_a_csv_names_the_options_of_a_choice(tmp_path):
    bounds = {"kind": jaxga.Choice(["flat", "=bell"]), "size": jaxga.Choice([1, 0])}
    problem = jaxga.Problem(lambda p: p["size"] + (p["kind"] == "flat"), bounds)
    analysis.to_csv(jaxga.run(SMALL_GGA, problem, max_evals=60), tmp_path / "runs.csv")
    row = pd.read_csv(tmp_path / "runs.csv").iloc[0]
    assert (row.best_x_kind, row.best_x_size) == ("'=bell", 0)


def test_the_history_of_minimize_is_drawn():
    problem = on_host(args=(jaxga.Each(DATA),))
    found = jaxga.minimize(problem, algorithm=SMALL_GGA, max_evals=60)
    (line,) = plot.convergence(found, ax=Figure().subplots()).lines
    assert line.get_ydata()[-1] == pytest.approx(np.median(found.fun))


@pytest.mark.slow
def test_tune_ranks_within_instances():
    options = STUDY | {"seeds": 4, "history": 64}  # the program of the other studies
    _, table = jaxga.tune(DE, PROBLEM, {"mutation": [0.01, 0.7]}, **options)
    assert table.loc["test"].runs.tolist() == [8, 8]
    assert (table.feasible_rate == 1).all()
