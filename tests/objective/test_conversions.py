import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

PROGRAM = """
import jax, jax.numpy as jnp, numpy as np, jaxga

HEIGHTS, WEIGHTS = np.array([0.1, 0.7]), np.arange(2)

def fn(x):
    return jnp.sum(0 * x + WEIGHTS * jnp.asarray(HEIGHTS)) + (0 * x * HEIGHTS * WEIGHTS).sum()

def value_in_run(fn, dtype):
    problem = jaxga.Problem(fn, [(0, 1)] * 2)
    options = {"max_evals": 1, "dtype": dtype, "lanes": 1, "history": 0}
    return jaxga.run(jaxga.RandomSearch(population_size=2), problem, **options).best_f.item()

jitted, single = jax.jit(fn), float(np.float32(0.7))
for objective in (fn, jitted, lambda x: jitted(x)):
    assert value_in_run(objective, "float64") == 0.7
    assert fn(jnp.zeros(2)).item() == single
    assert value_in_run(objective, "float32") == single
    assert jitted(jnp.zeros(2)).item() == single
"""


def test_numpy_globals_serve_both_precisions_inside_and_outside_run():
    # In a process of its own, since it empties JAX's caches.
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", PROGRAM], check=True)
