"""A user's `tell` meets the rules in the engine's first trace. Nothing here compiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga

PROBLEM = jaxga.Problem(jnp.sum, [(0, 1)] * 2)


@pytest.mark.slow
def test_run_blames_an_init_without_a_return_when_only_tell_needs_the_state():
    class Mine(jaxga.RandomSearch):
        def init(self, key, population, fitness, space):
            pass

    with pytest.raises(ValueError, match=r"^Mine\.init returns None"):
        jaxga.run(Mine(), PROBLEM, max_evals=200)


def test_tell_gets_arrays_for_the_numbers_that_init_gave():
    class Mine(jaxga.RandomSearch):
        def init(self, key, population, fitness, space):
            return 0, np.zeros(2, space.dtype)

        def tell(self, key, state, candidates, fitness, space):
            return state[0].clip(1), state[1].at[0].set(1)

    found = jax.eval_shape(
        lambda key: jaxga.evolve(key, Mine(), PROBLEM, max_evals=200), jax.random.key(0)
    )
    assert found.best_x.shape == (2,)
