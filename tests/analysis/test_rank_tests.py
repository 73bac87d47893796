"""P-values with ties and zeros, against a count of every outcome."""

import itertools

import numpy as np
import pytest
from scipy import stats

from jaxga import analysis
from tests.results import made_up

pytestmark = pytest.mark.filterwarnings("ignore:no result could be significant")


def tied(shape, seed):
    return np.random.default_rng(seed).integers(2 + seed % 5, size=shape).astype(float)


def study(values):
    """From values by algorithm and problem."""
    coords = {"algorithm": range(len(values)), "problem": range(values.shape[1])}
    return made_up(values[..., None], coords=coords)


@pytest.mark.parametrize("seed", range(10))
def test_wilcoxon(seed):
    values = tied((2, 10), seed) + np.array([[0], [seed % 2]])
    gaps = np.subtract(*stats.rankdata(values).reshape(2, -1))
    gaps = gaps[gaps != 0]
    ranks = stats.rankdata(abs(gaps))
    sums = np.array(list(itertools.product([-1, 1], repeat=len(gaps)))) @ ranks
    expected = np.mean(abs(sums) >= abs(np.sign(gaps) @ ranks))
    assert analysis.pairwise(made_up(values)).p.item() == pytest.approx(expected)


def test_wilcoxon_on_many_runs_with_two_values_is_the_sign_test():
    first = np.repeat([0.0, 1.0, 1.0], [49, 31, 20])
    second = np.repeat([1.0, 0.0, 1.0], [49, 31, 20])
    p = analysis.pairwise(made_up([first, second])).p.item()
    assert p == pytest.approx(stats.binomtest(31, 80).pvalue)


@pytest.mark.parametrize("seed", range(10))
def test_mann_whitney(seed):
    runs, size = made_up(tied((2, 8), seed) + np.array([[0], [seed % 2]])), 4 + seed % 5
    ranks = stats.rankdata([*runs.best_f.values[0, :size], *runs.best_f.values[1]])
    sums = np.sum(list(itertools.combinations(ranks, size)), axis=1)
    expected = np.mean(abs(sums - sums.mean()) >= abs(ranks[:size].sum() - sums.mean()) - 1e-9)
    table = analysis.pairwise(runs.where((runs.u == 1) | (runs.seed < size)), paired=False)
    assert table.p.item() == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(8))
def test_friedman_is_exact_and_nemenyi_keeps_its_level(seed):
    count, problems = (3, 5) if seed % 2 else (4, 3)
    values = tied((count, problems), seed)
    values[1, 0] = values[0, 0]
    places = stats.rankdata(values, axis=0).T
    sums = np.sum(list(itertools.product(*map(itertools.permutations, places))), axis=1)
    verdict = analysis.nemenyi(study(values)).attrs
    expected = np.mean((sums**2).sum(axis=1) >= (places.sum(axis=0) ** 2).sum())
    assert verdict["friedman_p"] == pytest.approx(expected)
    assert np.mean(np.ptp(sums, axis=1) / problems > verdict["critical_difference"]) <= 0.05


def test_three_problems_with_one_success_each_prove_nothing():
    p = analysis.ranks(study(np.array([[0.0] * 3, [1] * 3, [1] * 3]))).attrs["friedman_p"]
    assert p == pytest.approx(1 / 9)


def test_friedman_samples_where_there_are_too_many_arrangements():
    values = np.arange(12.0)[:, None].repeat(2, axis=1)
    values[:, 1] = values[:, 1] > 0  # only the place of this row's one winner matters
    p = analysis.ranks(study(values)).attrs["friedman_p"]
    assert p == pytest.approx(1 / 12, abs=4 * np.sqrt(1 / 12 / 20_000))
