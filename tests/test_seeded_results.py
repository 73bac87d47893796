"""A seed keeps giving the results that it gave when released.

These runs are short, so that another processor's rounding cannot lead them elsewhere.
`scripts/seeded_results.py` compares long runs of many more kinds, bit for bit, on one machine.
"""

import jax
import pytest

import jaxga
from tests.studies import BOUNDS, BOWL, CENTRE, bowl, on_host

pytestmark = pytest.mark.core

DE = jaxga.DE(population_size=8)
BY_SEED = [0.010281335267308168, 0.014393708425129527]


@pytest.mark.slow
def test_run():
    assert jaxga.run(DE, BOWL, seeds=2, max_evals=80).best_f.values == pytest.approx(BY_SEED)


def test_minimize():
    assert jaxga.minimize(on_host(), max_evals=4).fun == pytest.approx(0.2703536688421479)
    found = jaxga.minimize(on_host(), algorithm=DE, seed=1, max_evals=80)
    assert found.fun == pytest.approx(BY_SEED[1])


def test_find_optima():
    found = jaxga.find_optima(on_host(), max_evals=100)
    assert found.funl == pytest.approx([0.0010123590824841339], rel=1e-4)


def test_optimizer():
    search = jaxga.Optimizer(BOUNDS, algorithm=DE, seed=1, max_evals=80)
    while points := search.ask():
        search.tell([bowl(x, CENTRE) for x in points])
    assert search.result().fun == pytest.approx(BY_SEED[1])


@pytest.mark.slow
def test_evolve():
    found = jaxga.evolve(jax.random.key(0), DE, BOWL, max_evals=80)
    assert float(found.best_f) == pytest.approx(BY_SEED[0], rel=1e-3)
