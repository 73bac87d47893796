import signal
import subprocess
import sys

import pytest

import jaxga
from jaxga.analysis import netcdf
from jaxga.cli import _parser, main, suites
from jaxga.problems import tsutsui
from tests.results import made_up

SMALL = "gga:population_size=6"


@pytest.mark.slow
def test_a_comparison_its_ranks_and_its_report(tmp_path, capsys):
    out = tmp_path / "runs.nc"
    command = f"compare --algorithms {SMALL} {SMALL},p_mut=0.5 --problems sphere@2 sphere"
    options = "--dim 2 --seeds 6 --max-evals 300 --precision 0.01 --out"
    assert main([*command.split(), *options.split(), str(out)]) == 0
    assert "mean_rank" in capsys.readouterr().out
    runs = jaxga.load(out)
    assert runs.best_f.shape == (2, 2, 6)
    assert runs.target.values.tolist() == [0.01, 0.01]
    assert runs.sizes["level"] == 21

    jaxga.save(runs.isel(problem=0, algorithm=1), out)
    assert main(["report", str(out)]) == 0
    assert "The best point of each run" in (tmp_path / "runs.html").read_text("utf-8")


def test_a_suite_stands_for_its_problems():
    def problems(words):
        return suites.problems(_parser().parse_args(f"compare --algorithms gga {words}".split()))

    assert list(problems("--problems tsutsui sphere")) == [*tsutsui.ENTRIES, "sphere"]
    sized = problems("--problems ballester@2 ballester@3")
    assert (sized["rosenbrock@2"].dim, sized["rosenbrock@3"].dim) == (2, 3)


@pytest.mark.parametrize(
    ("suite", "count", "budget", "target"),
    [("bbob", 24, 100_000, 1e-8), ("cec2013", 20, 50_000, None)],
)
def test_a_suite_brings_its_own_budget_and_targets(suite, count, budget, target, monkeypatch):
    asked = {}

    def compare(algorithms, problems, **options):
        asked.update(options, problems=problems)
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxga.study.compare.compare", compare)
    assert main(["compare", "--algorithms", "gga", "--problems", suite]) == 130
    first = asked["problems"][f"{suite}-f1"]
    assert len(asked["problems"]) == count
    assert asked["max_evals"](first) == budget
    assert (asked["target"] and asked["target"](first)) == target


@pytest.mark.slow
def test_instances_and_the_report_in_one_command(tmp_path, capsys):
    command = (
        "compare --algorithms random-search --problems bbob-f1@2 --instances 2,7 --max-evals 9"
    )
    files = f"--out {tmp_path / 'runs.nc'} --report {tmp_path / 'runs.html'}"
    assert main(f"{command} {files}".split()) == 0
    assert len(capsys.readouterr().out.splitlines()) == 2
    assert jaxga.summary(jaxga.load(tmp_path / "runs.nc")).runs.item() == 2
    assert "<dt>Instances</dt><dd>2, 7</dd>" in (tmp_path / "runs.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--algorithms gga gga --problems sphere", "duplicate value 'gga'"),
        ("--algorithms gga --problems sphere@0 --dim 2", "dim=0"),
        ("--algorithms gga --problems tsutsui fms", "duplicate value 'fms'"),
        ("--algorithms gga --problems sphere --instances 3", "sphere is none"),
        ("--algorithms gga --problems sphere --out a --report a", "a file of its own"),
        ("--algorithms gga --problems sphere --out a --checkpoint a/b", "a folder"),
        ("--algorithms gga --problems sphere --report no/where.html", "cannot write"),
        ("--algorithms spc:eta=1,5,nrep=3 --problems sphere", "write 1.5"),
        ("--algorithms gga:p_mut=2 --problems sphere", "p_mut=2"),
        ("--algorithms gga --problems sphere --precision 1 --target 1", "give one of them"),
        ("--algorithms gga spc --problems sphere --sweep n_delta=5", "algorithm 'spc' on"),
    ],
)
def test_refusals_are_one_line(words, message, capsys):
    assert main(["compare", *words.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_signal_waits_until_the_result_is_saved_and_printed(tmp_path, monkeypatch, capsys):
    def save(runs, path, real=netcdf.save):
        signal.raise_signal(signal.SIGTERM)
        real(runs, path)

    monkeypatch.setattr("jaxga.study.compare.compare", lambda *_, **__: made_up([[1, 2], [3, 4]]))
    monkeypatch.setattr(netcdf, "save", save)
    assert main(f"compare --algorithms gga --problems sphere --out {tmp_path}/a.nc".split()) == 143
    assert jaxga.load(tmp_path / "a.nc").best_f.size == 4
    assert "f_median" in capsys.readouterr().out


def test_an_interrupted_comparison_writes_its_report(tmp_path, monkeypatch):
    def compare(*_, **__):
        error = KeyboardInterrupt()
        error.jaxga_runs = made_up([1, 2])
        raise error

    monkeypatch.setattr("jaxga.study.compare.compare", compare)
    page = tmp_path / "a.html"
    assert main(f"compare --algorithms gga --problems sphere --report {page}".split()) == 130
    assert "2 runs" in page.read_text("utf-8")


STUCK = """
import sys, threading
from jaxga.cli import main
from jaxga.engine.driver import scheduler, stop

def work(*args, real=scheduler.work):
    real(*args)
    try:
        print("up", flush=True)
        threading.Event().wait()
    finally:
        threading.Event().wait()  # as for a thread that is compiling

stop._GRACE_SECONDS, scheduler.work = 0.2, work
main(sys.argv[1:])
"""


@pytest.mark.slow
@pytest.mark.skipif("os.name != 'posix'")
def test_sigterm_prints_and_saves_although_the_study_cannot_stop(tmp_path):
    words = "compare --algorithms random-search --problems sphere@2 --max-evals 100"
    command = [sys.executable, "-c", STUCK, *words.split(), "--out", tmp_path / "a.nc"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as study:
        try:
            study.stdout.readline()
            study.terminate()
            assert "f_median" in study.communicate(timeout=60)[0]
        finally:
            study.kill()
    assert study.returncode == 143
    assert jaxga.load(tmp_path / "a.nc").evals.item() == 100
