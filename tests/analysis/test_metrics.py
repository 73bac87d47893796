"""`peak_ratio` and a metric of one's own, wherever a metric is taken."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxga
from jaxga import analysis, plot
from tests import results
from tests.results import GA, made_up

NETWORK = jaxga.OptAiNet(population_size=4, capacity=16, clones=4, beta=10)
HIMMELBLAU = jaxga.problems.get("himmelblau")
RADII = [0.2, 20]  # within the larger, one cell suppresses all others


@pytest.fixture(scope="module")
def runs():
    options = {"seeds": 12, "max_evals": 6000, "keep_population": True, "history": 0}
    return jaxga.run(NETWORK, HIMMELBLAU, sweep={"radius": RADII}, **options)


def test_peak_ratio_is_the_mean_over_the_accuracies_and_more_is_better(runs):
    expected = analysis.peak_ratio(runs).peak_ratio.groupby("radius").mean()
    ax = plot.heatmap(runs, metric="peak_ratio", ax=Figure().subplots())
    np.testing.assert_allclose(ax.images[0].get_array()[0], expected)
    assert ax.images[0].cmap.name == "viridis"
    assert analysis.pairwise(runs, metric="peak_ratio").winner.item() == "radius=0.2"
    assert analysis.variance_shares(runs, metric="peak_ratio").share["radius"] > 0.5


def test_tune_goes_by_its_metric():
    options = {"seeds": 8, "max_evals": 6000, "metric": "peak_ratio"}
    best, table = jaxga.tune(NETWORK, HIMMELBLAU, {"radius": {*RADII}}, **options)
    assert best.radius == 0.2
    assert table.loc["race"].peak_ratio_mean.is_monotonic_decreasing


@pytest.mark.parametrize(("marked", "winner"), [(lambda f: f, 5), (analysis.higher_is_better, 80)])
def test_tune_takes_a_function_in_either_direction(marked, winner):
    metric = marked(lambda runs: 0 * runs.best_f + runs.n_delta)
    ranges = {"n_delta": [5, 20, 80]}
    found = jaxga.tune(GA, results.problem(), ranges, seeds=2, max_evals=60, metric=metric)
    assert found.algorithm.n_delta == winner


def test_a_metric_of_ones_own_says_which_way_is_better():
    runs = made_up(np.arange(2.0)[:, None] + np.linspace(0, 0.5, 12))
    gain = analysis.higher_is_better(runs.best_f.rename("yield"))
    assert analysis.pairwise(runs, metric=gain.values).winner.item() == "u=0"
    assert analysis.pairwise(runs, metric=gain).winner.item() == "u=1"
    ax = plot.intervals(runs, metric=gain, ax=Figure().subplots())
    assert ax.get_yticklabels()[0].get_text() == "u=1"
    assert "mean yield" in ax.get_xlabel()


def test_ranks_take_any_metric():
    quickest = analysis.ranks(results.suite(), metric="evals").index[0]
    slowness = analysis.higher_is_better(lambda runs: runs.evals)
    assert analysis.ranks(results.suite(), metric=slowness).index[-1] == quickest == "A"
    ax = plot.critical_difference(results.suite(), metric=slowness, ax=Figure().subplots())
    assert ax.get_title("left").endswith("mean rank by value")


def test_sobol_averages_over_several_problems():
    def metric(runs):
        """Each problem heeds another parameter, and both vary as much."""
        return 0 * runs.best_f + runs.p_mut.where(runs.problem == "a", runs.p_cross)

    problems = {"a": results.problem(), "b": results.problem(2.0)}
    ranges = dict.fromkeys(["p_mut", "p_cross", "p_alpha"], (0, 1))
    options = {"samples": 64, "seeds": 2, "max_evals": 12, "history": 0}
    indices, runs = analysis.sobol(GA, problems, ranges, metric=metric, **options)
    np.testing.assert_allclose(indices.total, [0.5, 0.5, 0, 0], atol=0.05)
    alone = analysis.sobol_indices(runs.sel(problem="b"), metric=metric)
    np.testing.assert_allclose(alone.total, [0, 1, 0, 0], atol=0.05)
    with pytest.raises(ValueError, match="no mean over several"):
        analysis.sobol_indices(runs, metric="best_f")


def test_what_cannot_be_measured_is_refused_before_any_run(counts):
    def himmelblau(x):
        return x @ x

    namesake = jaxga.Problem(himmelblau, [(-1, 1)] * 2)
    for call in (analysis.sobol, jaxga.tune):
        with pytest.raises(ValueError, match="not those of 'himmelblau'"):
            call(GA, namesake, {"p_mut": (0, 1)}, metric="peak_ratio", max_evals=99)
        with pytest.raises(ValueError, match="did you mean 'peak_ratio'"):
            call(GA, HIMMELBLAU, {"p_mut": (0, 1)}, metric="peaks_ratio", max_evals=99)
    assert counts.compiles == 0
    with pytest.raises(ValueError, match="keep_population=True"):
        analysis.pairwise(results.grid(), metric="peak_ratio")
