import numpy as np
import pytest

import jaxga
from jaxga.analysis import tuning
from tests.results import made_up

GA = jaxga.GGA(population_size=40)


@pytest.mark.parametrize(
    ("cut_round", "words", "n_delta", "runs"),
    [
        (0, "nothing was decided", GA.n_delta, []),
        (2, "after 2 of 4 seeds, with 3 settings still", 1, [2] * 7 + [1] * 12),
        (3, "won it, but was not tested", 1, [4] * 3 + [2] * 4 + [1] * 12),
    ],
)
def test_a_round_that_is_cut_short_counts_for_nothing(monkeypatch, cut_round, words, n_delta, runs):
    allowed = []

    def compare(algorithms, problems, *, sweep, seeds, max_seconds, **options):
        """Less n_delta is better, except in the round that is cut short."""
        is_cut = len(allowed) == cut_round
        allowed.append(max_seconds)
        values = np.float64(sweep.n_delta)[:, None] * np.full((1, 1, len(seeds)), 1 - 99 * is_cut)
        result = made_up(values, coords={"problem": problems, "config": range(len(sweep))})
        if is_cut:
            result["status"] = result.status.where(result.config > 0, "unfinished")
        return result.assign_coords(seed=list(seeds))

    monkeypatch.setattr(tuning, "compare", compare)
    with pytest.warns(UserWarning, match=words):
        best, table = jaxga.tune(GA, ["a"], {"n_delta": (1, 19)}, seeds=4, max_seconds=100)
    assert best.n_delta == n_delta
    assert words in table.attrs["unfinished"]
    assert "test" not in table.index
    assert list(table.get("runs", [])) == runs
    assert len(allowed) == cut_round + 1
    assert all(np.diff([100, *allowed]) < 0)


@pytest.mark.slow
def test_a_deadline_ends_a_round_that_would_take_days():
    arguments = jaxga.DE(population_size=8), jaxga.problems.get("sphere", 2), {"mutation": (0.2, 1)}
    with pytest.warns(UserWarning, match="nothing was decided"):
        best, table = jaxga.tune(*arguments, samples=8, max_evals=1e12, max_seconds=0.1)
    assert best is arguments[0]
    assert table.empty
