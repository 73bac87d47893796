import csv
import json
import re

import iohinspector
import numpy as np
import pandas as pd
import pytest

from jaxga import analysis
from tests.results import AWKWARD, BUDGET, HOSTILE, comparison, grid, study


def inspected(runs, folder, monotonic=False):
    """What iohinspector makes of our export."""
    analysis.to_iohprofiler(runs, folder)
    manager = iohinspector.DataManager()
    manager.add_folder(str(folder))
    return manager, manager.load(monotonic=monotonic, include_meta_data=True)


@pytest.fixture(scope="module")
def laddered(tmp_path_factory):
    """A study that notes the 50 targets at which iohinspector tabulates running times."""
    targets = iohinspector.get_sequence(1e-4, 10, 50, scale_log=True)
    runs = study(sweep={"p_mut": [0.05, 0.4]}, target=None, targets=targets)
    return runs, inspected(runs, tmp_path_factory.mktemp("ioh"), monotonic=True)[1]


@pytest.mark.slow
def test_ert_agrees_with_iohinspector(laddered):
    runs, data = laddered
    theirs = iohinspector.aggregate_running_time(data, f_min=1e-4, f_max=10, eval_max=BUDGET)
    theirs, ours = theirs.sort_values(["algorithm_name", "raw_y"]), analysis.fixed_target(runs)
    assert 0 < ours.success_rate.min() < 0.5 < ours.success_rate.max()
    np.testing.assert_allclose(ours.ert, theirs.ERT, rtol=1e-12)
    np.testing.assert_allclose(ours.success_rate, theirs.success_ratio)


def test_ecdf_agrees_with_iohinspector(laddered):
    """Its ECDF is the limit of ever finer ladders, and a very narrow one is a single target."""
    runs, data = laddered
    numbers = data.select("data_id", "algorithm_name", "evaluations", "raw_y")
    budgets = list(range(1, BUDGET + 1, 7))

    def theirs(low, high):
        table = iohinspector.get_data_ecdf(numbers, f_min=low, f_max=high, eval_values=budgets)
        return table.sort_values(["algorithm_name", "evaluations"]).eaf

    ours = analysis.ecdf(runs, budgets=budgets).fraction
    np.testing.assert_allclose(ours, theirs(1e-4, 10), atol=1 / 50)
    for level in (3, 20, 40):
        ours = analysis.ecdf(runs.isel(level=level), budgets=budgets).fraction
        target = runs.targets[level].item()
        np.testing.assert_allclose(ours, theirs(target, target * (1 + 1e-9)), atol=1e-12)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_target_alone_gives_exact_running_times(sign, tmp_path):
    runs = study(sign, sweep=None).drop_dims(["level", "evaluation"])
    data = inspected(runs, tmp_path)[1].to_pandas()
    hits = data[sign * data.raw_y <= 1e-3].groupby("run_id").evaluations.min()
    np.testing.assert_array_equal(hits, runs.evals_to_target.dropna("seed"))


@pytest.mark.slow
@pytest.mark.parametrize("case", AWKWARD)
def test_iohinspector_loads_every_finished_run(case, tmp_path):
    runs = AWKWARD[case]()
    manager, data = inspected(runs, tmp_path)
    finished = (runs.status != "unfinished").values
    assert data["data_id"].n_unique() == finished.sum()
    assert sorted(manager.overview["evals"]) == sorted(runs.evals.values[finished])
    assert set(runs.best_f.values[finished & np.isfinite(runs.best_f)]) <= set(data["raw_y"])
    for path in tmp_path.rglob("*.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)


def test_values_are_relative_to_a_known_minimum(tmp_path):
    runs = grid().isel(n_delta=0, p_mut=0).assign_attrs(optimum=-2.0, problem="bbob-f7")
    overview = inspected(runs, tmp_path)[0].overview
    np.testing.assert_allclose(overview["best_y"], runs.best_f + 2)
    assert min(overview["function_id"]) > 100  # it is not COCO's instance


def test_labels_stay_text_and_out_of_file_names(tmp_path):
    labels = ["1+1", "a", "A", "../a", "x" * 300]
    overview = inspected(comparison().assign_coords(algorithm=labels), tmp_path / "out")[0].overview
    assert set(overview["algorithm_name"]) == set(overview["algorithm"]) == set(labels)
    assert set(overview["function_name"]) == set(HOSTILE[:2])
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert len({path.name.lower() for path in (tmp_path / "out").iterdir()}) == len(labels)
    for path in tmp_path.rglob("*"):
        assert re.fullmatch(r"\w[\w-]{,99}(\.json|\.dat)?", path.name, re.ASCII)


def test_a_folder_in_use_is_left_alone(tmp_path):
    (tmp_path / "mine.txt").write_text("keep")
    with pytest.raises(FileExistsError, match="choose a new one"):
        analysis.to_iohprofiler(grid(), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]


def test_csv_has_a_row_for_each_run_and_loses_no_digit(tmp_path):
    analysis.to_csv(grid(), tmp_path / "runs.csv")
    table = pd.read_csv(tmp_path / "runs.csv", converters={"best_f": float, "best_x_1": float})
    back = table.set_index(["n_delta", "p_mut", "seed"]).to_xarray()
    for name in ("best_f", "evals", "success", "evals_to_target", "status"):
        np.testing.assert_array_equal(back[name], grid()[name])
    np.testing.assert_array_equal(back.best_x_1, grid().best_x[..., 1])


def test_csv_of_the_history(tmp_path):
    analysis.to_csv(grid(), tmp_path / "runs.csv", history=True)
    back = pd.read_csv(tmp_path / "runs.csv", index_col=[0, 1, 2, 3]).to_xarray()
    np.testing.assert_allclose(back.best_so_far, grid().history)


def test_no_cell_of_a_csv_is_a_formula(tmp_path):
    labels = ["=1+1", " @A1", "-2+3", 'a,"b"\r=1', "<script>"]
    runs = comparison().assign_coords(algorithm=labels).rename(generations="+sum")
    analysis.to_csv(runs, tmp_path / "runs.csv")
    with (tmp_path / "runs.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["algorithm"] for row in rows} == {"'=1+1", "' @A1", "'-2+3", *labels[3:]}
    assert "'+sum" in rows[0]
    assert min(float(row["best_f"]) for row in rows) < 0  # numbers keep their sign


@pytest.mark.slow
@pytest.mark.parametrize("case", AWKWARD)
def test_csv_of_awkward_studies(case, tmp_path):
    runs = AWKWARD[case]()
    analysis.to_csv(runs, tmp_path / "runs.csv")
    table = pd.read_csv(tmp_path / "runs.csv")
    assert len(table) == runs.best_f.size
    assert {"seed", *json.loads(runs.attrs["sweep"])} <= set(table)
