"""Least squares, standard errors, and gradients of the user's own."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxga

TIMES = np.linspace(0, 4, 25)
BOUNDS = {"height": (0, 10), "rate": jaxga.Real(1e-3, 1e3, log=True)}


def data(seed):
    return 3 * np.exp(-0.7 * TIMES) + 0.05 * np.random.default_rng(seed).normal(size=len(TIMES))


def misfit(p, y, xp=np):
    return p["height"] * xp.exp(-p["rate"] * TIMES) - y


def slopes(p, y):
    decay = np.exp(-p["rate"] * TIMES)
    return np.column_stack([decay, -p["height"] * TIMES * decay])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "options"),
    [
        (misfit, {"host": True}),
        (misfit, {"host": True, "jac": slopes}),
        (lambda p, y: (misfit(p, y), slopes(p, y)), {"host": True, "jac": True}),
        (lambda p, y: misfit(p, y, jnp), {}),
    ],
)
def test_a_fit_has_the_errors_of_curve_fit(fn, options):
    y = data(0)
    fit = jaxga.minimize(fn, BOUNDS, args=(y,), residuals=True, stop_after=2, **options)
    best, cov = curve_fit(lambda t, a, k: a * np.exp(-k * t), TIMES, y, [3, 1], xtol=1e-14)
    np.testing.assert_allclose(list(fit.x.values()), best, rtol=1e-6)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-4)
    assert fit.x_se["rate"] == pytest.approx(cov[1, 1] ** 0.5, rel=1e-4)
    assert (fit.converged, fit.undetermined) == (True, [])
    assert (fit.njev > 0) == (options != {"host": True})
    assert fit.nfev < 1000


@pytest.mark.slow
@pytest.mark.optimised
def test_the_intervals_hold_the_truth_for_each_data_set():
    each = jaxga.Each([data(seed) for seed in range(200)])
    fits = jaxga.minimize(
        lambda p, y: misfit(p, y, jnp),
        BOUNDS,
        args=(each,),
        residuals=True,
        max_evals=600,
        algorithm=jaxga.DE(population_size=8),
    )
    held = np.abs(fits.x["rate"] - 0.7) < 2.069 * fits.x_se["rate"]  # Student's t, 23 degrees
    assert abs(held.mean() - 0.95) < 3 * (0.95 * 0.05 / 200) ** 0.5
    assert fits.cov.shape == (200, 2, 2)


@pytest.mark.slow
def test_the_fits_of_an_each_are_those_of_single_calls():
    sets, options = [data(seed) for seed in range(5)], {"residuals": True, "stop_after": 2}
    sets[3], sets[4] = 4 * sets[3], np.nan * sets[4]  # one ends on a bound, and one has no fit
    single = [jaxga.minimize(misfit, BOUNDS, args=(y,), host=True, **options) for y in sets[:4]]
    options |= {"args": (jaxga.Each(sets[:4]),)}
    on_host = jaxga.minimize(misfit, BOUNDS, host=True, **options)
    assert on_host.nfev.tolist() == [own.nfev for own in single]
    options |= {"args": (jaxga.Each(sets),), "max_evals": 400, "x0": {"height": 1, "rate": 1}}
    batched = jaxga.minimize(lambda p, y: misfit(p, y, jnp), BOUNDS, **options)
    for fits in (on_host, batched):
        np.testing.assert_allclose(fits.fun[:4], [own.fun for own in single], 1e-10)
        np.testing.assert_allclose(fits.cov[:4], [own.cov for own in single], 1e-4)
        assert fits.on_bound[:4].tolist() == [False, False, False, True]
        assert (fits.agreeing[:4] == 2).all()
    assert batched.success.tolist() == [True] * 4 + [False]
    assert (batched.nfev[:4] == batched.njev[:4]).all()  # the search took only the last
    assert batched.nfev[4] > 350 > 3 * batched.nfev[:4].max()


def test_a_batched_fit_leaves_the_saddle_of_a_symmetric_guess():
    def decays(p, y):
        return jnp.exp(-p[:, None] * TIMES).sum(axis=0) - y

    sets = jaxga.Each([np.exp(-0.3 * TIMES) + np.exp(-rate * TIMES) for rate in (2, 3)])
    options = {"residuals": True, "stop_after": 1, "x0": [1.0, 1.0]}
    fits = jaxga.minimize(decays, [(0, 5)] * 2, args=(sets,), **options)
    np.testing.assert_allclose(np.sort(fits.x), [(0.3, 2), (0.3, 3)], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("host", [True, False])
def test_a_gradient_goes_with_constraints(host):
    def disc(p):
        return p["a"] ** 2 + p["b"] ** 2 - 2

    bounds = {"a": (-3, 3), "b": jaxga.Real(0.01, 100, log=True)}
    options = {"jac": lambda p: {"a": 1.0, "b": 1.0}, "constraints": disc, "maximize": True}
    found = jaxga.minimize(lambda p: p["a"] + p["b"], bounds, host=host, stop_after=1, **options)
    assert found.x == pytest.approx({"a": 1, "b": 1}, rel=1e-6)
    assert (found.converged, found.maxcv, found.njev) == (True, 0, found.nfev)


def product(p):
    return p[0] * p[1] * TIMES + p[2] - data(0)


def test_variables_that_the_data_leave_free_are_named():
    fit = jaxga.minimize(product, [(-3, 3)] * 3, residuals=True, host=True, stop_after=1)
    assert fit.undetermined == ["x[0]", "x[1]"]
    assert "do not determine x[0], x[1]" in fit.message
    assert np.isinf(fit.x_se[:2]).all()
    assert fit.x_se[2] == pytest.approx(np.polyfit(TIMES, data(0), 1, cov=True)[1][1, 1] ** 0.5)


@pytest.mark.parametrize(
    ("fn", "is_isolated"),
    [(lambda p: (p[0] * p[1] - 2) ** 2, False), (lambda p: ((p - 2) ** 4).sum(), True)],
)
def test_a_continuum_of_optima_is_called_one(fn, is_isolated):
    found = jaxga.find_optima(fn, [(0.1, 10)] * 2, host=True, max_evals=3000)
    assert found.isolated == is_isolated
    assert ("not isolated" in found.message) != is_isolated


def test_a_gradient_may_have_the_form_of_a_point():
    def fn(p):
        return (p["a"] - 1) ** 2 + np.sum(p["b"] ** 2), {"a": 2 * (p["a"] - 1), "b": 2 * p["b"]}

    bounds = {"a": (-5, 5), "b": jaxga.Real(-5, 5, shape=3)}
    found = jaxga.minimize(fn, bounds, jac=True, host=True, stop_after=1)
    assert found.fun < 1e-20
    assert found.njev == found.nfev < 30


@pytest.mark.parametrize(
    ("fn", "options", "words"),
    [
        (np.sum, {"residuals": True}, "not their sum of squares"),
        (np.sum, {"jac": True}, "return a pair"),
        (np.sum, {"jac": lambda x: np.ones(3)}, r"give the shape \(2,\)"),
        (np.sin, {"residuals": True, "maximize": True}, "residuals does not go with maximize"),
        (np.sum, {"jac": True, "constraints": "returned"}, "jac does not go with constraints="),
        (np.sin, {"residuals": True, "constraints": np.sum}, "residuals does not go with constr"),
    ],
)
def test_what_does_not_fit_is_refused(fn, options, words):
    with pytest.raises(ValueError, match=words):
        jaxga.minimize(fn, [(0, 1)] * 2, host=True, stop_after=1, **options)


def test_padding_is_no_data():
    t = np.linspace(0, 5, 8)
    y = 3 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.05, 8)
    options = {"residuals": True, "host": True, "stop_after": 2, "max_evals": 1000}
    plain, padded = (
        jaxga.minimize(
            lambda p, n=n: np.pad(p[0] * np.exp(-p[1] * t) - y, (0, n)), [(0, 9), (0, 5)], **options
        )
        for n in (0, 32)
    )
    np.testing.assert_allclose(padded.x_se, plain.x_se, rtol=1e-4)


def test_a_fit_may_start_on_a_bound():
    t = np.linspace(0, 10, 200)

    def wave(x):
        return x[0] * np.exp(-x[1] * t) * np.sin(x[2] * t + x[3]) + x[4]

    data = wave([2, 0.1, 31, 0.5, -0.05]) + 0.05 * np.random.default_rng(0).normal(size=800)[600:]
    bounds = [(0, 10), (0, 2), (1, 60), (-4, 4), (0, 5)]
    options = {"residuals": True, "host": True, "max_evals": 100}
    inside, on_it = (
        jaxga.minimize(lambda x: wave(x) - data, bounds, x0=[1.5, 0.1, 31.05, 0.3, last], **options)
        for last in (1e-6, 0)
    )
    assert on_it.fun == pytest.approx(inside.fun, rel=1e-3)
