"""Each experiment's quick form runs, and its numbers are as near the truth as so few runs allow."""

import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(__file__).parents[1] / "experiments"


@pytest.fixture
def quickly(tmp_path, monkeypatch):
    """Runs an experiment, and returns its tables by name."""

    def run(name):
        monkeypatch.syspath_prepend(FOLDER)
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
        runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
        assert all(path.stat().st_size for path in tmp_path.iterdir())
        return {path.stem: pd.read_csv(path, index_col=0) for path in tmp_path.glob("*.csv")}

    return run


def estimates(column):
    """The number at the start of each cell, without its interval."""
    return column.map(lambda cell: float(str(cell).split()[0].replace(",", "").rstrip("%")))


@pytest.mark.parametrize("name", sorted({path.stem for path in FOLDER.glob("*.py")} - {"common"}))
def test_every_experiment_loads_and_has_a_test(name, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    assert "Experiment" in runpy.run_path(str(FOLDER / f"{name}.py"))
    assert f"test_{name}" in globals()


@pytest.mark.slow
def test_baselines(quickly):
    table = quickly("baselines")["evaluations"]
    assert (table["solved by ours"] == "6/6").all()
    assert table.ratio.between(0.75, 1.33).all()


@pytest.mark.slow
def test_constrained(quickly):
    gaps = quickly("constrained")["rough_gaps"]
    assert (gaps >= -1e-9).all(axis=None)  # a point below the least value would be infeasible
    assert gaps.loc["kinked", "minimize"] < 1e-4
    assert (gaps["polish=False"] < 0.5).all()


@pytest.mark.slow
def test_false_winners(quickly):
    share = quickly("false_winners")["false-winners"]["bbob-f9"].item()
    assert share <= 0.05 + 3 * (0.05 * 0.95 / 100) ** 0.5  # of 100 contests


@pytest.mark.slow
def test_gradients(quickly):
    table = quickly("gradients")["clusters"].set_index("solver")
    assert table.solved["minimize"] == table.solved["L-BFGS-B"] == 1


@pytest.mark.slow
def test_small_budgets(quickly):
    sphere = quickly("small_budgets")["at_20"].loc["1"]
    assert sphere["minimize"] == sphere["COBYQA"] == 1


@pytest.mark.slow
def test_bbob(quickly):
    sphere = quickly("bbob")["functions_5d"].loc[1]
    assert sphere["minimize"] == 1 > sphere["SciPy DE"]


@pytest.mark.slow
@pytest.mark.optimised
def test_bi_population(quickly):
    table = quickly("bi_population")["griewank"]
    assert estimates(table["median f"]).between(0, 0.1).all()


@pytest.mark.slow
def test_cec2013(quickly):
    tables = quickly("cec2013")
    ours, crowding = (tables[name].peak_ratio["mean"] for name in ("niche_search", "MultiNiche"))
    assert ours >= 0.75
    assert ours > crowding


@pytest.mark.slow
@pytest.mark.optimised
def test_crowding(quickly):
    table = quickly("crowding")["f3-settled"]
    assert (abs(estimates(table.ours) - table.paper) < 5).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_gga(quickly):
    tables = quickly("gga")
    success = estimates(tables["grid-step"].success)
    assert success[20] > success[13] == 0
    assert estimates(tables["table-4"].success).item() > estimates(tables["table-3"].success).item()


@pytest.mark.slow
@pytest.mark.optimised
def test_grid_diversity(quickly):
    peaks = quickly("grid_diversity")["figure-2"]
    assert 10 < estimates(peaks.uniform).item() < estimates(peaks.grid).item() <= 49


@pytest.mark.slow
def test_many_optima(quickly):
    row = quickly("many_optima")["basins"].squeeze()
    assert row["false optima"] == 0
    assert row["mean found"] == 5


@pytest.mark.slow
def test_mixint(quickly):
    assert estimates(quickly("mixint")["mixint-5"]["minimize"])["1"] > 0.9  # the sphere


@pytest.mark.slow
def test_noise(quickly):
    table = quickly("noise")["minimize"]
    assert estimates(table["true value"])["sphere"] < 5  # a random point has about 110
    assert (table.bias.abs() < 1).all()  # the luckiest value would be off by about 3


@pytest.mark.slow
@pytest.mark.optimised
def test_spc(quickly):
    table = quickly("spc")["table-1"]
    assert (estimates(table["median evaluations"]) / estimates(table.paper)).between(0.9, 1.1).all()


@pytest.mark.slow
def test_moving_peaks(quickly):
    table = quickly("moving_peaks")["scenarios"]
    assert estimates(table.PeakTracker).item() < 0.75 * estimates(table.MQSO).item()


@pytest.mark.slow
def test_calibrations(quickly):
    tables = quickly("calibrations")
    assert tables["best_fits"].minimize.item() >= 1
    assert 0.85 < tables["intervals"].held.item() <= 1


@pytest.mark.slow
def test_cec2022(quickly):
    assert quickly("cec2022")["short"].loc["F1", ["minimize", "BIPOP"]].eq(0).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_sensitivity_maps(quickly):
    tables = quickly("sensitivity_maps")
    success = tables["gga-settings"].success_rate
    assert success[20].min() > success[13].max() == 0
    assert tables["gga-shares"].share.idxmax() == "n_delta"
    assert (
        tables["spc-settings"].success_rate[2].max() > tables["spc-settings"].success_rate[4].max()
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_shared_noise(quickly):
    costs = estimates(quickly("shared_noise")["jaxga"]["mean"])
    assert costs["shared"] < costs["fresh"]
