import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.optimised

FOLDER = Path(__file__).parents[1] / "experiments"


def run_quickly(name, folder, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(folder)])
    runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")


@pytest.mark.parametrize(
    "name", sorted({path.stem for path in FOLDER.glob("*.py")} - {"common", "false_winners"})
)
@pytest.mark.every_day_for("bi_population", "baselines", "constrained")
def test_quick_mode_writes_its_tables(name, tmp_path, monkeypatch):
    run_quickly(name, tmp_path, monkeypatch)
    assert any(path.stat().st_size for path in tmp_path.rglob("*.*"))


def test_an_algorithm_rarely_beats_itself_on_15_instances_and_one_seed(tmp_path, monkeypatch):
    run_quickly("false_winners", tmp_path, monkeypatch)
    share = pd.read_csv(tmp_path / "false-winners.csv")["bbob-f9"].item()
    assert share <= 0.05 + 3 * (0.05 * 0.95 / 100) ** 0.5  # of 100 contests
