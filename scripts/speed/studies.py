"""The timed studies, in float64, and on Rastrigin's function unless they say otherwise.

Each function sets one up, and returns a call that runs it and counts its evaluations.
"""

import dataclasses
import random
import time

import numpy as np

REACH = 10.0


def rastrigin(x, xp=np):
    return xp.sum(10 + x**2 - 10 * xp.cos(2 * np.pi * x), axis=-1)


def slow_rastrigin(x):
    """Keeps a core busy for 10 ms."""
    until = time.thread_time() + 0.01
    while time.thread_time() < until:
        pass
    return rastrigin(x)


def jaxga_study(runs, evals, dim=10, algorithm="gga", scale=1, objective="jax", **options):
    import jax.numpy as jnp

    import jaxga
    from jaxga.algorithms import BUILT_IN

    bounds = [(-REACH, REACH)] * dim
    problem = {
        "jax": jaxga.Problem(lambda x: rastrigin(x, jnp), bounds),
        "numpy": jaxga.Problem(rastrigin, bounds, host=True),
        "vectorized": jaxga.Problem(rastrigin, bounds, host=True, vectorized=True),
        "slow": jaxga.Problem(slow_rastrigin, bounds, host=True),
    }[objective]
    method = _scaled(BUILT_IN[algorithm](), scale, problem.space())
    return lambda: jaxga.run(method, problem, seeds=runs, max_evals=evals, **options).evals.sum()


def _scaled(algorithm, factor, space):
    if getattr(algorithm, "population_size", 0) is None:  # it follows from the problem
        algorithm = dataclasses.replace(algorithm, population_size=algorithm._size(space))
    sizes = {
        name: (np.array(getattr(algorithm, name)) * factor).tolist()
        for name in ("population_size", "population_sizes", "exploiter_size")
        if getattr(algorithm, name, None) is not None
    }
    return dataclasses.replace(algorithm, **sizes)


def uneven_study(runs, evals, short_share, algorithm="gga"):
    """Runs that `short_share` of the time end ten times sooner, as if they had met a target."""
    import jax.numpy as jnp

    import jaxga
    from jaxga import parameters
    from jaxga.algorithms import BUILT_IN

    class Timed(jaxga.Algorithm):
        """The algorithm, until it has asked for its allowance."""

        inner: jaxga.Algorithm = parameters.static(BUILT_IN[algorithm]())

        def first_population(self, key, space):
            return self.inner.first_population(key, space)

        def init(self, key, population, fitness, space):
            is_short = (population[0, 0] + REACH) / (2 * REACH) < short_share
            allowance = jnp.where(is_short, evals // 10, evals)
            return self.inner.init(key, population, fitness, space), allowance

        def ask(self, key, state, space):
            asked = self.inner.ask(key, state[0], space)
            return asked._replace(mask=asked.mask & (state[1] > 0))

        def tell(self, key, state, candidates, fitness, space):
            told = self.inner.tell(key, state[0], candidates, fitness, space)
            return told, state[1] - candidates.mask.sum()

    problem = jaxga.Problem(lambda x: rastrigin(x, jnp), [(-REACH, REACH)] * 10)
    return lambda: jaxga.run(Timed(), problem, seeds=runs, max_evals=2 * evals).evals.sum()


def minimize_study(evals, dim=5):
    import jaxga

    bounds = [(-REACH, REACH)] * dim
    return lambda: jaxga.minimize(rastrigin, bounds, host=True, max_evals=evals).nfev


def scipy_study(evals, dim=5):
    from scipy.optimize import differential_evolution

    options = {"maxiter": evals // (15 * dim) - 1, "tol": 0, "atol": -1, "polish": False, "rng": 0}
    return lambda: differential_evolution(rastrigin, [(-REACH, REACH)] * dim, **options).nfev


def suite_study(runs, evals):
    """The GGA and SPC on the 24 BBOB functions in 5-D."""
    import jaxga

    rivals, suite = [jaxga.GGA(), jaxga.SPC()], [f"bbob-f{number}" for number in range(1, 25)]
    return lambda: jaxga.compare(rivals, suite, seeds=runs, max_evals=evals).evals.sum()


def pycma_study(instances, evals, dim=5):
    """CMA-ES with IPOP restarts on the 24 BBOB functions, until a run is within 1e-8."""
    import cma
    import ioh

    def one_run(number, instance):
        problem, rng = ioh.get_problem(number, instance, dim), np.random.default_rng(instance)
        options = {"bounds": [-5, 5], "maxfevals": evals, "ftarget": problem.optimum.y + 1e-8}
        options |= {"seed": instance, "verbose": -9}
        cma.fmin2(lambda x: problem(x), lambda: rng.uniform(-4, 4, dim), 2, options, restarts=9)
        return problem.state.evaluations

    return lambda: sum(one_run(n, i) for n in range(1, 25) for i in range(1, instances + 1))


def fits_study(count, evals, in_loop=False):
    """It counts no evaluations, but the fits that are as good as a local one from the truth."""
    import jax.numpy as jnp
    from scipy.optimize import least_squares

    import jaxga

    rng, times, bounds = np.random.default_rng(0), np.linspace(0, 5, 40), [(0, 5)] * 3

    def residuals(p, data, xp=np):
        return p[0] * xp.exp(-p[1] * times) + p[2] - data

    def misfit(p, data):
        return jnp.sum(residuals(p, data, jnp) ** 2)

    truths = rng.uniform(0.5, 3, (count, 3))
    data = np.array([residuals(p, rng.normal(0, 0.05, len(times))) for p in truths])
    pairs = zip(truths, data, strict=True)
    least = np.array([2 * least_squares(residuals, p, args=(own,)).cost for p, own in pairs])

    def fitted(data):
        return jaxga.minimize(misfit, bounds, args=(data,), max_evals=evals).fun

    sizes = iter([1])  # one fit is enough to warm the loop up

    def study():
        if not in_loop:
            return np.sum(fitted(jaxga.Each(data)) <= least * (1 + 1e-6))
        pairs = zip(data[: next(sizes, count)], least, strict=False)
        return sum(fitted(own) <= bar * (1 + 1e-6) for own, bar in pairs)

    return study


def ode_study(runs, evals, **options):
    """SPC on the rates of a predator and its prey, over 1,000 Runge-Kutta steps."""
    import jax
    import jax.numpy as jnp

    import jaxga

    def misfit(rates):
        def slope(state):
            return state * jnp.stack(
                [rates[0] - rates[1] * state[1], rates[2] * state[0] - rates[3]]
            )

        def step(state, _, h=0.01):
            a = slope(state)
            b = slope(state + h / 2 * a)
            c = slope(state + h / 2 * b)
            state += h / 6 * (a + 2 * b + 2 * c + slope(state + h * c))
            return state, state

        return jnp.mean((jax.lax.scan(step, jnp.ones(2), length=1000)[1] - 1.1) ** 2)

    problem = jaxga.Problem(misfit, [(0.1, 2)] * 4)
    return lambda: jaxga.run(
        jaxga.SPC(), problem, seeds=runs, max_evals=evals, **options
    ).evals.sum()


def objective_study(evals, dim=10, population=200):
    """The objective alone, in a compiled loop over populations."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    x = np.random.default_rng(0).uniform(-REACH, REACH, (64, population, dim))

    def generation(number):
        return rastrigin(jax.lax.optimization_barrier(jnp.asarray(x)[number % len(x)]), jnp)

    def total(generations):
        return jax.lax.fori_loop(
            0, generations, lambda n, f: f + generation(n), jnp.zeros(population)
        )

    loop = jax.jit(total, compiler_options={"xla_cpu_prefer_vector_width": 512})
    return lambda: len(np.asarray(loop(evals // population))) * (evals // population)


def evosax_study(runs, evals, dim=10, population=200):
    import jax
    import jax.numpy as jnp
    from evosax.algorithms import SimpleGA

    jax.config.update("jax_enable_x64", True)
    ga = SimpleGA(population_size=population, solution=jnp.zeros(dim))
    params, generations = ga.default_params, evals // population - 1

    def generation(state, key):
        ask_key, tell_key = jax.random.split(key)
        x, state = ga.ask(ask_key, state, params)
        return ga.tell(tell_key, x, rastrigin(x, jnp), state, params)[0], None

    @jax.jit
    @jax.vmap
    def best(seed):
        first_key, init_key, key = jax.random.split(jax.random.key(seed), 3)
        x = jax.random.uniform(first_key, (population, dim), minval=-REACH, maxval=REACH)
        state = ga.init(init_key, x, rastrigin(x, jnp), params)
        return jax.lax.scan(generation, state, jax.random.split(key, generations))[0].best_fitness

    return lambda: len(np.asarray(best(np.arange(runs)))) * population * (generations + 1)


def deap_study(runs, evals, dim=10, population=200):
    from deap import algorithms, base, creator, tools

    creator.create("Fitness", base.Fitness, weights=(-1.0,))
    creator.create("Individual", list, fitness=creator.Fitness)
    toolbox = base.Toolbox()
    toolbox.register("evaluate", lambda x: (rastrigin(np.array(x)),))
    toolbox.register("select", tools.selTournament, tournsize=3)
    toolbox.register("mate", tools.cxOnePoint)
    toolbox.register("mutate", tools.mutGaussian, mu=0, sigma=1, indpb=0.05)

    def one_run(seed):
        random.seed(seed)
        members = [
            creator.Individual(random.uniform(-REACH, REACH) for _ in range(dim))
            for _ in range(population)
        ]
        generations = evals // population - 1
        _, log = algorithms.eaSimple(members, toolbox, 0.8, 1.0, generations, verbose=False)
        return sum(log.select("nevals"))

    return lambda: sum(map(one_run, range(runs)))


def pymoo_study(runs, evals, dim=10, population=200):
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Rastrigin(Problem):
        def _evaluate(self, x, out, *args, **kwargs):
            out["F"] = rastrigin(x)

    def one_run(seed):
        problem = Rastrigin(n_var=dim, n_obj=1, xl=-REACH, xu=REACH)
        result = minimize(problem, GA(pop_size=population), ("n_eval", evals), seed=seed)
        return result.algorithm.evaluator.n_eval

    return lambda: sum(map(one_run, range(runs)))


def cart_pole(weights):
    """The cost of 100 steps under a policy of 4 inputs and 208 hidden units (Barto et al. 1983)."""
    import jax
    import jax.numpy as jnp

    first, bias, second = weights[:832].reshape(4, 208), weights[832:1040], weights[1040:]

    def step(state, _):
        place, speed, angle, spin = state
        force = 10 * jnp.tanh(jnp.tanh(state @ first + bias) @ second)
        push = (force + 0.05 * spin**2 * jnp.sin(angle)) / 1.1
        turn = (9.8 * jnp.sin(angle) - jnp.cos(angle) * push) / (
            0.667 - 0.045 * jnp.cos(angle) ** 2
        )
        slope = jnp.stack([speed, push - 0.045 * turn * jnp.cos(angle), spin, turn])
        return state + 0.02 * slope, place**2 + angle**2

    return jax.lax.scan(step, jnp.array([0, 0, 0.1, 0], weights.dtype), length=100)[1].sum()


def control_study(library, runs, evals, members=64, dim=1248):
    import jax

    if library == "jaxga":
        import jaxga

        algorithm = jaxga.CMAES(population_size=members, diagonal=True, restarts="none")
        problem = jaxga.Problem(cart_pole, [(-1, 1)] * dim)
        options = {"seeds": runs, "max_evals": evals, "dtype": "float32"}
        return lambda: jaxga.run(algorithm, problem, **options).evals.sum()
    from evosax.algorithms import Sep_CMA_ES

    strategy = Sep_CMA_ES(population_size=members, solution=np.zeros(dim, np.float32))
    params = strategy.default_params.replace(std_init=0.4)

    def generation(state, key):
        ask_key, tell_key = jax.random.split(key)
        x, state = strategy.ask(ask_key, state, params)
        return strategy.tell(tell_key, x, jax.vmap(cart_pole)(x), state, params)[0], None

    def best(key):
        state = strategy.init(key, np.zeros(dim, np.float32), params)
        return jax.lax.scan(generation, state, jax.random.split(key, evals // members))[
            0
        ].best_fitness

    study, keys = jax.jit(jax.vmap(best)), jax.random.split(jax.random.key(0), runs)
    return lambda: len(study(keys).block_until_ready()) * evals
