"""Prints a digest of the seeded results of every entry point, on many kinds of problem.

Run it before and after a change that should alter no result, on one machine, and compare the two
outputs. Arguments pick the cases whose names contain them.
"""

import hashlib
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxga

BOX = [(-4, 4)] * 2
MIXED = {"n": jaxga.Integer(-3, 3), "k": jaxga.Real(0.01, 10, log=True)}
DE = jaxga.DE(population_size=8)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def rugged(x):
    xp = jnp if isinstance(x, jax.Array) else np
    return xp.sum(x**2 - 3 * xp.cos(4 * x - 1))


def rough(x):
    return float(np.float32(himmelblau(x) + 1)) + 1e-5 * np.sin(1e8 * x[0])


def noisy(x, rng):
    return himmelblau(x) + 0.1 * rng.normal()


def mixed(p):
    return (p["n"] - 1) ** 2 + (p["k"] - 0.3) ** 2


def shifted(x, centre):
    return rugged(x - centre)


def limited(x):
    return rugged(x), 1 - x[0] - x[1]


def told(algorithm, fn, **options):
    search = jaxga.Optimizer(BOX, algorithm=algorithm, max_evals=400, **options)
    while points := search.ask():
        search.tell([fn(x) for x in points])
    return search.result()


def minimize(fn, bounds=BOX, max_evals=1500, **options):
    return lambda: jaxga.minimize(fn, bounds, max_evals=max_evals, **options)


def find_optima(fn, max_evals=6000, **options):
    return lambda: jaxga.find_optima(fn, BOX, max_evals=max_evals, **options)


def run(algorithm, fn, **options):
    problem = jaxga.Problem(fn, BOX, **options)
    return lambda: jaxga.run(algorithm, problem, seeds=3, max_evals=400, targets=[1, 0])


def evolve():
    problem = jaxga.Problem(shifted, BOX, args=EACH)
    outcome = jaxga.evolve(jax.random.key(0), DE, problem, max_evals=400)
    return outcome._replace(state=outcome.state.population)._asdict()


EACH = (jaxga.Each([0.5, 1.0]),)
CASES = {
    "run jax": run(DE, rugged),
    "run host": run(DE, rugged, host=True),
    "run returned": run(DE, limited, host=True, constraints="returned"),
    "run noisy": run(DE, noisy, host=True, noisy=True),
    "minimize jax": minimize(rugged),
    "minimize jax x0 target": minimize(rugged, x0=[3, 3], target=-5.8, seed=1),
    "minimize jax stop_after": minimize(rugged, stop_after=2),
    "minimize jax each": minimize(shifted, args=EACH, algorithm=DE),
    "minimize jax constrained": minimize(rugged, constraints=lambda x: 1 - x.sum(), algorithm=DE),
    "minimize host": minimize(rugged, host=True),
    "minimize host small": minimize(rugged, host=True, max_evals=120),
    "minimize host maximize": minimize(himmelblau, host=True, maximize=True, polish=False),
    "minimize host returned": minimize(limited, host=True, constraints="returned", on_error="nan"),
    "minimize host mixed": minimize(mixed, MIXED, host=True, algorithm=DE),
    "minimize host noisy": minimize(noisy, host=True, noisy=True, algorithm=DE),
    "find_optima jax": find_optima(himmelblau),
    "find_optima host": find_optima(rugged, host=True, margin=3.0),
    "find_optima host rough": find_optima(rough, host=True, margin=0.1),
    "find_optima host noisy": find_optima(noisy, host=True, noisy=True),
    "Optimizer": lambda: told(None, rugged),
    "Optimizer returned": lambda: told(DE, limited, constraints="returned", target=-3),
    "evolve": evolve,
}


def digest(value):
    text = repr(value if isinstance(value, dict | str) else np.asarray(value).tolist())
    return text if len(text) < 24 else hashlib.sha256(text.encode()).hexdigest()[:10]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, case in CASES.items():
        if all(word in name for word in sys.argv[1:]):
            result = case()
            for field in sorted(result):
                print(name, field, digest(result[field]), sep=" | ", flush=True)
