"""Studies that run as kernels: on a GPU if there is one, and otherwise through the C++ compiler."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxga
from jaxga._jax.cache import executables
from jaxga._jax.compat import compiler
from jaxga.engine.compiled import whole_run
from jaxga.engine.kernels import arithmetic
from jaxga.engine.kernels.host import Host
from jaxga.engine.kernels.launcher import Launcher
from jaxga.engine.plan import devices
from jaxga.study.compare import jobs_of
from jaxga.study.run import job_of
from tests.studies import BOUNDS, BOWL, CENTRE, SMALL_GGA, bowl, on_host, seeds_for_run

pytestmark = pytest.mark.gpu

DE = jaxga.DE(population_size=8)


@pytest.fixture(autouse=True)
def in_kernels(monkeypatch):
    monkeypatch.setenv("JAXGA_LAYOUT", "kernel")


def on_a_cpu(call, *args, **options):
    with pytest.MonkeyPatch.context() as patch, jax.default_device(jax.devices("cpu")[0]):
        patch.delenv("JAXGA_LAYOUT")
        return call(*args, **options)


class Climbers(jaxga.Algorithm):
    """As a user might write it, with `jax.random`."""

    population_size: int = jaxga.parameters.size(6)
    step: float = jaxga.parameters.real(0.3)

    def ask(self, key, state, space):
        order_key, noise_key = jax.random.split(key)
        parents = jax.random.permutation(order_key, state.population)
        noise = jax.random.normal(noise_key, parents.shape, space.dtype)
        return jaxga.Candidates.all(space.clip(parents + self.step * noise))

    def tell(self, key, state, candidates, fitness, space):
        return state.challenged_by(candidates, fitness)


def decay(rates):
    def step(state, _):
        state += 0.05 * jnp.tanh(jnp.diag(rates) @ state[::-1])
        return state, state

    return jnp.mean((jax.lax.scan(step, jnp.ones(2), length=30)[1] - 0.7) ** 2)


def noisy(x, key):
    return bowl(x, CENTRE) + 0.1 * jax.random.normal(key, dtype=x.dtype)


def drifting(x, t):
    return bowl(x, CENTRE + t // 200)


MIXED = {"n": jaxga.Integer(-3, 3), "k": jaxga.Real(0.01, 10, log=True)}
EACH = jaxga.Each([CENTRE, -CENTRE])
KINDS = {
    "own algorithm": (Climbers(), BOWL, {"sweep": {"step": [0.1, 1], "population_size": [3, 6]}}),
    "float32": (Climbers(), BOWL, {"dtype": "float32", "max_evals": 60}),
    "ode": (DE, jaxga.Problem(decay, BOUNDS, maximize=True), {"keep_population": True}),
    "one point": (jaxga.SPC(), jaxga.Problem(decay, BOUNDS), {"max_evals": 100}),
    "instances": (DE, jaxga.Problem(bowl, BOUNDS, args=(EACH,)), {"target": [0.1, 0.01]}),
    "constraints": (DE, jaxga.Problem(jnp.sum, BOUNDS, constraints=lambda x: x @ x - 2), {}),
    "integers": (DE, jaxga.Problem(lambda p: (p["n"] - 1) ** 2 + (p["k"] - 3) ** 2, MIXED), {}),
    "noise": (DE, jaxga.Problem(noisy, BOUNDS, noisy=True), {"target": 0.3}),
    "moving": (
        SMALL_GGA,
        jaxga.Problem(drifting, BOUNDS, dynamic="evaluations", period=200, optimum=lambda t: 0.0),
        {"max_evals": 500},
    ),
    "observed": (
        DE,
        BOWL,
        {"watch": True, "record": lambda x, f: {"x": x, "f": f.std()}, "max_generations": 20},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_study_gives_what_it_does_on_a_cpu(kind):
    algorithm, problem, options = KINDS[kind]
    options = {"seeds": 4, "max_evals": 200, "targets": [1, 0.1]} | options
    runs = jaxga.run(algorithm, problem, **options)
    assert (runs.engine, runs.attrs.get("reason_for_xla")) == ("kernel", None)
    expected = on_a_cpu(jaxga.run, algorithm, problem, **options)
    assert (expected.engine, expected.attrs.get("reason_for_xla")) == ("xla", None)
    xr.testing.assert_allclose(runs, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.core
def test_a_run_depends_neither_on_the_study_nor_on_what_is_recorded():
    problem, names = jaxga.problems.get("rastrigin", 5), ["best_x", "best_f", "evals"]
    study = {"max_generations": 400, "target": 1.0, "dtype": "float32"}
    sweep = {"sigma": [0.2, 0.5]}
    many = jaxga.run(jaxga.CMAES(), problem, seeds=40, sweep=sweep, lanes=7, history=0, **study)
    assert len(np.unique(many.evals)) > 10  # so runs have made room for others
    observers = {"watch": True, "record": lambda x, f: x, "keep_population": True}
    alone = jaxga.run(jaxga.CMAES(sigma=0.5), problem, seeds=[3, 31], **observers, **study)
    assert alone.engine == many.engine == "kernel"
    assert alone[names].equals(many[names].sel(seed=[3, 31], sigma=0.5, drop=True))


@pytest.mark.slow
@pytest.mark.parametrize("layouts", [("kernel", "", "accelerator"), ("accelerator", "", "kernel")])
def test_a_checkpoint_passes_among_the_engines(layouts, monkeypatch, tmp_path):
    study = {"seeds": 6, "max_evals": 600, "lanes": 4, "checkpoint": tmp_path}
    expected, spent = jaxga.run(DE, BOWL, **study | {"checkpoint": None}), [0]
    for layout in (*layouts, *layouts):
        monkeypatch.setenv("JAXGA_LAYOUT", layout)
        spent.append(jaxga.run(DE, BOWL, **study, max_seconds=0).evals.sum().item())
    assert (np.diff(spent) > 0).all()
    assert spent[-1] < 6 * 600
    monkeypatch.setenv("JAXGA_LAYOUT", "kernel")
    xr.testing.assert_allclose(jaxga.run(DE, BOWL, **study), expected, atol=1e-9)


@pytest.mark.slow
def test_a_deadline_and_a_signal_end_a_long_study_with_its_runs_so_far(monkeypatch, ctrl_c, clock):
    study = {"seeds": 3, "max_evals": 1e13}
    jaxga.run(DE, BOWL, seeds=3, max_evals=20)  # a new kernel's trial is a launch too
    launch, began = Launcher.__call__, clock()
    monkeypatch.setattr(Launcher, "__call__", lambda *args: (clock.advance(30), launch(*args)))
    runs = jaxga.run(DE, BOWL, **study, max_seconds=100)
    assert clock() - began == pytest.approx(120)
    assert (runs.status == "unfinished").all()
    assert (runs.evals >= 8 + 4 * 8).all()

    monkeypatch.setattr(Launcher, "__call__", lambda *args: (ctrl_c(), launch(*args)))
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxga.run(DE, BOWL, **study)
    assert (caught.value.jaxga_runs.evals == 16).all()


@pytest.mark.slow
def test_lanes_fit_the_memory(monkeypatch):
    expected, launch, sizes = jaxga.run(DE, BOWL, seeds=99, max_evals=80), Launcher.__call__, []
    monkeypatch.setenv("JAXGA_DEVICE_MEMORY", "5e4")
    monkeypatch.setattr(
        Launcher, "__call__", lambda *args: (sizes.append(len(args[2][0])), launch(*args))
    )
    assert jaxga.run(DE, BOWL, seeds=99, max_evals=80).equals(expected)
    assert 5 < max(sizes) < 50


def spectral(x):
    return jnp.linalg.eigvalsh(jnp.outer(x, x) + 1)[0]


def network(x):
    return jnp.tanh(jnp.outer(jnp.arange(400.0), jnp.resize(x, 32)) @ jnp.ones((32, 32))).sum()


def long_path(x):
    return jax.lax.scan(lambda a, _: (jnp.sin(a), a), x, length=9000)[1].std()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "problem", "reason"),
    [
        (DE, jaxga.Problem(spectral, BOUNDS), "the primitive eigh has no rule"),
        (DE, jaxga.Problem(network, BOUNDS), "dot_general has a product of 409,600"),
        (DE, jaxga.Problem(long_path, BOUNDS), "too many for a thread"),
        (jaxga.DE(population_size=10**5), BOWL, "state and candidates take"),
        (DE, on_host(), "the objective runs as ordinary Python"),
    ],
)
def test_xla_takes_what_suits_it_and_the_result_says_why(algorithm, problem, reason):
    runs = job_of(algorithm, problem, max_evals=100).results.dataset()
    assert runs.engine == "xla"
    assert reason in runs.reason_for_xla


@pytest.mark.slow
def test_a_comparison_has_one_kernel_for_all_its_problems_but_those_that_xla_needs(monkeypatch):
    problems = {name: jaxga.problems.get(name, 2) for name in ("bbob-f1", "bbob-f3", "bbob-f21")}
    problems["spectral"] = jaxga.Problem(spectral, BOUNDS)
    study, launch, sizes = {"seeds": 3, "max_evals": 300}, Launcher.__call__, []
    monkeypatch.setattr(
        Launcher, "__call__", lambda *args: (sizes.append(len(args[2][0])), launch(*args))
    )
    runs = jaxga.compare([DE], problems, **study)
    engines = [own["engine"] for own in json.loads(runs.attrs["studies"])["DE"].values()]
    assert engines == ["kernel", "kernel", "kernel", "xla"]
    assert max(sizes) == 9
    pair = runs.sel(problem="bbob-f21").squeeze()
    alone = jaxga.run(DE, problems["bbob-f21"], **study | {"seeds": seeds_for_run(pair)})
    np.testing.assert_array_equal(pair.history, alone.history)


def test_a_later_process_neither_translates_nor_compiles(monkeypatch, counts):
    expected = jaxga.run(DE, BOWL, max_evals=99)
    executables._memory.clear()
    before = counts.compiles
    monkeypatch.setattr(whole_run, "_translated", None)
    monkeypatch.setattr("jaxga._jax.provenance.is_unpatched", lambda: True)
    monkeypatch.setattr(type(devices.for_kernels(jax.devices()[0])), "compile", None)
    assert jaxga.run(DE, BOWL, max_evals=99).identical(expected)
    assert counts.compiles == before


@pytest.mark.slow
@pytest.mark.parametrize("is_noisy", [False, True])
def test_a_kernel_that_computes_another_function_is_caught(is_noisy, monkeypatch):
    def wave(x, key=None):
        return jnp.cosh(x).sum() + (jax.random.uniform(key) if is_noisy else 0)

    monkeypatch.setitem(arithmetic._RULES, "cosh", {"f": "9 + cosh({0})"})
    with pytest.raises(RuntimeError, match=r"kernel for wave gives .* where XLA gives"):
        jaxga.run(DE, jaxga.Problem(wave, BOUNDS, noisy=is_noisy), max_evals=200)


def test_a_chaotic_objective_raises_no_false_alarm():
    def chaos(x):
        return jax.lax.fori_loop(
            0, 200, lambda _, a: 3.9 * a - 3.9 * a * a, jax.nn.sigmoid(x)
        ).sum()

    assert jaxga.run(DE, jaxga.Problem(chaos, BOUNDS), max_evals=50).engine == "kernel"


@pytest.mark.slow
def test_tune_runs_through_kernels(monkeypatch):
    launch, launches = Launcher.__call__, []
    monkeypatch.setattr(Launcher, "__call__", lambda *args: launches.append(launch(*args)))
    best, _ = jaxga.tune(DE, BOWL, {"mutation": {0.6, 1.9}}, seeds=4, max_evals=400)
    assert launches
    assert best.mutation == 0.6


@pytest.mark.slow
def test_the_planner_prefers_kernels_unless_a_cpu_is_far_quicker(monkeypatch):
    monkeypatch.delenv("JAXGA_LAYOUT")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(devices, "cores", lambda: 16)
    monkeypatch.setattr(devices, "for_kernels", lambda device: Host())
    example = jaxga.GGA(), jaxga.problems.get("pi-rastrigin")
    assert job_of(*example, seeds=1024, max_generations=2000).plan.has_kernels
    assert job_of(*example, max_generations=10).plan.has_kernels
    jobs = jobs_of([DE], dict.fromkeys("ab", BOWL), seeds=15, max_evals=1e4)
    assert all(job.plan.has_kernels for job in jobs.values())
    plan = job_of(jaxga.SPC(), jaxga.Problem(decay, BOUNDS), max_evals=1e8).plan
    assert (plan.on_cpu, plan.reason_for_xla) == (True, "a CPU should be quicker")


def test_another_accelerator_gets_xla(monkeypatch):
    monkeypatch.delenv("JAXGA_LAYOUT")
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(devices, "local_devices", lambda: jax.devices("cpu")[:1])
    plan = job_of(DE, BOWL, seeds=10**6, max_evals=1e5, history=0).plan
    assert not plan.on_cpu
    assert plan.reason_for_xla == "the device cpu is no NVIDIA GPU"


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    kernel = job_of(DE, BOWL, max_evals=9).plan.groups[0].kernel
    with pytest.raises(RuntimeError, match=r"needs the C\+\+ compiler 'no-such-compiler'"):
        Host().compile(kernel)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "is_tuned"), [(10, False), (512, True)])
def test_xla_tunes_only_a_program_with_a_large_product(size, is_tuned):
    matrix = jax.ShapeDtypeStruct((size, size), "float32")
    loop = jax.make_jaxpr(lambda a: jax.lax.fori_loop(0, 3, lambda _, b: b @ a, a))(matrix)
    assert compiler.gpu_options(loop) == ({} if is_tuned else {"xla_gpu_autotune_level": 0})
