"""Every algorithm's kernel, at its defaults on 10-D Rastrigin."""

import dataclasses
import functools
import re

import jax
import numpy as np
import pytest

import jaxga
from jaxga._jax.target import compiling_for
from jaxga.algorithms import BUILT_IN
from jaxga.engine.compiled.lane import by_path, like
from jaxga.engine.compiled.whole_run import Turn
from jaxga.engine.kernels import records
from jaxga.engine.kernels.host import Host
from jaxga.engine.plan.plan import one_run
from jaxga.study.run import job_of
from tests.kernels.calls import called, card, under_sanitizer

pytestmark = pytest.mark.slow

NAMES = [pytest.param(name, marks=pytest.mark.xdist_group(f"kernel {name}")) for name in BUILT_IN]


@functools.cache
def plan_of(name):
    problem = jaxga.problems.get("rastrigin", 10)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXGA_LAYOUT", "kernel")
        study = {"seeds": 4, "max_evals": 10**5, "targets": [100, 50], "dtype": "float32"}
        return job_of(BUILT_IN[name](), problem, **study).plan


def arguments(plan, runs, lanes, length):
    """Without `lanes`, the runs are new."""
    (group,) = plan.groups
    context, turn, lane = group.kernel.arguments
    turns = by_path(Turn(plan.inputs(group, runs), lanes is None, length))
    return [
        records.packed(by_path(plan.context), context),
        records.packed(turns, turn, len(runs)),
        np.zeros(1, records.record(lane)) if lanes is None else lanes,
    ]


@pytest.mark.gpu
@pytest.mark.parametrize("name", NAMES)
def test_each_generation_is_the_one_that_xla_takes_on_a_cpu(name):
    """Whole runs part ways by rounding, so both take one step from each state of the kernel's."""
    plan, device = plan_of(name), card() or Host()
    (group,) = plan.groups
    runs, ages = np.tile(np.arange(4), 25), np.repeat(np.arange(25) ** 1.5, 4).astype(int)
    before, _ = called(group.kernel, arguments(plan, runs, None, ages), device)
    after, _ = called(group.kernel, arguments(plan, runs, before, 1), device)

    layout = group.program.layout._replace(lanes=1, on_cpu=True)
    loop = dataclasses.replace(group.program, layout=layout, objective=plan.code)._loop()
    with plan.scope(), compiling_for(False), jax.default_device(jax.devices("cpu")[0]):
        tree = loop.steps.dry_run(plan.context, one_run(group.algorithms))[2]
        step = jax.jit(lambda run, lane: by_path(loop._generation(plan.context, run, lane)))
        agrees = []
        for run, old, new in zip(runs, before, after, strict=True):
            inputs = one_run(group.algorithms)._replace(seed=plan.inputs(group, run).seed)
            expected = step(inputs, like(tree, old))
            close = (np.allclose(new[key], x, 1e-3, 1e-3, True) for key, x in expected.items())
            agrees.append(all(close) or old[".account.status"] > 1)
    assert (before[".account.status"] == 1).mean() > 0.9
    assert np.mean(agrees) >= 0.9  # a tie within rounding may go either way


@pytest.mark.parametrize("name", NAMES)
def test_several_warps_have_no_race_and_the_bits_of_one_thread(name, tmp_path):
    plan, runs = plan_of(name), np.arange(2)
    kernel, length = plan.groups[0].kernel, 4 if name in ("multi-niche", "clearing") else 45
    given = arguments(plan, runs, None, np.array([1, length]))
    report, results = under_sanitizer(kernel, given, tmp_path)
    assert report == ""
    for ours, alone in zip(results, called(kernel, given, Host()), strict=True):
        np.testing.assert_equal(records.unpacked(ours), records.unpacked(alone))


def test_the_sanitizer_finds_a_missing_barrier(tmp_path):
    plan = plan_of("de")
    kernel = plan.groups[0].kernel
    faulty = dataclasses.replace(kernel, source=kernel.source.replace("}\n  barrier();", "}"))
    assert (
        "data race"
        in under_sanitizer(faulty, arguments(plan, np.arange(1), None, 2), tmp_path).report
    )


@pytest.mark.parametrize("name", NAMES)
def test_nvrtc_compiles_it_for_an_old_or_a_new_gpu(name):
    cuda = pytest.importorskip("jaxga.engine.kernels.cuda")
    kernel = plan_of(name).groups[0].kernel
    binary, report = cuda.cubin(kernel, (75, 120)[list(BUILT_IN).index(name) % 2])
    assert binary.startswith(b"\x7fELF")
    assert int(re.search(r"(\d+) bytes spill stores", report)[1]) < 1000
    assert kernel.shared < 2**15
