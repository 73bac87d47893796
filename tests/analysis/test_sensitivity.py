import functools
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

import jaxga
from jaxga import analysis, parameters
from jaxga.analysis import saltelli
from tests.results import AWKWARD, GA, cut_short, grid, made_up, problem


def test_variance_shares_agree_with_statsmodels():
    rng = np.random.default_rng(0)
    values = (
        rng.normal(size=(3, 2, 4, 5)) + rng.normal(size=(3, 1, 4, 1)) + rng.normal(size=(2, 1, 1))
    )
    runs = made_up(values)
    table = analysis.variance_shares(runs, metric="best_f")
    model = ols("best_f ~ C(u) * C(v) * C(w)", runs.to_dataframe().reset_index()).fit()
    squares = anova_lm(model).sum_sq
    assert table.index.tolist() == ["u", "v", "w", "u:v", "u:w", "v:w", "u:v:w", "seed"]
    np.testing.assert_allclose(table.share, squares / squares.sum())


def test_noise_is_the_share_of_a_parameter_that_does_nothing():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2000, 2, 4)) + 3 * rng.normal(size=4) + np.array([[0], [2]])
    table = analysis.variance_shares(made_up(values), metric="best_f")
    assert table.noise["u"] == pytest.approx(table.share["u"], rel=4 * np.sqrt(2 / 2000 * 4 / 3))
    assert table.noise["v"] < table.share["v"] / 100


@pytest.mark.parametrize("case", ["no successes", "one seed", "some NaN runs", "four parameters"])
def test_shares_add_up(case):
    table = analysis.variance_shares(AWKWARD[case]())
    assert table.share.sum() == pytest.approx(1)
    assert ("seed" in table.index) == (case != "one seed")


def test_a_metric_of_ones_own_is_matched_by_label():
    metric = np.log(grid().evals)
    shuffled = metric.transpose().isel(n_delta=[2, 0, 1])
    found, expected = (analysis.variance_shares(grid(), metric=m) for m in (shuffled, metric))
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("make", "metric", "message"),
    [
        (AWKWARD["one setting"], "rank", "only one setting"),
        (AWKWARD["table"], "rank", "not a grid"),
        (AWKWARD["no successes"], "success", "is 0 in every run"),
        (grid, "evals_to_target", "metric='rank'"),
        (cut_short, "rank", "unfinished"),
    ],
)
def test_grids_that_cannot_be_divided(make, metric, message):
    with pytest.raises(ValueError, match=message):
        analysis.variance_shares(make(), metric=metric)


class Probe(jaxga.Algorithm):
    """Evaluates its own parameters, so that a study's best value is the objective at them."""

    a: float = parameters.real(0)
    b: float = parameters.real(0)
    c: float = parameters.real(0)
    idle: int = parameters.integer(0)

    def first_population(self, key, space):
        return jnp.stack([self.a, self.b, self.c])[None]

    def ask(self, key, state, space):
        return jaxga.Candidates.all(state.population)

    def tell(self, key, state, candidates, fitness, space):
        return state


def ishigami(x, sin=jnp.sin):
    return sin(x[0]) + 7 * sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * sin(x[0])


# The partial variances of the Ishigami function, in closed form.
V1, V2, V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 7**2 / 8, 8 * 0.1**2 * np.pi**8 / 225
KNOWN = {"first": [V1, V2, 0, 0], "total": [V1 + V13, V2, V13, 0]}
KNOWN = {order: np.array(parts) / (V1 + V2 + V13) for order, parts in KNOWN.items()}
RANGES = dict.fromkeys("abc", (-np.pi, np.pi)) | {"idle": (3, 6)}


@functools.cache
def ishigami_study():
    task = jaxga.Problem(ishigami, [(-4, 4)] * 3)
    options = {"seeds": 1, "max_evals": 1, "history": 0, "lanes": 512}
    return analysis.sobol(Probe(), task, RANGES, samples=4096, metric="best_f", **options)


@pytest.mark.slow
@pytest.mark.parametrize("order", KNOWN)
def test_sobol_indices_of_the_ishigami_function(order):
    table = ishigami_study().indices.drop("noise")
    np.testing.assert_allclose(table[order], KNOWN[order], atol=0.01)
    assert (table[f"{order}_low"] <= KNOWN[order]).all()
    assert (table[f"{order}_high"] >= KNOWN[order]).all()
    assert (table[f"{order}_high"] - table[f"{order}_low"] < 0.25).all()


def sobol_coverage(studies, samples):
    """By order and parameter, how often the intervals hold the truth on plain random designs."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(studies):
        a, b = rng.uniform(-np.pi, np.pi, (2, 3, samples))
        x = [saltelli._blocks(a[place], b[place], place, 3) for place in range(3)]
        runs = made_up(ishigami(x, np.sin)[:, None]).rename(u="config")
        runs = runs.assign_coords({name: ("config", x[place]) for place, name in enumerate("abc")})
        table = analysis.sobol_indices(runs, metric="best_f").drop("noise")
        covered.append(
            [
                (table[f"{order}_low"] <= known[:3]) & (known[:3] <= table[f"{order}_high"])
                for order, known in KNOWN.items()
            ]
        )
    return np.mean(covered, axis=0)


@pytest.mark.slow
def test_sobol_intervals_cover_the_truth():
    assert 0.87 < sobol_coverage(40, 128).mean() < 1


def test_the_seeds_noise_is_taken_out_of_the_indices_and_reported():
    runs = ishigami_study().runs.drop_vars("best_x").isel(seed=[0] * 4).assign_coords(seed=range(4))
    deviation = np.sqrt(4 * (V1 + V2 + V13))  # so half of a mean's variance is noise
    noise = np.random.default_rng(0).normal(0, deviation, runs.best_f.shape)
    table = analysis.sobol_indices(runs.assign(best_f=runs.best_f + noise), metric="best_f")
    for order, known in KNOWN.items():
        np.testing.assert_allclose(table[order], [*known, 0.5], atol=0.08)
    assert table.total_low["idle"] < 0 < table.total_high["idle"]
    assert ishigami_study().indices.loc["noise"].isna().all()


def test_whole_numbers_are_drawn_evenly_with_both_ends():
    values, counts = np.unique(ishigami_study().runs.idle, return_counts=True)
    assert values.tolist() == [3, 4, 5, 6]
    assert len(set(counts)) == 1


def test_saved_runs_give_the_same_indices(tmp_path):
    indices, runs = ishigami_study()
    jaxga.save(runs, tmp_path / "runs.nc")
    assert analysis.sobol_indices(jaxga.load(tmp_path / "runs.nc"), metric="best_f").equals(indices)
    with pytest.raises(ValueError, match="not a whole Sobol design"):
        analysis.sobol_indices(runs.isel(config=slice(None, None, -1)))


def small_sobol(ranges, **options):
    usual = {"samples": 16, "max_evals": 600, "targets": [1, 0.1, 0.01, 0.001]}
    return analysis.sobol(GA, problem(), ranges, **usual | options)


def test_distributions_and_ranges_of_a_real_algorithm():
    indices, runs = small_sobol({"p_mut": stats.loguniform(1e-3, 1), "n_delta": range(10, 41, 10)})
    assert set(runs.n_delta.values) == {10, 20, 30, 40}
    assert np.median(runs.p_mut) == pytest.approx(10**-1.5, rel=0.3)
    assert indices.total.drop("noise").idxmax() == "p_mut"
    assert small_sobol({"p_mut": (0, 1)}).indices.total["p_mut"] > 0.3


def test_runs_survive_a_metric_that_fails():
    with pytest.raises(ValueError, match="in every run") as caught:
        small_sobol({"p_mut": (0, 1)}, metric="evals")
    assert caught.value.jaxga_runs.best_f.notnull().all()


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({}, {}, "names no parameter"),
        ({"pmutt": (0, 1)}, {}, "did you mean 'p_mut'"),
        ({"p_mut": (0, 2)}, {}, "p_mut=2"),
        ({"p_mut": (0.5, 0.1)}, {}, "low end below"),
        ({"p_mut": 0.1}, {}, "SciPy distribution"),
        ({"p_mut": [0.1, 0.2, 3]}, {}, "p_mut=3"),
        ({"p_mut": (0, 1)}, {"samples": 100}, "give 128"),
        ({"p_mut": (0, 1)}, {"metric": "speed"}, "unknown metric"),
        ({"p_mut": (0, 1)}, {"metric": "success"}, "needs a target"),
    ],
)
def test_bad_designs_are_refused_before_they_run(ranges, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        small_sobol(ranges, **options)
    assert not hasattr(caught.value, "jaxga_runs")


def test_categories_are_drawn_evenly():
    indices, runs = small_sobol({"p_mut": [0, 0.1, 0.2, 0.9], "p_cross": {0.5, 0.6}})
    assert np.unique(runs.p_mut, return_counts=True)[1].tolist() == [16] * 4
    assert set(runs.p_cross.values) == {0.5, 0.6}
    assert indices.total.drop("noise").idxmax() == "p_mut"


def test_a_design_of_many_programs_warns_before_it_runs():
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="20 programs"):
        small_sobol({"population_size": range(10, 201, 10)}, samples=64)
