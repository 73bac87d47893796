import json

import pytest

from jaxga.cli import main
from tests.optimize.landscapes import HIMMELBLAU, assert_same_points

pytestmark = [pytest.mark.xdist_group("optima"), pytest.mark.optimised]


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "model.py"
    path.write_text(
        "from tests.optimize.landscapes import FOR_CALLS, problem\n"
        "four = problem('himmelblau', family=FOR_CALLS, names=('mass', 'drag'))\n"
        "nothing = problem('nothing', family=FOR_CALLS)\n"
    )
    return path


@pytest.mark.slow
def test_find_optima_prints_a_table_and_saves_json(file, tmp_path, capsys):
    out = tmp_path / "optima.json"
    assert main(["find-optima", f"{file}:four", "--margin", "inf", "--out", str(out)]) == 0
    header, *rows, message = capsys.readouterr().out.splitlines()
    assert header.split() == ["f", "mass", "drag"]
    assert_same_points(
        [[float(cell) for cell in row.split()[1:]] for row in rows], HIMMELBLAU, 1e-8
    )
    assert message.startswith("Found 4 optima.")
    assert_same_points(json.loads(out.read_text())["xl"], HIMMELBLAU, 1e-8)


@pytest.mark.slow
def test_minimize_prints_json(file, capsys):
    options = "--algorithm spc --set nrep=2 --max-evals 900 --no-polish --maximize --json"
    assert main(["minimize", f"{file}:four", *options.split()]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["nfev"], result["njev"], result["success"]) == (900, 0, True)
    assert result["fun"] > 1000


@pytest.mark.slow
def test_only_nan_is_an_error_and_still_json(file, capsys):
    assert main(["minimize", f"{file}:nothing", "--max-evals", "100", "--json"]) == 1
    printed = capsys.readouterr()
    assert json.loads(printed.out)["fun"] is None
    assert "only NaN" in printed.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("minimize sphere --set nrep=2", "give --algorithm"),
        ("minimize sphere --algorithm nope", "unknown algorithm"),
        ("minimize sphere --target high", "target='high'"),
        ("find-optima sphere --margin -1", "margin=-1"),
        ("find-optima sphere --out missing/folder/a.json", "cannot write"),
    ],
)
def test_refusals_are_one_line(words, message, capsys):
    assert main(words.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
