"""Lanes and blocks follow the study, the objective and the device."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxga
from jaxga._jax.cache.executables import Executable
from jaxga.engine.compiled.layout import Layout
from jaxga.engine.plan import devices, lane_counts, memory
from jaxga.engine.plan.plan import Plan
from jaxga.study.compare import jobs_of
from jaxga.study.run import job_of
from tests.studies import BOUNDS, BOWL, SMALL_GGA, bowl, seeds_for_run

SAMPLING = jaxga.RandomSearch(population_size=12)  # which compiles in half the time


def ode(steps, spy=None):
    def misfit(rates):
        if spy is not None:
            jax.debug.callback(spy.append, rates)

        def step(state, _):
            state += 1e-3 * rates * state[::-1] * (1 - state)
            return state, state

        return jnp.mean(jax.lax.scan(step, jnp.full(2, 0.5), length=steps)[1] ** 2)

    return jaxga.Problem(misfit, BOUNDS)


def layout_of(algorithm, problem, **options):
    return job_of(algorithm, problem, max_evals=1000, **options).plan.groups[0].program.layout


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setenv("JAXGA_LAYOUT", "accelerator")


@pytest.mark.slow
def test_one_seed_of_a_costly_objective_computes_one_block_and_keeps_its_bits():
    seen = []
    problem = ode(100, seen)
    alone = jaxga.run(jaxga.SPC(population_size=8), problem, seeds=[5], max_evals=40)
    jax.effects_barrier()
    assert 40 <= len(seen) <= 4 * 40
    together = jaxga.run(jaxga.SPC(population_size=8), problem, seeds=9, max_evals=40)
    assert alone.equals(together.sel(seed=[5]))


@pytest.mark.slow
def test_a_very_costly_generation_is_shared_among_the_cores(monkeypatch):
    problem = ode(20_000)
    job = job_of(SMALL_GGA, problem, max_evals=60)
    assert job.plan.is_stepwise
    assert job.plan.evaluator().size == devices.cores()
    alone = jaxga.run(SMALL_GGA, problem, seeds=[1], max_evals=60)
    monkeypatch.setattr(devices, "cores", lambda: 3)
    assert alone.equals(jaxga.run(SMALL_GGA, problem, seeds=3, max_evals=60).sel(seed=[1]))
    with jax.enable_x64(True):
        np.testing.assert_allclose(alone.best_f, problem.fn(alone.best_x.values[0]))


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator")
def test_an_accelerator_computes_at_most_twice_what_it_counts():
    seen = []
    runs = jaxga.run(SAMPLING, ode(1, seen), seeds=11, max_evals=600)
    jax.effects_barrier()
    assert runs.evals.sum() <= len(seen) <= 2 * runs.evals.sum()
    assert [layout_of(SMALL_GGA, BOWL, seeds=n).lanes for n in (1, 3, 1000)] == [1, 4, 1024]


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator")
def test_scratch_that_would_not_fit_is_evaluated_in_blocks(monkeypatch):
    whole = jaxga.run(SAMPLING, ode(500), seeds=4, max_evals=48)
    monkeypatch.setenv("JAXGA_DEVICE_MEMORY", "3e5")
    assert 1 < layout_of(SAMPLING, ode(500), seeds=4).block < 48
    np.testing.assert_allclose(
        jaxga.run(SAMPLING, ode(500), seeds=4, max_evals=48).best_f, whole.best_f
    )
    with pytest.raises(MemoryError, match=r"at one point takes \d.* MB"):
        layout_of(SMALL_GGA, ode(100_000))
    monkeypatch.setenv("JAXGA_DEVICE_MEMORY", "plenty")
    with pytest.raises(ValueError, match="'plenty' is not a size"):
        layout_of(SMALL_GGA, BOWL)


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize(
    ("keeps_its_lanes", "kind"),
    [(True, jax.errors.JaxRuntimeError), (False, jax.errors.JaxRuntimeError), (False, ValueError)],
)
def test_a_device_that_runs_out_of_memory_goes_on_with_less(keeps_its_lanes, kind, monkeypatch):
    study = {"seeds": 8, "max_evals": 600}
    unbroken, call, calls = jaxga.run(SMALL_GGA, BOWL, **study), Executable.__call__, []

    def failing(self, *args):
        calls.append(len(args) == 3 and isinstance(args[2], dict))
        if calls[-1] and sum(calls) == 2:
            if not keeps_its_lanes:
                call(self, *args)  # they are donated
            raise kind("RESOURCE_EXHAUSTED: Out of memory")
        return call(self, *args)

    monkeypatch.setattr(Executable, "__call__", failing)
    runs = jaxga.run(SMALL_GGA, BOWL, **study)
    assert '"lanes": 4' in runs.attrs["shrunk_to"]
    np.testing.assert_allclose(runs.history, unbroken.history, rtol=1e-5)


@pytest.mark.usefixtures("accelerator")
def test_the_tail_of_a_study_gets_fewer_lanes_where_that_pays(monkeypatch):
    study = {"seeds": 16, "max_evals": 6000, "target": 1e-4}
    wide, widths, for_tail = jaxga.run(SMALL_GGA, BOWL, **study), [], lane_counts.for_tail
    monkeypatch.setattr(lane_counts, "_WORTH_COMPILING", 1e6)
    monkeypatch.setattr(
        lane_counts, "for_tail", lambda *a: widths.append(for_tail(*a)) or widths[-1]
    )
    narrowed = jaxga.run(SMALL_GGA, BOWL, **study)
    assert min(each.lanes for each in widths) <= 4
    np.testing.assert_array_equal(narrowed.evals, wide.evals)


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator")
def test_an_accelerators_checkpoint_resumes(tmp_path):
    study = {"seeds": 8, "max_evals": 600}
    cut = jaxga.run(SMALL_GGA, BOWL, **study, checkpoint=tmp_path, max_seconds=0)
    assert (cut.evals < 600).all()
    assert list(tmp_path.glob("lanes-*.npz"))
    resumed = jaxga.run(SMALL_GGA, BOWL, **study, checkpoint=tmp_path)
    assert resumed.identical(jaxga.run(SMALL_GGA, BOWL, **study))


@pytest.mark.slow
def test_the_planner_keeps_small_studies_on_the_cpu_and_says_so(monkeypatch, capsys):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(devices, "cores", lambda: 2)
    assert layout_of(SMALL_GGA, BOWL, seeds=999).on_cpu
    assert layout_of(SMALL_GGA, jaxga.Problem(sum, BOUNDS, host=True), seeds=10**6).on_cpu
    assert not layout_of(SMALL_GGA, BOWL, seeds=3 * 10**6, history=0).on_cpu
    assert not layout_of(SMALL_GGA, ode(100_000), seeds=1000).on_cpu
    with jax.default_device(jax.devices()[0]):
        assert job_of(SMALL_GGA, BOWL, max_evals=99).plan.reason_for_cpu is None
    runs = jaxga.run(SMALL_GGA, BOWL, max_evals=60, progress=True)
    assert "on the CPU against" in runs.attrs["reason_for_cpu"]
    assert "on the CPU, which should be quicker" in capsys.readouterr().err


def test_the_planner_judges_a_comparison_as_a_whole(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(devices, "cores", lambda: 2)
    study = {"seeds": 400, "max_evals": 2e5}
    assert job_of(SMALL_GGA, BOWL, **study).plan.on_cpu
    jobs = jobs_of([SMALL_GGA], dict.fromkeys("abcdefgh", BOWL), **study)
    assert not any(job.plan.on_cpu or job.plan.reason_for_cpu for job in jobs.values())


UNLIKE = {
    "bowl": BOWL,
    "moved": jaxga.Problem(bowl, [(0, 9), (-1, 1)], args=(np.array([7.0, 0.2]),)),
    "peak": jaxga.Problem(lambda x: -jnp.abs(x - 1).sum(), BOUNDS, maximize=True),
}


@pytest.mark.slow
@pytest.mark.core
def test_problems_share_an_accelerators_program_and_evolve_as_alone(counts, monkeypatch, tmp_path):
    study = {"seeds": 5, "max_evals": lambda problem: 900 if problem.maximize else 1500}
    study |= {"target": {"bowl": 0.01, "moved": None, "peak": -0.05}, "lanes": 2}
    alone = jaxga.compare([SAMPLING], UNLIKE, **study)
    monkeypatch.setenv("JAXGA_LAYOUT", "accelerator")
    monkeypatch.setenv("JAXGA_CACHE", "off")
    before = counts.compiles
    xr.testing.assert_allclose(jaxga.compare([SAMPLING], UNLIKE, **study), alone)
    assert counts.compiles == before + 1
    cut = jaxga.compare([SAMPLING], UNLIKE, **study, checkpoint=tmp_path, max_seconds=0)
    assert cut.evals.sum() > 0
    assert (cut.status == "unfinished").any("seed").all()
    resumed = jaxga.compare([SAMPLING], UNLIKE, **study, checkpoint=tmp_path)
    xr.testing.assert_allclose(resumed, alone)


def test_a_device_without_float64_says_so():
    metal = type("Device", (), {"platform": "METAL", "device_kind": "Metal"})
    devices.require_dtype(metal, np.dtype("float32"))
    with pytest.raises(ValueError, match="Metal has no float64: pass dtype='float32'"):
        devices.require_dtype(metal, np.dtype("float64"))


@pytest.mark.slow
def test_the_data_go_to_a_device_once_however_many_cores_share_it(monkeypatch):
    data, put, sent = np.ones(200_000), jax.device_put, []

    def counting(tree, *args, **options):
        sent.extend(leaf for leaf in jax.tree.leaves(tree) if np.shape(leaf) == data.shape)
        return put(tree, *args, **options)

    monkeypatch.setattr(jax, "device_put", counting)
    monkeypatch.setattr(devices, "cores", lambda: 6)
    problem = jaxga.Problem(lambda x, data: jnp.sum(x * data[:2]), BOUNDS, args=(data,))
    jaxga.run(jaxga.RandomSearch(), problem, seeds=60, max_evals=2000, lanes=1)
    assert len(sent) == 1


@pytest.mark.slow
def test_a_compiler_option_that_is_gone_is_skipped(monkeypatch):
    monkeypatch.setattr(Layout, "compiler_options", lambda *_: {"xla_cpu_no_longer_there": 1})
    assert jaxga.run(jaxga.RandomSearch(), BOWL, max_evals=50, lanes=1).evals == 50


@pytest.mark.slow
def test_a_comparison_compiles_an_algorithm_once_for_all_its_problems(counts, monkeypatch):
    monkeypatch.setenv("JAXGA_CACHE", "off")
    problems = [jaxga.problems.get(f"bbob-f{number}", 3) for number in (1, 3, 10, 21)]
    runs = jaxga.compare([SAMPLING], problems, seeds=3, max_evals=240)
    assert counts.compiles == 1
    pair = runs.sel(problem="bbob-f10").squeeze()
    alone = jaxga.run(SAMPLING, problems[2], seeds=seeds_for_run(pair), max_evals=240)
    np.testing.assert_array_equal(pair.history, alone.history)


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "300"}, 300),
        ("5:cpu:/job\n4:memory:/job", {"memory/job/memory.limit_in_bytes": "200"}, 200),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": str(2**63)}, 1000),
    ],
)
def test_the_memory_limit_of_a_control_group_counts(groups, files, expected, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory._limited(1000, tmp_path) == expected


def test_single_points_go_to_the_device_if_they_are_costly_or_it_was_chosen():
    def device(cost):
        plan = SimpleNamespace(devices=["card"])
        return Plan.device_for_one(plan, SimpleNamespace(cost=SimpleNamespace(work=cost)))

    assert device(10).platform == "cpu"
    assert device(lane_counts.COSTLY_GENERATION) == "card"
    with jax.default_device(jax.devices()[0]):
        assert device(10) == "card"
