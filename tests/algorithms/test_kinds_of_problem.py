"""Algorithms take every kind of problem, also one that has never heard of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import operators, parameters
from jaxga.algorithms.feasibility import folded
from tests.algorithms.cases import CASES

pytestmark = pytest.mark.slow

NOISE, SEEDS, BUDGET = 0.01, 16, 4000


class Climbers(jaxga.Algorithm):
    """The manual's example for version 0.1.0, which must keep working as it stands."""

    population_size: int = parameters.size(16)
    sigma: float = parameters.real(0.05, above=0)

    def ask(self, key, state, space):
        x = operators.gaussian_mutation(key, state.population, 1.0, self.sigma * space.width)
        return jaxga.Candidates.all(space.clip(x))

    def tell(self, key, state, candidates, fitness, space):
        better = candidates.mask & (fitness < state.fitness)
        return state._replace(
            population=jnp.where(better[:, None], candidates.x, state.population),
            fitness=jnp.where(better, fitness, state.fitness),
        )


ALGORITHMS = {name: case.algorithm for name, case in CASES.items()} | {"own": Climbers()}


def truth(p, aim):
    return (jnp.log10(p["rate"]) - aim) ** 2 + ((p["n"] - 3) ** 2 + (p["width"] - 4) ** 2) / 4


def noisy(p, aim, key):
    return truth(p, aim) + NOISE * jax.random.normal(key)


EVERY_KIND = jaxga.Problem(
    noisy,
    {
        "rate": jaxga.Real(1e-3, 1e3, log=True),
        "n": jaxga.Integer(1, 5),
        "width": jaxga.Choice([8, 4, 2]),
    },
    args=(jaxga.Each([0.0, 0.2]),),
    x0={"rate": 7.0, "n": 5, "width": 8},
    constraints=lambda p, aim: aim + 0.5 - jnp.log10(p["rate"]),
    noisy=True,
)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["own", "gga", "opt-ainet", "cma-es"])
def test_solves_a_problem_of_every_kind_at_once(name):
    runs = jaxga.run(
        ALGORITHMS[name], EVERY_KIND, seeds=SEEDS, max_evals=BUDGET, keep_population=True
    )
    aims, least = np.array([[0], [0.2]]), 0.25
    values = np.asarray(truth(EVERY_KIND.point(runs.best_x), aims))
    assert (runs.evals == BUDGET).all()
    assert np.median(values) < least + 0.05
    assert runs.fitness.max() < 100  # no penalty shows

    members = runs.population.sel(variable=["n", "width"])
    assert (members.isin([1, 2, 3, 4, 5, 8]) | members.isnull()).all()
    assert np.abs(runs.history[..., 0] - np.asarray(truth(EVERY_KIND.x0, aims))).max() < 5 * NOISE
    assert (runs.violation == 0).all()
    assert values.min() >= least - 1e-12
    errors = (runs.best_f - values) / runs.best_f_se
    assert abs(errors.mean()) < 4 / np.sqrt(errors.size)


def test_opt_ainet_scales_its_steps_by_the_feasible_cells():
    space = jaxga.Problem(jnp.sum, [(0, 1)]).space()
    space = jaxga.Space(**vars(space) | {"constraints": 1})
    fitness = folded(jnp.array([1.0, 3.0, 0.0]), jnp.array([0.0, 0.0, 2.0]))
    state = jaxga.OptAiNet().init(jax.random.key(0), jnp.zeros((3, 1)), fitness, space)
    assert state.extremes.tolist() == [1, 3]
