"""The baselines beside other people's implementations: evaluations to 1e-8, and speed.

It needs the extra `peers`. The part `speed` needs an idle machine.
"""

import functools
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import Experiment, median_interval
from scipy import optimize

import jaxga

TARGET, REACH = 1e-8, 5.0
FUNCTIONS = ("sphere", "ellipsoid", "rotated ellipsoid", "Rosenbrock", "Rastrigin")


def landscape(x, transform, kind, xp=jnp):
    """A quadratic, Rosenbrock's function or Rastrigin's, along the last axis. All are 0 at 1."""
    z = (x - 1) @ transform
    ripples = 20 * xp.sin(xp.pi * z) ** 2
    return xp.where(kind == 1, rosenbrock(x), xp.sum(z**2 + (kind == 2) * ripples, axis=-1))


def rosenbrock(x):
    return (100 * (x[..., :-1] ** 2 - x[..., 1:]) ** 2 + (x[..., :-1] - 1) ** 2).sum(axis=-1)


def arguments(function, dim):
    """What makes `landscape` one of the `FUNCTIONS`. The ellipsoids' condition is 1e6."""
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((dim, dim)))[0]
    stretch = np.diag(np.logspace(0, 3, dim))
    transform = {"ellipsoid": stretch, "rotated ellipsoid": turn @ stretch}
    return transform.get(function, np.eye(dim)), {"Rosenbrock": 1, "Rastrigin": 2}.get(function, 0)


def pycma(f, dim, seed, budget, restarts=0, bipop=False, **options):
    import cma

    rng = np.random.default_rng(seed)
    options |= {"seed": seed + 1, "verbose": -9, "maxfevals": budget, "eval_final_mean": False}
    warnings.filterwarnings("ignore", module="cma")
    cma.fmin2(
        None,
        lambda: rng.uniform(-4, 4, dim),
        2.0,
        options,
        parallel_objective=lambda x: f(np.array(x)).tolist(),
        restarts=restarts,
        bipop=bipop,
    )


def scipy_de(f, dim, seed, budget, vectorized=True, **options):
    optimize.differential_evolution(
        (lambda x: f(x.T)) if vectorized else lambda x: f(x[None])[0],
        [(-REACH, REACH)] * dim,
        maxiter=budget,
        tol=1e-9,
        rng=seed,
        polish=False,
        init="random",
        updating="deferred" if vectorized else "immediate",
        vectorized=vectorized,
        **options,
    )


def numpy_pso(f, dim, seed, budget, size=40, inertia=0.7298, pull=1.49618):
    rng = np.random.default_rng(seed)
    position, velocity = rng.uniform(-REACH, REACH, (size, dim)), np.zeros((size, dim))
    best, record = position.copy(), f(position)
    for _ in range(budget // size):
        velocity *= inertia
        for attractor in best, best[record.argmin()]:
            velocity += rng.uniform(0, pull, (size, dim)) * (attractor - position)
        position += velocity
        values = f(position)
        better = values <= record
        best[better], record[better] = position[better], values[better]


def minion_lshade(f, dim, seed, budget):
    import minionpy

    options = {"population_size": 18 * dim, "bound_strategy": "reflect-random", "x_tol": -1.0}
    minionpy.LSHADE(
        lambda x: f(np.array(x)).tolist(),
        [(-REACH, REACH)] * dim,
        maxevals=budget,
        seed=seed + 1,
        options=options,
    ).optimize()


class Match(NamedTuple):
    """One of our algorithms and a peer with the same settings. Both start in [-5, 5] or near it."""

    ours: jaxga.Algorithm
    peer: Callable
    functions: tuple[str, ...]
    budget: int
    dim: int = 10
    bounded: bool = True

    def our_hits(self, function, seeds):
        """The evaluation at which each run reached the target, or NaN."""
        box = [(-REACH, REACH)] * self.dim
        args = arguments(function, self.dim)
        problem = jaxga.Problem(
            landscape, box if self.bounded else None, init_bounds=box, args=args
        )
        runs = jaxga.run(self.ours, problem, seeds=seeds, max_evals=self.budget, target=TARGET)
        return runs.evals_to_target.where(runs.success).values

    def peer_hits(self, function, seeds):
        f = functools.partial(_on_numpy, arguments(function, self.dim))
        runs = [_spent(self.peer, f, self.dim, seed, self.budget, TARGET) for seed in range(seeds)]
        return np.array([evals if is_hit else np.nan for evals, is_hit in runs])


def _on_numpy(args, x):
    return landscape(x, *args, xp=np)


def _spent(peer, f, dim, seed, budget, target):
    """The evaluations that a peer takes until it stops, and whether it has hit the target."""
    evals, is_hit = 0, False

    def counted(x):
        nonlocal evals, is_hit
        values = f(x)
        is_hit = values.min() <= target
        evals += np.argmax(values <= target) + 1 if is_hit else len(values)
        if is_hit or evals >= budget:
            raise RuntimeError("finished")
        return values

    try:
        peer(counted, dim, seed, budget)
    except RuntimeError:  # minionpy turns any other exception into this one
        if not (is_hit or evals >= budget):
            raise
    return evals, is_hit


_with = functools.partial
_RAND = {"strategy": "rand1bin", "mutation": 0.7, "recombination": 0.9}
_SLOW = {"strategy": "rand1bin", "mutation": 0.5, "recombination": 0.2}
_BEST = jaxga.DE(
    strategy="best1bin", population_size=150, mutation=0.5, dither=0.5, recombination=0.7
)
_CMA, _BOX = _with(jaxga.CMAES, restarts="none"), [-REACH, REACH]
MATCHES = {
    "CMA-ES": Match(_CMA(), pycma, FUNCTIONS[:4], 20_000, bounded=False),
    "CMA-ES, bounded": Match(_CMA(), _with(pycma, bounds=_BOX), FUNCTIONS[:4], 20_000, dim=5),
    "CMA-ES, 40 samples": Match(
        _CMA(population_size=40), _with(pycma, popsize=40), FUNCTIONS[:3:2], 50_000, 20, False
    ),
    "CMA-ES, diagonal": Match(
        _CMA(diagonal=True), _with(pycma, CMA_diagonal=True), FUNCTIONS[:2], 20_000, bounded=False
    ),
    "CMA-ES, diagonal, wide": Match(
        _CMA(diagonal=True), _with(pycma, CMA_diagonal=True), FUNCTIONS[:2], 99_000, 100, False
    ),
    "DE": Match(jaxga.DE(), _with(scipy_de, popsize=5, **_RAND), FUNCTIONS[:4], 300_000),
    "DE, F 0.5, CR 0.2": Match(
        jaxga.DE(**_SLOW), _with(scipy_de, popsize=5, **_SLOW), FUNCTIONS[::4], 300_000
    ),
    "DE, SciPy's defaults": Match(_BEST, scipy_de, (*FUNCTIONS[:2], "Rosenbrock"), 300_000),
    "PSO": Match(jaxga.PSO(), numpy_pso, FUNCTIONS[:2], 100_000, bounded=False),
    "PSO, 25 particles": Match(
        jaxga.PSO(population_size=25, inertia=0.6, cognitive=1.7, social=1.7),
        _with(numpy_pso, size=25, inertia=0.6, pull=1.7),
        FUNCTIONS[:2],
        100_000,
        dim=5,
    ),
    "L-SHADE": Match(jaxga.LSHADE(), minion_lshade, FUNCTIONS, 100_000),
}
RESTARTS = {
    name: Match(
        jaxga.CMAES(restarts=name),
        _with(pycma, restarts=9, bipop=name == "BIPOP"),
        ("Rastrigin",),
        500_000,
        dim=5,
        bounded=False,
    )
    for name in ("IPOP", "BIPOP")
}


def evaluations(experiment):
    names = experiment.pick(MATCHES, ["PSO, 25 particles"])
    _compare(experiment, "evaluations", {name: MATCHES[name] for name in names})


def restarts(experiment):
    _compare(experiment, "restarts", RESTARTS)


def _compare(experiment, title, matches):
    rows, seeds = [], experiment.pick(21, 2)
    for name, match in matches.items():
        for function in match.functions:
            row = {"method": name, "dim": match.dim, "function": function}
            hits = match.our_hits(function, 3 * seeds), match.peer_hits(function, seeds)
            for side, own in zip(("ours", "peer"), hits, strict=True):
                row[side] = median_interval(own)
                row[f"solved by {side}"] = f"{np.isfinite(own).sum()}/{len(own)}"
            rows.append(row | {"ratio": np.nanmedian(hits[0]) / np.nanmedian(hits[1])})
    experiment.table(title, "Median evaluations to 1e-8 of the runs that got there", rows)


def speed(experiment):
    """Rosenbrock's function in 10-D and float64. Calls take turns, so that drift hits all alike."""
    cma_evals, de_evals = 4_000, 20_000
    studies = {
        ("CMA-ES", "jaxga"): _ensemble(jaxga.CMAES(), 256, cma_evals),
        ("CMA-ES", "pycma"): _alone(pycma, 2, cma_evals),
        ("CMA-ES", "evosax"): _evosax("CMA_ES", 10, 64, cma_evals, std_init=2.0),
        ("DE", "jaxga"): _ensemble(jaxga.DE(), 256, de_evals),
        ("DE", "SciPy"): _alone(_with(scipy_de, vectorized=False, popsize=5, **_RAND), 1, de_evals),
        ("DE", "SciPy, vectorised"): _alone(_with(scipy_de, popsize=5, **_RAND), 2, de_evals),
        ("DE", "evosax"): _evosax(
            "DifferentialEvolution", 50, 16, de_evals, elitism=False, differential_weight=0.7
        ),
    }
    rounds = [[_rates(study) for study in studies.values()] for _ in range(6)]
    rates = dict(zip(studies, np.median(rounds[1:], axis=0), strict=True))  # the first compiles
    rows = [
        {"method": method, "library": library, "evaluations a second": rate[0]}
        | {"jaxga's lead": rates[method, "jaxga"][0] / rate[0], "in a CPU second": rate[1]}
        | {"jaxga's lead in CPU time": rates[method, "jaxga"][1] / rate[1]}
        for (method, library), rate in rates.items()
    ]
    experiment.table("speed", "Speed once compiled", rows)


def _rates(study):
    wall, cpu = time.perf_counter(), time.process_time()
    evals = study()
    return evals / (time.perf_counter() - wall), evals / (time.process_time() - cpu)


def _ensemble(algorithm, runs, evals):
    problem = jaxga.Problem(rosenbrock, [(-REACH, REACH)] * 10)
    return lambda: int(jaxga.run(algorithm, problem, seeds=runs, max_evals=evals).evals.sum())


def _alone(peer, runs, evals):
    return lambda: sum(_spent(peer, rosenbrock, 10, seed, evals, -1)[0] for seed in range(runs))


def _evosax(name, size, runs, evals, **settings):
    from evosax import algorithms

    with jax.enable_x64(True):
        strategy = getattr(algorithms, name)(population_size=size, solution=jnp.zeros(10))
        params = strategy.default_params.replace(**settings)

    def generation(state, keys):
        x, state = strategy.ask(keys[0], state, params)
        return strategy.tell(keys[1], x, rosenbrock(x), state, params)[0], None

    @jax.jit
    @jax.vmap
    def best(seed):
        keys = jax.random.split(jax.random.key(seed), (evals // size + 1, 2))
        x = jax.random.uniform(keys[0, 0], (size, 10), minval=-REACH, maxval=REACH)
        start = (x[0],) if name == "CMA_ES" else (x, rosenbrock(x))
        state = strategy.init(keys[0, 1], *start, params)
        return jax.lax.scan(generation, state, keys[1:])[0].best_fitness

    def study():
        with jax.enable_x64(True):
            return len(np.asarray(best(np.arange(runs)))) * evals

    return study


if __name__ == "__main__":
    Experiment(__doc__).run(evaluations, full_only=(restarts, speed))
