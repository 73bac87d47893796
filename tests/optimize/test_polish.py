import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.objective.tally import Point
from jaxga.optimize.descent import polished
from tests.optimize.inside import solver_of
from tests.optimize.landscapes import HIMMELBLAU, SHAPES, problem

pytestmark = pytest.mark.usefixtures("x64")


def values(own, x):
    return np.array(_mapped(own.fn, x, own.args))


@functools.partial(jax.jit, static_argnums=0)
def _mapped(fn, x, args):
    return jax.vmap(lambda point: fn(point, *args))(x)


def budget_of(own):
    return solver_of(jaxga.RandomSearch(), own, 1000, polish=True).budgets[0]


def improved(budget, x, f, most):
    budget.limit = most
    ends = polished(budget, [Point(*pair) for pair in zip(x, budget.sign * f, strict=True)])
    rows, values = (np.array([end.point[part] for end in ends]) for part in (0, 1))
    return rows, budget.sign * values, budget.evals


def polish(own, x, most):
    x = np.array(x, float)
    return improved(budget_of(own), x, values(own, x), most)


@pytest.mark.slow
@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("maximize", [False, True])
def test_never_makes_a_point_worse_or_leaves_the_box(name, maximize):
    own, sign = problem(name, maximize=maximize), -1 if maximize else 1
    start = np.random.default_rng(0).uniform(-6, 6, (16, 2)).round(1)
    x, f, evals = polish(own, start, 400)
    assert evals <= 400
    assert np.abs(x).max() <= 6
    assert not (sign * f > sign * values(own, start)).any()
    assert (np.isnan(f) == np.isnan(values(own, start))).all()
    np.testing.assert_allclose(f, values(own, x), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    "change", [{}, {"shift": 1e6}, {"scale": 1e-6}, {"scale": -1, "maximize": True}], ids=str
)
def test_each_point_reaches_the_bottom_of_its_own_basin(change):
    x, _, evals = polish(problem("himmelblau", **change), HIMMELBLAU + 0.3, 200)
    np.testing.assert_allclose(x, HIMMELBLAU, atol=1e-8)
    assert evals < 200


def test_follows_a_curved_valley_and_slides_along_a_bound():
    np.testing.assert_allclose(polish(problem("rosenbrock"), [(-1.2, 1)], 150)[0], 1, atol=1e-8)
    x, _, _ = polish(problem("trough", units=(1e3, 1e-3)), [(2500, -5e-3)], 100)
    np.testing.assert_allclose(x, [(2000, -6e-3)], rtol=1e-8)


@pytest.mark.slow
def test_a_zero_gradient_costs_one_evaluation_and_a_nan_one_a_few():
    assert polish(problem("terraces"), [(3.1, 0.2)], 100)[2] == 1
    cone = jaxga.Problem(lambda x: jnp.sqrt(jnp.sum(x**2)), [(-1, 1)])
    x, f, evals = polish(cone, [[0]], 100)
    assert (x.item(), f.item(), evals < 10) == (0, 0, True)


def test_counts_every_call():
    seen = []

    def watched(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum(jnp.cosh(x - 2))

    own = jaxga.Problem(watched, [(-1, 1), (-5, 5)])
    start = np.array([(0.0, 0.0), (0.5, -3.0)])
    f = np.cosh(start - 2).sum(axis=1)
    budget = budget_of(own)
    seen.clear()
    _, _, evals = improved(budget, start, f, 13)
    jax.effects_barrier()
    assert len(seen) == evals == 13
    assert np.array(seen)[:, 0].max() <= 1


def test_a_loop_of_unknown_length_has_no_gradient():
    def halved(x):
        return jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x[0])

    for own, expected in [(jaxga.Problem(halved, [(0, 9)]), False), (problem("dome"), True)]:
        assert budget_of(own).has_gradients == expected
