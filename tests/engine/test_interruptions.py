"""No work is lost, however a study ends."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxga
from jaxga.engine.results.table import Results
from tests.studies import BOUNDS, BOWL, CENTRE, SMALL_GGA, bowl, on_host

pytestmark = [pytest.mark.core, pytest.mark.xdist_group("engine")]


@pytest.mark.parametrize("calls", [5, 12, 36, 41, 100])
@pytest.mark.parametrize("kind", [KeyboardInterrupt, StopIteration, ZeroDivisionError])
def test_the_best_point_survives_from_a_half_evaluated_generation(calls, kind):
    values = []

    def fn(x, centre):
        if len(values) == calls:
            raise kind
        values.append(bowl(x, centre) - len(values))  # so that a late one is the best
        return values[-1]

    with pytest.raises(kind) as caught:
        jaxga.run(SMALL_GGA, on_host(fn), seeds=3, max_evals=600)
    runs = caught.value.jaxga_runs
    assert (runs.evals.sum(), runs.best_f.min()) == (calls, min(values))
    assert (runs.status == "unfinished").all()


def test_ctrl_c_ends_a_study_whose_objective_swallows_it(ctrl_c):
    def greedy(x, centre):
        try:
            ctrl_c()
        except BaseException:
            return bowl(x, centre)

    with pytest.raises(KeyboardInterrupt) as caught:
        jaxga.run(SMALL_GGA, on_host(greedy), max_evals=600)
    assert caught.value.jaxga_runs.evals == 1


def test_ctrl_c_in_a_compiled_study_keeps_every_run_in_flight(ctrl_c, monkeypatch):
    store = Results.store
    monkeypatch.setattr(Results, "store", lambda *args: (ctrl_c(), store(*args)))
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxga.run(SMALL_GGA, BOWL, max_evals=1e12)
    one = caught.value.jaxga_runs.squeeze()
    np.testing.assert_allclose(one.best_f, bowl(one.best_x.values, CENTRE))


@pytest.mark.slow
@pytest.mark.parametrize("problem", [BOWL, on_host()], ids=["jax", "host"])
def test_runs_that_the_time_cuts_short_resume_to_the_same_bits(problem, tmp_path):
    study = {"seeds": 3, "max_evals": 1200}
    unbroken = jaxga.run(SMALL_GGA, problem, **study)
    cut = jaxga.run(SMALL_GGA, problem, **study, max_seconds=0, checkpoint=tmp_path)
    assert (cut.status == "unfinished").all()
    assert np.isfinite(cut.best_f).any()
    assert jaxga.run(SMALL_GGA, problem, **study, checkpoint=tmp_path).identical(unbroken)


@pytest.mark.slow
def test_a_deadline_is_kept_inside_a_generation(clock):
    slow = on_host(lambda x, centre: clock.advance(30) or bowl(x, centre))
    assert jaxga.run(SMALL_GGA, slow, max_evals=600, max_seconds=100).evals == 4


@pytest.mark.slow
@pytest.mark.skipif("os.name != 'posix'")
def test_sigterm_ends_a_compiled_loop_that_never_does():
    program = f"""
import jax, jaxga
from jaxga.engine.driver import stop
stop._GRACE_SECONDS = 0.5
def fn(x):
    jax.debug.callback(lambda: print("up", flush=True))
    return jax.lax.while_loop(lambda y: y < 2, jax.numpy.sin, x[0] / 9)
jaxga.run(jaxga.RandomSearch(), jaxga.Problem(fn, {BOUNDS}), max_evals=100)
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as study:
        try:
            study.stdout.readline()
            study.terminate()
            assert study.wait(30) == 143
        finally:
            study.kill()


@pytest.mark.slow
def test_the_callers_settings_reach_every_thread():
    seen = set()

    class Spy(jaxga.RandomSearch):
        def ask(self, key, state, space):
            seen.add((jax.default_matmul_precision.value, jax.default_device.value))
            return super().ask(key, state, space)

    device = jax.devices()[-1]
    with jax.default_matmul_precision("float32"), jax.default_device(device):
        runs = jaxga.run(Spy(), BOWL, seeds=9, max_evals=500, lanes=1)
    assert seen == {("float32", device)}
    assert runs.attrs["matmul_precision"] == "float32"
    assert jaxga.run(SMALL_GGA, BOWL, max_evals=12).attrs["matmul_precision"] == "highest"
