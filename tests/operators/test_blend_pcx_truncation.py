import jax
import numpy as np
import pytest
from scipy import stats

from jaxga import operators

KEY, COUNT = jax.random.key(0), 20_000


def test_blend_is_a_mixture_of_two_uniform_intervals():
    a = np.ones(COUNT, np.float32)
    children = jax.jit(operators.blend)(KEY, a, 3 * a, 0.25, 0.2, 4.0)
    usual, stretched = stats.uniform(0.5, 3), stats.uniform(-4, 12)
    law = stats.kstest(children, lambda x: 0.8 * usual.cdf(x) + 0.2 * stretched.cdf(x))
    assert law.pvalue > 1e-3


pcx = jax.jit(operators.pcx, static_argnums=3)


def test_pcx_spreads_along_and_across_the_line_to_the_centroid():
    centre, offsets = np.float32([5, 6, 7]), np.float32([[1, 2, 0], [5, -2, 0]])
    children = np.asarray(pcx(KEY, centre, centre + offsets, COUNT, 0.1, 0.3))
    for noise in ((children - centre) / [0.1 * 2, 0.3 * 2, 0.3 * 2]).T:
        assert stats.kstest(noise, "norm").pvalue > 1e-3


def test_pcx_of_equal_parents_is_that_parent():
    centre = np.float32([5, 6, 7])
    assert (np.asarray(pcx(KEY, centre, np.stack([centre] * 2), COUNT, 0.1, 0.3)) == centre).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("x64")
def test_truncation_matches_a_stable_sort(dtype):
    values = np.array([-np.inf, -2.5, -1e-30, -0.0, 0.0, 1, 1 + np.finfo(dtype).eps, np.inf], dtype)
    fitness = np.random.default_rng(0).choice(values, (500, 9))
    chosen = jax.jit(jax.vmap(lambda row: operators.truncation(row, 4)))(fitness)
    np.testing.assert_array_equal(chosen, np.sort(np.argsort(fitness, kind="stable")[:, :4]))


@pytest.mark.parametrize("count", [1, 150, 300])
def test_truncation_takes_values_of_any_magnitude(count):
    rng = np.random.default_rng(count)
    fitness = (rng.normal(size=300) * 10.0 ** rng.integers(-30, 30, 300)).astype(np.float32)
    expected = np.sort(np.argsort(fitness, kind="stable")[:count])
    np.testing.assert_array_equal(operators.truncation(fitness, count), expected)
