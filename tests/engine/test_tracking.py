"""Problems that change by the evaluation, and their errors."""

import numpy as np
import pytest

import jaxga
from tests.studies import BOUNDS, SMALL_GGA

PERIOD, MAX_EVALS = 50, 410  # neither is a multiple of the population's 12


def floor(t, lift):
    return lift * ((t - 1) // PERIOD % 3)


def drifting(x, t, lift):
    return ((x - 0.25 * ((t - 1) // PERIOD)) ** 2).sum(-1) + floor(t, lift)


def problem(fn=drifting, **options):
    options = {"args": (2.0,), "period": PERIOD, "optimum": floor} | options
    return jaxga.Problem(fn, BOUNDS, dynamic="evaluations", **options)


def study(problem, **options):
    return jaxga.run(SMALL_GGA, problem, **{"max_evals": MAX_EVALS, "history": 40} | options)


@pytest.fixture(scope="module")
def logged():
    """A run on the host, and the time and value of each call."""
    calls = []

    def noting(x, t, lift):
        calls.append((t, drifting(x, t, lift)))
        return calls[-1][1]

    return study(problem(noting, host=True)).squeeze("seed"), *np.array(calls).T


@pytest.mark.slow
def test_t_counts_the_evaluations(logged):
    assert logged[1].tolist() == list(range(1, MAX_EVALS + 1))


def test_the_errors_are_those_of_a_plain_count(logged):
    run, times, values = logged
    periods = np.split(values, range(PERIOD, MAX_EVALS, PERIOD))
    best = np.concatenate([np.minimum.accumulate(own) for own in periods])
    gaps, marks = best - floor(times, 2.0), run.evaluation.values - 1
    assert run.offline_error == pytest.approx(gaps.mean(), rel=1e-12)
    assert run.error_before_change == pytest.approx(gaps[PERIOD - 1 :: PERIOD].mean(), rel=1e-12)
    np.testing.assert_allclose(run.error, (gaps.cumsum() / times)[marks], rtol=1e-12)
    np.testing.assert_array_equal(run.history, best[marks])
    assert run.best_f == best[-1] == drifting(run.best_x.values, MAX_EVALS, 2.0)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"host": True, "vectorized": True}])
def test_every_kind_of_objective_gives_the_same(logged, options):
    run = study(problem(**options)).squeeze("seed")
    for name in ("offline_error", "error_before_change", "error", "history", "best_f"):
        np.testing.assert_allclose(run[name], logged[0][name], rtol=1e-9)


@pytest.mark.slow
def test_an_accelerator_gives_the_same(monkeypatch):
    on_cpu = study(problem(), max_evals=3000, seeds=2)
    monkeypatch.setenv("JAXGA_LAYOUT", "accelerator")
    strided = study(problem(), max_evals=3000, seeds=2)
    assert strided.layout == "accelerator"
    for name in ("offline_error", "error_before_change", "error", "history"):
        np.testing.assert_allclose(strided[name], on_cpu[name], rtol=1e-9)


@pytest.mark.slow
def test_a_maximised_problem_and_each_instance_have_their_own_optima():
    def negated(fn):
        return lambda *args: -fn(*args)

    lifts = (jaxga.Each([2.0, 70.0]),)
    runs = study(problem(negated(drifting), optimum=negated(floor), args=lifts, maximize=True))
    level = study(problem(args=(jaxga.Each([0.0, 0.0]),), host=True))
    assert np.all(runs.offline_error > 0)
    assert np.all(runs.offline_error < 5 * level.offline_error.max())  # a wrong lift adds 60


@pytest.mark.slow
def test_a_checkpoint_notices_another_optimum(tmp_path):
    first = study(problem(), checkpoint=tmp_path)
    assert study(problem(), checkpoint=tmp_path).offline_error == first.offline_error
    with pytest.raises(ValueError, match="optimum has changed"):
        study(problem(optimum=lambda t, lift: -1.0), checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dynamic": "evaluation"}, "evaluations"),
        ({"dynamic": True, "period": 5}, "period=5 needs"),
        ({"dynamic": "evaluations", "optimum": floor}, "needs .* a period"),
        ({"dynamic": "evaluations", "period": 5, "optimum": floor, "noisy": True}, "exact values"),
    ],
)
def test_what_cannot_be_measured_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        jaxga.Problem(drifting, BOUNDS, **options)
