"""`find_optima` where optima are hard to tell apart, or many. Each run has a seed of its own."""

import math

import jax.numpy as jnp
import numpy as np
from common import Experiment, rate_interval

import jaxga

FIRST_SEED = 8000


def basins(experiment):
    """Five rotated, ill-conditioned basins of equal depth in 12-D, among five shallower ones."""
    dim, rows = experiment.pick(12, 2), []

    def lowest_bowl(x, centres, shapes, floors):
        return jnp.min(jnp.sum(jnp.einsum("kij,kj->ki", shapes, x - centres) ** 2, 1) + floors)

    for condition in experiment.pick([1e2, 1e4], [1e2]):
        found, false = [], 0
        for seed in range(FIRST_SEED, FIRST_SEED + experiment.pick(20, 1)):
            rng = np.random.default_rng(seed)
            centres, floors = rng.uniform(-4, 4, (10, dim)), [0] * 5 + [*rng.uniform(0.5, 5, 5)]
            turns = np.linalg.qr(rng.normal(size=(10, dim, dim))).Q
            shapes = np.geomspace(1, condition**0.5, dim)[:, None] * turns
            result = jaxga.find_optima(
                lowest_bowl,
                [(-5, 5)] * dim,
                args=(centres, shapes, np.array(floors)),
                max_evals=experiment.pick(200_000, 20_000),
                seed=seed,
            )
            is_near = np.abs(result.xl[:, None] - centres[:5]).max(axis=-1) < 1e-3
            found.append(is_near.any(axis=0).sum())
            false += len(result.xl) - found[-1]
        rows.append({"condition": condition, **_scores(found, 5, false)})
    experiment.table("basins", "Five basins among five decoys", rows)


def minima(experiment):
    """The 121 local minima of Rastrigin's function in 2-D, with the default budget."""
    found, false = [], 0
    for seed in range(FIRST_SEED, FIRST_SEED + 20):
        result = jaxga.find_optima(
            lambda x: jnp.sum(10 + x**2 - 10 * jnp.cos(2 * np.pi * x)),
            [(-5.12, 5.12)] * 2,
            margin=math.inf,
            seed=seed,
        )
        is_near = np.abs(result.xl - result.xl.round()).max(axis=1) < 0.05
        found.append(len(np.unique(result.xl[is_near].round() + 0.0, axis=0)))
        false += len(result.xl) - found[-1]
    experiment.table("minima", "All of Rastrigin's minima", [_scores(found, 121, false)])


def _scores(found, count, false):
    complete = rate_interval(np.equal(found, count))
    return {"runs with all": complete, "mean found": np.mean(found), "false optima": false}


if __name__ == "__main__":
    Experiment(__doc__).run(basins, full_only=[minima])
