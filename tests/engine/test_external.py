"""Optimisers in ordinary Python, held to jaxga's account."""

import concurrent.futures
import functools
import multiprocessing.pool
import os

import cma
import ioh
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
import xarray as xr

import jaxga
from tests.studies import BOUNDS, BOWL, CENTRE, bowl, on_host
from tests.waiting import wait_until


def darts(f, bounds, max_evals, seed):
    rng = np.random.default_rng(seed)
    while True:
        f(rng.uniform(*np.transpose(bounds)))


def pycma(f, bounds, max_evals, seed):
    low, high = np.transpose(bounds)
    start = np.random.default_rng(seed).uniform(low, high)
    cma.fmin2(f, start, 2, {"bounds": [low, high], "seed": seed, "verbose": -9})


@pytest.mark.slow
def test_pycma_has_the_first_hits_that_ioh_sees():
    problem, seeds = jaxga.problems.coco(8, 3, instance=2), []
    ladder = jaxga.analysis.target_ladder(problem, hardest=1e-6)
    rival = jaxga.External(lambda f, *given: (seeds.append(given[2]), pycma(f, *given)))
    runs = jaxga.run(rival, problem, seeds=2, max_evals=3000, targets=ladder, target=ladder[-1])
    assert len(set(seeds)) == 2
    for seed, hits in zip(seeds, runs.hit_evals.values, strict=True):
        theirs, values = ioh.get_problem(8, 2, 3), []
        pycma(lambda x, f=theirs, v=values: v.append(f(x)) or v[-1], [(-5, 5)] * 3, 3000, seed)
        assert hits.tolist() == [np.argmax(np.array(values) <= level) + 1 for level in ladder]
    np.testing.assert_array_equal(runs.evals, runs.hit_evals[:, -1])


@pytest.mark.core
@pytest.mark.parametrize("host", [False, True])
def test_the_account_is_that_of_the_values_that_the_optimiser_saw(host):
    seen = []
    problem = jaxga.Problem(lambda x: -bowl(x, CENTRE), BOUNDS, maximize=True, host=host)
    rival = jaxga.External(lambda f, *given: darts(lambda x: seen.append(f(x)), *given))
    run = jaxga.run(rival, problem, max_evals=200, targets=[-1, 1]).sel(seed=0)
    best = -np.minimum.accumulate(seen)
    assert (run.evals, run.status, len(seen)) == (200, "max_evals", 200)
    np.testing.assert_array_equal(run.history, best[run.evaluation - 1])
    np.testing.assert_array_equal(run.hit_evals, [np.argmax(best >= -1) + 1, np.nan])
    assert run.best_f == pytest.approx(-bowl(run.best_x.values, CENTRE))


def quits(f, *_):
    f([0, 0])


def crashes(f, *_):
    f([0, 0]) / 0


def strays(f, *_):
    f([99, -np.inf])


def swallows(f, *_):
    while True:
        try:  # noqa: SIM105
            f([0, 0])
        except:  # noqa: E722
            pass


@pytest.mark.parametrize(
    ("fn", "warning", "status", "evals"),
    [
        (crashes, "raised ZeroDivisionError", "failed", 1),
        (strays, "outside the bounds", "converged", 1),
        (swallows, "caught the exception", "max_evals", 30),
    ],
)
def test_an_unruly_optimiser_is_reported(fn, warning, status, evals):
    with pytest.warns(UserWarning, match=warning):
        runs = jaxga.run(jaxga.External(fn), on_host(), seeds=2, max_evals=30)
    assert (runs.status == status).all()
    assert (runs.evals == evals).all()
    assert (runs.out_of_bounds == (fn is strays)).all()
    assert runs.best_x[0].values.tolist() == ([5, -4] if fn is strays else [0, 0])
    assert jaxga.summary(runs).get("failed", np.zeros(1)).sum() == 2 * (fn is crashes)


def test_a_bug_is_raised_even_through_an_optimiser_that_swallows_it():
    with pytest.raises(ZeroDivisionError):
        jaxga.run(jaxga.External(swallows), on_host(lambda x, _: 1 / 0), max_evals=9)
    with pytest.raises(TypeError, match="positional argument"):
        jaxga.run(jaxga.External(lambda f: 0), on_host(), max_evals=9)
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        jaxga.run(jaxga.External(lambda f, *_: f([1, 2, 3])), on_host(), max_evals=9)


def test_what_an_external_cannot_heed_is_refused_by_name():
    rival = jaxga.External(quits)
    for option in ({"keep_population": True}, {"max_generations": 3}, {"watch": True}):
        with pytest.raises(ValueError, match=next(iter(option))):
            jaxga.run(rival, BOWL, max_evals=9, **option)
    for option in ({"noisy": True}, {"constraints": np.sum}, {"init_bounds": [(0, 1)] * 2}):
        with pytest.raises(ValueError, match=next(iter(option))):
            jaxga.run(rival, on_host(**option), max_evals=9)
    for call in (jaxga.Optimizer, lambda bounds, **given: jaxga.minimize(sum, bounds, **given)):
        with pytest.raises(TypeError, match="External has none"):
            call(BOUNDS, algorithm=rival)


@pytest.mark.slow
def test_workers_and_a_checkpoint_change_nothing(tmp_path):
    rivals = [jaxga.External(darts), jaxga.RandomSearch(population_size=12)]
    study = {"max_evals": 60, "keep_population": True}
    plain = jaxga.compare(rivals, [BOWL], seeds=4, **study)
    assert plain.algorithm.values.tolist() == ["darts", "RandomSearch"]
    jaxga.compare(rivals, [BOWL], seeds=2, workers=2, checkpoint=tmp_path, **study)
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        again = jaxga.compare(
            rivals, [BOWL], seeds=4, workers=threads, checkpoint=tmp_path, **study
        )
    xr.testing.assert_identical(again, plain)
    edited = {"darts": jaxga.External(lambda *given: darts(*given))}
    with pytest.raises(ValueError, match="different study"):
        jaxga.compare(edited, [BOWL], max_evals=60, checkpoint=tmp_path)


def test_a_point_with_nan_is_a_failed_evaluation():
    rival = jaxga.External(lambda f, *_: [f([np.nan, 0]), f([1, 1])])
    with pytest.warns(UserWarning, match="NaN"):
        run = jaxga.run(rival, on_host(lambda x, _: x[0]), max_evals=9).sel(seed=0)
    assert (run.evals, run.best_f) == (2, 1)


@pytest.mark.parametrize("host", [False, True])
def test_threads_share_one_budget_and_precision(host):
    values = []

    def threaded(f, *_):
        with multiprocessing.pool.ThreadPool(4) as pool:
            pool.map(lambda _: values.append(f([0.1, 0.2])), range(500), 1)

    problem = jaxga.Problem(lambda x: 100 + jnp.asarray(x).sum(), BOUNDS, host=host)
    runs = jaxga.run(jaxga.External(threaded), problem, max_evals=50)
    assert (runs.evals.item(), runs.status.item()) == (50, "max_evals")
    assert values == [pytest.approx(100.3, 1e-14)] * 50


@pytest.mark.slow
def test_a_run_outlasts_its_objective_and_keeps_its_best_point_when_its_worker_dies():
    def fragile(x, _):
        return os._exit(1) if x[0] > 4 else x @ x

    def rival(f, *_):
        for point in [2, 2], [4.5, 0], [1, 1]:
            f(point)
        os._exit(3)

    with pytest.warns(UserWarning, match="lost a run, .* exit code 3"):
        runs = jaxga.run(
            jaxga.External(rival), on_host(fragile, on_error="nan"), max_evals=9, workers=2
        )
    run = runs.sel(seed=0)
    assert (run.status, run.evals, run.failures, run.best_f) == ("failed", 3, 1, 2)


def test_an_error_in_a_worker_is_raised():
    with pytest.raises(ZeroDivisionError):
        jaxga.run(jaxga.External(lambda *_: 1 / 0), on_host(), max_evals=9, workers=2)


@pytest.mark.slow
@pytest.mark.parametrize("in_threads", [False, True])
def test_workers_end_with_the_study_and_keep_their_best_points(in_threads, tmp_path, ctrl_c, clock):
    log = tmp_path / "calls"
    log.touch()

    def logged(x, _):
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return x @ x

    def once_under_way(end):
        wait_until(lambda: len(log.read_text().split()) > 20)
        end()

    study = functools.partial(jaxga.run, jaxga.External(darts), on_host(logged), max_evals=1e9)
    with concurrent.futures.ThreadPoolExecutor(3) as threads:  # which waits for its calls to end
        if in_threads:
            threads.submit(once_under_way, lambda: clock.advance(1e6))
            runs = study(workers=threads, max_seconds=1000)
        else:
            threads.submit(once_under_way, ctrl_c)
            with pytest.raises(KeyboardInterrupt) as caught:
                study(workers=2)
            runs = caught.value.jaxga_runs
    callers = set(map(int, log.read_text().split())) - {os.getpid()}
    assert not any(map(psutil.pid_exists, callers))
    assert runs.status.item() == "unfinished"
    assert runs.best_f.item() == pytest.approx(np.sum(runs.best_x.values**2))
