"""What `minimize`, `find_optima` and `Optimizer` get from the core that they share with `run`."""

import signal
import subprocess
import sys

import jax
import numpy as np
import psutil
import pytest

import jaxga
from tests.studies import BOUNDS, CENTRE, bowl, on_host
from tests.waiting import wait_until

DE = jaxga.DE(population_size=8)


@pytest.mark.slow
def test_an_optimizer_has_the_result_of_minimize():
    search = jaxga.Optimizer(BOUNDS, algorithm=DE, max_evals=80)
    while points := search.ask():
        search.tell([bowl(x, CENTRE) for x in points])
    told, called = search.result(), jaxga.minimize(on_host(), algorithm=DE, max_evals=80)
    assert told.keys() == called.keys() | {"failures"}
    for name in called.keys() - {"message", "history", "nfev", "evaluations"}:
        np.testing.assert_equal(told[name], called[name], name)
    # Only `minimize` takes a repeated point from its log.
    assert told.evaluations.drop_duplicates(ignore_index=True).equals(called.evaluations)
    assert (told.nfev, called.nfev) == (80, len(called.evaluations))
    assert told.history[-1] == called.history[-1]


STUCK = """
import jax, jaxga
from jaxga.engine.driver import stop

def endless(x):
    jax.debug.callback(lambda: print("begun", flush=True))
    return jax.lax.while_loop(lambda y: y > 0, lambda y: 1 + jax.numpy.cos(y) ** 2, 1 + x[0] ** 2)

stop._GRACE_SECONDS = 0.2
jaxga.minimize(endless, [(0, 1)], stop_after=1)
"""


@pytest.mark.slow
def test_sigterm_ends_a_multistart_that_is_stuck_in_compiled_code():
    with subprocess.Popen([sys.executable, "-c", STUCK], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"begun\n"
            cpu_times = psutil.Process(process.pid).cpu_times
            began = cpu_times().user
            wait_until(lambda: cpu_times().user > began + 0.2)  # so it has left the callback
            process.terminate()
            assert process.wait(60) == 128 + signal.SIGTERM
        finally:
            process.kill()


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_values_are_equal_by_one_tolerance_in_jax_and_on_the_host(host):
    def tilted(x):
        return 1e9 + (x[0] ** 2 - 1) ** 2 + 2.5e-4 * x[0] + x[1] ** 2

    found = jaxga.find_optima(tilted, [(-2, 2)] * 2, host=host, max_evals=6000)
    np.testing.assert_allclose(found.xl, [[-1, 0]], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"max_evals": 500}, "max_evals was 1000 and is now 500"),
        ({"stop_after": 3}, "stop_after was 2 and is now 3"),
        ({"polish": False}, "polish was True and is now False"),
    ],
)
def test_a_checkpoint_names_what_the_caller_changed(change, words, tmp_path):
    options = {"args": (CENTRE,), "max_evals": 1000, "stop_after": 2, "checkpoint": tmp_path}
    first = jaxga.minimize(bowl, BOUNDS, **options)
    with pytest.raises(ValueError, match=f"study: {words}. Repeat"):
        jaxga.minimize(bowl, BOUNDS, **options | change)
    assert jaxga.minimize(bowl, BOUNDS, **options).nfev == first.nfev


@pytest.mark.slow
def test_each_instance_of_a_noisy_search_is_measured_at_the_deadline(clock):
    def measured(x, centre, rng):
        clock.advance(1)
        return bowl(x, centre) + rng.normal()

    centres = np.array([CENTRE, CENTRE - 1, CENTRE + 1])
    problem = jaxga.Problem(measured, BOUNDS, args=(jaxga.Each(centres),), noisy=True)
    found = jaxga.minimize(problem, algorithm=DE, max_evals=1e9, max_seconds=5000)
    assert not found.success.any()
    assert (abs(found.fun - bowl(found.x, centres)) < 4 * found.fun_se).all()
    assert (found.fun_se < 0.5).all()


class Mine(jaxga.DE):
    pass


@pytest.mark.slow
def test_an_optimizer_refuses_other_parameters_of_an_algorithm_that_is_given_again(tmp_path):
    path = tmp_path / "search.npz"
    jaxga.Optimizer(BOUNDS, algorithm=Mine(population_size=8, mutation=np.float32(0.5))).save(path)
    again = jaxga.Optimizer.load(path, algorithm=Mine(population_size=8, mutation=0.5))
    assert len(again.ask()) == 8
    with pytest.raises(ValueError, match=r"algorithm\.mutation was 0\.5 and is now 0\.9"):
        jaxga.Optimizer.load(path, algorithm=Mine(population_size=8, mutation=0.9))


@pytest.mark.slow
def test_two_searches_from_one_guess_do_not_confirm_each_other():
    def needle(x, centre):
        distance = bowl(x, centre)
        return 1e6 * distance - 1 if distance < 1e-6 else bowl(x, -centre)

    found = jaxga.minimize(on_host(needle, x0=CENTRE + 3e-4), max_evals=3000)
    assert found.fun < -0.999
    assert (found.converged, found.agreeing) == (True, 1)


def test_text_is_not_taken_for_trust():
    with pytest.raises(ValueError, match="trust_objective='no' is not allowed"):
        jaxga.run(DE, on_host(), max_evals=80, trust_objective="no")


def test_stop_after_says_that_checks_for_nan_rule_it_out():
    with jax.debug_nans(True), pytest.warns(UserWarning, match="stop_after=1 has no effect"):
        jaxga.minimize(on_host(), max_evals=12, stop_after=1)
