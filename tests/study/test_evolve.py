import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga

DE = jaxga.DE(population_size=12)
BOX = [(-3, 3)] * 2
KEYS = jax.random.split(jax.random.key(0), 3)
CENTRES = np.array([[1.0, -1.0], [0.5, 2.0], [-2.0, 0.0]])


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.slow
def test_keys_args_closures_and_parameters_may_be_traced(counts):
    @jax.jit
    @jax.vmap
    def fit(key, centre, floor, mutation):
        problem = jaxga.Problem(lambda x, c: bowl(x, c) + floor, BOX, args=(centre,))
        algorithm = jaxga.DE(population_size=12, mutation=mutation)
        return jaxga.evolve(key, algorithm, problem, max_evals=1001)

    found = fit(KEYS, CENTRES, np.arange(3.0), np.array([0.6, 0.7, 0.8]))
    np.testing.assert_allclose(found.best_x, CENTRES, atol=1e-2)
    np.testing.assert_allclose(found.best_f, np.arange(3), atol=1e-4)
    assert found.evals.tolist() == [1001] * 3
    assert found.best_f.dtype == np.float32
    before = counts.compiles
    fit(KEYS, -CENTRES, np.arange(3.0), np.full(3, 0.5))
    assert counts.compiles == before


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_it_is_the_run_of_that_seed_with_every_kind_of_problem():
    def gain(p, aim, key):
        return -(jnp.log(p["k"] / aim) ** 2) - (p["n"] - 5) ** 2 + 0.01 * jax.random.normal(key)

    problem = jaxga.Problem(
        gain,
        {"k": jaxga.Real(1e-3, 1e3, log=True), "n": jaxga.Integer(1, 9)},
        args=(jaxga.Each([0.1, 10.0]),),
        x0={"k": 1.0, "n": 2},
        constraints=lambda p, aim: p["n"] - 4,
        noisy=True,
        maximize=True,
    )
    algorithm = jaxga.LSHADE(population_size=12)  # whose schedule follows the budget
    found = jaxga.evolve(jax.random.key(7), algorithm, problem, max_evals=600)
    runs = jaxga.run(algorithm, problem, seeds=[7], max_evals=600, lanes=1).squeeze("seed")
    for field in found._fields[:-2]:
        np.testing.assert_allclose(getattr(found, field), runs[field], rtol=1e-4)
    assert found.history is None
    assert problem.point(found.best_x)["n"].tolist() == [4, 4]


def test_it_runs_in_a_scan_with_the_algorithm_as_an_argument():
    @jax.jit
    def chase(algorithm):
        def step(centre, key):
            problem = jaxga.Problem(bowl, BOX, args=(jaxga.Each([centre + 1, centre]),))
            return jaxga.evolve(key, algorithm, problem, max_evals=1000).best_x[0], None

        return jax.lax.scan(step, jnp.array([-2.0, -1.0]), KEYS)[0]

    np.testing.assert_allclose(chase(jaxga.LSHADE(population_size=12)), [1, 2], atol=1e-2)


@pytest.mark.parametrize(
    ("key", "problem", "message"),
    [
        (3, jaxga.Problem(jnp.sum, BOX), "not one key"),
        (KEYS, jaxga.Problem(jnp.sum, BOX), "not one key"),
        (KEYS[0], jaxga.Problem(np.sum, BOX, host=True), "use jaxga.run"),
        (KEYS[0], jaxga.Problem(lambda x: x[2], BOX), "2"),
        (KEYS[0], jaxga.Problem(lambda x: x, BOX), "a real scalar"),
    ],
)
def test_refusals(key, problem, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        jaxga.evolve(key, DE, problem, max_evals=10)


def test_a_traced_guess_is_refused_with_a_remedy():
    with pytest.raises(TypeError, match="x0 is traced"):
        jax.eval_shape(lambda x0: jaxga.Problem(jnp.sum, BOX, x0=x0).dim, CENTRES[0])


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_history_and_the_last_state_are_those_of_run():
    problem = jaxga.Problem(bowl, BOX, args=(CENTRES[0],))
    gga = jaxga.GGA(population_size=12)
    options = {"max_evals": 30, "history": 40}  # it ends within a generation, and has 30 counts
    found = jaxga.evolve(jax.random.key(0), gga, problem, **options)
    runs = jaxga.run(gga, problem, keep_population=True, **options).isel(seed=0)
    np.testing.assert_allclose(found.history, runs.history)
    np.testing.assert_allclose(found.state.population, runs.population)
    np.testing.assert_allclose(found.state.fitness, runs.fitness)


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("modules", ["jax, jaxga", "jaxga, jax"])
def test_its_first_use_makes_nothing_trace_again(modules, tmp_path):
    program = f"""
import {modules}
problem = jaxga.Problem(lambda x: x @ x, [(-5, 5)] * 2)
import chex
mine = jax.jit(chex.assert_max_traces(lambda x: x, 1))
@jax.jit
@chex.assert_max_traces(n=1)
def search(key):
    jaxga.evolve(key, jaxga.RandomSearch(), problem, max_evals=500)
for _ in range(2):
    mine(1.0)
    search(jax.random.key(0))
"""
    (tmp_path / "program.py").write_text(program)  # chex reads the functions' source
    subprocess.run([sys.executable, tmp_path / "program.py"], check=True)
