"""ODE models fitted to simulated data: `minimize` beside multi-start `least_squares`.

Every rate is searched on a log scale over ten decades, and each call of a model is an evaluation.
"""

import contextlib
import warnings

import numpy as np
import pandas as pd
from common import Experiment
from scipy import integrate, optimize, stats

import jaxga

LOW, HIGH, NOISE = 1e-5, 1e5, 0.02
EVALS_PER_RATE = 500


def pharmacokinetics(y, t, k):
    gut, blood, tissue, product = y
    converted = k[3] * blood / (k[4] + blood)
    exchange = k[1] * blood - k[2] * tissue
    absorbed = k[0] * gut
    return (
        -absorbed,
        absorbed - exchange - converted - k[5] * blood,
        exchange,
        converted - k[6] * product,
    )


def enzyme(y, t, k):
    """It is stiff: the binding is a thousand times as fast as the rest."""
    substrate, bound, product, waste = y
    binding = k[0] * substrate * (0.5 - bound) - k[1] * bound
    made, lost, spoilt = k[2] * bound, k[3] * product - k[4] * waste, k[5] * substrate
    return k[6] - binding - spoilt, binding - made, made - lost, lost - k[7] * waste


def cascade(y, t, k):
    a, b, c, d = y
    return (
        k[0] - k[1] * a,
        k[2] * a * (1 - b) - k[3] * b - k[4] * b * d,
        k[5] * b * (1 - c) - k[6] * c,
        k[7] * c + k[8] * a - k[9] * d,
    )


MODELS = {
    pharmacokinetics: [1.5, 0.8, 0.3, 0.4, 0.1, 0.15, 0.2],
    enzyme: [900, 300, 1.2, 0.7, 0.25, 0.1, 0.05, 0.15],
    cascade: [0.05, 0.4, 3.0, 0.3, 1.5, 2.0, 0.5, 0.6, 0.2, 0.35],
}
TIMES = np.append(0, np.geomspace(5e-4, 30, 40))


def solution(model, rates):
    with warnings.catch_warnings(action="ignore"):
        options = {"rtol": 1e-8, "atol": 1e-10, "mxstep": 300, "full_output": True}
        y, report = integrate.odeint(model, [1.0, 0, 0, 0], TIMES, (rates.tolist(),), **options)
    return y[1:] if report["message"] == "Integration successful." else y[1:] * np.nan


def misfit(rates, model, data):
    return (solution(model, rates) - data).ravel()


def simulated(model, seed):
    truth = solution(model, np.array(MODELS[model]))
    return truth + NOISE * np.random.default_rng(seed).normal(size=truth.shape)


def fitted(model, data, **options):
    bounds = jaxga.Real(LOW, HIGH, log=True, shape=len(MODELS[model]))
    return jaxga.minimize(misfit, bounds, args=(model, data), residuals=True, host=True, **options)


def restarted(model, data, budget, target, seed):
    """The evaluations with which multi-start `least_squares` reaches the target, or infinity."""
    rng, values = np.random.default_rng(seed), []

    def residuals(logs):
        found = np.nan_to_num(misfit(np.exp(logs), model, data), nan=1e3)
        values.append(found @ found)
        if len(values) == budget or values[-1] <= target:
            raise StopIteration
        return found

    with contextlib.suppress(StopIteration):
        while True:
            ends = np.log([LOW, HIGH])
            optimize.least_squares(residuals, rng.uniform(*ends, len(MODELS[model])), bounds=ends)
    return len(values) if values[-1] <= target else np.inf


def best_fits(experiment):
    rows = []
    for model in list(MODELS)[: experiment.pick(None, 1)]:
        budget = EVALS_PER_RATE * len(MODELS[model])
        for seed in range(600, experiment.pick(624, 602)):
            data = simulated(model, seed)
            target = 1.001 * fitted(model, data, x0=MODELS[model], stop_after=1).fun
            ours = fitted(model, data, max_evals=budget, target=target, seed=seed)
            theirs = restarted(model, data, budget, target, seed)
            rows.append(
                {
                    "model": model.__name__,
                    "runs": 1,
                    "minimize": int(ours.success),
                    "least_squares": int(theirs < np.inf),
                }
            )
    experiment.table(
        "best_fits", "Runs that reach the best fit", pd.DataFrame(rows).groupby("model").sum()
    )


def intervals(experiment):
    """Each fit starts at the truth, so that this measures the intervals and not the search."""
    rows = []
    for model in list(MODELS)[: experiment.pick(None, 1)]:
        truth, held = np.array(MODELS[model]), []
        reach = stats.t.ppf(0.975, 4 * (len(TIMES) - 1) - len(truth))
        for seed in range(experiment.pick(60, 10)):
            fit = fitted(model, simulated(model, seed), x0=truth, stop_after=1)
            held.append(np.abs(fit.x - truth) <= reach * fit.x_se)
        rows.append(
            {
                "model": model.__name__,
                "held": np.mean(held),
                "worst rate": np.mean(held, axis=0).min(),
            }
        )
    experiment.table("intervals", "The share of the 95% intervals that hold the truth", rows)


if __name__ == "__main__":
    Experiment(__doc__).run(best_fits, intervals)
