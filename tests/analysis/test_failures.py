import json

import numpy as np
import pandas as pd
import pytest

import jaxga
from jaxga import analysis
from jaxga.analysis import estimates
from jaxga.analysis.failures import failures_needed
from jaxga.cli import main
from jaxga.engine.results.failure_counts import FailureCounts
from jaxga.study import rounds
from tests import results
from tests.results import GA

STUDY = {"max_evals": 300, "target": 0.02}
SWEEP = {"n_delta": [5, 20], "p_mut": [0.05, 0.4]}


def rates(problem=None, **options):
    usual = STUDY | {"sweep": SWEEP, "precision": 0.5}
    return analysis.failure_rate(GA, problem or results.problem(), **usual | options)


def assert_same(one, other):
    for frames in zip(one, other, strict=True):
        pd.testing.assert_frame_equal(*frames)


@pytest.mark.parametrize(("rate", "most_seeds"), [(0.3, 10**6), (0.01, 10**6), (0.01, 10_000)])
def test_the_interval_holds_the_truth_although_the_failures_stop_the_count(rate, most_seeds):
    counts = FailureCounts(1000, 1, failures_needed(0.2, 0.95), most_seeds)
    rng = np.random.default_rng(0)
    while len(settings := np.flatnonzero(counts.is_open)):
        counts.add(settings, rng.random((len(settings), 1, 2000)) < rate)
    found, low, high = estimates.proportion(counts.failures, counts.runs, 0.95)
    assert 0.93 <= np.mean((low <= rate) & (rate <= high)) <= 0.98
    assert ((high - low) / 2 <= 0.2 * found)[counts.runs < most_seeds].all()


@pytest.mark.slow
@pytest.mark.core
def test_each_setting_stops_at_its_own_seed_and_lists_what_run_finds():
    table, failed = rates()
    assert list(table) == ["runs", "failures", "failure_rate", "failure_low", "failure_high"]
    assert table.runs.max() > 1.5 * table.runs.min()
    assert ((table.failure_high - table.failure_low) / 2 <= 0.5 * table.failure_rate).all()
    runs = jaxga.run(GA, results.problem(), seeds=table.runs.max(), sweep=SWEEP, history=0, **STUDY)
    for (n_delta, p_mut), own in failed.groupby(["n_delta", "p_mut"]):
        success = runs.success.sel(n_delta=n_delta, p_mut=p_mut)
        expected = np.flatnonzero(~success)[: failures_needed(0.5, 0.95)]
        assert own.seed.tolist() == expected.tolist()
        assert table.runs[n_delta, p_mut] == expected[-1] + 1


@pytest.mark.slow
def test_the_size_of_a_round_is_bounded_and_changes_nothing(monkeypatch):
    whole, sizes, job = rates(), [], rounds.Job
    monkeypatch.setattr(rounds, "_MOST_RUNS", 20)
    monkeypatch.setattr(rounds, "Job", lambda plan: sizes.append(plan.study.size) or job(plan))
    assert_same(rates(), whole)
    assert max(sizes) == 20 < whole.table.runs.max()


@pytest.mark.slow
def test_a_failing_seed_fails_again_alone_and_recorded():
    failed = rates(sweep=None).failed
    for seed in failed.seed[:8]:
        alone = jaxga.run(GA, results.problem(), seeds=[seed], record=True, **STUDY)
        assert alone.recorded_fitness.min() == alone.best_f > STUDY["target"]


def test_no_failure_gives_an_upper_bound():
    table, failed = rates(sweep=None, target=100, max_runs=500)
    assert table.iloc[0].tolist() == pytest.approx([500, 0, 0, 0, 1 - 0.025 ** (1 / 500)])
    assert failed.empty


@pytest.mark.slow
def test_every_seed_runs_on_all_instances():
    floors = jaxga.Each(
        {f"hard {n}": 1.0 for n in range(30)} | {f"easy {n}": 0.0 for n in range(30)}
    )
    problem = jaxga.Problem(lambda x, floor: floor + 0 * x[0], [(0, 1)], args=(floors,), host=True)
    search = jaxga.RandomSearch(population_size=8)
    table, failed = analysis.failure_rate(search, problem, max_evals=8, target=0.5, precision=0.5)
    assert table.failure_rate.item() == 0.5
    assert failed.instance.str.startswith("hard").all()


@pytest.mark.slow
def test_a_checkpoint_goes_on_to_a_finer_precision_and_refuses_another_study(tmp_path):
    rough = rates(checkpoint=tmp_path, precision=1)
    assert_same(fine := rates(checkpoint=tmp_path), rates())
    assert (rough.table.runs < fine.table.runs).all()
    assert_same(rates(checkpoint=tmp_path, precision=1, max_seconds=0), fine)
    with pytest.raises(ValueError, match="max_evals was 300 and is now 301"):
        rates(checkpoint=tmp_path, max_evals=301)
    with pytest.raises(ValueError, match="holds a different study"):
        rates(results.problem(scale=2.0), checkpoint=tmp_path)


def test_a_deadline_keeps_the_whole_rounds(tmp_path, capsys, monkeypatch, clock):
    add = FailureCounts.add
    monkeypatch.setattr(FailureCounts, "add", lambda *args: clock.advance(60) or add(*args))
    with pytest.warns(UserWarning, match="4 of 4 settings short of the precision"):
        table, _ = rates(precision=1e-3, max_seconds=50, checkpoint=tmp_path, progress=True)
    assert (table.runs > 0).all()
    assert json.loads((tmp_path / "failures.json").read_text())["seeds"] == table.runs.tolist()
    assert "0/4 settings done" in capsys.readouterr().err


def test_an_interruption_carries_the_counts(ctrl_c, monkeypatch):
    add = FailureCounts.add
    monkeypatch.setattr(FailureCounts, "add", lambda *args: ctrl_c() or add(*args))
    with pytest.raises(KeyboardInterrupt) as stopped:
        rates(precision=0.01)
    assert stopped.value.jaxga_rates.table.runs.all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": 5}, "chooses the seeds itself"),
        ({"record": True}, "takes no record"),
        ({"target": None}, "give target="),
        ({"precision": 20}, "precision=20 is not allowed"),
        ({"max_runs": 0}, "max_runs=0 is not allowed"),
        ({"confidence": 95}, "confidence=95"),
        ({"maxevals": 9}, "is spelt 'max_evals'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rates(**options)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text("from tests.results import problem\nbowl = problem()")
    words = "failure-rate gga model.py:bowl --set population_size=12 --set sigma_alpha=0.1 "
    words += "--sweep n_delta=5,20 --sweep p_mut=0.05,0.4 --max-evals 300 --precision 0.5"
    assert main([*words.split(), "--target", "0.02", "--failed", "failed.csv"]) == 0
    assert "failure_high" in capsys.readouterr().out
    pd.testing.assert_frame_equal(pd.read_csv("failed.csv"), rates().failed)
    assert main(words.split()) == 1
    assert "give --target" in capsys.readouterr().err
