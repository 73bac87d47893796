import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import draws
from jaxga.algorithms.adaptation import ranking
from jaxga.algorithms.niche_search import suited_to
from jaxga.algorithms.niche_search.archive import Archive
from jaxga.algorithms.niche_search.frame import Frame
from jaxga.algorithms.niche_search.strategy import Generation, Strategy
from jaxga.algorithms.niche_search.values import Tolerances
from tests.optimize import landscapes
from tests.optimize.landscapes import HIMMELBLAU, TURN, assert_same_points

pytestmark = pytest.mark.optimised

CORNERS = list(itertools.product((-6, 6), repeat=2))
CONES = [(-2, 1), (2, 1)]
problem = functools.partial(landscapes.problem, family=landscapes.SHAPES)
unbounded = functools.partial(landscapes.problem, family=("himmelblau", "rosenbrock"))


def optima(problem, algorithm=None, *, seeds=8, max_evals=12_000, lanes=1):
    """Each run's reported points and values."""
    options = {"seeds": seeds, "max_evals": max_evals, "lanes": lanes, "history": 0}
    runs = jaxga.run(algorithm or jaxga.NicheSearch(), problem, keep_population=True, **options)
    assert (runs.evals == max_evals).all()
    assert runs.converged.all()
    pairs = zip(runs.population.values, runs.fitness.values, strict=True)
    return [(x[~np.isnan(f)], f[~np.isnan(f)]) for x, f in pairs]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected", "atol"),
    [
        ("himmelblau", HIMMELBLAU, 1e-6),
        ("dome", CORNERS, 1e-10),
        ("trough", [(-2, -6), (2, -6)], 1e-6),
        ("cones", CONES, 1e-10),
        ("quartic", [(-2, 0), (2, 0)], 1e-2),
        ("rosenbrock", [(1, 1)], 1e-5),
        ("rastrigin", [(0, 0)], 1e-6),
        ("pans", [(3, 3), (-3, -2)], 1),
        ("terraces", [(1, -2)], 1),
        ("wells", [(3, 3), (-3, -2)], 1e-6),
        ("constant", [(0, 0)], 6),
        ("holes", HIMMELBLAU[[0, 1, 3]], 1e-6),
        ("island", [(4.1, 4)], 1e-6),
    ],
)
def test_reports_exactly_the_global_optima(name, expected, atol):
    for x, f in optima(problem(name), max_evals=24_000):
        assert_same_points(x, expected, atol)
        assert np.ptp(f) <= 1e-10


def test_optima_where_an_infinite_slope_meets_nan():
    found = [x for x, _ in optima(problem("cliff"), seeds=16, max_evals=24_000)]
    np.testing.assert_allclose(np.abs(np.concatenate(found)) - (1, 2), 0, atol=1e-3)
    # About one run in 60 misses one of the two, so three in 16 have a chance of 0.002.
    assert sum(sorted(np.sign(x[:, 1])) == [-1, 1] for x in found) >= 14


@pytest.mark.slow
@pytest.mark.parametrize(("name", "expected"), [("himmelblau", HIMMELBLAU), ("cones", CONES)])
@pytest.mark.parametrize(
    "change",
    [{"shift": 1e6}, {"scale": 1e-6}, {"scale": 1e-20}, {"scale": 1e6}, {"units": (1e3, 1e-3)}],
    ids=str,
)
def test_units_do_not_matter(name, expected, change):
    for x, _ in optima(problem(name, **change)):
        assert_same_points(x / change.get("units", 1), expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["penalty", "ramp"])
@pytest.mark.parametrize("scale", [1e-9, 1e-18, 1e-40])
def test_a_large_penalty_does_not_hide_tiny_values(name, scale):
    """One run in twenty misses one of the three."""
    found = [x for x, _ in optima(problem(name, scale=scale), seeds=16, max_evals=24_000)]
    whole = [x for x in found if len(x) >= 3]
    for x in whole:
        assert_same_points(x, HIMMELBLAU[[0, 1, 3]], 1e-4)
    assert len(found) - len(whole) <= 16 * 0.05 + 3 * (16 * 0.05 * 0.95) ** 0.5
    assert min(map(len, found)) >= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(-1e20, 1e20)] * 2, HIMMELBLAU),
        ([(-1e300, 1e300)] * 2, HIMMELBLAU),
        ([(0, 1e20), (-6, 6)], HIMMELBLAU[[0, 3]]),
        ([(-1e30, 1), (-5, 1e300)], HIMMELBLAU[[1, 2]]),
    ],
    ids=str,
)
@pytest.mark.parametrize("scale", [1, 1e-18])
def test_huge_bounds_may_stand_for_no_bound(bounds, expected, scale):
    for x, _ in optima(unbounded("himmelblau", bounds, scale=scale), max_evals=40_000):
        assert_same_points(x, expected, 1e-4)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("place", "typical"), [(1.0, 1e-22), (3e19, 1)])
def test_a_window_too_small_for_its_point_says_nothing_of_the_scale_of_values(place, typical):
    """Otherwise the tolerance falls below rounding, and one optimum is listed several times."""
    frame = Frame.of(jaxga.Problem(np.sum, [(-1e300, 1e300)] * 2).space(), np.full(2, 1e4))
    step = frame.step_at(np.full(2, place), 0.1)
    tolerances = Tolerances(*np.array([0.0, 1.0, 0.0])).rescaled(0.0, 1e-26, step)
    assert tolerances.typical == pytest.approx(typical, rel=1e-9, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("units", [(3e19, 3e19), (3e19, 1), (1e-3, 1e9)], ids=str)
@pytest.mark.parametrize("bound", [1e20, 1e300])
def test_an_optimum_may_have_any_magnitude_within_huge_bounds(units, bound):
    valley = unbounded("rosenbrock", units=units)
    own = jaxga.Problem(valley.fn, [(-bound, bound)] * 2, args=valley.args)
    options = {"seeds": 8, "max_evals": 50_000, "lanes": 1, "history": 0, "keep_population": True}
    runs = jaxga.run(jaxga.NicheSearch(), own, **options)
    assert runs.converged.sum() >= 7  # one run in a hundred needs longer
    for x in runs.population.values[runs.converged]:
        assert_same_points(x[~np.isnan(x[:, 0])] / units, [(1, 1)], 1e-4)


def test_finds_uneven_basins_that_no_axis_separates():
    roots = np.sqrt(4 * (np.pi * np.arange(1, 8) - 1))
    lattice = np.array(list(itertools.product([*roots, *-roots], repeat=2))) @ TURN
    inside = lattice[np.abs(lattice).max(axis=1) <= 6]
    assert len(inside) == 20
    for x, _ in optima(problem("chirp"), max_evals=50_000):
        assert_same_points(x, inside, 1e-6)


def test_the_margin_admits_local_optima():
    for x, f in optima(problem("rastrigin"), jaxga.NicheSearch(margin=1.5), max_evals=24_000):
        assert_same_points(x, [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)], 0.01)
        np.testing.assert_allclose(np.sort(f), [0, *[0.99495906] * 4], atol=1e-8)


@pytest.mark.slow
def test_an_unlimited_margin_yields_every_minimum():
    own, algorithm = problem("rastrigin", [(-5.12, 5.12)] * 2), jaxga.NicheSearch(margin=1e37)
    for x, _ in optima(own, algorithm, max_evals=95_000):
        assert_same_points(x, list(itertools.product(range(-5, 6), repeat=2)), 0.03)


def test_the_state_grows_linearly_with_thousands_of_variables():
    def numbers(dim):
        space, x = jaxga.Problem(jnp.sum, [(0, 1)] * dim).space(), np.zeros((8, dim), np.float32)
        init = suited_to(dim, population_size=32).init
        state = jax.eval_shape(init, jax.random.key(0), x, x[:, 0], space)
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert numbers(10_000) < 10 * numbers(1000)


def frame_of(bounds, **options):
    return Frame.of(jaxga.Problem(jnp.sum, bounds, **options).space())


@pytest.mark.usefixtures("x64")
def test_folding_stays_inside_and_can_be_undone():
    frame = frame_of([(-1, 3), (2, 2), (0, None)], init_bounds=[(0, 1), (2, 2), (4, 5)])
    u = np.random.default_rng(0).uniform(-9, 9, (2000, 3))
    fold, unfold = jax.jit(frame.fold), jax.jit(frame.unfold)
    x = np.asarray(fold(u))
    assert ((x >= [-1, 2, 0]) & (x <= [3, 2, np.inf])).all()
    np.testing.assert_allclose(fold(unfold(x)), x, atol=1e-10)
    free = u[:, 2] > 0.25
    np.testing.assert_array_equal(x[free, 2], u[free, 2])


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("diagonal", [False, True])
def test_the_strategy_learns_an_ellipsoid_at_any_population_size(diagonal):
    dim, size, width = 8, 10, np.ones(8)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    stretch = np.logspace(0, 3, dim)[:, None] * (np.eye(dim) if diagonal else rotation)

    def advance(strategy, key):
        x, noise = jax.vmap(strategy.sample, (0, None, None))(draws.split(key, 4), size, width)
        f = jnp.sum((x @ stretch.T) ** 2, axis=-1)
        blank = Generation.empty(size, strategy.mean)
        parts = (old.at[:4].set(new) for old, new in zip(blank, (noise, f, f), strict=True))
        strategy, quantiles = strategy.updated(Generation(*parts), width)
        return strategy, quantiles.best

    @jax.jit
    def descend(key, batches):
        start = Strategy.around(jnp.ones(dim), jnp.array(0.5), batches, width, diagonal)
        return jax.lax.scan(advance, start, draws.split(key, 450))

    for batches, seed in itertools.product((1, 4), range(5)):
        strategy, tops = descend(jax.random.key(seed), np.int32(batches))
        assert tops[-1 if batches == 1 else 200] < 1e-10
        shape = np.diag(strategy.shape) if diagonal else np.asarray(strategy.shape)
        assert np.linalg.cond(stretch @ shape) < 10  # from 1,000


@pytest.mark.slow
def test_a_full_archive_keeps_the_best_and_notes_what_it_lost():
    frame, file = frame_of([(0, 10)]), jax.jit(Archive.inserted)
    archive, news = Archive.empty(2, jnp.zeros(1)), []
    for x, f, twin in [(1, 5, -1), (2, 3, -1), (3, 4, -1), (4, 9, -1), (2.5, 2, 1), (2.6, 2, 1)]:
        tolerances = Tolerances(archive.f.min(), jnp.float32(20), jnp.float32(0))
        point = jnp.array([x], float), jnp.float32(f), jnp.array(True), jnp.int32(twin)
        archive, is_new = file(archive, frame, tolerances, *point)
        news.append(bool(is_new))
    assert (archive.x.ravel().tolist(), archive.f.tolist()) == ([3, 2.5], [4, 2])
    assert archive.lost == 5
    assert news == [True, True, False, False, True, False]


@pytest.mark.slow
@pytest.mark.parametrize("size", [6, 200])
def test_small_and_large_generations_are_ranked_alike(size):
    keys = np.random.default_rng(0).choice([-1, 0, 2, np.inf], (4, size)).astype(np.float32)
    ranks_of = ranking(jnp.asarray(keys), 3 * size)
    expected = keys[:3].ravel().argsort(kind="stable").argsort()
    np.testing.assert_array_equal(np.ravel([ranks_of(batch) for batch in range(3)]), expected)
