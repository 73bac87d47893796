import pandas as pd
import pytest

import jaxga
from jaxga.cli import main
from tests.results import grid


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jaxga.save(grid(), "runs.nc")
    return tmp_path / "runs.nc"


def test_exports(saved):
    assert main(["export", "runs.nc"]) == 0
    assert len(pd.read_csv("runs.csv")) == grid().best_f.size
    assert main(["export", "runs.nc", "--history", "--out", "long.csv"]) == 0
    assert len(pd.read_csv("long.csv")) == grid().history.size
    assert main(["export", "runs.nc", "--format", "iohprofiler", "--out", "ioh"]) == 0
    assert len(list(saved.parent.glob("ioh/*/*.json"))) == 6


@pytest.mark.slow
@pytest.mark.parametrize("command", ["report", "export"])
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("absent.nc", "there is no file"),
        ("runs.nc --out ./runs.nc", "would destroy the result"),
        ("runs.nc --out nowhere/out", "cannot write"),
    ],
)
def test_refusals_leave_the_result_alone(command, words, message, saved, capsys):
    before = saved.read_bytes()
    assert main([command, *words.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
