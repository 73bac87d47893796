import jax
import numpy as np
import pytest

import jaxga

pytestmark = pytest.mark.slow

SEARCH = jaxga.RandomSearch(population_size=8)
BOX = [(0, 1)]


def in_jax(x, key):
    return jax.random.normal(key)


def on_host(x, rng):
    return rng.normal()


def in_batches(x, rng):
    return np.full(len(x), rng.normal())


@pytest.mark.parametrize("fn", [in_jax, on_host, in_batches])
def test_a_generation_shares_its_noise_and_the_race_does_not(fn):
    problem = jaxga.Problem(fn, BOX, noisy="shared", vectorized=fn is in_batches)
    runs = jaxga.run(jaxga.GGA(population_size=8), problem, seeds=16, max_evals=800, record=True)
    search = runs.recorded_fitness.sel(generation=slice(89))
    assert (search.max("member") == search.min("member")).all()
    assert len(np.unique(search)) >= 0.99 * 16 * 90  # the noise may be float32
    # The winner is measured about 40 times, and equal values would have no deviation.
    assert 0.8 < (runs.best_f_se.mean() * 40**0.5) < 1.2
    assert 0.5 < (runs.best_f / runs.best_f_se).std() < 1.6
    assert runs.noisy == "shared"


def test_luck_no_longer_ranks_the_candidates():
    def swamped(x, key):
        return x @ x + 100 * jax.random.normal(key)

    def errors(noisy):
        problem = jaxga.Problem(swamped, [(-5, 5)] * 2, noisy=noisy)
        gga = jaxga.GGA(population_size=8, p_mut=0.3, sigma_alpha=0.2)
        last = jax.jit(jax.vmap(lambda k: jaxga.evolve(k, gga, problem, max_evals=800).state))
        members = last(jax.random.split(jax.random.key(0), 32)).population
        return np.median(np.square(members).sum(axis=-1))

    assert errors("shared") < 0.1 < 2 < errors(True)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxga.Problem(lambda x: 0.0, BOX, noisy="shared"),
        lambda: jaxga.Problem(in_jax, BOX, noisy="shared", dynamic="evaluations"),
        lambda: jaxga.Problem(in_jax, BOX, noisy="common"),
        lambda: jaxga.minimize(in_jax, BOX, noisy="shared"),
        lambda: jaxga.find_optima(in_jax, BOX, noisy="shared"),
        lambda: jaxga.Optimizer(BOX, noisy="shared", algorithm=SEARCH),
    ],
)
def test_refusals(call):
    with pytest.raises(ValueError, match=r"noisy.*shared"):
        call()
