import json

import numpy as np
import pandas as pd
import pytest

import jaxga
from jaxga import analysis
from tests.results import as_separate_problems, made_up, suite

TABLES = [
    jaxga.summary,
    analysis.fixed_target,
    analysis.ecdf,
    analysis.pairwise,
    analysis.ranks,
    analysis.nemenyi,
    analysis.variance_shares,
]


def small():
    return suite().isel(problem=[0, 1, 20], algorithm=[0, 2, 4])


@pytest.mark.slow
@pytest.mark.parametrize("table", TABLES)
def test_instances_count_as_seeds_do_in_either_form(table):
    runs = small()
    hits, values = (runs[name].values.reshape(3, 3, -1) for name in ("evals_to_target", "best_f"))
    as_seeds = made_up(values, hits, coords={dim: runs[dim].values for dim in runs.evals.dims[:2]})
    pd.testing.assert_frame_equal(table(runs), table(as_seeds))
    pd.testing.assert_frame_equal(table(as_separate_problems(runs)), table(as_seeds))


def test_a_metric_of_your_own_follows_the_pooling():
    runs = as_separate_problems(small())
    own, named = (analysis.pairwise(runs, metric=metric) for metric in (runs.evals, "evals"))
    pd.testing.assert_frame_equal(own, named)


def test_they_are_split_on_request():
    runs = analysis.by_instance(small())
    alone = jaxga.summary(small().sel(instance=3))
    pd.testing.assert_frame_equal(jaxga.summary(runs).xs(3, level="instance"), alone)
    places = analysis.ranks(small().sel(instance=3))["bbob-f2"]
    assert analysis.ranks(runs)["bbob-f2, instance=3"].to_dict() == places.to_dict()
    separate = analysis.by_instance(as_separate_problems(small()))
    assert analysis.ranks(separate)["bbob-f2-i3"].to_dict() == places.to_dict()
    assert analysis.ecdf(small(), by="instance").index.names == ["instance", "evaluation"]
    with pytest.warns(UserWarning, match="no result could be significant"):
        assert analysis.pairwise(runs).index.names == ["problem", "instance", "a", "b"]


def test_a_missing_instance_is_no_unfinished_run_and_other_sizes_stay_apart():
    labels = ["bbob-f1-i2", "bbob-f1-i3", "sphere", "bbob-f1-i4"]
    runs = made_up(np.ones((4, 5)), coords={"problem": labels})
    runs["random_stream"] = runs.evals * 0 + np.arange(4)[:, None]
    table = jaxga.summary(runs.assign_coords(dim=("problem", [2, 2, 2, 9])))
    assert table.runs.to_dict() == {"bbob-f1@2": 10, "sphere": 5, "bbob-f1@9": 5}
    assert "unfinished" not in table


def test_groups_are_bbobs_or_your_own():
    table = analysis.ecdf(suite(), by=["group", "algorithm"], budgets=[200])
    expected = (suite().evals_to_target[0, 9:14] <= 200).mean()
    assert table.fraction["high conditioning, unimodal", "A", 200] == pytest.approx(expected)
    own = small().assign_coords(group=("problem", ["x", "y", "x"]))
    table = analysis.ecdf(own, by="group", budgets=[200])
    assert table.fraction["y", 200] == pytest.approx((own.evals_to_target[:, 1] <= 200).mean())
    with pytest.raises(ValueError, match="form no groups"):
        analysis.ecdf(own.drop_vars("group").assign_coords(problem=list("pqr")), by="group")


@pytest.mark.parametrize("form", [lambda runs: runs, as_separate_problems, analysis.by_instance])
@pytest.mark.parametrize("numbers", [[1, 4], [4]])
def test_the_export_keeps_the_instances_numbers(form, numbers, tmp_path):
    runs = small().isel(algorithm=[0]).sel(instance=numbers)
    analysis.to_iohprofiler(form(runs), tmp_path / "ioh")
    indices = [json.loads(path.read_text()) for path in tmp_path.glob("ioh/*/*.json")]
    assert len({index["function_id"] for index in indices} - set(range(101))) == len(indices) == 3
    for index in indices:
        for run in index["scenarios"][0]["runs"]:
            place = {"instance": run["instance"], "seed": run["seed"]}
            assert run["evals"] == runs.evals.sel(
                problem=index["function_name"].partition("-i")[0], **place
            )
        assert len(index["scenarios"][0]["runs"]) == 2 * len(numbers)


def test_csv_has_a_column_of_instances(tmp_path):
    analysis.to_csv(small(), tmp_path / "runs.csv")
    table = pd.read_csv(tmp_path / "runs.csv", index_col=list(small().evals.dims))
    assert table.evals.to_dict() == small().evals.to_series().to_dict()
