"""`minimize(noisy=True)` beside two variants of CMA-ES, and how honest its standard errors are.

Four shifted functions in 10-D have standard normal noise added, and a run has 20,000 evaluations.
The table gives the true value at the point returned; the minimum is 0. It needs the extra `peers`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import Experiment, median_interval, rate_interval

import jaxga

DIM, FIRST_SEED = 10, 9000
FUNCTIONS = {
    "sphere": lambda z, xp: z @ z,
    "ellipsoid": lambda z, xp: np.logspace(0, 3, DIM) @ z**2,
    "Rosenbrock": lambda z, xp: xp.sum(100 * ((z[:-1] + 1) ** 2 - z[1:] - 1) ** 2 + z[:-1] ** 2),
    "Rastrigin": lambda z, xp: xp.sum(z**2 + 10 - 10 * xp.cos(2 * np.pi * z)),
}


def ours(experiment):
    """The true values, and the share of 95% intervals that hold them."""

    def noisy(x, which, shift, key):
        values = jnp.stack([fn(x - shift, jnp) for fn in FUNCTIONS.values()])
        return values[which] + jax.random.normal(key)

    rows = []
    for which, (name, fn) in enumerate(FUNCTIONS.items()):
        truths, errors, covered = [], [], []
        for seed, _, shift in _trials(experiment.pick(100, 2)):
            problem = jaxga.Problem(noisy, [(-5, 5)] * DIM, args=(which, shift), noisy=True)
            found = jaxga.minimize(problem, max_evals=experiment.pick(20_000, 1000), seed=seed)
            truths.append(fn(found.x - shift, np))
            errors.append(found.fun - truths[-1])
            covered.append(abs(errors[-1]) <= 1.96 * found.fun_se)
        row = {"function": name, "true value": median_interval(truths, ".3g")}
        rows.append(row | {"bias": np.mean(errors), "coverage": rate_interval(covered)})
    experiment.table("minimize", "jaxga.minimize", rows)


def peers(experiment):
    """Each returns the last mean of its distribution."""
    rows = []
    for name, fn in FUNCTIONS.items():
        rows.append({"function": name})
        for label, search in {"pycma, 100 members": _pycma, "LRA-CMA": _adaptive_rates}.items():
            truths = []
            for seed, rng, shift in _trials(experiment.pick(9, 1)):
                noisy = lambda x, fn=fn, rng=rng, shift=shift: fn(x - shift, np) + rng.normal()  # noqa: E731
                x = search(noisy, rng.uniform(-4, 4, DIM), experiment.pick(20_000, 1000), seed)
                truths.append(fn(x - shift, np))
            rows[-1][label] = median_interval(truths, ".3g")
    experiment.table("peers", "The peers' true values", rows)


def _trials(count):
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        rng = np.random.default_rng(seed)
        yield seed, rng, rng.uniform(-3, 3, DIM)


def _pycma(fn, start, budget, seed):
    import cma

    search = cma.CMAEvolutionStrategy(start, 2, {"popsize": 100, "seed": seed, "verbose": -9})
    for _ in range(budget // search.popsize):
        points = search.ask()
        search.tell(points, [fn(x) for x in points])
    return search.mean


def _adaptive_rates(fn, start, budget, seed):
    """CMA-ES with learning rate adaptation (Nomura, Akimoto and Ono, 2023)."""
    import cmaes

    search = cmaes.CMA(start, 2.0, seed=seed, lr_adapt=True)
    for _ in range(budget // search.population_size):
        points = [search.ask() for _ in range(search.population_size)]
        search.tell([(x, fn(x)) for x in points])
    return search.mean


if __name__ == "__main__":
    Experiment(__doc__).run(ours, full_only=[peers])
