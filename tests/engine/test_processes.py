"""Signals, devices and `jax.distributed`, with real processes on loopback."""

import os
import signal
import socket
import subprocess
import sys

import pytest

import jaxga
from tests.waiting import wait_until

pytestmark = [pytest.mark.skipif("os.name != 'posix'"), pytest.mark.slow]

STUDY = (
    "run gga sphere --dim 2 --set population_size=12 --seeds 80 --max-evals 12000 "
    "--sweep n_delta=3,7 --target 1e-15 --checkpoint-every 0"
)
# A process that is to be stopped saves after every generation, so a small study lasts long enough.
CRAWLING = """
import runpy
from jaxga.engine.driver import segments
assert segments.SEGMENT_SECONDS
segments.SEGMENT_SECONDS = 0
runpy.run_module("jaxga", run_name="__main__")
"""


@pytest.fixture(scope="module")
def settings():
    """One worker each keeps the study long on any machine."""
    return os.environ | {"LOKY_MAX_CPU_COUNT": "1"}


@pytest.fixture(scope="module")
def unbroken():
    return jaxga.run(
        jaxga.GGA(population_size=12),
        jaxga.problems.get("sphere", 2),
        seeds=80,
        max_evals=12_000,
        sweep={"n_delta": [3, 7]},
        target=1e-15,
    )


@pytest.fixture
def launch(tmp_path, settings):
    started = []

    def start(*options, crawling=False, **environment):
        program = ["-c", CRAWLING] if crawling else ["-m", "jaxga"]
        command = [sys.executable, *program, *STUDY.split(), *options]
        command += ["--checkpoint", tmp_path / "saved", "--out", tmp_path / "runs.nc"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, env=settings | environment, **pipes))
        return started[-1]

    # A background job ignores Ctrl-C, and its children would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield start
    signal.signal(signal.SIGINT, inherited)
    for process in started:
        process.kill()
        process.communicate()


def launch_pair(launch, **how):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    options = "--coordinator", address, "--processes", "2", "--process-id"
    return [launch(*options, number, **how) for number in "01"]


def wait_for_save(process, folder, pattern):
    before = set(folder.glob(pattern))
    wait_until(lambda: set(folder.glob(pattern)) - before or process.poll() is not None)
    assert process.poll() is None, process.communicate()


def test_survives_signals_and_ends_on_two_processes(launch, tmp_path, unbroken):
    for stop, code in ((signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, 130)):
        process = launch(crawling=True)
        wait_for_save(process, tmp_path, "saved/lanes-*.npz")
        process.send_signal(stop)
        assert "Traceback" not in process.communicate(timeout=10)[1]
        assert process.returncode == code
    first, second = (process.communicate(timeout=120)[0] for process in launch_pair(launch))
    assert "success_rate" in first
    assert "success_rate" not in second
    assert jaxga.load(tmp_path / "runs.nc").identical(unbroken)


def test_outlives_a_dead_process_and_ends_on_four_devices(launch, tmp_path, unbroken):
    first, second = launch_pair(launch, crawling=True)
    wait_for_save(second, tmp_path, "saved/lanes-1-*.npz")
    second.kill()
    assert "lost contact" in first.communicate(timeout=60)[1]
    assert first.returncode == 1
    assert launch(JAX_NUM_CPU_DEVICES="4").wait(120) == 0
    assert jaxga.load(tmp_path / "runs.nc").identical(unbroken)
