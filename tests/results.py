"""Results for the tests of statistics, figures and reports. Real ones share a compiled program."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

import jaxga

BUDGET = 600
GA = jaxga.GGA(population_size=12, p_mut=0.3, sigma_alpha=0.1)
LEVELS = np.array([1, 0.1, 0.01, 0.001])
HOSTILE = ["<script>alert(1)</script>", r"$\nonsense{x$", "=1+1", "../../up", "_hidden"]


def bowl(x, scale, limit):
    """Not a number where the first variable exceeds the limit."""
    return jnp.where(x[0] > limit, jnp.nan, scale * jnp.sum(x**2))


def problem(scale=1.0, limit=np.inf, dim=2):
    args = np.float64(scale), np.float64(limit)
    return jaxga.Problem(bowl, [(-5, 5)] * dim, args=args, maximize=scale < 0)


def study(scale=1.0, limit=np.inf, **options):
    usual = {
        "seeds": 20,
        "sweep": {"n_delta": [5, 20, 80], "p_mut": [0.05, 0.4]},
        "max_evals": BUDGET,
        "target": scale * 1e-3,
        "targets": scale * LEVELS,
    }
    return jaxga.run(GA, problem(scale, limit), **usual | options)


@functools.cache
def grid():
    return study()


@functools.cache
def comparison():
    """Hostile labels on a minimised and a maximised problem."""
    rivals = {
        label: jaxga.GGA(population_size=12, p_mut=0.1 * (1 + index))
        for index, label in enumerate(HOSTILE)
    }
    tasks = dict(zip(HOSTILE, (problem(), problem(-1.0)), strict=False))
    return jaxga.compare(
        rivals,
        tasks,
        seeds=8,
        max_evals=BUDGET,
        target=lambda task: task.args[0] * 1e-3,
        targets=lambda task: task.args[0] * LEVELS,
    )


def mirrored():
    """The comparison, in which the maximised problem has the other's runs, negated."""
    runs = comparison().copy(deep=True)
    for name, variable in runs.data_vars.items():
        own = variable.values[:, 0]
        variable.values[:, 1] = -own if name in ("best_f", "history", "hit_f") else own
    return runs


def cut_short():
    runs = grid().copy(deep=True)
    lost = (runs.n_delta == 80) | (runs.seed >= 15)
    runs["status"] = runs.status.where(~lost, "unfinished")
    runs["evals"] = runs.evals.where(~lost, 0)  # they had not begun
    return runs


AWKWARD = {
    "no successes": lambda: study(target=-1, targets=-LEVELS),
    "one seed": lambda: study(seeds=1),
    "one setting": lambda: study(sweep=None),
    "one run": lambda: grid().sel(n_delta=20, p_mut=0.4, seed=3),
    "some NaN runs": lambda: study(limit=-4.9, max_evals=60),
    "only NaN": lambda: study(limit=-6),
    "maximised": lambda: study(-1.0),
    "no target": lambda: study(target=None).drop_vars(["hit_evals", "hit_f", "targets"]),
    "no history": lambda: grid().sel(n_delta=20).drop_dims(["evaluation", "level"]),
    "four parameters": lambda: study(
        seeds=3,
        sweep={"n_delta": [5, 20], "p_mut": [0.05, 0.4], "p_cross": [0, 1], "sigma_s": [1, 3, 9]},
    ),
    "table": lambda: study(sweep=pd.DataFrame({"n_delta": [5, 9, 9], "p_mut": [0.1, 0.2, 0.2]})),
    "cut short": cut_short,
    "comparison": comparison,
}


def made_up(best_f=None, hits=None, *, evals=1000, coords=None, **attrs):
    """A result from arrays whose last axis is the seed. `hits` are NaN where a run failed."""
    shape = np.shape(hits if best_f is None else best_f)
    if hits is None:
        hits = np.full(shape, np.nan)
    else:
        hits, attrs = np.asarray(hits, float), {"target": 0.0} | attrs
    names = coords or {name: range(size) for name, size in zip("uvw", shape[:-1], strict=False)}
    dims, success = (*names, "seed"), ~np.isnan(hits)
    variables = {
        "best_f": 1.0 * ~success if best_f is None else np.asarray(best_f, float),
        "evals": np.where(success, hits, evals).astype(int),
        "success": success,
        "evals_to_target": hits,
        "status": np.where(success, "target", "max_evals"),
    }
    labels = {name: list(values) for name, values in names.items()} | {"seed": range(shape[-1])}
    return xr.Dataset({name: (dims, array) for name, array in variables.items()}, labels, attrs)


@functools.cache
def suite(algorithms=5, instances=6):
    """A comparison on the 24 BBOB functions, in which each algorithm is slower than the last."""
    shape = algorithms, 24, instances, 2
    rng = np.random.default_rng(0)
    hardness = np.arange(algorithms)[:, None] * 0.3 + rng.normal(size=shape[:2]) * 0.4
    hits = np.exp(5 + hardness[..., None, None] + 0.4 * rng.normal(size=shape)).round()
    coords = {
        "algorithm": list("ABCDEFGH")[:algorithms],
        "problem": [f"bbob-f{function}" for function in range(1, 25)],
        "instance": range(1, instances + 1),
    }
    runs = made_up(
        rng.random(shape) * (hits > 1000), np.where(hits > 1000, np.nan, hits), coords=coords
    )
    runs["random_stream"] = (runs.instance - 1).broadcast_like(runs.best_f)
    return runs.assign(best_x=runs.best_f.expand_dims(variable=["x"], axis=-1))


def as_separate_problems(runs):
    """What a comparison of `bbob(f, dim, instance=i)` for each `i` would give."""
    flat = runs.rename(problem="function").stack(problem=["function", "instance"])
    labels = [name + f"-i{number}" * (number > 1) for name, number in flat.problem.values]
    flat = flat.drop_vars(["problem", "function", "instance"]).assign_coords(problem=labels)
    return flat.transpose("algorithm", "problem", ...)


def constrained():
    """The lower a setting's values, the fewer of its runs are feasible: none, half and all."""
    runs = made_up(np.arange(3.0)[:, None] + np.linspace(0, 0.5, 12))
    violation = np.array([[2.0] * 12, [1, 0] * 6, [0] * 12])
    return runs.assign(violation=(runs.best_f.dims, violation))
