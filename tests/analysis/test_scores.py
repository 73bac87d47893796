"""What says nothing of an algorithm: overshoot, rounding, absent runs and printed digits."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import jaxga
from jaxga import analysis
from jaxga.analysis import labels
from jaxga.problems import coco
from tests.results import made_up

PAIR = {"algorithm": ["a", "b"]}
SPREAD = np.linspace(1, 2, 20)
SEARCH = jaxga.RandomSearch(population_size=12)


def is_a_tie(runs):
    tables = analysis.to_latex(runs, baseline="a"), analysis.to_latex(jaxga.summary(runs))
    winners = [analysis.pairwise(runs, metric=name).winner for name in ("best_f", "rank")]
    return pd.concat(winners).isna().all() and "textbf" not in "".join(tables)


@pytest.mark.parametrize(
    ("centre", "scale", "facts", "ties"),
    [
        (300, 1e-9, {"problem": "cec2022-f1", "optimum": 300.0}, True),
        (529, 1e-10, {"problem": "cec2022-f1", "optimum": 300.0}, True),
        (300, 1e-9, {"problem": "mine", "optimum": 300.0}, False),
        (300, 1e-7, {"problem": "coco-f1", "optimum": 300.0}, False),
        (0, 1e-30, {"optimum": 0.0}, False),
        (1000, 1e-13, {}, True),
        (1000, 5e-5, {"dtype": "float32"}, True),
        (1000, 5e-5, {}, False),
    ],
)
def test_differences_count_from_the_cut_and_the_resolution(centre, scale, facts, ties):
    runs = made_up(centre + scale * np.outer([0.1, 2], SPREAD), coords=PAIR, **facts)
    assert is_a_tie(runs) == ties


@pytest.mark.parametrize("sign", [1, -1])
def test_how_far_a_run_overshot_its_target_says_nothing(sign):
    values, facts = sign * np.outer([1e-6, 1e-4], SPREAD), {"maximize": int(sign < 0)}
    runs = made_up(values, np.full((2, 20), 50), coords=PAIR, target=sign * 1e-3, **facts)
    assert is_a_tie(runs)
    assert is_a_tie(runs.assign_attrs(optimum=0.0))


def test_many_close_values_do_not_all_become_one():
    values = np.linspace(1000, 1001, 20_000).astype(np.float32).reshape(2, -1)
    runs = made_up(values, coords=PAIR, dtype="float32")
    assert analysis.pairwise(runs).a12.item() > 0.999


@pytest.mark.parametrize("sign", [1, -1])
def test_the_history_at_one_count_is_a_value_too(sign):
    optima = np.linspace(-1000, 1000, 20)
    values = optima[:, None] + sign * np.array([1, 2])[:, None, None]
    runs = made_up(values, coords=PAIR | {"instance": range(20)}, maximize=int(sign < 0))
    runs = runs.assign(history=runs.best_f, random_stream=runs.instance + 0 * runs.evals)
    table = analysis.pairwise(runs.assign_coords(optimum=("instance", optima)), metric="history")
    assert table.a12.item() == 1


def cut_after(hits):
    """A study in which the runs that never hit the target are still going."""
    runs = made_up(hits=[hits], coords={"algorithm": ["a"]})
    return runs.assign(status=runs.status.where(runs.success, "unfinished"))


def test_the_quick_runs_of_a_study_that_was_cut_are_no_sample(tmp_path):
    with pytest.warns(UserWarning, match="only the quick"):
        row = jaxga.summary(cut_after([50, np.nan] * 200)).loc["a"]
    assert (row.runs, row.unfinished, row.left_out) == (0, 200, 200)
    assert np.isnan(row.success_rate)
    with pytest.warns(UserWarning, match="only the quick"):
        assert jaxga.summary(cut_after([50] * 300 + [np.nan, 50] * 9)).runs.item() == 300
    with pytest.raises(ValueError, match="resume"):
        analysis.to_iohprofiler(cut_after([50, np.nan] * 9), tmp_path / "ioh")


@pytest.mark.parametrize("dim", ["problem", "instance"])
def test_a_setting_gains_nothing_from_lacking_the_hard_part(dim):
    hits = np.array([[[50] * 4, [np.nan] * 4]] * 2)
    runs = made_up(hits=hits, coords=PAIR | {dim: ["easy", "hard"]})
    runs["random_stream"] = runs.evals.copy(data=np.indices(hits.shape)[1])
    for seeds, share in ((2, 0.5), (0, np.nan)):
        has = (runs.algorithm == "a") | (runs[dim] == "easy") | (runs.seed < seeds)
        with pytest.warns(UserWarning, match="easy ones"):
            table = analysis.ecdf(runs.assign(evals=runs.evals.where(has)), budgets=[1000])
        np.testing.assert_array_equal(table.fraction, [0.5, share])


def test_a_rate_below_one_never_prints_as_one(tmp_path):
    assert list(map(labels.percent, (0.9995, 0.99999, 1, 0.5, 1e-6, 0))) == [
        *("99.95%", "99.999%", "100.0%", "50.0%", "0.0001%", "0.0%")
    ]
    runs = made_up(hits=[[50] * 99_950 + [np.nan] * 50], coords={"algorithm": ["a"]})
    assert "$0.9995$" in analysis.to_latex(analysis.success_rate(runs), digits=2)
    jaxga.write_report(runs, tmp_path / "page.html")
    text = " ".join(re.sub("<[^>]*>", " ", (tmp_path / "page.html").read_text()).split())
    assert re.search(r"interval failures .* 100,000 99.95% \S+ to \S+ 50 ", text)


@pytest.mark.parametrize(
    ("optimum", "aims"),
    [
        (300, {"target": 300 + 1e-8}),
        (None, {"target": 300 + 1e-8}),
        (79.48, {"target": 79.48}),
        (300, {"targets": [301, 300 + 1e-5]}),
    ],
)
def test_a_target_that_float32_cannot_resolve_is_refused_before_any_evaluation(optimum, aims):
    problem = jaxga.Problem(pytest.fail, [(0, 1)], optimum=optimum, host=True)
    with pytest.raises(ValueError, match=r"float32 cannot tell .* dtype='float64'"):
        jaxga.run(SEARCH, problem, max_evals=12, dtype="float32", **aims)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimum", "target"), [(300, 300), (0, 1e-30), (None, 0.1), (None, np.pi)]
)
def test_other_targets_suit_float32(optimum, target):
    problem = jaxga.Problem(lambda x: 400.0, [(0, 1)], optimum=optimum, host=True)
    assert not jaxga.run(SEARCH, problem, max_evals=12, dtype="float32", target=target).success


def test_a_stored_success_that_was_only_rounding_is_none(tmp_path):
    facts = {"optimum": 79.48, "target": 79.48 + 1e-8, "problem": "coco-f1", "dim": 2}
    runs = made_up(np.full(3, np.float32(79.48) - 1e-5), [50] * 3, dtype="float32", **facts)
    with pytest.warns(UserWarning, match="float32 cannot tell"):
        assert jaxga.summary(runs).successes.item() == 0
    with pytest.warns(UserWarning, match="float32 cannot tell|no first hits"):
        analysis.to_coco(runs, tmp_path / "out")
    (index,) = tmp_path.glob("out/*/*.info")
    assert min(map(float, re.findall(r"\|([^,\s]+)", index.read_text()))) > 1e-5


@pytest.mark.slow
def test_exports_keep_every_run_and_one_number_for_a_function(tmp_path):
    problems = {"x": coco(1, 2), "y": coco(1, 2, instance=2), "z": coco(1, 3)}
    runs = jaxga.compare([SEARCH], problems, max_evals=12, targets=analysis.target_ladder)
    analysis.to_coco(runs, tmp_path / "coco")
    texts = [path.read_text() for path in sorted(tmp_path.glob("coco/*/*.info"))]
    assert [re.findall(r"(\d+):\d+\|", text) for text in texts] == [["1", "2"], ["1"]]

    def numbers(folder, names):
        runs = made_up(np.ones((len(names), 1)), coords={"problem": names})
        runs = runs.assign_coords(dim=("problem", [2] * len(names)))
        analysis.to_iohprofiler(runs.assign(best_x=runs.best_f.expand_dims("variable")), folder)
        indices = [json.loads(path.read_text()) for path in folder.glob("*/*.json")]
        return {index["function_name"]: index["function_id"] for index in indices}

    names = jaxga.problems.names()
    every = numbers(tmp_path / "all", names)
    assert len(set(every.values())) == len(names)
    assert numbers(tmp_path / "one", ["ackley"]) == {"ackley": every["ackley"]}


def test_a_series_may_not_pass_for_an_outcome():
    sphere = jaxga.problems.get("sphere", 2)
    with pytest.raises(ValueError, match="'violation'"):
        jaxga.run(SEARCH, sphere, max_evals=12, watch=lambda state: {"violation": 1.0})
    stored = made_up(np.ones((2, 20)), coords=PAIR)
    stored["violation"] = stored.best_f.expand_dims(evaluation=[1, 2])
    assert jaxga.summary(stored).f_median.tolist() == [1, 1]


def test_a_moving_problem_is_ranked_by_its_last_value_only_on_request():
    last = np.array([1.0, 2.0])[:, None, None] * SPREAD
    runs = made_up(last, coords=PAIR | {"problem": ["moving"]})
    runs["offline_error"] = runs.best_f.copy(data=last[::-1])
    assert analysis.ranks(runs).index.tolist() == ["b", "a"]
    assert analysis.ranks(runs, metric="best_f").index.tolist() == ["a", "b"]
