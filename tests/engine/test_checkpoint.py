import contextlib
import dataclasses
import datetime
import errno
import functools
import json
import os
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxga
from jaxga.engine.driver.cluster import Cluster
from jaxga.objective.digests import digest_of_data
from jaxga.study.run import job_of
from tests.studies import BOUNDS, BOWL, CENTRE, SMALL_GGA, bowl, on_host

pytestmark = [pytest.mark.core, pytest.mark.xdist_group("engine")]

CHECKS = 2  # stored best points that a host objective is asked about again


def run(problem=BOWL, algorithm=SMALL_GGA, **options):
    return jaxga.run(algorithm, problem, **{"seeds": 4, "max_evals": 120} | options)


class Preempted:
    """Counts its calls, and is interrupted once, at the given one."""

    def __init__(self, at=None):
        self.calls, self.at = 0, at

    def __call__(self, x, centre):
        self.calls += 1
        if self.calls == self.at:
            self.at = None
            raise KeyboardInterrupt
        return bowl(x, centre)


def interrupted(folder, at, **options):
    with pytest.raises(KeyboardInterrupt):
        run(on_host(Preempted(at)), checkpoint=folder, **options)


def test_resumes_runs_in_flight_to_the_same_bits(tmp_path):
    interrupted(tmp_path, at=5 * 48 + 1)
    objective = Preempted()
    assert run(on_host(objective), checkpoint=tmp_path).identical(run(on_host(Preempted())))
    assert objective.calls == 5 * 48 + CHECKS


@pytest.mark.slow
def test_other_seeds_reuse_the_finished_runs(tmp_path):
    run(on_host(Preempted()), checkpoint=tmp_path, sweep={"n_delta": [3, 4]})
    objective, options = Preempted(), {"seeds": [9, 2, 0], "sweep": {"n_delta": [3, 4]}}
    runs = run(on_host(objective), checkpoint=tmp_path, **options)
    assert objective.calls == 2 * 120 + CHECKS
    assert runs.equals(run(on_host(), **options))


@pytest.mark.slow
def test_fewer_seeds_leave_the_others_in_flight(tmp_path):
    interrupted(tmp_path, at=5 * 48 + 1)
    run(on_host(Preempted()), checkpoint=tmp_path, seeds=1)
    objective = Preempted()
    run(on_host(objective), checkpoint=tmp_path)
    assert objective.calls == 5 * 36 + CHECKS


OTHER_STUDIES = {
    "p_mut was 0.3 and is now 0.2": {"algorithm": dataclasses.replace(SMALL_GGA, p_mut=0.2)},
    "algorithm was 'GGA'": {"algorithm": jaxga.SPC()},
    "max_evals was 120": {"max_evals": 121},
    "n_delta was 20 and is now": {"sweep": {"n_delta": [3, 4]}},
    "bounds was": {"problem": jaxga.Problem(bowl, [(-3, 5), (-4, 3)], args=(CENTRE,))},
    "gives other values": {"problem": jaxga.Problem(bowl, BOUNDS, args=(CENTRE + 1,))},
    "objective": {"problem": jaxga.Problem(lambda x, c: bowl(x, c) + 1, BOUNDS, args=(CENTRE,))},
}


@pytest.mark.slow
@pytest.mark.parametrize("difference", OTHER_STUDIES)
def test_a_different_study_is_refused_with_what_differs(tmp_path, difference):
    first = run(checkpoint=tmp_path)
    with pytest.raises(ValueError, match=f"different study: .*{difference}"):
        run(checkpoint=tmp_path, **OTHER_STUDIES[difference])
    assert run(checkpoint=tmp_path).identical(first)


@pytest.mark.slow
def test_an_edited_host_objective_is_refused_unless_trusted(tmp_path):
    first = run(on_host(lambda x, centre: bowl(x, centre)), checkpoint=tmp_path)
    edited = on_host(lambda x, centre: bowl(x, centre) * 1.0)
    with pytest.raises(ValueError, match="trust_objective"):
        run(edited, checkpoint=tmp_path)
    assert run(edited, checkpoint=tmp_path, trust_objective=True).identical(first)


@pytest.mark.slow
def test_an_edited_benchmark_of_the_users_is_refused(tmp_path):
    def benchmark(fn):
        return jaxga.problems.Benchmark(
            fn, BOUNDS, args=(CENTRE,), host=True, name="mine", optimum=0, optima=CENTRE[None]
        )

    run(benchmark(bowl), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="objective has changed, in its code"):
        run(benchmark(lambda x, centre: bowl(x, -centre)), checkpoint=tmp_path)


def test_a_second_writer_is_refused(tmp_path):
    with pytest.raises(RuntimeError, match="in use"):
        run(on_host(lambda x, centre: run(checkpoint=tmp_path)), checkpoint=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["runs-*.npz", "lanes-*.npz", "study.json"])
def test_a_truncated_file_is_named_and_nothing_is_touched(tmp_path, pattern):
    interrupted(tmp_path, at=64 * 120 + 100, seeds=66)
    (path,) = tmp_path.glob(pattern)
    path.write_bytes(path.read_bytes()[:200])
    before = {file: file.read_bytes() for file in tmp_path.glob("*.*")}
    with pytest.raises(ValueError, match=f"{path.name} is truncated"):
        run(on_host(Preempted()), checkpoint=tmp_path, seeds=66)
    assert before == {file: file.read_bytes() for file in tmp_path.glob("*.*")}


@pytest.mark.slow
def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(checkpoint=tmp_path)
    before = set(tmp_path.iterdir())
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match="free some space") as caught:
            run(checkpoint=tmp_path, seeds=8)
    assert set(tmp_path.iterdir()) == before
    assert np.isfinite(caught.value.jaxga_runs.best_f).all()
    assert run(checkpoint=tmp_path, seeds=8).identical(run(seeds=8))


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "study.json").write_text(json.dumps({"jaxga_checkpoint": 99}))
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        run(checkpoint=tmp_path)


CONFIG = {"centre": 1.0}


def from_config(x, _=None):
    out = np.empty(1)
    out[0] = x[0] - CONFIG["centre"]
    return out @ out


class Model:
    def __init__(self, cap):
        self.cap, self.calls = cap, []


def capped(x, model):
    model.calls.append(1)
    return min(x @ x, model.cap)


CHANGED_ARGS = {
    "distribution": (lambda x, d: -d.logpdf(x[0]), scipy.stats.norm),
    "date": (lambda x, d: (x[0] - d.day) ** 2, functools.partial(datetime.date, 2026, 1)),
    "table": (lambda x, t: x @ x, lambda n: pd.DataFrame({"site": ["a", "b" * n], "y": 1.0})),
    "object, far from the best point": (capped, lambda n: Model(10 + n)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", CHANGED_ARGS)
def test_args_of_any_kind_count_by_value(kind, tmp_path):
    fn, make = CHANGED_ARGS[kind]
    study = {"checkpoint": tmp_path, "seeds": 1, "max_evals": 24}
    first = run(on_host(fn, args=(used := make(1),)), **study)
    for same in (used, make(1)):
        assert run(on_host(fn, args=(same,)), **study).identical(first)
    with pytest.raises(ValueError, match="different study"):
        run(on_host(fn, args=(make(3),)), **study)


@pytest.mark.slow
@pytest.mark.parametrize("finished", [True, False])
def test_data_that_a_host_objective_reads_show_in_its_values(finished, tmp_path, monkeypatch):
    calls = []

    def fn(x, _):
        calls.append(x)
        if len(calls) == 100 and not finished:
            raise KeyboardInterrupt
        return from_config(x)

    with contextlib.nullcontext() if finished else pytest.raises(KeyboardInterrupt):
        run(on_host(fn), checkpoint=tmp_path)
    monkeypatch.setitem(CONFIG, "centre", 3.0)
    with pytest.raises(ValueError, match="gives other values"):
        run(on_host(fn), checkpoint=tmp_path)


@pytest.mark.slow
def test_noise_is_not_taken_for_a_change_but_hides_none(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    noisy = on_host(lambda x, _: from_config(x) + rng.normal(0, 0.01))
    first = run(noisy, checkpoint=tmp_path)
    assert run(noisy, checkpoint=tmp_path).identical(first)
    monkeypatch.setitem(CONFIG, "centre", 3.0)
    with pytest.raises(ValueError, match="gives other values"):
        run(noisy, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_jax_objective_is_known_by_its_data_and_not_by_its_wording(tmp_path):
    def walled(wall):
        return jaxga.Problem(lambda x: jnp.where(x[0] > wall, 9, x @ x), BOUNDS)

    first = run(walled(4.9999), checkpoint=tmp_path)
    reworded = jaxga.Problem(lambda y: jnp.where(y[0] <= 4.9999, jnp.dot(y, y), 9), BOUNDS)
    assert run(reworded, checkpoint=tmp_path).equals(first)
    with pytest.raises(ValueError, match="has changed, in its code or data"):
        run(walled(4.9998), checkpoint=tmp_path)


@pytest.mark.slow
def test_another_python_resumes_an_unchanged_study_and_refuses_a_changed_one(tmp_path, monkeypatch):
    first = run(on_host(from_config), checkpoint=tmp_path)
    study = json.loads((tmp_path / "study.json").read_text())
    study["fingerprint"]["captures"]["the objective"] |= {"python": "other", "code": {"fn": "0"}}
    (tmp_path / "study.json").write_text(json.dumps(study))
    assert run(on_host(from_config), checkpoint=tmp_path).identical(first)
    monkeypatch.setitem(CONFIG, "centre", 3.0)
    with pytest.raises(ValueError, match="gives other values"):
        run(on_host(from_config), checkpoint=tmp_path)


def test_args_with_many_links_take_time_in_proportion():
    ring = [Model(1) for _ in range(5000)]
    for index, model in enumerate(ring):
        model.calls = [ring[index - 1], ring[index - 7]]
    began = time.process_time()
    digests = [digest_of_data(ring[0], deep=True)]
    ring[2500].cap = 2
    assert digest_of_data(ring[0], deep=True) not in digests
    assert time.process_time() - began < 5


def test_an_object_given_as_a_parameter_counts_by_its_contents(tmp_path):
    class Tuned(jaxga.RandomSearch):
        options: object = jaxga.parameters.static(None)

        def first_population(self, key, space):
            return jnp.full((2, space.dim), float(self.options.cap))

    def opened(options):
        job = job_of(
            Tuned(options=options, population_size=2), on_host(), max_evals=9, checkpoint=tmp_path
        )
        with job.checkpoint.opened(Cluster(), job.plan.evaluator()):
            return True

    assert opened(Model(1))
    assert opened(Model(1))
    with pytest.raises(ValueError, match="a parameter has changed"):
        opened(Model(2))


@pytest.mark.slow
def test_a_host_problems_constraints_count_by_their_values(tmp_path):
    def limited(limit):
        problem = on_host(constraints=lambda x, centre: x.sum() - limit)
        return run(problem, checkpoint=tmp_path, seeds=1, max_evals=24)

    assert limited(3.0).identical(limited(3.0))
    with pytest.raises(ValueError, match=r"constraints gives? other values"):
        limited(4.0)
