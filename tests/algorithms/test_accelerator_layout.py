"""The branches that only an accelerator takes, executed on the CPU.

`JAXGA_LAYOUT=accelerator scripts/test tests/algorithms` puts every other test through them too.
"""

import jax
import numpy as np
import pytest

import jaxga
from jaxga import draws, operators
from jaxga._jax.target import compiling_for
from tests.algorithms.cases import CASES

pytestmark = pytest.mark.slow


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["spc", "multi-niche", "saw-tooth"])
def test_both_layouts_take_the_same_steps(name):
    algorithm, space = CASES[name].algorithm, jaxga.Problem(np.sum, [(-3, 5)] * 2).space()

    def population(key, x):
        def generation(state, key):
            ask_key, tell_key = draws.split(key)
            asked = algorithm.ask(ask_key, state, space)
            return algorithm.tell(tell_key, state, asked, (asked.x**2).sum(-1), space), None

        first = algorithm.init(key, x, (x**2).sum(-1), space)
        return algorithm.members(jax.lax.scan(generation, first, draws.split(key, 12))[0])[0]

    keys = jax.random.split(jax.random.key(0), 8)
    shape = jax.eval_shape(algorithm.first_population, keys[0], space).shape
    starts = np.random.default_rng(0).uniform(-3, 5, (8, *shape))

    def evolved(accelerator):
        with compiling_for(accelerator):
            return jax.jit(jax.vmap(population))(keys, starts)

    # Noise is float32, and fused kernels round it differently.
    np.testing.assert_allclose(evolved(True), evolved(False), atol=1e-4)


def test_truncation_breaks_ties_alike_in_both_layouts():
    fitness = np.random.default_rng(0).choice([-np.inf, -0.0, 0.0, 1, np.inf], (50, 40))
    expected = np.sort(np.argsort(fitness, kind="stable")[:, :17])
    for accelerator in (False, True):
        with compiling_for(accelerator):
            chosen = jax.jit(jax.vmap(lambda row: operators.truncation(row, 17)))(fitness)
        np.testing.assert_array_equal(chosen, expected)
