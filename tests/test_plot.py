import io
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.optimize import OptimizeResult

import jaxga
from jaxga import analysis, plot
from tests.results import AWKWARD, HOSTILE, comparison, grid, made_up, problem, suite
from tests.studies import SMALL_GGA, on_host


@pytest.fixture
def ax():
    return Figure().subplots()


def legend_of(ax):
    return [entry.get_text() for entry in ax.get_legend().get_texts()]


def test_convergence_draws_the_medians(ax):
    assert plot.convergence(grid(), ax=ax) is ax
    medians = grid().history.median("seed").values.reshape(6, -1)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[:6]], medians)
    assert legend_of(ax)[::6] == ["n_delta=5, p_mut=0.05", "target"]
    assert ax.get_yscale() == "log"


def test_convergence_is_the_distance_from_a_known_maximum(ax):
    runs = AWKWARD["maximised"]().isel(n_delta=0, p_mut=0).assign_attrs(optimum=1.0)
    plot.convergence(runs, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 1 - runs.history.median("seed"))


def test_of_many_settings_the_best_and_the_worst_are_drawn(ax):
    plot.ecdf(made_up(hits=np.arange(100, 0, -1)[:, None]), ax=ax)
    assert legend_of(ax)[::7] == ["u=99", "u=0"]
    assert "8 of 100" in ax.get_legend().get_title().get_text()


def test_ecdf_draws_the_table(ax):
    assert plot.ecdf(grid(), ax=ax) is ax
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    np.testing.assert_array_equal(
        drawn, analysis.ecdf(grid(), budgets=ax.lines[0].get_xdata()).fraction
    )


def test_heatmap_pools_the_other_dimensions(ax):
    runs = AWKWARD["four parameters"]()
    assert plot.heatmap(runs, x="sigma_s", y="n_delta", ax=ax) is ax
    expected = runs.success.mean(["seed", "p_mut", "p_cross"])
    np.testing.assert_allclose(ax.images[0].get_array(), expected)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "3", "9"]
    assert "pooled over p_mut, p_cross" in ax.get_title("left")


@pytest.mark.parametrize("maximize", [0, 1])
def test_the_best_cell_is_the_brightest(maximize, ax):
    plot.heatmap(made_up([[0.0], [1e-9], [5.0]], maximize=maximize), ax=ax)
    brightness = ax.images[0].to_rgba(ax.images[0].get_array())[0, :, :3].sum(axis=1)
    assert brightness.argmax() == 2 * maximize


def test_intervals_and_profile_draw_the_summary(ax):
    table = jaxga.summary(grid())
    assert plot.intervals(grid(), ax=ax) is ax
    ends = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(
        ends, table.sort_values("success_rate", ascending=False)[["success_low", "success_high"]]
    )
    ax.clear()
    assert plot.profile(grid().sel(p_mut=0.4), "n_delta", metric="ert", ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), table.ert[:, 0.4])


@pytest.mark.parametrize("count", [3, 40])
def test_intervals_stand_in_the_order_of_what_they_draw(count, ax):
    """The setting that never succeeds has the best values, and so runs of a good rank."""
    succeeds = np.arange(50) < np.arange(count)[:, None]
    plot.intervals(
        made_up(np.arange(count)[:, None] * ~succeeds, np.where(succeeds, 9, np.nan)), ax=ax
    )
    drawn = ax.lines[0].get_xdata()
    assert (np.diff(drawn) < 0).all()
    assert (drawn[0], drawn[-1]) == ((count - 1) / 50, 0)
    assert "success rate" in ax.get_title("left")


def test_labels_have_few_digits_and_legends_leave_room():
    coords = {"p_mut": [0.0315479, 0.125], "sigma_alpha_of_it": [0.00316228, 0.00319]}
    ax = Figure((7.5, 4.2), layout="constrained").subplots()
    plot.ecdf(made_up(hits=np.ones((2, 2, 3)), coords=coords), ax=ax)
    assert legend_of(ax) == [
        "0.0315, 0.00316",
        "0.0315, 0.00319",
        "0.125, 0.00316",
        "0.125, 0.00319",
    ]
    assert ax.get_legend().get_title().get_text() == "p_mut, sigma_alpha_of_it"
    ax.figure.draw_without_rendering()
    assert ax.get_position().width > 0.6


def test_the_profile_of_a_design_has_a_trend(ax):
    x, noise = np.random.default_rng(0).random((2, 400))
    runs = made_up((x + noise)[:, None]).rename(u="config").assign_coords(p=("config", x))
    plot.profile(runs, "p", ax=ax)
    centres, medians = ax.lines[0].get_data()
    assert len(centres) == 10
    np.testing.assert_allclose(medians, centres + 0.5, atol=4 * 0.5 / np.sqrt(40))


@pytest.mark.filterwarnings("error::UserWarning")
def test_convergence_of_one_search(ax):
    history = xr.DataArray([np.nan, 9.0, 0.1], {"evaluation": [1, 10, 100]})
    plot.convergence(OptimizeResult(fun=0.1, history=history), ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_data(), [[10, 100], [9, 0.1]])
    ax.clear()
    plot.convergence(OptimizeResult(history=xr.concat([history, 3 * history], "instance")), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [18, 0.2])


@pytest.mark.slow
@pytest.mark.parametrize(("panels", "count"), [("problem", 24), ("group", 5)])
def test_a_grid_of_ecdfs_draws_the_tables(panels, count):
    figure = plot.ecdf_grid(suite(), panels=panels, figure=Figure())
    budgets = figure.axes[0].lines[0].get_xdata()
    table = analysis.ecdf(suite(), by=[panels, "algorithm"], budgets=budgets).fraction
    assert len(figure.axes) == count
    for ax in figure.axes:
        drawn = np.concatenate([line.get_ydata() for line in ax.lines])
        np.testing.assert_array_equal(drawn, table[ax.get_title("left")])


def test_bars_join_just_the_ranks_that_the_test_cannot_tell_apart(ax):
    plot.critical_difference(suite(), ax=ax)
    bars = [bar.get_segments()[0][:, 0] for bar in ax.collections]
    table = analysis.nemenyi(suite())
    assert 0 < table.winner.count() < len(table)
    for pair in table.itertuples():
        low, high = sorted([pair.rank_a, pair.rank_b])
        assert any(left < low and high < right for left, right in bars) == pd.isna(pair.winner)


def test_sensitivity_bars_lose_no_variance(ax):
    assert plot.sensitivity(AWKWARD["four parameters"](), ax=ax) is ax
    assert sum(bar.get_width() for bar in ax.containers[0]) == pytest.approx(1)
    assert ax.get_yticklabels()[-1].get_text() == "5 other terms"


def test_sobol_bars_are_sorted(ax):
    names = [f"{order}{end}" for order in ("first", "total") for end in ("", "_low", "_high")]
    plot.sensitivity(pd.DataFrame([[0.1] * 6, [0.7] * 6], ["minor", "major"], names), ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["major", "minor"]


def test_landscape_has_the_first_variable_across(ax):
    task = jaxga.Problem(lambda x, t: x[0] + t, [(0, 4), (-1, 1)], dynamic=True)
    assert plot.landscape(task, [[1, 0], [np.nan] * 2], generation=10, resolution=3, ax=ax) is ax
    assert ax.images[0].get_array().tolist() == [[10, 12, 14]] * 3
    assert list(ax.images[0].get_extent()) == [0, 4, -1, 1]
    assert ax.collections[0].get_offsets().tolist() == [[1, 0]]


def test_landscape_of_runs_and_of_an_ordinary_function(ax):
    plot.landscape(problem(limit=0), grid(), resolution=20, ax=ax)
    np.testing.assert_array_equal(
        ax.collections[0].get_offsets(), grid().best_x.values.reshape(-1, 2)
    )
    ax.clear()
    plot.landscape(jaxga.Problem(lambda x: float(x[0]) ** 2, [(0, 5)], host=True), [[3]], ax=ax)
    assert ax.collections[0].get_offsets().tolist() == [[3, 9]]


def test_peaks_are_means_over_seeds(ax):
    counts = np.arange(24.0).reshape(2, 4, 3)
    runs = made_up([1.0, 2.0]).assign(organisms=(("seed", "generation", "organisms_0"), counts))
    assert plot.peaks(runs, ax=ax) is ax
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], counts.mean(axis=0).T)
    assert legend_of(ax) == ["peak 1", "peak 2", "no peak"]


@pytest.mark.parametrize("draw", [plot.convergence, plot.ecdf, plot.heatmap, plot.intervals])
def test_labels_stay_text(draw, ax):
    draw(comparison().sel(problem=HOSTILE[1]), ax=ax)
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings(action="error"):
        ax.figure.savefig(picture := io.StringIO(), format="svg")
    for label in HOSTILE:
        assert f">{label.replace('<', '&lt;').replace('>', '&gt;')}</text>" in picture.getvalue()


def test_without_axes_a_new_figure_is_made():
    matplotlib.use("agg")
    from matplotlib import pyplot

    before = dict(matplotlib.rcParams)
    assert plot.heatmap(grid()).figure is pyplot.gcf()
    assert dict(matplotlib.rcParams) == before
    pyplot.close()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ax: plot.convergence(comparison(), ax=ax), r"runs.sel\(problem="),
        (lambda ax: plot.heatmap(comparison(), metric="best_f", ax=ax), "different problems"),
        (lambda ax: plot.heatmap(AWKWARD["table"](), ax=ax), "needs a grid"),
        (lambda ax: plot.heatmap(grid(), x="pmutt", ax=ax), "did you mean 'p_mut'"),
        (lambda ax: plot.peaks(grid(), ax=ax), "record="),
        (lambda ax: plot.landscape(problem(dim=3), ax=ax), "3 variables"),
        (lambda ax: plot.landscape(problem(), np.ones((4, 3)), ax=ax), r"shape \(4, 3\)"),
        (lambda ax: plot.sensitivity(jaxga.summary(grid()), ax=ax), "no table of sensitivities"),
        (lambda ax: plot.ecdf(grid(), ax=[ax]), "one Matplotlib Axes"),
    ],
)
def test_refusals(draw, message, ax):
    with pytest.raises((TypeError, ValueError), match=message):
        draw(ax)


def test_survival_is_the_share_without_a_hit_down_to_the_last_run(ax):
    hits = np.random.default_rng(0).integers(1, 900, (2, 5000)).astype(float)
    hits[1, :3] = np.nan
    plot.survival(made_up(hits=hits), ax=ax)
    evals, shares = ax.lines[1].get_data()
    np.testing.assert_allclose(shares, [np.mean(~(hits[1] <= count)) for count in evals])
    assert (evals[-1], ax.get_yscale()) == (1000, "log")
    assert ax.lines[0].get_ydata()[-1] < ax.get_ylim()[0] < 1 / 5000
    with pytest.raises(ValueError, match="target="):
        plot.survival(made_up(np.ones(5)), ax=ax)


def test_an_animation_shows_each_population_on_its_own_instance(ax):
    centres = jaxga.Each({"left": np.array([-2.0, 0]), "right": np.array([4.0, 0])})
    task = on_host(args=(centres,))
    runs = jaxga.run(SMALL_GGA, task, max_evals=36, record=True)
    with pytest.raises(ValueError, match=r"runs.isel\(instance=0\)"):
        plot.animation(runs, task)
    film = plot.animation(runs.sel(instance="right"), task, resolution=9, ax=ax)
    assert film.to_jshtml().count("data:image/png") == 3
    np.testing.assert_array_equal(
        ax.collections[-1].get_offsets(), runs.recorded_population[1, 0, 2]
    )
    assert ax.images[0].get_array().min(axis=0).argmin() == 7
    with pytest.raises(ValueError, match="record=True"):
        plot.animation(grid(), problem())
