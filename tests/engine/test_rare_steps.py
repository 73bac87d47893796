"""A rare step gives the same run wherever it is taken."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxga
from jaxga import draws
from tests.studies import BOWL


class Climb(NamedTuple):
    population: jax.Array
    fitness: jax.Array
    failures: jax.Array
    restarts: jax.Array


class Restarting(jaxga.Algorithm):
    """A climber that starts anywhere again after three failures."""

    population_size = 1

    def init(self, key, population, fitness, space):
        return Climb(population, fitness, jnp.int32(0), jnp.int32(0))

    def ask(self, key, state, space):
        return jaxga.Candidates.all(
            space.clip(state.population + draws.uniform(key, (1, space.dim)) - 0.5)
        )

    def tell(self, key, state, candidates, fitness, space):
        wins = candidates.mask & (fitness < state.fitness)
        return state._replace(
            population=jnp.where(wins[:, None], candidates.x, state.population),
            fitness=jnp.where(wins, fitness, state.fitness),
            failures=state.failures + (candidates.mask & ~wins)[0],
        )

    def needs_rare_step(self, state):
        return state.failures == 3

    def rare_step(self, key, state, space):
        return Climb(
            space.sample(key, 1), state.fitness + jnp.inf, jnp.int32(0), state.restarts + 1
        )

    def members(self, state):
        is_known = state.fitness < jnp.inf
        return jnp.where(is_known, state.population, jnp.nan), jnp.where(
            is_known, state.fitness, jnp.nan
        )

    def diagnostics(self, state):
        return {"restarts": state.restarts}


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("layout", ["accelerator", "kernel"])
def test_a_rare_step_gives_the_same_runs_as_on_a_cpu(layout, monkeypatch):
    study = {"seeds": 6, "max_evals": 700, "targets": [1, 0.1]}
    at_once = jaxga.run(Restarting(), BOWL, **study)
    assert (at_once.restarts > 50).all()
    monkeypatch.setenv("JAXGA_LAYOUT", layout)
    xr.testing.assert_allclose(jaxga.run(Restarting(), BOWL, **study), at_once, atol=1e-6)


@pytest.mark.slow
def test_tell_includes_the_rare_step_for_whoever_drives_it():
    algorithm, space, key = Restarting(), BOWL.space(), jax.random.key(0)
    state = algorithm.init(key, jnp.zeros((1, 2)), jnp.zeros(1), space)
    for _ in range(3):
        asked = algorithm.ask(key, state, space)
        state = algorithm.tell(
            key=key, state=state, candidates=asked, fitness=jnp.ones(1), space=space
        )
    assert (state.restarts, state.failures) == (1, 0)


@pytest.mark.usefixtures("short_trials")
def test_a_faulty_rare_step_is_named():
    class Endless(Restarting):
        def rare_step(self, key, state, space):
            return state

    class Forgetful(Restarting):
        def rare_step(self, key, state, space):
            pass

    with pytest.raises(ValueError, match=r"Endless\.needs_rare_step still holds"):
        jaxga.check_algorithm(Endless())
    with pytest.raises(ValueError, match=r"Forgetful\.rare_step returns None"):
        jaxga.run(Forgetful(), BOWL, max_evals=9)
    with pytest.raises(TypeError, match="add needs_rare_step"):
        type("Never", (jaxga.DE,), {"rare_step": lambda self, key, state, space: state})


@pytest.mark.slow
def test_restarts_keep_their_distribution_on_an_accelerator(monkeypatch):
    algorithm = jaxga.CMAES(restarts="ipop")
    problem = jaxga.problems.get("rastrigin", 3)
    study = {"seeds": 32, "max_evals": 12_000, "target": -1, "targets": [3, 1.5, 0.5]}

    def outcomes(layout):
        monkeypatch.setenv("JAXGA_LAYOUT", layout)
        runs = jaxga.run(algorithm, problem, **study)
        assert (runs.evals == 12_000).all()
        return np.column_stack(
            [np.log(runs.hit_evals.fillna(12_000)), runs.get("restart_count", runs.best_f)]
        )

    side_by_side, at_once = outcomes("accelerator"), outcomes("")
    error = np.sqrt((side_by_side.var(axis=0) + at_once.var(axis=0)) / 32)
    assert (abs(side_by_side.mean(axis=0) - at_once.mean(axis=0)) <= 4 * error + 1e-6).all()
