import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxga
from jaxga.algorithms.niche_search.lagrangian import Lagrangian, Readings
from jaxga.objective.equalities import misfit
from jaxga.objective.objective import objective_of
from jaxga.objective.points import Tags
from jaxga.objective.tally import Point
from jaxga.objective.tracing.evaluators import with_jacobian
from jaxga.optimize import sampling
from tests.optimize.inside import solver_of

DE = jaxga.DE(population_size=12)
FLOAT = np.dtype(float)


@pytest.mark.parametrize(
    ("high", "weights", "total", "x", "options", "words"),
    [
        (1e-9, [1, 1], 1e-9, [9e-10, 9e-10], {}, "missed"),
        (1, [1, 1], 1e-9, [5e-7, 5e-7], {}, "missed"),
        (1, [1e-9, -1e-9], 0, [0.9, 0.1], {"vectorized": True}, "missed"),
        (1e12, [1, 1], 1e12, [5e11, 5e11], {}, "rounding"),
        (1, [1e14, -1e14], 0, [0.5, 0.5], {}, "rounding"),
        (1e12, [1, 1], 1e12, [5e11, 5e11], {"equality_tol": 1}, None),
        (1e-9, [1, 1], 1e-9, [5e-10, 5e-10], {}, None),
        (1e20, [1, 1], 1, [0.5, 0.500001], {}, None),
        (1, [1, -1], 0, [1e-6, 0], {}, None),
        (1, [1, 1], 1, [0.5, 0.51], {"equality_tol": 0.01}, None),
    ],
)
def test_a_tolerance_is_judged_in_the_units_of_its_equality(
    high, weights, total, x, options, words
):
    constraints = [lambda x: x[..., 0] - 2 * high, LinearConstraint([weights], total, total)]
    problem = jaxga.Problem(np.sum, [(0, high)] * 2, constraints=constraints, host=True, **options)
    found = misfit(objective_of(problem, FLOAT), np.array(x))
    assert found.is_missed == (words == "missed")
    assert words in found.words if words else not found.words


@pytest.mark.parametrize("unit", [1, 1e6, 1e8])
def test_descents_meet_an_equality_in_large_units(unit):
    result = jaxga.minimize(
        lambda x: np.sum((x / unit - [0.9, 0.6, 0.3]) ** 2),
        [(0, unit)] * 3,
        constraints=LinearConstraint([[1, 1, 1]], 1.2 * unit, 1.2 * unit),
        host=True,
        stop_after=2,
    )
    assert result.success
    np.testing.assert_allclose(result.x / unit, [0.7, 0.4, 0.1], atol=1e-4)


def test_slopes_of_many_constraints_need_no_square_matrix():
    @jax.custom_vjp
    def squared(x):
        return x * x

    squared.defvjp(lambda x: (x * x, x), lambda x, weights: (2 * x * weights,))
    normals = np.random.default_rng(0).normal(size=(3000, 2))
    problem = jaxga.Problem(
        jnp.sum, [(0, 1)] * 2, constraints=lambda x: normals @ squared(x), host=False
    )
    objective, x = objective_of(problem, FLOAT), np.array([0.3, 0.8])
    traced = with_jacobian(objective.traced, objective.settings)
    with objective.settings.applied():
        call = jax.jit(traced.apply).lower(traced.data, x, Tags.blank())
        numbers = call.compile()(traced.data, x, Tags.blank())
    assert "3001x3001" not in call.as_text()
    np.testing.assert_allclose(numbers[3001:].reshape(-1, 2), [[1, 1], *(2 * x * normals)])


def test_the_lagrangian_of_one_batch_is_that_batch_of_all():
    rng = np.random.default_rng(0)
    told = Readings(rng.random((3, 4), "float32"), rng.random((3, 4, 1000), "float32") - 0.5)
    lagrangian = Lagrangian(*np.ones(2, "float32"), *rng.random((4, 1000), "float32"))
    values = jax.jit(lagrangian.values)
    one, three = values(told, 1), values(told, 3)
    np.testing.assert_allclose(one[0], three[0], rtol=1e-4)
    assert len(np.unique(three)) == 12


@pytest.mark.slow
def test_instances_may_have_any_labels():
    centres = jaxga.Each({("a", 1): 0.25, ("b", 2): 0.75})
    result = jaxga.minimize(
        lambda x, c: np.sum((x - c) ** 2),
        [(0, 1)] * 2,
        args=(centres,),
        host=True,
        algorithm=DE,
        max_evals=600,
    )
    np.testing.assert_allclose(result.x, [[0.25] * 2, [0.75] * 2], atol=0.02)
    assert result.history.sel(instance="('b', 2)")[-1] == result.fun[1]


def test_noisy_optima_get_means_and_the_winner_stands_for_its_basin():
    def wells(x):
        return math.cos(2 * math.pi * x[0]) + 3 * (x[0] > 3)

    problem = jaxga.Problem(lambda x, rng: wells(x) + 0.1 * rng.normal(), [(0, 4)], noisy=True)
    solver = solver_of(DE, problem, 9999, polish=False, all=True)

    def measured(places, evals, seconds=math.inf):
        lucky = [Point(np.array([place]), -1.4) for place in places]
        winner, budget = Point(np.array([0.5]), -1.0, se=0.01), solver.budgets[0]
        end = time.monotonic() + seconds
        return sampling.measured(sampling.Sampler(solver), budget, lucky, winner, 0, evals, end)

    for places in ([0.51, 1.5, 2.5, 3.5], [1.5, 2.5]):
        before, optima = solver.spent(), measured(places, 400)
        assert solver.spent() - before <= 400
        assert sorted(point.row[0] for point in optima) == [0.5, 1.5, 2.5]
        assert all(abs(point.f + 1) < 4 * point.se < 0.06 for point in optima)
    for optima in (measured([0.51, 1.5], 0), measured([0.51, 1.5], 400, -1)):
        np.testing.assert_equal([point.f for point in optima], [-1, math.nan])
