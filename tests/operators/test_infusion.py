import dataclasses

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxga.operators import DiversityGrid, infusion

DRAWS = 40_000
draw = jax.jit(DiversityGrid.draw, static_argnums=2)
visited, visits = jax.jit(DiversityGrid.visited), jax.jit(DiversityGrid.visits)


def histogram(x, grid):
    box = list(zip(grid.low, grid.high, strict=True))
    return np.histogramdd(np.asarray(x), grid.resolution, box)[0].ravel()


def assert_law(seen, counts):
    assert stats.chisquare(seen, special.softmax(-np.asarray(counts, float)) * DRAWS).pvalue > 1e-3


def test_visits_add_up_to_the_histogram():
    grid = DiversityGrid.over([-1, 10], [2, 20], resolution=4)
    x = np.random.default_rng(0).uniform([-1, 10], [2, 20], (500, 2)).astype(np.float32)
    x[:2] = [[-1, 10], [2, 20]]
    where = np.arange(500) % 3 < 2
    grid = visited(visited(grid, x, where), x, np.ones(500, bool))
    np.testing.assert_array_equal(grid.counts, histogram(x, grid) + histogram(x[where], grid))


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("floor", [0, 5000, 2**30])
def test_draws_follow_exp_of_minus_visits(floor, wide):
    counts = floor + np.random.default_rng(1).integers(0, 6, 16, np.int32)
    with jax.enable_x64(wide):
        grid = dataclasses.replace(
            DiversityGrid.over([-1, 10], [2, 20], resolution=4), counts=counts
        )
        x = np.asarray(draw(grid, jax.random.key(floor), DRAWS))
    assert x.dtype == (np.float64 if wide else np.float32)
    assert_law(histogram(x, grid), counts)
    assert stats.kstest((x[:, 0] + 1) / 3 * 4 % 1, "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_a_hashed_table_is_exact_for_its_shared_counts():
    grid = DiversityGrid.over([0] * 4, [1] * 4, resolution=3, max_slots=10)
    centres = (np.indices([3] * 4).reshape(4, -1).T + 0.5) / 3
    grid = visited(grid, centres[::5])
    assert grid.counts.shape == (9,)
    assert len(set(grid.counts.tolist())) > 2
    assert_law(histogram(draw(grid, jax.random.key(2), DRAWS), grid), visits(grid, centres))


@pytest.mark.slow
def test_twenty_dimensions_fit_and_avoid_visited_cells():
    grid = DiversityGrid.over([0] * 20, [1] * 20)
    x = np.random.default_rng(3).random((5000, 20))
    x[:, -4:] = 0.5  # so that only the hash tells these points apart
    grid = visited(grid, np.tile(x, (20, 1)))
    assert grid.counts.size <= 2**16
    assert (grid.counts > 0).sum() > 3800  # 3935 are expected of 5000 random slots
    newcomers = np.asarray(draw(grid, jax.random.key(3), 5000))
    assert (visits(grid, newcomers) == 0).all()
    assert stats.kstest(newcomers.ravel(), "uniform").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("max_slots", [64, 4])
def test_a_fixed_variable_has_one_cell(max_slots):
    grid = DiversityGrid.over([7, 0, 7], [7, 4, 7], resolution=4, max_slots=max_slots)
    grid = visited(grid, np.array([[7, 0.5, 7], [7, 0.5, 7], [7, 2.5, 7]]))
    x = np.asarray(draw(grid, jax.random.key(4), DRAWS))
    assert (x[:, [0, 2]] == 7).all()
    assert_law(np.bincount(x[:, 1].astype(int)), [2, 0, 1, 0])


@pytest.mark.parametrize(
    ("high", "options", "message"),
    [
        ([1], {"resolution": 0}, "resolution=0"),
        ([1], {"resolution": 20, "max_slots": 10}, "at most 10"),
        ([1, 1], {}, "one value per variable"),
    ],
)
def test_refuses_bad_input(high, options, message):
    with pytest.raises(ValueError, match=message):
        DiversityGrid.over([0], high, **options)


@pytest.mark.slow
@pytest.mark.parametrize("slots", [1, 7, 243, 1024])
def test_an_accelerators_darts_hit_the_same_slots(slots):
    rng = np.random.default_rng(slots)
    counts = np.append(3, rng.choice([3, 4, 6, 500, infusion._UNUSED], slots - 1)).astype(np.int32)
    darts = rng.uniform(1e-7, 1, 2000).astype(np.float32)
    darts[:2] = 2.0**-24, 1 - 2.0**-24
    by_blocks, plain = (
        jax.jit(hit)(counts, darts) for hit in (infusion._hit_by_blocks, infusion._hit)
    )
    assert np.mean(by_blocks == plain) > 0.995  # the others are within rounding of a border
    assert (counts[by_blocks] < 500).all()
