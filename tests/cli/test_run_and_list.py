import json
import subprocess
import sys

import pytest

import jaxga
from jaxga.algorithms import BUILT_IN
from jaxga.cli import main

pytestmark = pytest.mark.xdist_group("engine")

MODEL = """
import math
import jaxga

def valley(x):
    return math.hypot(x[0] + 2, x[1] + 1) - 5

def broken(x):
    return {}["missing"]

ready = jaxga.Problem(valley, [(-3, 5), (-4, 2)], host=True)
"""
SMALL = "--set population_size=12 --set p_mut=0.3 --max-evals 3e2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        "model.py:valley --bounds -3,5 -4,2 --host",
        "model.py:valley --bounds=-3:5,-4:2 --workers 2",
        "model.py:valley --bounds -3 5 --bounds -4 2 --host",
        "model.py:ready",
    ],
)
def test_runs_a_function_from_a_file(problem, capsys):
    study = f"run GGA {problem} {SMALL} --seeds 3 --sweep n_delta=4,8 --target -4e0 --out runs.nc"
    assert main(study.split()) == 0
    header, *rows = capsys.readouterr().out.splitlines()
    assert {"n_delta", "success_rate", "ert"} <= set(header.split())
    assert [row.split()[:2] for row in rows] == [["4", "3"], ["8", "3"]]
    runs = jaxga.load("runs.nc")
    assert json.loads(runs.attrs["bounds"]) == [[-3, 5], [-4, 2]]
    assert runs.attrs["target"] == -4
    assert (runs.best_f < -3).all()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run ggaa sphere", "did you mean 'gga'"),
        ("run gga spere", "did you mean 'sphere'"),
        ("run gga sphere --set p_mutt=1", "did you mean 'p_mut'"),
        ("run gga sphere --set p_mut", "p_mut=VALUE"),
        ("run gga sphere --sweep p_mut=0.1,-2", "p_mut=-2"),
        ("run gga sphere --sweep p_mut=", "empty"),
        ("run gga sphere --seeds many", "'many'"),
        ("run gga sphere --out nowhere/runs.nc", "cannot write"),
        ("run gga sphere --processes 2", "go together"),
        ("run gga sphere --nonsense", "--nonsense"),
        ("run gga model.py:valley", "needs bounds"),
        ("run gga model.py:valley --bounds 5,-5", "swap"),
        ("run gga model.py:valley --bounds 1,2,3", "pairs"),
        ("run gga model.py:valley --bounds 0,1 0,1 --dim 3", "2 pairs for 3"),
        ("run gga model.py:valey --bounds 0,1", "did you mean 'valley'"),
        ("run gga other.py:f --bounds 0,1", "no file other.py"),
        (
            f"run gga model.py:broken --bounds 0,1 --dim 2 --host {SMALL}",
            "KeyError: 'missing'. The",
        ),
    ],
)
def test_an_error_is_one_line(command, message, capsys):
    assert main(command.split()) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_list_names_every_algorithm_and_problem(capsys):
    assert main(["list"]) == 0
    listing = capsys.readouterr().out
    assert all(f" {name}" in listing for name in [*BUILT_IN, *jaxga.problems.names()])


def test_help_imports_nothing_heavy():
    program = "import sys, jaxga.cli; jaxga.cli.main(['--help']); print(*sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "usage:" in printed
    assert not {"jax", "numpy", "pandas"} & set(printed)
