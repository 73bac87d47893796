import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxga._jax.arrays import (
    first_least,
    label_of_least,
    nan_argmin,
    repeated,
    running_count,
    stored,
    take,
    top_k,
)
from jaxga._jax.target import compiling_for


def test_repeated_steps_stop_at_each_rows_count():
    sums = jax.vmap(lambda count: repeated(count, jnp.add, jnp.int32(0)))
    assert sums(jnp.arange(5)).tolist() == [0, 0, 1, 3, 6]


def test_least_values_are_found_among_ties_and_infinities():
    values = np.random.default_rng(0).choice([-np.inf, 0, 1, np.inf], (200, 3)).astype(np.float32)
    np.testing.assert_array_equal(jax.vmap(first_least)(values), values.argmin(axis=1))
    labels = np.broadcast_to(np.int32([4, 9, 0]), values.shape)
    highest = np.where(values == values.min(axis=1, keepdims=True), labels, 0).max(axis=1)
    np.testing.assert_array_equal(label_of_least(values, labels), highest)


@pytest.mark.parametrize("size", [1, 31, 32, 100, 513])
def test_running_count_is_a_cumulative_sum(size):
    mask = np.random.default_rng(size).random((3, size)) < [[0.5], [0], [1]]
    np.testing.assert_array_equal(jax.jit(running_count)(mask), mask.cumsum(axis=1))


def test_take_keeps_lanes_apart_and_has_a_gradient_on_an_accelerator():
    rows, index = np.arange(6.0).reshape(2, 3), np.int32([[2, 3], [-1, 1]])
    with compiling_for(accelerator=True):
        taken = jax.vmap(take)(rows, index)
        gradient = jax.grad(lambda rows: jax.vmap(take)(stored(rows), index % 3).sum())(rows)
    assert taken.tolist() == [[2, 2], [3, 4]]
    assert gradient.tolist() == [[1, 0, 1], [0, 1, 1]]


@pytest.mark.slow
@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize("size", [3, 40])
def test_nan_argmin_finds_the_first_of_the_least_numbers(accelerator, size):
    choices = np.float32([np.nan, -np.nan, np.inf, 2, 0.0, -0.0, -3, -np.inf])
    rng = np.random.default_rng(0)
    rows = np.array([rng.choice(choices[:count], size) for count in list(range(1, 9)) * 10])
    with compiling_for(accelerator):
        least, place, total = jax.vmap(lambda row: nan_argmin(row, jnp.ones(size, int)))(rows)
    np.testing.assert_array_equal(least, np.fmin.reduce(rows, axis=1))
    has_number = ~np.isnan(least)
    assert (place == (rows == np.array(least)[:, None]).argmax(axis=1))[has_number].all()
    assert (total == size).all()


def test_top_k_is_that_of_lax_ties_included():
    rows = np.random.default_rng(0).choice([-np.inf, -1, 0.5, 2], (50, 12))
    ours, theirs = (
        jax.vmap(lambda row, top=top: top(row, 9))(rows) for top in (top_k, jax.lax.top_k)
    )
    np.testing.assert_array_equal(ours, theirs)
