"""CMA-ES, DE, L-SHADE, PSO and random search, beyond what the contract suite checks."""

import itertools

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxga
from jaxga.algorithms.adaptation import ranking
from jaxga.algorithms.cmaes.restarts import Regime
from jaxga.algorithms.de import donors
from jaxga.algorithms.lshade import SuccessHistory

pytestmark = pytest.mark.optimised

BOX, CENTRE = [(-5.0, 5.0)] * 3, np.array([1.0, -2.0, 0.5])
SEARCHES = {
    "cma-es": jaxga.CMAES(),
    "diagonal": jaxga.CMAES(restarts="ipop", diagonal=True),
    "de": jaxga.DE(population_size=30),
    "l-shade": jaxga.LSHADE(),
    "pso": jaxga.PSO(),
}


def terrain(x, centre, unit, penalty, grain):
    """A bowl in steps of `grain`. More than 0.5 from the centre in x[0], a penalty replaces it."""
    bowl, excess = jnp.sum((x - centre) ** 2), jnp.abs(x[0] - centre[0]) - 0.5
    bowl = jnp.where(grain > 0, jnp.floor(bowl / grain), bowl)
    return jnp.where((penalty > 0) & (excess > 0), penalty * excess, unit * bowl)


def run(algorithm, centre=CENTRE, unit=1.0, penalty=0.0, grain=0.0, bounds=BOX, **options):
    args = np.asarray(centre, float), unit, penalty, grain
    problem = jaxga.Problem(terrain, bounds, init_bounds=BOX, args=args)
    usual = {"seeds": 16, "max_evals": 10_000, "keep_population": True}
    return jaxga.run(algorithm, problem, **usual | options)


def misses(runs, centre):
    return np.abs(runs.best_x.values - centre).max(axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    [("cma-es", "float64"), ("de", "float32"), ("l-shade", "float64"), ("pso", "float64")],
)
def test_hard_values_and_corners(name, dtype):
    def solved(expected, within, **form):
        return np.mean(misses(run(SEARCHES[name], dtype=dtype, **form), expected) < within) > 0.8

    assert solved(CENTRE, 1e-3, penalty=1e100 if dtype == "float64" else 1e28)
    assert solved(CENTRE, 1e-3, penalty=np.inf)
    assert solved(CENTRE, 1e-3, unit=1e-20)
    assert solved(CENTRE, 0.5, grain=0.25)
    assert solved([5, -5, 0.5], 1e-2, centre=[7, -7, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["de", "cma-es"])
def test_leaves_the_first_box_where_there_is_no_bound(name):
    bounds = [(-np.inf, np.inf), (-5, np.inf), (-5, 5)]
    runs = run(SEARCHES[name], centre=[-12, 12, 0], bounds=bounds, max_evals=20_000)
    assert np.median(misses(runs, [-12, 12, 0])) < 1e-4


@pytest.mark.slow
def test_cma_without_restarts_ends_once_it_has_converged():
    runs = run(jaxga.CMAES(restarts="none"), lanes=1)
    assert (runs.status == "converged").all()
    assert (runs.restart_count == 0).all()
    assert misses(runs, CENTRE).max() < 1e-12


@pytest.mark.slow
@pytest.mark.core
def test_the_smallest_cma_compiles_and_restarts():
    algorithm, problem = (
        jaxga.CMAES(population_size=2, doublings=1),
        jaxga.problems.get("sphere", 1),
    )
    runs = jaxga.run(algorithm, problem, seeds=4, max_evals=3000, dtype="float32", lanes=1)
    assert (runs.restart_count > 1).all()
    assert (runs.best_f < 1e-10).all()


@pytest.mark.slow
def test_cma_starts_at_the_best_point_that_it_is_given():
    algorithm, space = jaxga.CMAES(sigma=1e-4), jaxga.Problem(terrain, BOX).space()
    x = algorithm.first_population(jax.random.key(0), space).at[3].set(jnp.array([4.99, 0, -5]))
    state = algorithm.init(jax.random.key(1), x, jnp.ones(len(x)).at[3].set(0), space)
    asked = algorithm.ask(jax.random.key(2), state, space)
    assert np.abs(asked.x - x[3]).max() < 0.01


def test_diagonal_cma_is_linear_in_the_variables():
    def largest_array(dim):
        algorithm = jaxga.CMAES(diagonal=True, population_size=10)
        space, key = jaxga.Problem(terrain, [(-1, 1)] * dim).space(), jax.random.key(0)

        def generation(x):
            state = algorithm.init(key, x, x[:, 0], space)
            return algorithm.tell(key, state, algorithm.ask(key, state, space), x[:, 0], space)

        def sizes(jaxpr):
            yield from (out.aval.size for equation in jaxpr.eqns for out in equation.outvars)
            for inner in jax.extend.core.subjaxprs(jaxpr):
                yield from sizes(inner)

        return max(sizes(jax.make_jaxpr(generation)(jnp.zeros((10, dim))).jaxpr))

    assert largest_array(20_000) == 10 * 20_000


@pytest.mark.slow
def test_bipop_shares_the_budget_and_ipop_doubles():
    def starts(bipop):
        regime, following = Regime.first(jnp.zeros(())), jax.jit(Regime.next, static_argnums=(3, 4))
        for key in jax.random.split(jax.random.key(0), 200):
            spent = jnp.minimum(100.0 * regime.batches, regime.allowance)
            yield int(regime.batches), bool(regime.allowance < np.inf), float(spent)
            regime, _ = following(regime, key, spent, 16, bipop)

    assert [batches for batches, _, _ in starts(False)][:7] == [1, 2, 4, 8, 16, 16, 16]
    batches, small, spent = map(np.array, zip(*starts(True), strict=True))
    assert batches[~small][:6].tolist() == [1, 2, 4, 8, 16, 16]
    assert set(batches[small]) == set(range(1, 9))
    assert abs(spent[small].sum() - spent[~small][1:].sum()) <= 1600


@pytest.mark.slow
def test_donors_are_uniform_among_distinct_others():
    keys = jax.random.split(jax.random.key(0), 4000)
    picks = np.stack(jax.vmap(lambda key: donors(key, 4, [4, 4, 6]))(keys), axis=-1)
    for own in range(4):
        allowed = [p for p in itertools.permutations({*range(6)} - {own}, 3) if max(p[:2]) < 4]
        seen, counts = np.unique(picks[:, own], axis=0, return_counts=True)
        assert sorted(allowed) == list(map(tuple, seen))
        assert stats.chisquare(counts).pvalue > 1e-4


@pytest.mark.slow
def test_lshade_draws_f_from_a_cauchy_that_is_cut_at_0_and_1():
    memory = SuccessHistory(jnp.array([0.2]), jnp.array([-1.0]), jnp.int32(0))
    f, cr = memory.drawn(jax.random.key(0), 20_000)
    cauchy, levels = stats.cauchy(0.2, 0.1), np.array([0.05, 0.2, 0.5, 0.999])
    expected = cauchy.sf(levels) / cauchy.sf(0)
    np.testing.assert_allclose((f[:, None] > levels).mean(axis=0), expected, atol=0.015)
    assert (f.max(), cr.max()) == (1, 0)


@pytest.mark.slow
def test_lshade_remembers_weighted_lehmer_means():
    memory = SuccessHistory(jnp.zeros(2), jnp.zeros(2), jnp.int32(1))
    f, cr, won = jnp.array([0.2, 0.6, 1]), jnp.array([0.5, 1, 0]), jnp.array([True, True, False])
    new = memory.updated(f, cr, jnp.array([3.0, 1.0, jnp.nan]), won)
    np.testing.assert_allclose([new.f, new.cr], [[0, 0.48 / 1.2], [0, 1.75 / 2.5]], rtol=1e-6)
    assert new.slot == 0
    assert memory.updated(f, cr, jnp.array([jnp.inf, 1, 0]), won).f[1] == pytest.approx(0.2)


def test_lshade_shrinks_over_the_budget_unless_told_otherwise():
    def last_sizes(**options):
        runs = run(jaxga.LSHADE(), seeds=1, **options)
        return runs.fitness.count("member").values.ravel().tolist()

    assert last_sizes(max_evals=777) == [4]
    assert last_sizes(max_evals=1000, sweep={"horizon": [None, 2000]}) == [4, (54 + 4) // 2]
    assert last_sizes(max_evals=None, max_generations=200) == [4]
    assert last_sizes(max_evals=10**6, max_generations=200) == [4]
    assert jaxga.LSHADE().for_budget(None, None, 3) == jaxga.LSHADE()


def test_lshade_refuses_to_grow():
    with pytest.raises(ValueError, match="final_size=9 exceeds population_size=8"):
        jaxga.LSHADE(population_size=8, final_size=9)


def test_random_search_is_uniform_in_the_bounds():
    space = jaxga.Problem(terrain, [(0, 8), (0, np.inf)], init_bounds=[(1, 2), (1, 2)]).space()
    algorithm = jaxga.RandomSearch(population_size=5000)
    x = algorithm.ask(jax.random.key(0), None, space).x
    assert stats.kstest(x[:, 0], stats.uniform(0, 8).cdf).pvalue > 1e-4
    assert stats.kstest(x[:, 1], stats.uniform(0, 2).cdf).pvalue > 1e-4


@pytest.mark.slow
def test_ranks_are_those_among_the_batches_that_exist():
    keys = np.random.default_rng(0).integers(0, 99, (64, 10)).astype(np.float32)
    ranks_of = jax.jit(lambda count: jax.vmap(ranking(jnp.array(keys), count))(jnp.arange(64)))
    for count in (10, 80, 90, 640):
        expected = stats.rankdata(keys.ravel()[:count], "ordinal") - 1
        np.testing.assert_array_equal(ranks_of(count).ravel()[:count], expected)
