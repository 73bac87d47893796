"""The studies that are timed on a GPU, all on Rastrigin's function.

Each function sets one up, and returns a call that takes a budget and counts its evaluations.
"""

import os

import numpy as np
from studies import REACH

DIM = 10


def rastrigin(x, xp):
    """In the form that jaxga's own has, so that all libraries compute the same."""
    return xp.sum(x**2 + 20 * xp.sin(np.pi * x) ** 2, -1)


def jaxga_study(algorithm, seeds, dtype="float32", layout="kernel", team=None):
    import jax.numpy as jnp

    import jaxga
    from jaxga.algorithms import BUILT_IN

    if team is not None:
        from jaxga.engine.plan import lane_counts as layouts

        layouts.team_for = lambda shapes: team
    method = _users_algorithm() if algorithm == "a user's" else BUILT_IN[algorithm]()
    problem = jaxga.Problem(lambda x: rastrigin(x, jnp), [(-REACH, REACH)] * DIM)

    def study(evals):
        os.environ["JAXGA_LAYOUT"] = layout
        runs = jaxga.run(method, problem, seeds=seeds, max_evals=evals, dtype=dtype)
        assert (runs.attrs.get("engine") == "kernel") == (layout == "kernel"), runs.attrs
        return runs.evals.values.sum(dtype=np.int64)

    return study


def _users_algorithm():
    import jax
    import jax.numpy as jnp

    import jaxga

    class Plain(jaxga.Algorithm):
        """Tournaments, uniform crossover and Gaussian mutation, drawn with `jax.random`."""

        population_size: int = jaxga.parameters.size(200)

        def ask(self, key, state, space):
            (x, fitness), keys = state, jax.random.split(key, 3)
            a, b = jax.random.randint(keys[0], (2, 2, len(x)), 0, len(x))
            mothers, fathers = x[jnp.where(fitness[a] < fitness[b], a, b)]
            children = jnp.where(jax.random.bernoulli(keys[1], 0.5, x.shape), mothers, fathers)
            noise = jax.random.normal(keys[2], x.shape, x.dtype)
            return jaxga.Candidates.all(space.clip(children + 0.05 * noise))

        def tell(self, key, state, candidates, fitness, space):
            return state.replaced_by(candidates, fitness)

    return Plain()


def objective_study(seeds, dtype="float32", population=200):
    """A kernel that does nothing but evaluate points which cost one addition each."""
    import jax
    import jax.numpy as jnp

    from jaxga.engine.kernels import records
    from jaxga.engine.kernels.launcher import Launcher, Memory
    from jaxga.engine.kernels.translation import translate
    from jaxga.engine.plan import devices

    def least(given):
        def of_member(x):
            def generation(number, best):
                return jnp.minimum(best, rastrigin(x + 1e-3 * number.astype(dtype), jnp))

            return jax.lax.fori_loop(0, given["generations"], generation, rastrigin(x, jnp))

        return [{"least": jax.lax.map(of_member, given["x"]).min()}]

    os.environ["JAXGA_LAYOUT"] = "kernel"
    x = np.random.default_rng(0).uniform(-REACH, REACH, (population, DIM)).astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        kernel = translate(least, [{"x": x, "generations": np.int32(0)}], team=256)
    device = devices.for_kernels(jax.devices()[0])
    launcher = Launcher(kernel, device, seeds)

    def study(evals):
        given = records.packed({"x": x, "generations": evals // population - 1}, *kernel.arguments)
        launcher([Memory.holding(device, given)], [np.zeros(seeds, int)])
        return seeds * population * max(evals // population, 1)

    return study


def evosax_study(algorithm, seeds, dtype="float32"):
    """A bare loop, with no history and no stopping rule, at jaxga's population size."""
    import jax
    import jax.numpy as jnp
    from evosax import algorithms

    jax.config.update("jax_enable_x64", dtype == "float64")
    kind, population = {
        "gga": (algorithms.SimpleGA, 200),
        "de": (algorithms.DifferentialEvolution, 50),
        "pso": (algorithms.PSO, 40),
        "cma-es": (algorithms.CMA_ES, 10),
    }[algorithm]
    method = kind(population_size=population, solution=jnp.zeros(DIM))
    params = method.default_params

    def best(seed, generations):
        first_key, init_key, key = jax.random.split(jax.random.key(seed), 3)
        x = jax.random.uniform(first_key, (population, DIM), minval=-REACH, maxval=REACH)
        start = (x[0],) if algorithm == "cma-es" else (x, rastrigin(x, jnp))

        def generation(number, state):
            ask_key, tell_key = jax.random.split(jax.random.fold_in(key, number))
            x, state = method.ask(ask_key, state, params)
            return method.tell(tell_key, x, rastrigin(x, jnp), state, params)[0]

        state = method.init(init_key, *start, params)
        return jax.lax.fori_loop(0, generations, generation, state).best_fitness

    def study(evals):
        generations = evals // population
        if generations not in programs:  # a fixed count spares XLA a stop in each generation
            programs[generations] = jax.jit(jax.vmap(lambda seed: best(seed, generations)))
        return len(np.asarray(programs[generations](np.arange(seeds)))) * generations * population

    programs = {}
    return study


def evox_study(algorithm, seeds, dtype="float32"):
    """Its compiled step over all runs. On a GPU, 50 steps are replayed as one CUDA graph."""
    import torch
    from evox import algorithms, core
    from evox.workflows import StdWorkflow

    class Rastrigin(core.Problem):
        def evaluate(self, x):
            return rastrigin(x, torch)

    has_gpu = torch.cuda.is_available()
    torch.set_default_device("cuda" if has_gpu else "cpu")
    kind, population = {"de": (algorithms.DE, 50), "pso": (algorithms.PSO, 40)}[algorithm]
    high = torch.full((DIM,), REACH)
    workflow = StdWorkflow(kind(population, -high, high), Rastrigin())
    params, buffers = torch.func.stack_module_state([workflow])
    state = {
        name: row.detach().expand(seeds, *row.shape[1:]).contiguous()
        for name, row in (params | buffers).items()
    }
    state["algorithm.pop"] = REACH * (2 * torch.rand(seeds, population, DIM) - 1)
    state = core.vmap(core.use_state(workflow.init_step), randomness="different")(state)
    state = {name: x.clone(memory_format=torch.contiguous_format) for name, x in state.items()}
    step = core.vmap(core.use_state(workflow.step), randomness="different")
    step = core.compile(step, fullgraph=True, dynamic=False)

    def advance(count=50):
        new = dict(state)
        for _ in range(count):
            new = step(new)
        for name, old in state.items():
            old.copy_(new[name])

    if has_gpu:
        torch.cuda.synchronize()
        with torch.cuda.stream(torch.cuda.Stream()):
            advance(3)  # which compiles, as no capture may
        torch.cuda.synchronize()
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            advance()

    def study(evals):
        rounds = max(evals // (50 * population), 1)
        for _ in range(rounds):
            graph.replay() if has_gpu else advance()
        return len(state["algorithm.fit"].amin(1).cpu()) * rounds * 50 * population

    return study
