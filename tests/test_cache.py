"""Compiled programs outlive their process, and nothing in the cache folder can do harm."""

import collections
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga._jax.cache import executables, fresh, store
from tests.studies import BOWL, on_host

pytestmark = pytest.mark.core


@pytest.fixture
def forget(tmp_path, monkeypatch):
    """Calling it stands for a new process."""
    monkeypatch.setenv("JAXGA_CACHE", str(tmp_path / "cache"))

    def new_process():
        monkeypatch.setattr(executables, "_memory", collections.OrderedDict())

    new_process()
    return new_process


def doubled(x=3.0):
    argument, key = np.float32(x), executables.Key("doubled")
    call = executables.executable(lambda x: {"y": 2 * x}, key, [argument], jax.devices()[0])
    return call(argument)["y"].item()


@pytest.mark.slow
@pytest.mark.parametrize("problem", [BOWL, on_host()], ids=["jax", "host"])
def test_a_cached_run_compiles_nothing_and_has_the_same_bits(problem, forget, counts):
    first = jaxga.run(jaxga.RandomSearch(), problem, seeds=3, max_evals=500)
    forget()
    before = counts.compiles
    assert jaxga.run(jaxga.RandomSearch(), problem, seeds=3, max_evals=500).identical(first)
    assert counts.compiles == before > 0
    assert jax.config.jax_compilation_cache_dir is None


@pytest.mark.slow
def test_a_second_process_loads_programs_that_call_lapack(tmp_path):
    program = """
import jax, numpy as np
from jaxga._jax.cache.executables import Key, executable
matrix, events = np.float32([[4, 0], [0, 9]]), []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
call = executable(jax.numpy.linalg.cholesky, Key("root"), [matrix], jax.devices()[0])
print(np.trace(np.asarray(call(matrix))), any("backend_compile" in name for name in events))
"""
    settings = {"env": os.environ | {"JAXGA_CACHE": str(tmp_path)}, "text": True}
    words = [subprocess.check_output([sys.executable, "-c", program], **settings) for _ in "12"]
    assert words == ["5.0 True\n", "5.0 False\n"]


HARM = {
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "emptied": lambda path: path.write_bytes(b""),
    "one byte changed": lambda path: path.write_bytes(path.read_bytes()[:-1] + b"?"),
    "writable by others": lambda path: path.chmod(0o666),
}


@pytest.mark.slow
@pytest.mark.parametrize("harm", HARM)
def test_a_doubtful_entry_is_compiled_again_and_replaced(harm, forget, tmp_path, counts):
    doubled()
    (entry,) = (tmp_path / "cache").iterdir()
    HARM[harm](entry)
    for _ in range(2):
        forget()
        assert doubled() == 6
    assert counts.compiles == 2


def test_another_processor_or_version_shares_no_entry(forget, monkeypatch, counts):
    doubled()
    forget()
    monkeypatch.setattr(store, "_installation", lambda: "another")
    assert (doubled(), counts.compiles) == (6, 2)


@pytest.mark.parametrize("place", ["off", "file/cache"])
@pytest.mark.filterwarnings("error")
def test_it_may_be_off_or_unwritable(place, forget, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXGA_CACHE", place)
    assert doubled() == 6
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_it_drops_what_was_longest_unused_and_nothing_of_the_users(forget, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 10_000)
    store.write("kept", {}, b"")
    (tmp_path / "cache/notes.txt").write_bytes(bytes(20_000))
    for number in range(30):
        store.write(str(number), {}, np.random.default_rng(number).bytes(1000))
        os.utime(store._path(str(number)), (number, number))
        assert store.read("kept")
    assert sum(path.stat().st_size for path in (tmp_path / "cache").glob("*.program")) <= 10_000
    assert (store.read("0"), bool(store.read("29"))) == (None, True)
    assert (tmp_path / "cache/notes.txt").exists()


@pytest.mark.slow
def test_large_constants_are_kept_with_their_program_and_tell_it_from_others(forget):
    def total(table):
        call = executables.executable(
            lambda x: jnp.sum(x * table),
            executables.Key("total", fresh.new_revision()),
            [np.float32(1)],
            jax.devices()[0],
        )
        return call(np.float32(1)).item()

    assert [total(np.full(1000, value, np.float32)) for value in (1, 2, 1)] == [1000, 2000, 1000]


@pytest.mark.slow
@pytest.mark.skipif("sys.platform != 'linux'")
def test_programs_are_let_go_before_the_process_runs_out_of_mappings():
    program = """
import jaxga
from jaxga._jax.cache import executables
jaxga.run(jaxga.RandomSearch(), jaxga.problems.get("sphere", 3), max_evals=9, lanes=1)
before = executables._share_of_mappings()
executables._MOST_MAPPED = 0
executables._make_room()
limit = int(open("/proc/sys/vm/max_map_count").read())
assert (before - executables._share_of_mappings()) * limit > 20
"""
    subprocess.run([sys.executable, "-c", program], check=True)
