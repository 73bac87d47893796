import os
import shutil
import tempfile

import jax
import pytest

_COMPILE_EVENT = "/jax/core/compile/backend_compile_duration"


def pytest_configure(config):
    """All the processes of a test run share a cache of programs, which is not the user's own."""
    if "JAXGA_CACHE" not in os.environ:
        folder = os.environ["JAXGA_CACHE"] = tempfile.mkdtemp(prefix="jaxga-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share compiled programs, so by default they go to the same process."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
        chosen = item.get_closest_marker("every_day_for")
        if chosen and not any(
            value in chosen.args for value in map(str, item.callspec.params.values())
        ):
            item.add_marker(pytest.mark.exhaustive)


class Counts:
    compiles = 0


@pytest.fixture
def counts():
    """How often JAX has compiled during the test, in any thread."""
    seen = Counts()

    def listen(event, duration, **details):
        seen.compiles += event == _COMPILE_EVENT

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
