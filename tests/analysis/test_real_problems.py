"""Results with constraints, noise and failed evaluations."""

import numpy as np
import pytest
import xarray as xr

import jaxga
from jaxga import analysis
from tests.results import constrained, made_up


def mirrored():
    return constrained().assign(best_f=-constrained().best_f).assign_attrs(maximize=1)


@pytest.mark.parametrize(("runs", "sign"), [(constrained(), 1), (mirrored(), -1)])
def test_an_infeasible_value_is_never_the_best(runs, sign):
    table = jaxga.summary(runs)
    assert table.feasible_rate.tolist() == [0, 0.5, 1]
    assert table.violation_median.tolist() == [2, 0.5, 0]
    np.testing.assert_allclose(sign * table.f_best, [np.inf, 1 + 0.5 / 11, 2])
    assert "only_nan" not in table


@pytest.mark.parametrize("metric", ["rank", "best_f", "evals"])
@pytest.mark.parametrize("runs", [constrained(), mirrored()])
def test_feasible_runs_win_and_then_the_least_violation(runs, metric):
    table = analysis.pairwise(runs, metric=metric)
    assert table.winner["u=0", "u=1"] == "u=1"
    assert table.a12["u=0", "u=2"] == 0


@pytest.mark.parametrize("metric", ["ert", "success_rate", "best_f"])
def test_ranks_beside_a_problem_without_constraints(metric):
    free = constrained().assign(violation=constrained().violation * np.nan)
    runs = xr.concat([constrained(), free], "problem").assign_coords(problem=["bound", "free"])
    table = analysis.ranks(runs, metric=metric).sort_index()
    assert (table.bound.tolist(), table.free.tolist()) == ([3, 2, 1], [1, 2, 3])


def test_no_curve_shows_an_infeasible_value(tmp_path):
    runs = constrained().isel(u=0)
    runs["history"] = runs.best_f.expand_dims(evaluation=[1000], axis=-1)
    runs["best_x"] = runs.best_f.expand_dims(variable=["x"], axis=-1)
    assert analysis.fixed_budget(runs).empty
    analysis.to_iohprofiler(runs, tmp_path)
    (data,) = tmp_path.rglob("*.dat")
    assert np.loadtxt(data, comments="evaluations")[:, 1].min() > 1e308


def test_noise_and_failures_are_summarised():
    runs = made_up(np.ones((2, 3)))
    runs = runs.assign(best_f_se=runs.best_f * [1, 2, 9], failures=runs.best_f * [[0], [2]])
    table = jaxga.summary(runs)
    assert (table.f_se.tolist(), table.failures.tolist()) == ([2, 2], [0, 6])
