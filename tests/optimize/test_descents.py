"""The opening, the verdict, constraints, and the control of a long call."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from tests.optimize.landscapes import assert_same_points, himmelblau

BOX = [(-6, 6)] * 2


class Log:
    """Keeps the values of a host objective. Its own attributes would count as a changed code."""

    points, values, breaks_at = [], [], None


def logged(x, shape):
    if len(Log.values) == Log.breaks_at:
        raise np.linalg.LinAlgError("no luck")  # one that COBYQA catches of its own
    Log.points.append(x.copy())
    Log.values.append(SHAPES[shape](x))
    return Log.values[-1]


SHAPES = {
    "bowl": lambda x: (x[0] - 1) ** 2 + 30 * (x[0] + x[1]) ** 2,
    "slope": lambda x: (x[0] - 1) ** 2 + x[1],
    "rugged": lambda x: np.sum(10 + (x - 1) ** 2 - 10 * np.cos(2 * np.pi * (x - 1))),
    "flat": lambda x: 7.0,
}


def on_host(shape, breaks_at=None, **options):
    Log.points, Log.values, Log.breaks_at = [], [], breaks_at
    return jaxga.minimize(logged, BOX, args=(shape,), host=True, **options)


def assert_true_to_log(result):
    assert (result.nfev, result.fun) == (len(Log.values), min(Log.values))
    assert np.abs(Log.points).max() <= 6
    marks = result.history.evaluation.values
    assert marks[-1] == result.nfev
    np.testing.assert_array_equal(result.history, np.minimum.accumulate(Log.values)[marks - 1])


@pytest.mark.slow
@pytest.mark.parametrize("max_evals", [1, 2, 5, 41, 300, 3000])
@pytest.mark.parametrize("polish", [True, False])
def test_every_stage_is_counted_and_in_the_history(max_evals, polish):
    result = on_host("rugged", max_evals=max_evals, polish=polish)
    assert_true_to_log(result)
    assert result.njev == 0
    assert 0.9 * max_evals <= result.nfev <= max_evals  # a repeated point is not called for


@pytest.mark.slow
def test_a_small_budget_fits_models():
    values = [on_host("bowl", max_evals=40, seed=seed).fun for seed in range(11)]
    assert np.median(values) < 1e-8
    assert max(values) < 1e-3


@pytest.mark.parametrize("max_evals", [1, 9, 500])
def test_the_answer_is_no_worse_than_the_guess(max_evals):
    result = on_host("rugged", x0=[1, 1], max_evals=max_evals, target=0)
    assert (result.fun, result.nfev, result.x.tolist()) == (0, 1, [1, 1])


def test_stops_once_descents_agree_but_not_on_a_plateau():
    result = on_host("bowl", stop_after=3)
    assert_true_to_log(result)
    assert (result.converged, result.agreeing, result.on_bound) == (True, 3, False)
    assert result.nfev < 400
    assert "3 independent descents" in result.message
    assert on_host("flat", stop_after=2, max_evals=900).nfev > 800
    with pytest.raises(ValueError, match="stop_after=2"):
        on_host("bowl", stop_after=2, integrality=[True, False])


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.slow
def test_descents_along_a_curved_valley_agree_and_converge():
    for seed in range(8):
        assert jaxga.minimize(valley, BOX, host=True, stop_after=1, seed=seed).converged
        result = jaxga.minimize(valley, BOX, host=True, stop_after=3, seed=seed)
        assert (result.agreeing, result.fun < 1e-8, result.nfev < 2000) == (3, True, True)


COARSE = {
    "float32": lambda x: np.float32(3 + SHAPES["bowl"](x)),
    "float32 inside": lambda x: float(SHAPES["bowl"](x.astype(np.float32))),
    "six digits": lambda x: float(f"{3 + SHAPES['bowl'](x):.6g}"),
    "eight digits": lambda x: float(f"{3 + SHAPES['bowl'](x):.8g}"),
    "a large constant": lambda x: 1e9 + SHAPES["bowl"](x),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", COARSE)
@pytest.mark.parametrize(("constraints", "least"), [(None, 0), (lambda x: x[0] + 1, 4)])
def test_descents_see_the_slopes_of_values_with_few_digits(kind, constraints, least):
    options = {"host": True, "stop_after": 1, "constraints": constraints}
    for seed in range(8):
        result = jaxga.minimize(COARSE[kind], BOX, seed=seed, **options)
        assert SHAPES["bowl"](result.x) == pytest.approx(least, abs=2e-3)
        assert result.nfev < 1000


@pytest.mark.slow
@pytest.mark.parametrize("host", [True, False])
def test_a_symmetric_guess_does_not_end_on_a_saddle(host):
    options = {"host": host, "stop_after": 1}
    wells = jaxga.minimize(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, BOX, x0=[0, 1], **options)
    assert wells.fun == pytest.approx(0, abs=1e-9)
    circle = {"type": "eq", "fun": lambda x: x @ x - 2}
    ring = jaxga.minimize(lambda x: x[0] * x[1], BOX, x0=[2, 2], constraints=circle, **options)
    assert ring.fun == pytest.approx(-1, abs=1e-5)


def test_the_verdict_tells_of_a_bound_and_of_too_small_a_budget():
    result = on_host("slope", stop_after=2, names=["a", "b"])
    assert result.on_bound
    assert result.message.endswith("It lies on a bound of b.")
    early = on_host("rugged", max_evals=8)
    assert (early.converged, early.agreeing) == (False, 1)
    assert "raise max_evals" in early.message


@pytest.mark.slow
@pytest.mark.parametrize(("max_evals", "breaks_at"), [(100, 17), (3000, 10), (3000, 2000)])
def test_an_exception_carries_the_result_and_a_checkpoint_resumes(max_evals, breaks_at, tmp_path):
    whole = on_host("rugged", max_evals=max_evals)
    with pytest.raises(np.linalg.LinAlgError) as caught:
        on_host("rugged", breaks_at, max_evals=max_evals, checkpoint=tmp_path)
    assert not caught.value.jaxga_result.success
    assert_true_to_log(caught.value.jaxga_result)
    for most in (max_evals - breaks_at + 20, 5):
        resumed = on_host("rugged", max_evals=max_evals, checkpoint=tmp_path)
        assert len(Log.values) <= most
        assert (resumed.x.tolist(), resumed.nfev) == (whole.x.tolist(), whole.nfev)
        assert resumed.history.equals(whole.history)


@pytest.mark.slow
def test_descents_are_not_resumed_with_another_objective(tmp_path, monkeypatch):
    on_host("bowl", stop_after=2, checkpoint=tmp_path)
    monkeypatch.setitem(SHAPES, "bowl", lambda x: 5 + x @ x)
    with pytest.raises(ValueError, match="objective has changed"):
        on_host("bowl", stop_after=2, checkpoint=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("after", [30, 1500])
def test_a_callback_stops_any_stage(after):
    seen = []
    result = on_host("rugged", callback=lambda so_far: seen.append(so_far) or so_far.nfev > after)
    assert (result.success, result.message) == (False, "The callback stopped the search.")
    assert_true_to_log(result)
    assert np.diff([0, *(so_far.nfev for so_far in seen)]).max() <= 60
    assert after < result.nfev <= after + 60


@pytest.mark.parametrize("seconds", [0, 30.5])
def test_a_deadline_leaves_the_best_point_so_far(seconds, monkeypatch, clock):
    monkeypatch.setitem(SHAPES, "slow", lambda x: clock.advance(1) or np.abs(x).sum())
    result = on_host("slow", max_seconds=seconds)
    assert "time ran out" in result.message
    assert_true_to_log(result)
    assert result.nfev == 1 + int(seconds)


@pytest.mark.slow
def test_gradients_solve_a_long_valley_and_a_badly_scaled_fit():
    def valley(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    result = jaxga.minimize(valley, [(-4, 6)] * 250, max_evals=5000, target=1e-8)
    assert (result.success, result.njev) == (True, result.nfev)

    t = np.linspace(0, 3e4, 30)
    box = [(1e3, 1e7), (1e-7, 1e-2)]
    fit = jaxga.Problem(
        lambda b: -jnp.sum((b[0] * jnp.exp(-b[1] * t) - 4e4 * np.exp(-1e-4 * t)) ** 2),
        box,
        maximize=True,
    )
    np.testing.assert_allclose(jaxga.minimize(fit, stop_after=2).x, [4e4, 1e-4], rtol=1e-8)


def ring(x):
    Log.points.append(x)
    return -((x[0] * x[1]) ** 2), x @ x - 2


def on_the_ring(max_evals, seed):
    Log.points = []
    result = jaxga.find_optima(
        ring, BOX, constraints="returned", host=True, max_evals=max_evals, seed=seed
    )
    assert result.nfev == len(Log.points) <= max_evals
    assert (np.sum(result.xl**2, axis=1) <= 2).all()
    return result


@pytest.mark.slow
def test_a_tiny_budget_gives_only_feasible_optima():
    for seed in range(3):
        on_the_ring(60, seed)


@pytest.mark.slow
def test_optima_on_a_boundary_are_found_once_each():
    results = [on_the_ring(6000, seed) for seed in range(10)]
    for result in results:
        assert result.success
        assert_same_points(result.xl, np.unique(np.sign(result.xl), axis=0), 1e-4)
    # About 97% of the seeds find all four, and then fewer than 8 of 10 has a chance of 0.3%.
    assert sum(len(result.xl) == 4 for result in results) >= 8


def basins(x, centres, shapes):
    distances = jnp.sum(jnp.einsum("kij,kj->ki", shapes, x - centres) ** 2, axis=1)
    return jnp.min(np.repeat([0.0, 0.05], 5) + distances)


@pytest.mark.slow
@pytest.mark.optimised
def test_narrow_basins_are_found_among_decoys():
    counts = []
    for rng in map(np.random.default_rng, range(8)):
        widths = 10 ** rng.uniform(-1.7, -0.9, (10, 12, 1))
        shapes = np.linalg.qr(rng.normal(size=(10, 12, 12)))[0] * widths
        args = rng.uniform(-40, 160, (10, 12)), shapes
        found = jaxga.find_optima(basins, [(-50, 170)] * 12, args=args, max_evals=200_000)
        counts.append(np.sum(found.funl < 1e-5))
    # About 95% of such landscapes give all five, and then fewer than 6 of 8 has a chance of 0.6%.
    assert counts.count(5) >= 6


@pytest.mark.slow
@pytest.mark.parametrize("host", [True, False])
@pytest.mark.core
def test_descents_keep_an_equality(host):
    circle = {"type": "eq", "fun": lambda x: x @ x - 2}
    result = jaxga.minimize(lambda x: x[0] + x[1], BOX, constraints=circle, host=host, stop_after=3)
    assert (result.maxcv, result.converged, result.nfev < 1000) == (0, True, True)
    assert abs(result.x @ result.x - 2) <= 1e-6
    assert result.fun == pytest.approx(-2, abs=1e-6)


@pytest.mark.slow
def test_the_polish_moves_only_real_variables_and_serves_each_instance():
    result = jaxga.minimize(
        lambda x, shift: (x["n"] - shift) ** 2 + (jnp.log(x["r"]) - shift) ** 2,
        {"n": jaxga.Integer(0, 3), "r": jaxga.Real(0.1, 100, log=True)},
        args=(jaxga.Each([0.8, 2.3]),),
        algorithm=jaxga.RandomSearch(),
        max_evals=600,
    )
    assert result.x["n"].tolist() == [1, 2]
    np.testing.assert_allclose(np.log(result.x["r"]), [0.8, 2.3], atol=1e-7)
    assert result.converged.all()


def noisy(x, rng):
    return himmelblau(x) + 0.1 * rng.standard_normal()


@pytest.mark.slow
def test_noisy_optima_and_a_deadline_that_leaves_time_for_a_mean(clock):
    result = jaxga.find_optima(noisy, BOX, noisy=True, host=True, max_evals=60_000)
    assert len(result.xl) == 4
    assert max(map(himmelblau, result.xl)) < 0.1
    assert (abs(result.funl - [himmelblau(x) for x in result.xl]) < 4 * result.funl_se).all()
    assert (result.fun, *result.x) == (result.funl.min(), *result.xl[0])
    assert result.success
    assert result.nfev <= 60_000

    def slow(x, rng):
        clock.advance(1)
        return noisy(x, rng)

    cut = jaxga.find_optima(slow, BOX, noisy=True, host=True, max_evals=10**8, max_seconds=10_000)
    assert "time ran out" in cut.message
    assert abs(cut.fun - himmelblau(cut.x)) < 4 * cut.fun_se < 0.1
    assert (cut.fun, *cut.x) == (cut.funl[0], *cut.xl[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraint",
    [lambda c: np.ceil(4 * c), lambda c: float(c > 0), lambda c: c if c <= 0 else np.nan],
    ids=["stairs", "yes or no", "NaN outside"],
)
def test_descents_leave_the_budget_to_the_search_where_a_constraint_has_no_slope(constraint):
    def bowl(x):
        return np.sum((x - 2) ** 2), [constraint(np.sum(x - 1))]

    options = {
        "constraints": "returned",
        "host": True,
        "max_evals": 6000,
        "target": 2 + 1e-3,
    }
    results = [jaxga.minimize(bowl, [(-5, 5)] * 2, seed=seed, **options) for seed in range(6)]
    assert all(result.success for result in results)


@pytest.mark.slow
def test_ordinary_python_is_called_once_per_evaluation_and_a_full_archive_is_reported():
    points = []

    def counted(x):
        value = float(himmelblau(x))
        points.append(x)
        return value

    with pytest.warns(UserWarning, match="ordinary Python|max_optima=3") as warned:
        result = jaxga.find_optima(counted, BOX, max_evals=6000, max_optima=3)
    assert len(warned) == 2
    assert (result.nfev, result.njev) == (len(points), 0)
    assert 4000 < len({x.tobytes() for x in points}) == len(points) <= 6000
    assert np.abs(points).max() <= 6
    assert (result.archive_full, len(result.xl)) == (True, 3)


def camel_in_float32(x):
    a, b = x.astype(np.float32)
    return 1000 * ((4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2)


@pytest.mark.slow
def test_rough_values_give_each_optimum_once_and_are_reported():
    options = {"host": True, "max_evals": 10_000}
    for seed in range(5):
        found = jaxga.find_optima(camel_in_float32, BOX, seed=seed, margin=0.01, **options)
        np.testing.assert_allclose(np.sort(found.xl[:, 1]), [-0.7127, 0.7127], atol=1e-3)
        assert "rough, by about 0.000" in found.message
    assert "give margin=0.00" in jaxga.find_optima(camel_in_float32, BOX, **options).message


@pytest.mark.slow
@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_close_optima_of_exact_values_stay_apart(power):
    def twins(x):
        return (1e3 * np.abs(np.abs(x[0] - 1) - 0.02)) ** power + x[1] ** 2

    found = jaxga.find_optima(twins, BOX, host=True, margin=1e-3)
    np.testing.assert_allclose(np.sort(found.xl[:, 0]), [0.98, 1.02], atol=1e-6)
    assert "rough" not in found.message
