import subprocess
import sys
import time

import numpy as np
import pytest
from scipy import stats

import jaxga
from jaxga import analysis
from tests.results import AWKWARD, LEVELS, comparison, cut_short, grid, made_up, mirrored

NAN = np.nan


def test_failed_runs_count_with_all_that_they_spent():
    runs = made_up(hits=[100, NAN, 300, NAN], evals=[0, 1000, 0, 600])
    runs["evals"] = runs.evals + 7 * runs.success  # the generation of a hit is completed
    (row,) = jaxga.summary(runs).itertuples()
    assert (row.runs, row.successes, row.success_rate) == (4, 2, 0.5)
    assert row.ert == (100 + 1000 + 300 + 600) / 2


def test_success_intervals_are_scipys_exact_ones():
    hits = np.where(np.arange(12) < np.arange(13)[:, None], 50, NAN)
    table = analysis.success_rate(made_up(hits=hits), confidence=0.9)
    expected = [stats.binomtest(k, 12).proportion_ci(0.9, "exact") for k in range(13)]
    np.testing.assert_allclose(table[["success_low", "success_high"]], expected, atol=1e-9)


def simulated(chance, seeds, studies=2000):
    """Studies with a known ERT: a success takes 2,000 evaluations on average, a failure 10,000."""
    rng = np.random.default_rng(1)
    times = 1 + rng.negative_binomial(4, 4 / 2003, (studies, seeds))
    runs = made_up(hits=np.where(rng.random(times.shape) < chance, times, NAN), evals=10_000)
    return jaxga.summary(runs), 2000 + 10_000 * (1 - chance) / chance


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chance", "seeds"), [(0.1, 15), (0.5, 15), (1, 15), (0.1, 100), (0.9, 100), (0.3, 1200)]
)
def test_intervals_cover_the_truth(chance, seeds):
    table, ert = simulated(chance, seeds)
    allowed = 3 * np.sqrt(0.95 * 0.05 / len(table))
    assert ((table.success_low <= chance) & (chance <= table.success_high)).mean() > 0.95 - allowed
    covered = ((table.ert_low <= ert) & (ert <= table.ert_high)).mean()
    assert covered > (0.95 if seeds >= 100 else 0.93) - allowed  # few skewed times fall short
    assert seeds < 100 or covered < 0.96 + allowed  # and not by being needlessly wide


def test_ert_interval_agrees_with_scipys_bootstrap():
    rng = np.random.default_rng(0)
    hits = np.where(rng.random(300) < 0.6, rng.integers(1, 1000, 300), NAN)
    (row,) = analysis.ert(made_up(hits=hits)).itertuples()
    theirs = stats.bootstrap(
        (np.nan_to_num(hits, nan=1000), np.isfinite(hits)),
        lambda cost, success, axis: cost.sum(axis) / success.sum(axis),
        paired=True,
        method="percentile",
        rng=0,
    )
    np.testing.assert_allclose((row.ert_low, row.ert_high), theirs.confidence_interval, 0.015)


def test_without_a_success_ert_is_infinite_and_bounded_below():
    (row,) = jaxga.summary(made_up(hits=[NAN] * 20)).itertuples()
    assert row.ert == row.ert_high == np.inf
    assert row.ert_low == pytest.approx(1000 / (1 - 0.025 ** (1 / 20)))


def test_one_success_claims_no_interval():
    (row,) = jaxga.summary(made_up(hits=[70])).itertuples()
    assert row.ert == 70
    assert np.isnan([row.ert_low, row.ert_high]).all()


@pytest.mark.parametrize("maximize", [0, 1])
def test_quantiles_are_numpys_in_the_users_sign(maximize):
    values = np.random.default_rng(0).normal(size=(3, 10))
    table = jaxga.summary(made_up(values, maximize=maximize))
    levels = [maximize, 0.25, 0.5, 0.75, 1 - maximize]
    np.testing.assert_allclose(table.filter(regex="^f_"), np.quantile(values, levels, axis=1).T)
    assert not {"ert", "success_rate"} & set(table)


def test_nan_is_worse_than_infinity():
    (row,) = jaxga.summary(made_up([NAN, 3, -np.inf, 5, -np.inf], maximize=1)).itertuples()
    assert (row.f_best, row.f_q75, row.f_median, row.f_q25) == (5, 3, -np.inf, -np.inf)
    assert np.isnan(row.f_worst)
    assert row.only_nan == 1


def test_unfinished_runs_are_left_out():
    table, expected = jaxga.summary(cut_short()), jaxga.summary(grid().isel(seed=slice(15)))
    assert table.unfinished.tolist() == [5, 5, 5, 5, 20, 20]
    points = ["runs", "success_rate", "success_low", "ert", "f_median", "f_worst", "mean_evals"]
    np.testing.assert_allclose(table[points][:4], expected[points][:4])
    assert table.loc[80, points[1:]].isna().all(axis=None)


def test_another_of_the_targets():
    table = jaxga.summary(grid(), target=LEVELS[1])
    np.testing.assert_array_equal(
        table.successes, (grid().best_f <= 0.1).sum("seed").values.ravel()
    )
    with pytest.raises(ValueError, match=r"targets=\[0.5\]"):
        jaxga.summary(grid(), target=0.5)


@pytest.mark.slow
def test_a_row_depends_on_its_runs_alone(tmp_path):
    table = jaxga.summary(grid())
    assert table.index.names == ["n_delta", "p_mut"]
    assert jaxga.summary(grid().sel(n_delta=20)).equals(table.loc[20])
    assert jaxga.summary(grid().transpose("seed", ...)).equals(table)
    jaxga.save(grid(), tmp_path / "runs.nc")
    assert jaxga.summary(jaxga.load(tmp_path / "runs.nc")).equals(table)


def test_each_problem_of_a_comparison_keeps_its_sign():
    table = jaxga.summary(mirrored()).to_xarray()
    np.testing.assert_array_equal(table.f_best[:, 0], -table.f_best[:, 1])
    np.testing.assert_array_equal(table.f_q25[:, 0], -table.f_q75[:, 1])


@pytest.mark.slow
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_studies_have_a_row_for_each_setting(case):
    runs = AWKWARD[case]()
    table = jaxga.summary(runs)
    assert len(table) == runs.best_f.size // runs.seed.size
    assert (table.runs + table.get("unfinished", 0) == runs.seed.size).all()


def test_a_table_sweep_shows_its_parameters():
    assert jaxga.summary(AWKWARD["table"]()).n_delta.tolist() == [5, 9, 9]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxga.summary("runs.nc"), "jaxga.load"),
        (lambda: jaxga.summary(grid()[["best_f"]]), "no variable 'evals'"),
        (lambda: jaxga.summary(grid().isel(seed=[])), "empty"),
        (lambda: jaxga.summary(comparison().isel(problem=1, drop=True)), "drop=True"),
        (lambda: jaxga.summary(grid(), confidence=95), "confidence=95"),
        (lambda: analysis.ert(made_up([1.0])), "run it with target="),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 10**6), (1000, 1000), (10**6, 1)])
def test_a_million_runs_are_quick(shape):
    hits = np.random.default_rng(0).integers(1, 2000, shape)
    runs = made_up(hits=np.where(hits < 1000, hits, NAN))
    began = time.thread_time()
    assert jaxga.summary(runs).runs.sum() == 10**6
    assert time.thread_time() - began < 10


@pytest.mark.slow
def test_importing_it_loads_nothing_heavy_that_it_does_not_use():
    heavy = "{'jax', 'matplotlib', 'scipy.stats'}"
    code = f"import sys, jaxga; jaxga.summary; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
