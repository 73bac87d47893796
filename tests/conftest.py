import collections
import gc
import os
import shutil
import signal
import sys
import tempfile
import time

import jax
import pytest

from jaxga._jax.cache import executables
from jaxga.engine.conformance import checker

_COMPILE_EVENT = "/jax/core/compile/backend_compile_duration"
_LOWEST_LEVEL = "jax_disable_most_optimizations"
_MOST_NEW_BLOCKS = 1_000_000  # of memory, about one for each object
_durations = []  # of the compilations in this process, in any thread


def pytest_addoption(parser):
    parser.addoption(
        "--optimised", action="store_true", help="compile every test's programs as a user's are"
    )


def pytest_configure(config):
    """All the processes of a test run share a cache of programs, which is not the user's own."""
    if "JAXGA_CACHE" not in os.environ:
        folder = os.environ["JAXGA_CACHE"] = tempfile.mkdtemp(prefix="jaxga-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.monitoring.register_event_duration_secs_listener(_note_compilation)


def _note_compilation(event, duration, **details):
    if event == _COMPILE_EVENT:
        _durations.append(duration)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share compiled programs, so by default they go to the same process."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


def pytest_collection_finish():
    """Tracing makes millions of lasting objects, which the collector would keep visiting."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 20)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """XLA's lowest level compiles in two thirds of the time, and its code is a few times slower."""
    is_lowest = not (item.config.option.optimised or item.get_closest_marker("optimised"))
    jax.config.update(_LOWEST_LEVEL, is_lowest)
    os.environ[_LOWEST_LEVEL.upper()] = str(is_lowest)  # for the processes that a test starts
    _durations.clear()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(call):
    report = yield
    if call.when == "call":
        report.compilations = list(_durations)  # a report travels from xdist's workers
    return report


def pytest_terminal_summary(terminalreporter):
    """Compiling is most of the cost of the tests, so say how much of it there was, and where."""
    counts, seconds = collections.Counter(), collections.Counter()
    for report in (*terminalreporter.getreports("passed"), *terminalreporter.getreports("failed")):
        durations = getattr(report, "compilations", ())
        counts[report.fspath] += len(durations)
        seconds[report.fspath] += sum(durations)
    if counts.total():
        terminalreporter.write_sep("-", f"{counts.total()} compilations, {seconds.total():.0f} s")
        for file, spent in seconds.most_common(5):
            terminalreporter.write_line(f"{counts[file]:5} in {spent:3.0f} s  {file}")


@pytest.fixture(scope="session")
def heap():
    return {"blocks": sys.getallocatedblocks()}


@pytest.fixture(autouse=True)
def small_heap(heap):
    """JAX keeps all its traces, which would fill the memory and slow each search of the heap."""
    yield
    if sys.getallocatedblocks() > heap["blocks"] + _MOST_NEW_BLOCKS:
        executables._memory.clear()  # they load again from disk
        jax.clear_caches()
        gc.collect()
        heap["blocks"] = sys.getallocatedblocks()


class Counts:
    def __init__(self):
        self._before = len(_durations)

    @property
    def compiles(self):
        return len(_durations) - self._before


@pytest.fixture
def counts():
    """How often JAX has compiled during the test, in any thread."""
    return Counts()


class Clock:
    """Its time passes only when a test says so, and by a hair at each reading."""

    def __init__(self):
        self._now = time.monotonic()

    def __call__(self):
        self._now += 1e-9
        return self._now

    def advance(self, seconds):
        self._now += seconds


@pytest.fixture
def clock(monkeypatch):
    """Takes the place of the clock by which deadlines are kept."""
    monkeypatch.setattr(time, "monotonic", clock := Clock())
    return clock


@pytest.fixture
def short_trials(monkeypatch):
    """`check_algorithm` runs each of its trials for a few generations only."""
    monkeypatch.setattr(
        checker, "_TRIALS", [each._replace(generations=6) for each in checker._TRIALS]
    )


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def ctrl_c():
    """A background job ignores it."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, inherited)
