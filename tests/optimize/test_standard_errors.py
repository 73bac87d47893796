"""Standard errors are those of the exact Jacobian, or unknown."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import jaxga

T = np.linspace(-1, 1, 60)
TRUTH = np.array([2.0, 0.1, 0.05, 0.3])


def line(p):
    return p[0] * np.exp(-0.5 * ((T - p[1]) / p[2]) ** 2) + p[3]


def exact_errors(p, misfit):
    jacobian = np.array([line(p + 1e-30j * unit).imag * 1e30 for unit in np.eye(4)]).T
    return np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)) * misfit / (len(T) - 4))


@pytest.mark.slow
@pytest.mark.parametrize("digits", [17, 6, 3])
def test_on_any_scale_and_far_from_zero(digits):
    rng, outcomes = np.random.default_rng(digits), []
    for _ in range(8):
        data = line(TRUTH) + rng.normal(0, 0.02, len(T))
        scale, shift = 10 ** rng.uniform(-6, 6, 4), 10 ** rng.uniform(-3, 8, 4)

        def misfit(u, scale=scale, shift=shift, data=data):
            return np.array([float(f"{y:.{digits}g}") for y in line(u / scale - shift)]) - data

        guess = (TRUTH * 1.02 + shift) * scale
        bounds = np.column_stack([0 * guess, 2 * guess])
        fit = jaxga.minimize(misfit, bounds, x0=guess, residuals=True, host=True, max_evals=400)
        ratios = fit.x_se / scale / exact_errors(fit.x / scale - shift, fit.fun)
        assert not (np.abs(ratios[np.isfinite(ratios)] - 1) > 0.05).any()
        outcomes.append(np.isfinite(ratios).all() and fit.fun < 1.5 * 0.02**2 * len(T))
    assert sum(outcomes) >= {17: 8, 6: 5, 3: 0}[digits]


@pytest.mark.slow
def test_known_errors_are_not_rescaled():
    x, y = np.array([0.0, 1.0]), np.array([1.0, 3.0])
    options = {"absolute_sigma": True, "host": True, "max_evals": 200}
    fit = jaxga.minimize(
        lambda p: (p[0] + p[1] * x - y) / 0.1, [(-5, 5)] * 2, residuals=True, **options
    )
    np.testing.assert_allclose(fit.x_se, [0.1, 0.1 * np.sqrt(2)], rtol=1e-6)
    with pytest.raises(ValueError, match=r"absolute_sigma.*residuals=True"):
        jaxga.find_optima(np.sum, [(-5, 5)] * 2, **options)


DOSE = np.array([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100])


def hill(dose, top, half, power):
    return top / (1 + (dose / half) ** power)


@pytest.mark.slow
@pytest.mark.parametrize("each", [False, True])
def test_slopes_that_are_nan_come_from_differences(each):
    responses = hill(DOSE, 100, 2, 0.8) + np.random.default_rng(1).normal(0, 2, (2, len(DOSE)))
    fit = jaxga.minimize(
        lambda p, response: hill(DOSE, *p) - response,
        [(0, 200), (1e-3, 100), (0.1, 5)],
        args=(jaxga.Each(responses) if each else responses[0],),
        residuals=True,
        stop_after=3,
    )
    right = np.sqrt(np.diag(curve_fit(hill, DOSE, responses[0], [90, 1, 1])[1]))
    np.testing.assert_allclose(np.atleast_2d(fit.x_se)[0], right, rtol=0.02)
    assert np.max(fit.nfev) < 3000


GAPPED = np.where(np.isin(np.arange(60), [3, 17]), np.nan, T)


@pytest.mark.parametrize(
    ("misfit", "data", "cause"),
    [
        (lambda p, y: p[0] * T - y, GAPPED, r"residuals \[3, 17\] of 60 are NaN"),
        (lambda p, y: p[0] * T - y, np.ma.masked_invalid(GAPPED), "masked"),
        (lambda p, y: p[0] * T - y.y, pd.DataFrame({"y": GAPPED}), "NaN"),
        (lambda p, y: 1j * p[0] - y, T, "complex"),
        (lambda p, y: [p[0] - y, p[0] - y[:3]], T, "different lengths"),
        (lambda p, y: jnp.exp(p[0] * y), pd.Series(T), "to_numpy"),
    ],
)
def test_residuals_that_cannot_be_fitted_are_refused_at_the_first_point(misfit, data, cause):
    calls = []

    def counted(p, y):
        calls.append(p)
        return misfit(p, y)

    with pytest.raises((ValueError, TypeError), match=cause):
        jaxga.minimize(counted, [(0, 5)], args=(data,), residuals=True, host=True)
    assert len(calls) == 1


@pytest.mark.slow
def test_gaps_that_only_the_residuals_show_are_named_in_the_end():
    def misfit(p):
        return np.where(T < 1, p[0] * T, np.nan)

    fit = jaxga.minimize(misfit, [(0, 5)], residuals=True, host=True, max_evals=30)
    assert "the residuals [59] of 60 are NaN" in fit.message
