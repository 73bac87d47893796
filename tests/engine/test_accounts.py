"""A run's account is the same in every layout."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxga
from jaxga import draws

pytestmark = pytest.mark.slow

BOUNDS = [(-5, 5)] * 3


class Darts(jaxga.Algorithm):
    """Random points, of which a varying number exist."""

    follows_change = True

    def first_population(self, key, space):
        return space.sample(key, 3)

    def ask(self, key, state, space):
        one, two = draws.split(key)
        return jaxga.Candidates(
            space.sample(one, 5), draws.bernoulli(two, 0.5, (5,)).at[2].set(True)
        )

    def tell(self, key, state, candidates, fitness, space):
        return state


def terraces(x, generation=0):
    """Whole numbers, so that rounding cannot tell two programs apart. Half the box is NaN."""
    return jnp.where(x[0] < 0, jnp.nan, jnp.floor(100 * x @ x) + generation % 7)


@pytest.mark.parametrize(
    ("algorithm", "dynamic", "lanes"),
    [(jaxga.GGA(population_size=6, p_mut=0.3), False, 4), (Darts(), True, 1)],
)
def test_every_layout_notes_what_a_cpu_does(algorithm, dynamic, lanes, monkeypatch):
    problem = jaxga.Problem(terraces, BOUNDS, dynamic=dynamic)

    def studies(layout):
        monkeypatch.setenv("JAXGA_LAYOUT", layout)
        options = {"seeds": 9, "lanes": lanes, "targets": [900, 200, 60, 20, 3, -1]}
        ends = [{"max_evals": 50}, {"max_evals": 2999}, {"max_generations": 333, "target": 5}]
        return [jaxga.run(algorithm, problem, **options, **end) for end in ends]

    on_a_cpu = studies("")
    for layout in ("accelerator", "kernel"):
        for found, expected in zip(studies(layout), on_a_cpu, strict=True):
            xr.testing.assert_allclose(found, expected, rtol=0, atol=1e-5)


class Stateless(Darts):
    def init(self, key, population, fitness, space):
        return (fitness.min(),)


def test_a_state_needs_no_population_where_the_study_keeps_none():
    problem = jaxga.Problem(lambda x: x @ x, BOUNDS)
    without, expected = (
        jaxga.run(algorithm, problem, seeds=3, max_evals=60) for algorithm in (Stateless(), Darts())
    )
    np.testing.assert_array_equal(without.best_f, expected.best_f)
