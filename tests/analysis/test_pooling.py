"""What must not be pooled as it stands: repeats, shared random numbers, and different optima."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import jaxga
from jaxga import analysis, plot
from tests.results import as_separate_problems, made_up, suite

TABLES = [
    jaxga.summary,
    analysis.ert,
    analysis.fixed_target,
    analysis.fixed_budget,
    analysis.ecdf,
    analysis.pairwise,
    analysis.wins,
    analysis.ranks,
    analysis.nemenyi,
    analysis.variance_shares,
]
FIGURES = [plot.ecdf, plot.heatmap, plot.intervals, plot.critical_difference, plot.sensitivity]
OPTIMA = [79.48, 394.48, -247.11, 0.0]


def small():
    runs = suite().isel(problem=[0, 20], algorithm=[0, 2, 4], instance=slice(4))
    runs["best_f"] = runs.best_f + np.random.default_rng(0).random(runs.best_f.shape)
    marks = xr.DataArray([10, 1000], coords={"evaluation": [10, 1000]})
    return runs.assign(history=runs.best_f * 1000 / marks)


def warned(call, *args, **options):
    """What a call returns, and its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = call(*args, **options)
    assert {warning.filename for warning in caught} <= {__file__}
    return found, [str(warning.message) for warning in caught]


def drawn(figure, runs):
    return warned(figure, runs, ax=Figure().subplots())


@pytest.mark.slow
@pytest.mark.parametrize("table", TABLES)
def test_tables_warn_once_of_shared_numbers(table):
    assert warned(table, small())[1] == []
    old = small().drop_vars("random_stream")
    for runs in old, as_separate_problems(old):
        (message,) = warned(table, runs)[1]
        assert "shared their random numbers" in message


@pytest.mark.parametrize("figure", FIGURES)
def test_figures_warn_once_of_shared_numbers(figure):
    (message,) = drawn(figure, small().drop_vars("random_stream"))[1]
    assert "shared their random numbers" in message


def test_only_runs_that_share_seed_and_stream_and_are_pooled_are_a_cause():
    old = small().drop_vars("random_stream")
    own_seeds = old.sel(instance=[1, 2]).where(lambda runs: runs.seed == runs.instance - 1)
    for runs in own_seeds, old.sel(instance=2), analysis.by_instance(old):
        assert warned(jaxga.summary, runs)[1] == []
    for runs in old, as_separate_problems(old):
        assert warned(analysis.ranks, analysis.by_instance(runs))[1]
    partly = small().assign(random_stream=lambda runs: runs.random_stream.where(runs.instance < 4))
    assert warned(jaxga.summary, partly)[1]


@pytest.mark.slow
@pytest.mark.parametrize("dim", ["seed", "instance", "algorithm", "problem", "task"])
@pytest.mark.parametrize("table", [jaxga.summary, analysis.wins, analysis.nemenyi, analysis.ecdf])
def test_a_repeat_is_counted_once(table, dim):
    found, (message,) = warned(table, xr.concat([small()] * 3, dim))
    assert "more than once" in message
    np.testing.assert_array_equal(
        found.select_dtypes("number"), table(small()).select_dtypes("number")
    )


def test_parts_that_overlap_make_the_whole():
    runs = small()
    cut = runs.assign(status=runs.status.where(runs.instance > 1, "unfinished"))
    cut["best_f"] = runs.best_f.where(runs.instance > 1, 99)
    joined = xr.concat([cut, runs.sel(instance=[1, 2])], "seed", join="outer")
    pd.testing.assert_frame_equal(warned(jaxga.summary, joined)[0], jaxga.summary(runs))
    own = warned(analysis.pairwise, joined, metric=joined.best_f)[0]
    pd.testing.assert_frame_equal(own, analysis.pairwise(runs, metric="best_f"))
    tasks = xr.concat([runs, runs.sel(seed=[1])], pd.Index(["x", "y"], name="task"), join="outer")
    pooled = warned(analysis.ecdf, tasks, by="algorithm")[0]
    pd.testing.assert_frame_equal(pooled, analysis.ecdf(runs))


@pytest.mark.parametrize("dim", ["seed", "instance", "algorithm", "problem"])
def test_equal_labels_with_other_outcomes_are_refused(dim):
    other = small().assign(best_f=small().best_f + 1)
    with pytest.raises(ValueError, match=f"{dim}=.* more than once, with different outcomes"):
        jaxga.summary(xr.concat([small(), other], dim))


def test_a_repeated_row_of_a_sweep_is_shown_but_is_no_further_rival():
    values = np.random.default_rng(0).random((2, 8))
    runs = made_up(values[[0, 1, 1]], coords={"config": range(3)})
    runs = runs.assign_coords(size=("config", [5, 9, 9]))
    assert jaxga.summary(runs).runs.tolist() == [8, 8, 8]
    assert len(warned(analysis.wins, runs)[0]) == 1
    others = runs.assign_coords(size=("config", [1, 2, 3]))
    assert len(jaxga.summary(xr.concat([runs, others], "config"))) == 6
    assert len(warned(jaxga.summary, xr.concat([runs, runs], "config"))[0]) == 3


def test_one_problem_under_two_labels_is_named():
    twice = small().isel(problem=[0, 0, 1]).assign_coords(problem=list("pqr"))
    for table in analysis.wins, analysis.ranks:
        assert "problem=q repeat" in warned(table, twice)[1][0]
    tasks = xr.concat([small()] * 2, pd.Index(["x", "y"], name="task"))
    assert "task=y repeat" in warned(analysis.nemenyi, tasks)[1][0]


def shifted(runs):
    """Separate problems as COCO has them, each instance with its own optimum."""
    optimum = xr.DataArray(OPTIMA, coords={"instance": runs.instance}) + 0 * runs.evals[0, ..., 0]
    optimum = optimum.drop_vars(["algorithm", "seed"])
    moved = runs.assign(best_f=runs.best_f + optimum, history=runs.history + optimum)
    return as_separate_problems(moved.assign_coords(optimum=optimum, target=optimum + 1e-8))


@pytest.mark.slow
@pytest.mark.parametrize("table", TABLES)
def test_values_count_from_each_instances_optimum(table):
    found, messages = warned(table, shifted(small()))
    unshifted = small().assign_attrs(target=1e-8, optimum=0.0)
    pd.testing.assert_frame_equal(found, table(unshifted), atol=1e-12)
    assert not messages


def test_targets_curves_and_exports_count_from_the_optimum_too(tmp_path):
    runs = shifted(small())
    pd.testing.assert_frame_equal(analysis.ert(runs, target=1e-8), analysis.ert(small()))
    curve = drawn(plot.convergence, runs.isel(problem=slice(4)))[0].lines[0].get_ydata()
    np.testing.assert_allclose(curve, small().history[0, 0].median(["instance", "seed"]))
    apart = jaxga.summary(analysis.by_instance(runs))
    assert apart.f_median["A", "bbob-f1-i2"] == pytest.approx(OPTIMA[1], abs=2)
    analysis.to_iohprofiler(runs.assign_attrs(maximize=1), tmp_path / "ioh")
    (index, *_) = (json.loads(path.read_text()) for path in tmp_path.glob("ioh/*/*.json"))
    assert all(0 < run["best"]["y"] < 200 for run in index["scenarios"][0]["runs"])


@pytest.mark.slow
def test_the_report_says_all_three_on_the_page(tmp_path):
    old = shifted(small()).drop_vars(["random_stream", "history"]).isel(problem=slice(4))
    runs = xr.concat([old] * 2, "seed").assign_attrs(studies="{}", maximize=0)
    messages = warned(jaxga.write_report, runs, tmp_path / "runs.html")[1]
    page = (tmp_path / "runs.html").read_text()
    assert len(messages) == 2
    assert "24 runs" in page
    for words in "shared their random numbers", "more than once", "less the optimum of":
        assert page.count(words) == 1


def test_an_algorithm_may_be_compared_with_its_own_copy():
    twins = small().isel(algorithm=[0, 0]).assign_coords(algorithm=["a", "b"])
    table, messages = warned(analysis.pairwise, twins)
    assert (table.p.tolist(), messages) == ([1, 1], [])
