"""Worker processes and executors behave like the main process."""

import concurrent.futures
import functools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest

import jaxga
from tests.studies import BOUNDS, SMALL_GGA

pytestmark = [pytest.mark.xdist_group("engine"), pytest.mark.skipif("os.name != 'posix'")]


def run(fn, workers=2, seeds=1, max_evals=48, **options):
    problem = jaxga.Problem(fn, BOUNDS, host=True, **options)
    return jaxga.run(SMALL_GGA, problem, seeds=seeds, max_evals=max_evals, workers=workers)


@pytest.fixture(scope="module")
def executor():
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(2, spawn) as pool:
        yield pool


@pytest.fixture(params=["our own", "the user's"])
def workers(request):
    return 2 if request.param == "our own" else request.getfixturevalue("executor")


@pytest.mark.slow
def test_each_gets_the_objective_once_with_its_precision_and_its_own_random_numbers(
    workers, tmp_path
):
    class Data:
        def __reduce__(self):
            return exec, (f"open({str(tmp_path / 'loads')!r}, 'a').write('x')",)

    rng = np.random.default_rng(0)

    def fn(x, data):
        import jax.numpy as jnp

        with (tmp_path / "draws").open("a") as file:
            print(rng.normal(), file=file)
        return jnp.asarray(x).dtype.itemsize

    assert run(fn, workers, args=(Data(),), max_evals=240).best_f == 8
    assert len((tmp_path / "loads").read_text()) <= 2
    draws = (tmp_path / "draws").read_text().split()
    assert 240 <= len(set(draws)) == len(draws) <= 242  # the call that imports JAX is made again


def test_any_exception_arrives_with_its_text_and_its_point(workers, capfd):
    class SolverError(Exception):
        def __init__(self, code, step):
            super().__init__(f"code {code} at step {step}")
            self.lock = threading.Lock()

    def fn(x):
        if x[0] > 3:
            raise SolverError(3, 17)
        return x @ x

    with pytest.raises(SolverError, match="code 3 at step 17") as caught:
        run(fn, workers)
    assert caught.value.jaxga_point[0] > 3
    assert "in fn" in str(caught.value.__cause__)
    assert not capfd.readouterr().err


def test_a_crash_names_its_point():
    with pytest.raises(RuntimeError, match="SIGKILL") as caught:
        run(lambda x: os.kill(os.getpid(), 9) if x[0] > 3 else x @ x)
    assert caught.value.jaxga_point[0] > 3


def test_an_objective_that_cannot_be_pickled_gets_a_remedy():
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"cannot be pickled.*ThreadPoolExecutor"):
        run(lambda x: lock.locked())
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        assert run(lambda x: lock.locked(), threads).best_f == 0


@pytest.fixture
def hang(tmp_path, monkeypatch, clock):
    """A call that waits for a child that never ends. Time passes only while a worker is in it."""

    def hang():
        child = subprocess.Popen([sys.executable, "-c", "import signal; signal.pause()"])
        (tmp_path / f"hung-{os.getpid()}-{child.pid}").touch()
        child.wait()

    def now():
        workers = (int(path.name.split("-")[1]) for path in tmp_path.glob("hung-*"))
        clock.advance(100 * any(map(psutil.pid_exists, workers)))
        return clock()

    monkeypatch.setattr(time, "monotonic", now)
    return hang


@pytest.mark.slow
def test_failures_are_counted_and_a_hung_simulator_is_ended_with_its_children(tmp_path, hang):
    def fn(x):
        with (tmp_path / "points").open("a") as file:
            print(x[0], file=file)
        if x[0] > 4:
            hang()
        if x[0] > 3:
            os._exit(3)
        return 1 / int(x[0] < 2) + x @ x

    with pytest.warns(UserWarning, match="count as NaN") as warned:
        runs = run(fn, 1, max_evals=12, on_error="nan", eval_timeout=60)
    points = np.loadtxt(tmp_path / "points")
    assert {1, 2, 3} <= set(np.digitize(points, [2, 3, 4]))
    assert (len(warned), len(points), runs.failures.item()) == (1, 12, (points >= 2).sum())
    for path in tmp_path.glob("hung-*"):
        pid = int(path.name.split("-")[2])
        assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def test_a_timeout_raises_by_default():
    with pytest.raises(TimeoutError, match=r"eval_timeout=0\.2") as caught:
        run(lambda x: signal.pause(), workers=None, eval_timeout=0.2)
    assert caught.value.jaxga_point.shape == (2,)


def test_one_slow_call_holds_up_no_other_run():
    """It ends only once the other runs have gone far beyond its generation."""
    calls, released = [], threading.Event()

    def fn(x):
        calls.append(x)
        if len(calls) == 1:
            assert released.wait(60)
        elif len(calls) == 150:
            released.set()
        return x @ x

    study = functools.partial(run, seeds=3, max_evals=120)
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        assert study(fn, threads).equals(study(lambda x: x @ x, None))


@pytest.mark.slow
def test_a_signal_in_the_middle_of_sending_a_task_ends_the_process_quietly():
    program = """
import multiprocessing.connection, signal, jaxga
from tests.studies import BOUNDS, SMALL_GGA
Connection = multiprocessing.connection.Connection
send = Connection._send_bytes
def interrupted(pipe, content):
    if b"Points" in bytes(content):
        signal.raise_signal(signal.SIGTERM)
    send(pipe, content)
Connection._send_bytes = interrupted
jaxga.run(SMALL_GGA, jaxga.Problem(lambda x: x @ x, BOUNDS), max_evals=1e9, workers=2)
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert (ended.returncode, ended.stderr) == (143, b"")


@pytest.mark.slow
def test_sigterm_ends_the_workers_and_hands_back_the_runs():
    program = """
import jaxga
from tests.studies import BOUNDS, SMALL_GGA
def fn(x):
    print("up", flush=True)
    return x @ x
try:
    jaxga.run(SMALL_GGA, jaxga.Problem(fn, BOUNDS), max_evals=1e9, workers=2)
except SystemExit as stop:
    print(stop.jaxga_runs.evals.item())
    raise
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as study:
        for _ in range(13):  # the first generation has 12 points
            study.stdout.readline()
        family = psutil.Process(study.pid).children(recursive=True)
        study.terminate()
        out, err = study.communicate(timeout=120)
    assert (study.returncode, err) == (143, "")
    assert int(out.split()[-1].removeprefix("up")) >= 12
    _, alive = psutil.wait_procs(family, timeout=2)
    assert [each for each in alive if each.status() != psutil.STATUS_ZOMBIE] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*count as NaN")
def test_a_crash_or_a_timeout_in_a_batch_fails_only_its_own_point(hang):
    points = []
    run(lambda x: points.append(x[0]) or 0.0, None, max_evals=4)

    def fn(x):
        if points[0] in x[:, 0]:
            os._exit(1)
        if points[3] in x[:, 0]:
            hang()
        return x[:, 1]

    runs = run(fn, 1, max_evals=4, vectorized=True, on_error="nan", eval_timeout=60)
    assert runs.failures == 2


def test_no_more_processes_start_than_there_are_points():
    before = len(psutil.Process().children())
    parent = os.getpid()
    count = lambda x: -len(psutil.Process(parent).children())  # noqa: E731
    assert -run(count, 100_000, max_evals=2).best_f <= before + 2 + 2  # loky's two trackers


@pytest.mark.slow
def test_a_worker_leaves_the_memory_of_a_gpu_to_the_others(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    runs = run(lambda x: float(os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") != "false"))
    assert runs.best_f.item() == 0
