"""Statistical tests on neighbouring seeds, which are the generator's hardest case."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxga import draws
from jaxga._jax.target import compiling_for

LEVEL = 1e-4


def over_seeds(draw, count=512):
    return np.asarray(jax.jit(jax.vmap(lambda seed: draw(jax.random.key(seed))))(jnp.arange(count)))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_uniform_is_uniform_and_open(dtype):
    u = over_seeds(lambda key: draws.uniform(key, (501,), dtype))
    assert u.dtype == dtype
    assert 0 < u.min() < u.max() < 1
    assert stats.kstest(u.ravel(), "uniform").pvalue > LEVEL


def test_normal_is_normal_out_to_its_tails():
    z = over_seeds(lambda key: draws.normal(key, (2000,))).ravel()
    assert stats.kstest(z, "norm").pvalue > LEVEL
    assert stats.binomtest(int((abs(z) > 3.5).sum()), len(z), 2 * stats.norm.sf(3.5)).pvalue > LEVEL


def test_neighbouring_positions_seeds_and_subkeys_are_independent():
    def cells(key):
        return jax.vmap(lambda subkey: draws.below(subkey, 16, (200,)))(draws.split(key, 4))

    drawn = over_seeds(cells)
    for axis in range(3):
        along = np.moveaxis(drawn, axis, 0)
        pairs = (16 * along[::2] + along[1::2]).ravel()
        assert stats.chisquare(np.bincount(pairs, minlength=256)).pvalue > LEVEL


def test_each_bit_flips_half_the_time_from_one_seed_to_the_next():
    words = over_seeds(lambda key: draws.bits(key, (400,)))
    flips = ((words[::2] ^ words[1::2]).reshape(-1, 1) >> np.arange(32) & 1).astype(float)
    assert np.abs(flips.mean(0) - 0.5).max() < 4.5 * 0.5 / np.sqrt(len(flips))


def test_below_is_exact_for_large_limits():
    key, limit = jax.random.key(3), 2**31 - 5
    expected = np.asarray(draws.bits(key, (1000,))).astype(np.uint64) * limit >> 32
    np.testing.assert_array_equal(draws.below(key, limit, (1000,)), expected)


@pytest.mark.parametrize(("limit", "count", "orders"), [(5, 3, 60), (5, 5, 120)])
def test_distinct_gives_every_order_equally(limit, count, orders):
    picks = over_seeds(lambda key: draws.distinct(key, limit, count), 12_000)
    assert (np.diff(np.sort(picks)) > 0).all()
    counts = np.unique(picks, axis=0, return_counts=True)[1]
    assert len(counts) == orders
    assert stats.chisquare(counts).pvalue > LEVEL


@pytest.mark.slow
def test_draws_are_indexed_by_position():
    key = jax.random.key(0)
    np.testing.assert_array_equal(draws.uniform(key, (9, 3))[:2], draws.uniform(key, (2, 3)))
    np.testing.assert_array_equal(draws.distinct(key, 20, 7)[:2], draws.distinct(key, 20, 2))
    assert draws.fold_in(key, 2) == draws.split(key, 3)[2]


@pytest.mark.slow
@pytest.mark.parametrize("width", [1, 30, 32])
def test_a_mask_is_its_bernoulli_draws(width):
    key = jax.random.key(1)
    expected = np.asarray(draws.bernoulli(key, 0.3, (7, 3, width))) @ 2 ** np.arange(width)
    np.testing.assert_array_equal(draws.bit_masks(key, 0.3, (7, 3), width), expected)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [3, 16])
def test_draws_are_the_same_in_every_layout(lanes):
    def drawn(key):
        keys = draws.split(draws.fold_in(key, 5), 3)
        return draws.uniform(keys[0], (2, 5)), draws.distinct(keys[2], 9, 3)

    keys = jax.random.split(jax.random.key(0), lanes)
    one_by_one = jax.lax.map(drawn, keys)
    for accelerator in (False, True):
        with compiling_for(accelerator):
            chex.assert_trees_all_equal(jax.jit(jax.vmap(drawn))(keys), one_by_one)
