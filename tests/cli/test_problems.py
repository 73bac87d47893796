"""Problems as people have them, from flags and from files, and calls that are cut short."""

import json
import signal

import pytest

import jaxga
from jaxga.cli import main

DE = "--algorithm de --set population_size=12 --no-polish"
MODEL = """
import math, os, signal, time
import numpy as np
import jaxga

def design(p):
    return (math.log10(p["k"]) + 2) ** 2 + (p["n"] - 6) ** 2 + (p["kind"] != "bell")

def few(p):
    return p["n"] - 4

def bowl(x):
    return float((x - 1) @ (x - 1))

def fragile(x):
    return bowl(x) if x[0] < 1.5 else 1 / 0

def fit(p, centre, rng):
    return ((p["w"] - centre) ** 2).sum() + 0.01 * rng.normal()

fits = jaxga.Problem(
    fit, {"w": jaxga.Real(-2, 2, shape=2)}, args=(jaxga.Each({"a": 1.0, "b": -1.0}),), noisy=True,
    host=True,
)
calls = []

def ending(how):
    def fn(x):
        calls.append(bowl(x))
        if len(calls) == 100:
            how()
        return calls[-1]
    return fn

ctrl_c = ending(lambda: signal.raise_signal(signal.SIGINT))
sigterm = ending(lambda: signal.raise_signal(signal.SIGTERM))
bug = ending(lambda: 1 / 0)
"""


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text(MODEL)


def saved():
    with open("out.json") as file:
        return json.load(file)


@pytest.mark.slow
def test_flags_declare_variables_a_guess_and_constraints(capsys):
    flags = "--var k=log:1e-4,10 n=int:1,8 kind=choice:flat,bell --x0 k=1,n=2 kind=flat"
    command = f"minimize m.py:design {flags} --constraint m.py:few {DE} --out out.json"
    assert main([*command.split(), "--max-evals", "800"]) == 0
    header, row, _ = map(str.split, capsys.readouterr().out.splitlines())
    assert (header, row[1], row[3:]) == (["f", "maxcv", "k", "n", "kind"], "0", ["4", "bell"])
    assert saved()["x"] == {"k": pytest.approx(0.01, rel=0.02), "n": 4, "kind": "bell"}
    assert saved()["history"]["value"][0] == 4 + 16 + 1
    assert saved()["history"]["evaluation"][-1] == saved()["nfev"] <= 800


@pytest.mark.slow
def test_a_problem_in_a_file_brings_instances_and_noise(capsys):
    assert main(f"minimize m.py:fits {DE} --max-evals 600 --out out.json".split()) == 0
    header, *rows = map(str.split, capsys.readouterr().out.splitlines()[:3])
    assert header == ["instance", "f", "fun_se", "w[0]", "w[1]"]
    assert {row[0]: round(float(row[-1])) for row in rows} == {"a": 1, "b": -1}
    assert saved()["instance"] == ["a", "b"]
    assert all(0 < error < 0.01 for error in saved()["fun_se"])


def test_workers_take_a_function_from_a_file_and_count_its_failures():
    flags = "--bounds -2,2 --dim 2 --x0 -1 1.5 --workers 2 --on-error nan --eval-timeout 60"
    assert main(f"minimize m.py:fragile {flags} {DE} --max-evals 400 --out out.json".split()) == 0
    assert saved()["failures"] > 0
    assert saved()["fun"] < 0.01


@pytest.mark.parametrize(("name", "code"), [("ctrl_c", 130), ("sigterm", 143), ("bug", 1)])
def test_a_call_that_is_cut_short_prints_and_saves_the_best_so_far(name, code, capsys):
    if signal.getsignal(signal.SIGINT) != signal.default_int_handler:
        pytest.skip("this process ignores Ctrl-C")
    problem = f"m.py:{name} --host --bounds -2,2 --dim 2 --max-evals 1000"
    assert main(f"minimize {problem} {DE} --out out.json".split()) == code
    assert f"{saved()['fun']:.10g}" in capsys.readouterr().out
    assert (saved()["success"], 90 < saved()["nfev"] <= 100) == (False, True)

    assert main(f"run de {problem} --set population_size=12 --lanes 1 --out r.nc".split()) == code
    assert f"best value so far is {saved()['fun']:.10g}" in capsys.readouterr().out
    assert jaxga.load("r.nc").best_f.item() == saved()["fun"]


@pytest.mark.slow
def test_a_search_that_runs_out_of_time_resumes():
    command = f"minimize m.py:bowl --host --bounds -2,2 --dim 2 {DE} --out out.json"
    assert main([*command.split(), "--max-evals", "24"]) == 0  # compiling would use up the second
    command += " --max-evals 1e9 --checkpoint saved --max-seconds"
    assert main([*command.split(), "1"]) == 0
    first = saved()["nfev"]
    assert main([*command.split(), "0.1"]) == 0
    assert saved()["nfev"] > first - 12 > 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("m.py:design --var k=log:0,1", "'k' is on a log scale"),
        ("m.py:design --var k=float:0,1", "is no range"),
        ("m.py:design --var k=0,1 k=0,2", "duplicate"),
        ("m.py:design --var k=0,1 --dim 2", "leave --bounds and --dim out"),
        ("m.py:design --var k=0,1 --x0 k=0,5", "write 0.5"),
        ("m.py:design --var k=0,1 --x0 k=2", "outside its bounds"),
        ("m.py:bowl --bounds 0,1 --constraint m.py:fwe", "did you mean 'few'"),
        ("sphere --noisy", "--noisy is for your own function"),
    ],
)
def test_refusals_are_one_line(words, message, capsys):
    assert main(["minimize", *words.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
