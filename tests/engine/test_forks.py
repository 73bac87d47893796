"""A forked child gets an answer or an immediate error."""

import json
import subprocess
import sys

import pytest

pytestmark = [
    pytest.mark.xdist_group("engine"),
    pytest.mark.skipif("sys.platform != 'linux'"),
    pytest.mark.slow,
]

PROGRAM = """
import concurrent.futures, json, multiprocessing, os, signal, sys, warnings
import jax, numpy as np

warnings.simplefilter("ignore")
BOX = [(-3, 5), (-4, 2)]

def in_child(name, call, seconds=60):
    if child := os.fork():
        os.waitpid(child, 0)
        return
    signal.alarm(seconds)
    try:
        call()
        outcome = "answer"
    except Exception as error:
        outcome = repr(error)
    print(json.dumps([name, outcome]), flush=True)
    os._exit(0)

def study(fn=lambda x: x @ x, workers=None, **options):
    import jaxga
    from tests.studies import SMALL_GGA
    problem = jaxga.Problem(fn, BOX, host=True, **options)
    return jaxga.run(SMALL_GGA, problem, max_evals=24, workers=workers)

def after_its_own_jax():
    jax.devices()
    study()

in_child("forked before JAX started", after_its_own_jax)
jax.devices()
assert "jaxga" not in sys.modules
in_child("first imported in the child", study)

import jaxga, scipy.stats
from jaxga import compare, evolve, minimize, tune  # once, and not in every child
from tests.studies import BOWL, SMALL_GGA

optimizer = jaxga.Optimizer(BOX, algorithm=SMALL_GGA)
points, key, square = optimizer.ask(), jax.random.key(0), lambda x: x @ x
for name, call in {
    "run": study,
    "compare": lambda: jaxga.compare([SMALL_GGA, jaxga.DE()], [BOWL], max_evals=24),
    "minimize": lambda: jaxga.minimize(square, BOX),
    "minimize from x0": lambda: jaxga.minimize(square, x0=np.ones(2)),
    "find_optima": lambda: jaxga.find_optima(square, BOX),
    "tune": lambda: jaxga.tune(SMALL_GGA, BOWL, {"p_mut": (0.1, 0.9)}, max_evals=24),
    "evolve": lambda: jaxga.evolve(key, SMALL_GGA, BOWL, max_evals=24),
    "a built-in problem": lambda: jaxga.run(SMALL_GGA, jaxga.problems.bbob(9, 2), max_evals=24),
    "Optimizer": lambda: jaxga.Optimizer(BOX),
    "tell": lambda: optimizer.tell([0.0] * len(points)),
}.items():
    in_child(name, call)

with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
    assert study(workers=pool).equals(study())
    for name, fn, options in [
        ("JAX in a worker", lambda x: jax.numpy.sin(x).sum(), {"on_error": "nan"}),
        ("a key in a worker", lambda x, key: x @ x, {"noisy": True}),
    ]:
        try:
            study(fn, pool, **options)
        except RuntimeError as error:
            print(json.dumps([name, repr(error)]), flush=True)
"""


def test_every_entry_point_answers_or_says_to_spawn():
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    outcomes = dict(map(json.loads, done.stdout.splitlines()))
    assert outcomes.pop("forked before JAX started") == "answer"
    assert {name: text for name, text in outcomes.items() if '"spawn"' not in text} == {}
    assert len(outcomes) == 13, outcomes.keys()
