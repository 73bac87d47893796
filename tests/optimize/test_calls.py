import functools
import math

import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult

import jaxga
from tests.optimize import landscapes
from tests.optimize.landscapes import HIMMELBLAU, assert_same_points, himmelblau

pytestmark = [pytest.mark.xdist_group("optima"), pytest.mark.optimised]

BOX = [(-6, 6)] * 2
problem = functools.partial(landscapes.problem, family=landscapes.FOR_CALLS)


@pytest.mark.slow
def test_himmelblau_has_four_minima():
    own = problem("himmelblau")
    result = jaxga.find_optima(own.fn, Bounds([-6, -6], [6, 6]), args=own.args)
    assert isinstance(result, OptimizeResult)
    assert (result.success, result.archive_full, result.message) == (True, False, "Found 4 optima.")
    assert_same_points(result.xl, HIMMELBLAU, 1e-9)
    assert (np.diff(result.funl) >= 0).all()
    assert (result.fun, result.x.tolist()) == (result.funl[0], result.xl[0].tolist())
    assert 0 < result.njev < result.nfev <= 100_000


@pytest.mark.slow
def test_five_equal_peaks():
    result = jaxga.find_optima(problem("peaks", [(0, 1), (0, 0)]), maximize=True)
    assert_same_points(result.xl, [(x, 0) for x in (0.1, 0.3, 0.5, 0.7, 0.9)], 1e-8)
    np.testing.assert_allclose(result.funl, 1, rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_all_local_optima_come_best_first(sign):
    own = problem("rastrigin", [(-1.4, 1.4)] * 2, scale=sign, maximize=sign < 0)
    result = jaxga.find_optima(own, margin=math.inf, max_evals=30_000)
    expected = np.repeat([0, 1, 2], [1, 4, 4]) * 0.99495906
    np.testing.assert_allclose(sign * result.funl, expected, atol=1e-7)


@pytest.mark.slow
def test_a_seed_gives_one_answer():
    first, again, other = (
        jaxga.find_optima(problem("pans"), max_evals=3000, seed=seed).xl for seed in (1, 1, 2)
    )
    assert first.tolist() == again.tolist() != other.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("call", [jaxga.find_optima, jaxga.minimize])
@pytest.mark.parametrize("max_evals", [1, 7, 45, 333, 2001])
def test_the_budget_covers_the_polish(call, max_evals):
    result = call(problem("himmelblau"), max_evals=max_evals)
    assert 0.95 * max_evals <= result.nfev <= max_evals
    assert result.fun == pytest.approx(himmelblau(result.x), abs=1e-12)


@pytest.mark.slow
def test_too_small_a_budget_is_said_to_be():
    result = jaxga.find_optima(problem("himmelblau"), max_evals=80, polish=False)
    assert (result.success, len(result.xl)) == (False, 1)
    assert "raise max_evals" in result.message
    polished = jaxga.find_optima(problem("himmelblau"), max_evals=150)
    assert (polished.success, polished.fun < 1e-9) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize("call", [jaxga.find_optima, jaxga.minimize])
def test_nothing_but_nan(call):
    result = call(problem("nothing"), max_evals=500)
    assert not result.success
    assert math.isnan(result.fun)
    assert "no finite value" in result.message
    assert len(result.get("xl", [])) == 0


@pytest.mark.slow
def test_minimize_finds_the_global_minimum_among_many():
    for seed in range(4):
        result = jaxga.minimize(problem("rastrigin", [(-9, 30)] * 2), seed=seed)
        assert result.success
        assert np.abs(result.x).max() < 1e-8


@pytest.mark.slow
def test_minimize_stops_at_a_target_or_says_that_it_missed():
    reached = jaxga.minimize(problem("rosenbrock"), target=1e-3)
    assert (reached.success, reached.njev) == (True, reached.nfev)
    assert reached.fun <= 1e-3
    assert reached.nfev < 5000
    missed = jaxga.minimize(problem("rosenbrock"), target=-1, max_evals=500)
    assert (missed.success, missed.message) == (False, "Did not reach the target -1.")


@pytest.mark.slow
def test_minimize_takes_another_algorithm_and_polishes_its_answer():
    rough, fine = (
        jaxga.minimize(problem("himmelblau"), algorithm=jaxga.SPC(), max_evals=600, polish=polish)
        for polish in (False, True)
    )
    assert (rough.njev, rough.nfev) == (0, 600)
    assert fine.fun < 1e-18 < 1e-8 < rough.fun


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margin": -1}, "margin=-1"),
        ({"margin": math.nan}, "margin=nan"),
        ({"max_optima": 0}, "max_optima=0"),
        ({"max_evals": 0}, "max_evals=0"),
        ({"seed": -1}, "seed=-1"),
        ({"polish": "yes"}, "polish='yes'"),
        ({"dynamic": True}, "dynamic"),
        ({"maxiter": 5}, "maxiter .* give max_evals"),
        ({"bounds": None}, "bounds=None"),
        ({"fn": problem("pans")}, "its own bounds"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxga.find_optima(**{"fn": himmelblau, "bounds": BOX} | options)
