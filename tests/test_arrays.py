import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxga.arrays import (
    bounded_fori,
    first_least,
    label_and_entry,
    label_of_least,
    running_count,
    stored,
    take,
)
from jaxga.target import compiling_for


@pytest.mark.parametrize("layout", ["", "accelerator"])
def test_bounded_loops_stop_at_their_count_in_any_layout(layout, monkeypatch):
    monkeypatch.setenv("JAXGA_LAYOUT", layout)
    sums = jax.vmap(lambda count: bounded_fori(count, jnp.add, jnp.int32(0), most=4))
    assert sums(jnp.arange(5)).tolist() == [0, 0, 1, 3, 6]


@pytest.mark.parametrize("layout", ["", "accelerator"])
def test_least_values_are_found_among_ties_and_infinities(layout, monkeypatch):
    monkeypatch.setenv("JAXGA_LAYOUT", layout)
    values = np.random.default_rng(0).choice([-np.inf, 0, 1, np.inf], (200, 3)).astype(np.float32)
    np.testing.assert_array_equal(jax.vmap(first_least)(values), values.argmin(axis=1))
    labels = np.broadcast_to(np.int32([4, 9, 0]), values.shape)
    highest = np.where(values == values.min(axis=1, keepdims=True), labels, 0).max(axis=1)
    np.testing.assert_array_equal(label_of_least(values, labels), highest)
    np.testing.assert_array_equal(
        label_and_entry(values, labels, jnp.negative), (highest, -highest)
    )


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
