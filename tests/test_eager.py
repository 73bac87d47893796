import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import operators

pytestmark = pytest.mark.slow

X = np.random.default_rng(0).random((6, 3), np.float32)
F, ROW = X.sum(axis=1), X[0]


def gridded(key, rate):
    grid = operators.DiversityGrid.over(np.zeros(3, int), ROW, resolution=3).visited(X)
    return grid.draw(key, 4), grid.visits(X)


CALLS = {
    "DiversityGrid": gridded,
    "blend": lambda key, rate: operators.blend(key, X, X[::-1], rate, rate),
    "gaussian_mutation": lambda key, rate: operators.gaussian_mutation(key, X, rate, ROW),
    "grid_coordinates": lambda key, rate: operators.grid_coordinates(X, ROW),
    "grid_mutation": lambda key, rate: operators.grid_mutation(key, X, ROW, rate, 0.5, 0.1, 6),
    "intermediate": lambda key, rate: operators.intermediate(key, X, X[::-1], rate),
    "one_point": lambda key, rate: operators.one_point(key, X, X[::-1], rate),
    "pcx": lambda key, rate: operators.pcx(key, ROW, X[1:3], 2, rate),
    "pnx": lambda key, rate: operators.pnx(key, X, X[::-1], rate),
    "probabilistic_crowding": lambda key, rate: operators.probabilistic_crowding(
        key, X, F, ROW, rate, nrep=5
    ),
    "sbx": lambda key, rate: operators.sbx(key, X, X[::-1], rate),
    "tournament": lambda key, rate: operators.tournament(key, F, 4, 6),
    "truncation": lambda key, rate: operators.truncation(F, 2),
    "vsbx": lambda key, rate: operators.vsbx(key, X, X[::-1], rate),
}


@pytest.mark.parametrize("name", CALLS)
def test_operators_compile_once_even_under_strict_promotion(name, counts):
    one, two = jax.random.key(0), jax.random.key(1)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        CALLS[name](one, 0.3)
        before = counts.compiles
        CALLS[name](two, 0.6)
        assert counts.compiles == before
        jax.eval_shape(CALLS[name], two, 0.6)


def test_plain_python_in_a_subclass_or_a_schedule_runs_at_every_step():
    seen = []

    def schedule(generation):
        seen.append(int(generation))
        return 0.1

    class Counting(jaxga.RealGA):
        def _sigma(self, generation):
            seen.append(1)
            return 0.1

    space, key = jaxga.Problem(jnp.sum, [(0, 1)] * 3).space(np.float32), jax.random.key(0)
    for algorithm in (
        Counting(population_size=6),
        jaxga.RealGA(population_size=6, schedule=schedule),
    ):
        state = algorithm.init(key, X, F, space)
        algorithm.ask(key, state, space)
        algorithm.ask(key, state, space)
    assert seen == [1] * 4
