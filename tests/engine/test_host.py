import concurrent.futures
import fractions
import math
import os
import threading

import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from tests.studies import BOUNDS, BOWL, CENTRE, SMALL_GGA, bowl, on_host

pytestmark = [pytest.mark.core, pytest.mark.xdist_group("engine")]


def run(problem, **options):
    return jaxga.run(SMALL_GGA, problem, **{"seeds": 3, "max_evals": 100} | options)


class Logged:
    def __init__(self, fn=bowl):
        self.fn, self.points = fn, []

    def __call__(self, x, *args):
        assert type(x) is np.ndarray
        self.points.append(x)
        return self.fn(x, *args)


@pytest.mark.parametrize("vectorized", [False, True])
def test_is_called_once_per_counted_evaluation_and_inside_the_bounds(vectorized):
    log = Logged()
    runs = run(on_host(log, vectorized=vectorized), seeds=70, max_evals=101, target=0.05)
    points = np.vstack(log.points)
    assert 0 < runs.success.mean() < 1
    assert len(points) == runs.evals.sum()
    assert ((np.array(BOUNDS)[:, 0] <= points) & (points <= np.array(BOUNDS)[:, 1])).all()
    assert len(log.points[0]) == (64 * 12 if vectorized else 2)


@pytest.mark.slow
def test_history_and_first_hits_are_exact_to_the_evaluation():
    for seed in range(5):
        log, levels = Logged(), [3.0, 0.5, 0.05, -1.0]
        one = run(on_host(log), seeds=[seed], max_evals=250, targets=levels).squeeze()
        best = np.minimum.accumulate(bowl(np.array(log.points), CENTRE))
        np.testing.assert_array_equal(one.history, best[one.evaluation - 1])
        hits = [np.argmax(best <= level) + 1 if best[-1] <= level else np.nan for level in levels]
        np.testing.assert_array_equal(one.hit_evals, hits)


def test_gives_the_runs_of_the_same_function_in_jax():
    np.testing.assert_allclose(run(on_host()).best_x, run(BOWL).best_x, rtol=1e-5)


def test_falls_back_from_jax_with_one_warning():
    with pytest.warns(UserWarning, match="host=True") as warned:
        runs = run(jaxga.Problem(lambda x: math.hypot(*x), BOUNDS))
    assert len(warned) == 1
    np.testing.assert_allclose(runs.best_f, np.linalg.norm(runs.best_x, axis=-1))


@pytest.mark.parametrize(
    "convert", [float, int, fractions.Fraction, np.float32, np.atleast_1d, lambda f: [f]]
)
def test_takes_any_kind_of_number(convert):
    runs = run(on_host(lambda x, centre: convert(np.ceil(bowl(x, centre)))))
    np.testing.assert_array_equal(runs.best_f, np.ceil(bowl(runs.best_x.values, CENTRE)))


def test_may_reuse_its_output_and_keeps_tiny_numbers():
    out, tiny = np.zeros(1), set()

    def frugal(x, centre):
        tiny.add(np.float64(1e-308) / 1e3)
        out[0] = bowl(x, centre)
        return out

    assert run(on_host(frugal)).equals(run(on_host()))
    assert tiny == {1e-311}


def test_may_overwrite_its_point():
    def careless(x, centre):
        x -= centre
        return x @ x

    runs = run(on_host(careless))
    np.testing.assert_allclose(runs.best_f, bowl(runs.best_x.values, CENTRE))


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_dynamic_objective_gets_the_generation(vectorized):
    rising = on_host(lambda x, t: t + 0 * x[..., 0], args=(), dynamic=True, vectorized=vectorized)
    assert (run(rising, max_generations=4).best_f == 4).all()


def test_an_exception_arrives_as_itself_with_the_point_and_the_finished_runs():
    def fragile(x, centre):
        if len(log.points) > 6500:
            raise KeyError("diverged")
        return bowl(x, centre)

    log = Logged(fragile)
    with pytest.raises(KeyError, match="diverged") as caught:
        run(on_host(log), seeds=70)
    np.testing.assert_array_equal(caught.value.jaxga_point, log.points[-1])
    assert str(log.points[-1].tolist()) in caught.value.__notes__[0]
    assert caught.value.jaxga_runs.status.values.tolist() == ["max_evals"] * 64 + ["unfinished"] * 6


@pytest.mark.slow
def test_workers_change_nothing_but_where_it_runs():
    parent = os.getpid()
    elsewhere = on_host(lambda x, centre: bowl(x, centre) / (os.getpid() != parent))
    assert run(elsewhere, workers=2).equals(run(on_host()))
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert run(on_host(), workers=pool).equals(run(on_host()))
        assert pool.submit(abs, -1).result() == 1


def test_an_exception_in_a_worker_arrives_as_itself():
    with pytest.raises(ZeroDivisionError) as caught:
        run(on_host(lambda x, centre: 1 / 0), workers=2)
    assert caught.value.jaxga_point.shape == (2,)


def test_is_only_ever_called_in_the_callers_thread_and_may_run_a_study_itself():
    threads = set()

    def outer(x, centre):
        threads.add(threading.current_thread())
        inner = run(on_host(args=(x,)), seeds=1, max_evals=36) if len(log.points) == 30 else None
        return float(jnp.sum(jnp.asarray(x - centre) ** 2)) + (
            0 if inner is None else 0 * inner.best_f.item()
        )

    log = Logged(outer)
    np.testing.assert_allclose(run(on_host(log), seeds=1).history, run(on_host(), seeds=1).history)
    assert threads == {threading.current_thread()}


def brittle(x, centre):
    if (x[..., 0] > 4.5).any():
        raise FloatingPointError
    return bowl(x, centre)


@pytest.mark.filterwarnings("ignore:.*count as NaN")
def test_only_the_points_at_fault_fail_in_a_vectorized_batch():
    one_by_one = run(on_host(brittle, on_error="nan"))
    assert (one_by_one.failures > 0).any()
    together = on_host(brittle, on_error="nan", vectorized=True)
    assert run(together).equals(one_by_one)
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert run(together, workers=pool).equals(one_by_one)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*count as NaN")
@pytest.mark.parametrize("constraints", [None, "returned"])
def test_vectorized_noise_depends_on_neither_other_runs_nor_workers(constraints):
    def measured(x, centre, rng):
        values = brittle(x, centre) + rng.normal(size=len(x))
        return (values, x[:, 0] - 3) if constraints else values

    problem = on_host(
        measured, vectorized=True, noisy=True, on_error="nan", constraints=constraints
    )
    alone = run(problem, seeds=[2])
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert run(problem, workers=pool).sel(seed=[2]).equals(alone)
    swept = run(problem, sweep={"p_mut": [0.1, SMALL_GGA.p_mut]}).isel(p_mut=1).sel(seed=[2])
    np.testing.assert_array_equal(swept.history, alone.history)
