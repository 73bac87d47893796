import warnings

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.contingency_tables import mcnemar
from statsmodels.stats.multitest import multipletests

from jaxga import analysis
from tests.results import HOSTILE, cut_short, grid, made_up, mirrored

NAN = np.nan
TOO_FEW = pytest.mark.filterwarnings("ignore:no result could be significant")


def shifted(shifts, seeds, luck=0.0):
    """Settings whose runs have `luck` in common if they share a seed."""
    rng = np.random.default_rng(0)
    common = luck * rng.normal(size=seeds)
    return np.asarray(shifts)[..., None] + common + rng.normal(size=(*np.shape(shifts), seeds))


@pytest.mark.parametrize("seeds", [20, 80])
def test_p_values_effect_sizes_and_holm_agree_with_references(seeds):
    values = shifted([0, 0.3, 0.6, 1.5], seeds)
    paired, unpaired = (analysis.pairwise(made_up(values), paired=flag) for flag in (None, False))
    for row, (a, b) in enumerate(zip(*np.triu_indices(4, 1), strict=True)):
        x, y = stats.rankdata([values[a], values[b]]).reshape(2, -1)
        # SciPy's exact law ignores the few ties here. test_rank_tests.py has the exact values.
        method, slack = ("exact", 0.1) if seeds <= 50 else ("asymptotic", 1e-6)
        expected = stats.wilcoxon(x, y, method=method).pvalue
        assert paired.p.iloc[row] == pytest.approx(expected, rel=slack, abs=slack / 1000)
        assert unpaired.p.iloc[row] == pytest.approx(
            stats.mannwhitneyu(values[a], values[b]).pvalue
        )
        assert paired.a12.iloc[row] == pytest.approx(np.mean(values[a, :, None] < values[b]))
    np.testing.assert_allclose(paired.p_holm, multipletests(paired.p, method="holm")[1])
    assert paired.winner["u=0", "u=3"] == "u=0"
    assert (paired.winner.isna() == (paired.p_holm > 0.05)).all()


def test_successes_get_exact_tests():
    success = np.array([[1] * 12 + [0] * 4, [0] * 9 + [1] * 4 + [0] * 3], bool)
    runs = made_up(hits=np.where(success, 5, NAN))
    (paired,), (unpaired,) = (
        analysis.pairwise(runs, metric="success", paired=flag).itertuples()
        for flag in (None, False)
    )
    assert (paired.test, paired.winner) == ("mcnemar", "u=0")
    assert paired.p == pytest.approx(mcnemar([[3, 9], [1, 3]], exact=True).pvalue)
    assert unpaired.p == pytest.approx(stats.fisher_exact([[12, 4], [4, 12]]).pvalue)


def test_pairing_finds_what_the_seeds_luck_hides():
    runs = made_up(shifted([0, 1.5], 30, luck=20))
    assert analysis.pairwise(runs).p.item() < 0.001
    assert analysis.pairwise(runs, paired=False).p.item() > 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("seeds", "digits"), [(12, 0), (70, 1)])
@TOO_FEW
def test_false_alarms_stay_within_the_level(seeds, digits):
    values = np.random.default_rng(2).normal(size=(400, 2, seeds))
    values = (values + values.sum(axis=1, keepdims=True)).round(digits)  # correlated, and tied
    alarms = (analysis.pairwise(made_up(values), between="v").p <= 0.1).mean()
    assert 0.02 < alarms < 0.1 + 3 * np.sqrt(0.1 * 0.9 / 400)


@TOO_FEW
def test_successes_beat_failures_which_beat_nan():
    best_f = np.array([[-1e-9], [-1.0], [2.0], [3.0], [np.inf], [NAN]]).repeat(8, axis=1)
    hits = np.array([[10], [900], [NAN], [NAN], [NAN], [NAN]]).repeat(8, axis=1)
    assert (analysis.pairwise(made_up(best_f, hits)).a12 == 1).all()


@pytest.mark.parametrize("metric", ["rank", "best_f"])
def test_more_is_better_when_maximising(metric):
    runs = made_up(shifted([0, 9], 10), maximize=1)
    assert analysis.pairwise(runs, metric=metric).winner.item() == "u=1"


@TOO_FEW
def test_equal_settings_and_single_seeds_decide_nothing():
    assert analysis.pairwise(made_up(np.ones((2, 60)))).p.item() == 1
    assert analysis.pairwise(made_up([[1.0], [2.0]])).p.item() == 1


def test_a_baseline_meets_all_others():
    table = analysis.pairwise(grid(), baseline={"p_mut": 0.4, "n_delta": 5})
    assert table.index.get_level_values("a").tolist() == ["n_delta=5, p_mut=0.4"] * 5
    with pytest.raises(ValueError, match="baseline=7 is not a setting"):
        analysis.pairwise(grid(), baseline=7)


@pytest.mark.slow
@TOO_FEW
def test_algorithms_meet_on_each_problem():
    table = analysis.pairwise(mirrored())
    assert table.index.names == ["problem", "a", "b"]
    assert table.loc[HOSTILE[0]].equals(table.loc[HOSTILE[1]])  # they are mirror images


def test_settings_that_finished_other_seeds_are_not_paired():
    table = analysis.pairwise(cut_short())
    absent = table.index.get_level_values("b").str.startswith("n_delta=80")
    assert set(table.test) == {"mann-whitney"}
    assert (table.p_holm.isna() == absent).all()


def contest(hits, best_f=None):
    coords = {"algorithm": list("abc"), "problem": list("pqrs")[: hits.shape[1]]}
    return made_up(best_f, hits, coords=coords)


def test_ranks_and_friedmans_test_agree_with_scipy():
    hits = np.random.default_rng(0).integers(1, 900, (3, 4, 5))
    table = analysis.ranks(contest(hits))
    expected = stats.rankdata(hits.mean(axis=2), axis=0)
    np.testing.assert_array_equal(table.loc[list("abc"), list("pqrs")], expected)
    np.testing.assert_array_equal(table.mean_rank, np.sort(expected.mean(axis=1)))
    friedman = stats.friedmanchisquare(*hits.mean(axis=2))
    assert table.attrs["friedman_p"] == pytest.approx(friedman.pvalue)


def study(values):
    return made_up(
        values, coords={"algorithm": range(len(values)), "problem": range(values.shape[1])}
    )


@pytest.mark.slow
def test_with_total_separation_840_tests_name_their_winners():
    runs = study(shifted(100.0 * np.arange(8)[:, None].repeat(30, axis=1), 15))
    table = analysis.pairwise(runs)
    assert len(table) == 840
    assert (table.winner == table.index.get_level_values("a")).all()
    assert set(table.correction) == {"Holm within the problem, 28 tests"}
    np.testing.assert_allclose(table.p_holm, multipletests(table.p, method="holm")[1])
    assert (analysis.wins(runs).to_numpy() == [30, 0, 0]).all()
    with pytest.warns(UserWarning, match="no result could be significant.* at least 16 runs"):
        assert analysis.pairwise(runs, correction="table").winner.isna().all()


@pytest.mark.parametrize("paired", [True, False])
def test_the_warning_comes_just_when_the_runs_are_too_few(paired):
    enough = 6 if paired else 4
    with pytest.warns(UserWarning, match="no result could be significant"):
        analysis.pairwise(made_up(shifted([0, 99], enough - 1)), paired=paired)
    assert (
        analysis.pairwise(made_up(shifted([0, 99], enough)), paired=paired).winner.item() == "u=0"
    )
    with warnings.catch_warnings(action="error"):
        analysis.pairwise(made_up(np.ones((2, enough))), paired=paired)


def false_winners(problems, algorithms=4, seeds=15, alpha=0.05):
    """The share of problems with any winner, where no algorithm is better."""
    table = analysis.pairwise(study(shifted(np.zeros((algorithms, problems)), seeds)), alpha=alpha)
    return table.winner.notna().groupby("problem").any().mean()


def false_ranks(studies, algorithms=4, problems=24, alpha=0.05):
    """The share of comparisons in which Nemenyi's test names any winner, where none is better."""
    values = np.random.default_rng(0).normal(size=(studies, algorithms, problems, 1))
    return np.mean([analysis.nemenyi(study(v), alpha=alpha).winner.notna().any() for v in values])


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "trials"), [(false_winners, 300), (false_ranks, 100)])
def test_false_winners_stay_at_the_stated_rate(rate, trials):
    error = np.sqrt(0.2 * 0.8 / trials)
    assert 0.1 - 2 * error < rate(trials, alpha=0.2) < 0.2 + 2 * error


def test_holm_within_each_problem_and_the_count_of_wins():
    runs = study(shifted([[0, 0, 9, 1], [9, 0, 0, 0], [0, 9, 0, 0.5]], 12))
    table = analysis.pairwise(runs)
    for _, part in table.groupby("problem"):
        np.testing.assert_allclose(part.p_holm_problem, multipletests(part.p, method="holm")[1])
    tally = analysis.wins(runs.isel(problem=[0, 1, 2]), baseline=1)
    assert tally.to_dict("index") == {
        ("1", "0"): {"wins": 1, "ties": 1, "losses": 1},
        ("1", "2"): {"wins": 1, "ties": 1, "losses": 1},
    }


def test_the_critical_difference_is_that_of_demsars_example():
    """Four classifiers on 14 data sets: 1.25 at the 5% level, and 1.12 at 10%."""
    runs = study(shifted(100.0 * np.arange(4)[:, None].repeat(14, axis=1), 1))
    for alpha, published in ((0.05, 1.25), (0.1, 1.12)):
        table = analysis.nemenyi(runs, alpha=alpha)
        assert table.attrs["critical_difference"] == pytest.approx(published, abs=0.005)
        assert (table.winner.notna() == (table.rank_b - table.rank_a > 1)).all()


def test_the_best_value_ranks_those_without_a_success():
    hits, best_f = np.reshape([NAN, NAN, 999], (3, 1, 1)), np.reshape([5, 2, 0], (3, 1, 1))
    assert analysis.ranks(contest(hits, best_f)).index.tolist() == ["c", "b", "a"]
    assert analysis.ranks(contest(np.full((3, 2, 1), NAN))).mean_rank.tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analysis.pairwise(made_up([1.0, 2.0])), "only one setting"),
        (lambda: analysis.pairwise(made_up(np.ones((500, 2)))), "give baseline="),
        (lambda: analysis.pairwise(grid(), metric="bestt"), "did you mean 'best_f'"),
        (lambda: analysis.pairwise(grid(), metric=grid().history), "a number for each run"),
        (lambda: analysis.pairwise(made_up(np.eye(2)), metric="success"), "no target"),
        (lambda: analysis.ranks(grid()), "jaxga.compare"),
        (lambda: analysis.nemenyi(study(np.ones((2, 5, 1)))), "use pairwise or wins"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
