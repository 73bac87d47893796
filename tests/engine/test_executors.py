"""Any executor is filled, is not flooded, and is left as it was found."""

import builtins
import concurrent.futures
import functools
import multiprocessing
import os
import queue
import random
import sys
import threading
import time

import numpy as np
import pytest

import jaxga
from tests.studies import BOUNDS, SMALL_GGA
from tests.waiting import wait_until

pytestmark = [pytest.mark.xdist_group("engine"), pytest.mark.skipif("os.name != 'posix'")]


def run(fn, workers, seeds=1, max_evals=48, **options):
    problem = jaxga.Problem(fn, BOUNDS, host=True, **options)
    return jaxga.run(SMALL_GGA, problem, seeds=seeds, max_evals=max_evals, workers=workers)


def square(x):
    return (x**2).sum(-1)


class Opaque(concurrent.futures.Executor):
    """A thread pool that tells nothing of its size, and can grow."""

    def __init__(self, size):
        self._tasks, self._threads = queue.SimpleQueue(), []
        self.out, self.most_out = set(), 0
        self.grow(size)

    def grow(self, size):
        while len(self._threads) < size:
            (thread := threading.Thread(target=self._work)).start()
            self._threads.append(thread)

    def submit(self, fn, *args):
        self.out.add(future := concurrent.futures.Future())
        future.add_done_callback(self.out.discard)
        self.most_out = max(self.most_out, len(self.out))
        self._tasks.put((future, fn, args))
        return future

    def shutdown(self, wait=True):
        self._tasks.put(None)
        for thread in self._threads:
            thread.join()

    def _work(self):
        for future, fn, args in iter(self._tasks.get, None):
            if future.set_running_or_notify_cancel():
                future.set_result(fn(*args))  # jaxga's tasks return their exceptions
        self._tasks.put(None)  # for the next thread


class Meeting:
    """An objective whose calls return only once `count` of them run at the same time."""

    def __init__(self, count):
        self.count, self.calls, self.is_full = count, [], threading.Event()

    def __call__(self, x, rng=None):
        self.calls.append(x)
        if len(self.calls) >= self.count:
            self.is_full.set()
        assert self.is_full.wait(30), f"only {len(self.calls)} calls ran at once"
        return square(x)


@pytest.mark.parametrize("vectorized", [False, True])
def test_is_filled_before_any_call_has_ended(vectorized):
    seeds, size = 4, 40
    with Opaque(size) as executor:
        runs = run(Meeting(size), executor, seeds, vectorized=vectorized)
    assert runs.equals(run(square, None, seeds))


@pytest.mark.slow
def test_more_runs_are_started_when_each_makes_one_call_at_a_time():
    options = {"seeds": 150, "max_evals": 24, "vectorized": True, "noisy": True}
    with Opaque(140) as executor:
        runs = run(Meeting(140), executor, **options)
    assert runs.equals(run(Meeting(1), None, **options))


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_one_that_grows_is_filled_again_and_is_never_flooded(vectorized):
    """Its calls get ever slower, so that any machine comes to submit them quickly enough."""
    calls, running, most_out = [], [], []

    def slow(x):
        calls.append(x)
        if len(calls) == 8:
            most_out.append(executor.most_out)
            executor.grow(24)
        running.append(None)
        if len(running) >= (18 if vectorized else 24):
            raise BlockingIOError("full")
        time.sleep(min(0.005 * len(calls), 2))
        running.pop()
        return square(x)

    with Opaque(2) as executor, pytest.raises(BlockingIOError, match="full"):
        run(slow, executor, seeds=8, max_evals=1200, vectorized=vectorized)
    assert most_out[0] <= 4 * 2 + 1


def test_an_exception_leaves_little_work_behind():
    calls = []

    def fn(x):
        calls.append(x)
        time.sleep(0.02)
        return 1 / (len(calls) < 20)

    with Opaque(2) as executor, pytest.raises(ZeroDivisionError):
        run(fn, executor, seeds=60)
    assert len(calls) < 30


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*count as NaN")
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_point_whose_worker_dies_as_under_dask_fails_alone(vectorized):
    class KilledWorker(Exception):
        """Dask's error for a task whose workers died."""

    class Mortal(concurrent.futures.ThreadPoolExecutor):
        def submit(self, fn, *args):
            def task():
                if any(bad in arg.rows for arg in args if hasattr(arg, "rows")):
                    raise KilledWorker
                return fn(*args)

            return super().submit(task)

    points = []
    run(lambda x: points.append(x[0]) or 0.0, None, max_evals=12)
    bad, options = points[3], {"max_evals": 12, "on_error": "nan"}
    with Mortal(2) as executor:
        runs = run(square, executor, vectorized=vectorized, **options)
    assert runs.failures == 1
    assert runs.equals(run(lambda x: square(x) + 0 / int(x[0] != bad), None, **options))


def seed_globals():
    np.random.seed(5)
    random.seed(5)


def meet(folder, count):
    """Return once so many processes have come here."""
    folder.mkdir(exist_ok=True)
    (folder / str(os.getpid())).touch()
    wait_until(lambda: len(os.listdir(folder)) >= count)


def observe(folder, workers):
    meet(folder, workers)
    return np.random.get_state()[1].tolist(), random.getstate(), dict(os.environ)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_draw_apart_and_keep_their_own_generators(tmp_path):
    rng, lock = np.random.default_rng(0), threading.Lock()

    def fn(x):
        meet(tmp_path / "callers", 2)
        with lock, (tmp_path / "draws").open("a") as file:
            print(rng.normal(), np.random.normal(), random.random(), file=file)
        return x @ x

    fork = multiprocessing.get_context("fork")
    with concurrent.futures.ProcessPoolExecutor(2, fork, seed_globals) as pool:
        run(fn, pool)
        found = list(pool.map(observe, [tmp_path / "two"] * 2, [2, 2]))
    with concurrent.futures.ProcessPoolExecutor(1, fork, seed_globals) as pool:
        assert found == 2 * [pool.submit(observe, tmp_path / "one", 1).result()]
    assert len(set((tmp_path / "draws").read_text().split())) == 3 * 48


def test_takes_lokys_executor():
    from loky import ProcessPoolExecutor

    with ProcessPoolExecutor(1) as pool:
        assert run(lambda x: (x**2).sum(), pool).equals(run(square, None))


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=3,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"allowed_failures": 1},
        silence_logs=50,
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_dask_is_filled_and_left_as_it_was_found(client, tmp_path):
    def prepare(dask_worker):
        dask_worker.rng = np.random.default_rng(7)
        np.random.seed(7)
        return dict(os.environ), builtins.__import__.__name__, "jax" in sys.modules

    def inspect(dask_worker):
        found = dict(os.environ), builtins.__import__.__name__, "jax" in sys.modules
        return found, dask_worker.rng.random(), np.random.random()

    def own_precision():
        import jax.numpy as jnp

        return jnp.ones(1).itemsize

    def fn(x, rng):
        (tmp_path / repr(rng.random())).touch()
        wait_until(lambda: len(os.listdir(tmp_path)) >= 6)
        return x @ x

    def with_jax(x):
        import jax.numpy as jnp

        return jnp.asarray(x).itemsize

    before = client.run(prepare)
    run(fn, client.get_executor(), args=(np.random.default_rng(0),))
    assert len(os.listdir(tmp_path)) == 48
    draws = np.random.default_rng(7).random(), np.random.RandomState(7).random()
    assert client.run(inspect) == {name: (found, *draws) for name, found in before.items()}
    assert run(with_jax, client.get_executor()).best_f == 8
    assert set(client.run(own_precision).values()) == {4}


@pytest.mark.slow
def test_dask_loses_no_value_when_a_worker_is_killed(client, tmp_path):
    def fn(x):
        with (tmp_path / "calls").open("a") as file:
            file.write(".")
        if (tmp_path / "calls").stat().st_size > 20:
            try:
                (tmp_path / "killed").touch(exist_ok=False)
                os.kill(os.getpid(), 9)
            except FileExistsError:
                pass
        return (x**2).sum()

    study = functools.partial(run, seeds=2)
    assert study(fn, client.get_executor()).equals(study(square, None))
    assert (tmp_path / "killed").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*count as NaN")
def test_a_point_that_kills_dask_workers_fails_alone(client):
    points = []
    run(lambda x: points.append(x[0]) or 0.0, None, max_evals=12)
    bad, options = points[3], {"max_evals": 12, "on_error": "nan"}
    runs = run(
        lambda x: os._exit(1) if x[0] == bad else (x**2).sum(), client.get_executor(), **options
    )
    assert runs.failures == 1
    assert runs.equals(run(lambda x: square(x) + 0 / int(x[0] != bad), None, **options))
