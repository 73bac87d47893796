"""Files of released formats open whole. Never write these fixtures again: add new ones."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxga
from jaxga.engine.driver.cluster import Cluster
from jaxga.study.run import job_of

pytestmark = pytest.mark.core

FORMAT_1 = Path(__file__).parent / "fixtures/format-1"
STUDY = {
    "algorithm": jaxga.GGA(population_size=12, p_mut=0.3, sigma_alpha=0.2),
    "problem": jaxga.problems.get("sphere", 2),
    "seeds": 3,
    "sweep": {"n_delta": [4, 9]},
    "max_evals": 600,
    "target": 1e-2,
    "targets": [1, 0.1],
    "history": 8,
    "keep_population": True,
}


@pytest.fixture
def folder(tmp_path):
    """Seeds 0 and 1 have finished, and seed 2 is one generation into its runs."""
    return shutil.copytree(FORMAT_1 / "checkpoint", tmp_path / "checkpoint")


def test_a_result_of_format_1_opens():
    runs = jaxga.load(FORMAT_1 / "result.nc")
    assert runs.evals.values.tolist() == [[192, 228], [264, 336]]
    assert runs.best_f.sel(n_delta=9, seed=0) == 0.0025542972996571156
    assert runs.population.shape == (2, 2, 12, 2)
    assert jaxga.summary(runs).successes.tolist() == [2, 2]


@pytest.mark.slow
def test_a_checkpoint_of_format_1_resumes(folder):
    runs = jaxga.run(**STUDY, checkpoint=folder)
    assert runs.sel(seed=[0, 1]).equals(jaxga.load(FORMAT_1 / "result.nc"))
    assert (runs.status != "unfinished").all()
    np.testing.assert_allclose(runs.best_f, (runs.best_x**2).sum("variable"))


def test_its_runs_in_flight_go_on_from_where_they_were(folder):
    job = job_of(**STUDY, checkpoint=folder)
    with job.checkpoint.opened(Cluster(), job.plan.evaluator()) as snapshots:
        (snapshot,) = snapshots
    assert dict(zip(snapshot.runs, snapshot.lanes[".account.evals"], strict=True)) == {2: 24, 5: 24}


def ripples(x, centre):
    return ((x - centre) ** 2).sum() + np.sin(5 * x).sum()


@pytest.mark.slow
def test_host_runs_of_format_1_go_on_in_a_box_that_now_counts_as_loose(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "wide-host-checkpoint", tmp_path / "checkpoint")

    def evals_in_flight(centre):
        problem = jaxga.Problem(ripples, [(-5e8, 5e8)] * 2, args=(centre,), host=True)
        job = job_of(jaxga.NicheSearch(), problem, seeds=2, max_evals=400, checkpoint=folder)
        with job.checkpoint.opened(Cluster(), job.plan.evaluator()):
            return job.results.columns["evals"].tolist()

    assert evals_in_flight(np.ones(2)) == [72, 72]
    with pytest.raises(ValueError, match="gives other values"):
        evals_in_flight(np.full(2, 1e7))


FORMAT_2 = Path(__file__).parent / "fixtures/format-2"
STUDY_2 = {
    "algorithm": jaxga.GGA(population_size=12),
    "problem": jaxga.Problem(
        lambda p, level: (p["k"] - level) ** 2 + p["n"],
        {"k": jaxga.Real(0.1, 10, log=True), "n": jaxga.Integer(0, 5)},
        args=(jaxga.Each([1.0, 2.0]),),
        constraints=lambda p, level: 2 - p["n"],
    ),
    "seeds": 2,
    "max_evals": 240,
}


def resumed(fixtures, tmp_path):
    """Seed 0 has finished, and seed 1 is one generation into its runs."""
    folder = shutil.copytree(fixtures / "checkpoint", tmp_path / "checkpoint")
    job = job_of(**STUDY_2, checkpoint=folder)
    with job.checkpoint.opened(Cluster(), job.plan.evaluator()):
        assert job.results.columns["evals"].tolist() == [240, 24, 240, 24]
    runs = jaxga.run(**STUDY_2, checkpoint=folder)
    assert runs.sel(seed=[0]).equals(jaxga.load(fixtures / "result.nc"))
    return runs


@pytest.mark.slow
def test_a_checkpoint_of_format_2_resumes(tmp_path):
    runs = resumed(FORMAT_2, tmp_path)
    assert (runs.best_x.sel(variable="n") >= 2).all()
    assert (runs.status == "max_evals").all()


CALLS = []


def valley(x):
    CALLS.append(x.tolist())
    return float((x[0] - 1) ** 2 + 5 * (x[1] - x[0] ** 2) ** 2)


@pytest.mark.slow
def test_minimize_resumes_from_the_local_searches_of_format_2(tmp_path):
    """It had made 90 evaluations in local searches, and its search was 108 evaluations in."""
    folder = shutil.copytree(FORMAT_2 / "minimize-checkpoint", tmp_path / "checkpoint")
    options = {"host": True, "max_evals": 3000, "trust_objective": True}
    CALLS.clear()
    found = jaxga.minimize(valley, [(-4, 4)] * 2, checkpoint=folder, **options)
    assert (found.nfev, found.success) == (3000, True)
    assert found.fun < 1e-15
    # Another SciPy or processor may take other steps, but not from another start.
    assert [2.5061619136021793, 3.3020446182217738] not in CALLS
    assert 3000 - 90 - 108 <= len(CALLS) <= 3000 - 3 - 108

    (folder / "descents.bin").unlink()  # what it held is now in today's log
    CALLS.clear()
    again = jaxga.minimize(valley, [(-4, 4)] * 2, checkpoint=folder, **options)
    assert (again.fun, again.nfev, CALLS) == (found.fun, found.nfev, [])


@pytest.mark.slow
def test_a_checkpoint_of_format_2_takes_a_larger_budget(tmp_path):
    folder = shutil.copytree(FORMAT_2 / "minimize-checkpoint", tmp_path / "checkpoint")
    options = {"host": True, "max_evals": 3050, "trust_objective": True, "checkpoint": folder}
    found = jaxga.minimize(valley, [(-4, 4)] * 2, **options)
    CALLS.clear()
    assert 3000 < found.nfev == jaxga.minimize(valley, [(-4, 4)] * 2, **options).nfev <= 3050
    assert (found.fun < 1e-15, len(CALLS) <= 1) == (True, True)


def test_a_saved_optimizer_with_the_default_algorithm_goes_on():
    search = jaxga.Optimizer.load(
        Path(__file__).parent / "fixtures/optimizer-1/default.npz", algorithm=None
    )
    assert (search.result().nfev, search.result().fun) == (102, 0.02229645785677542)
    assert search.ask()[0].tolist() == [0.9484259771589002, 0.8755657141818178]
    for _ in range(3):
        search.tell([valley(x) for x in search.ask()])
    np.testing.assert_allclose(search.ask()[0], [0.7540049645852854, 0.6660425127991708], 1e-5)


FORMAT_3 = Path(__file__).parent / "fixtures/format-3"


@pytest.mark.slow
def test_a_checkpoint_of_format_3_resumes_with_a_stream_for_each_instance(tmp_path):
    runs = resumed(FORMAT_3, tmp_path)
    assert runs.random_stream.sel(seed=1).values.tolist() == [274966800916233, 0]
    assert (runs.status == "max_evals").all()


def test_minimize_resumes_from_the_evaluation_log_of_format_3(tmp_path):
    """It was interrupted after 40 evaluations, all in local searches."""
    folder = shutil.copytree(FORMAT_3 / "minimize-checkpoint", tmp_path / "checkpoint")
    options = {"host": True, "max_evals": 3000, "trust_objective": True}
    CALLS.clear()
    found = jaxga.minimize(valley, [(-4, 4)] * 2, checkpoint=folder, **options)
    assert (found.nfev, found.success) == (min(len(CALLS) + 40, 3000), True)
    assert [2.5061619136021793, 3.3020446182217738] not in CALLS
    assert 2900 <= len(CALLS) <= 3000 - 3  # a point that comes again is not called for


@pytest.mark.slow
def test_the_evaluation_log_holds_values_and_points(tmp_path):
    CALLS.clear()
    jaxga.minimize(valley, [(-4, 4)] * 2, host=True, max_evals=3000, checkpoint=tmp_path)
    layout = np.dtype(
        [("head", "V24"), ("f", "<f8"), ("failed", "<f8"), ("instance", "<f8"), ("x", "<f8", 2)]
    )
    for folder in (tmp_path, FORMAT_3 / "minimize-checkpoint"):
        records = np.fromfile(folder / "evaluations.bin", layout)
        assert len(records) >= 40
        assert records["x"][0].tolist() == CALLS[0]
        assert records["f"].tolist() == pytest.approx([valley(x) for x in records["x"]])


FORMAT_4 = Path(__file__).parent / "fixtures/format-4"
HOST_STUDY = {
    "algorithm": jaxga.GGA(population_size=12),
    "problem": jaxga.Problem(valley, [(-4, 4)] * 2, host=True),
    "seeds": 2,
    "max_evals": 240,
}
RATE = {"target": 0.05, "max_evals": 120, "max_runs": 40, "precision": 0.01}


def copied(name, tmp_path):
    return shutil.copytree(FORMAT_4 / name, tmp_path / name)


@pytest.mark.slow
def test_a_checkpoint_of_format_4_is_recognised_and_grows(tmp_path):
    """It holds seed 0."""
    folder = copied("checkpoint", tmp_path)
    job = job_of(**STUDY_2, checkpoint=folder)
    with job.checkpoint.opened(Cluster(), job.plan.evaluator()):
        assert job.results.columns["evals"].tolist() == [240, 0, 240, 0]
    runs = jaxga.run(**STUDY_2, checkpoint=folder)
    assert runs.sel(seed=[0]).equals(jaxga.load(FORMAT_4 / "result.nc"))


@pytest.mark.slow
def test_runs_in_flight_of_format_4_go_on(tmp_path):
    """Both runs had made 48 evaluations. Two further calls check the objective."""
    CALLS.clear()
    runs = jaxga.run(**HOST_STUDY, checkpoint=copied("host-checkpoint", tmp_path))
    assert runs.evals.values.tolist() == [240, 240]
    assert len(CALLS) == 2 * (240 - 48) + 2


@pytest.mark.slow
def test_minimize_resumes_from_the_evaluation_log_of_format_4(tmp_path):
    """It was interrupted after 40 evaluations, all in descents."""
    folder = copied("minimize-checkpoint", tmp_path)
    CALLS.clear()
    found = jaxga.minimize(valley, [(-4, 4)] * 2, host=True, max_evals=3000, checkpoint=folder)
    assert found.success
    assert len(found.evaluations) == 40 + len(CALLS) - 2
    # Another SciPy takes other steps, and then has no use for some of the 40.
    assert found.nfev == min(len(found.evaluations), 3000)


def test_the_counts_of_a_failure_rate_of_format_4_are_taken_up(tmp_path):
    """It had made all its runs, and holds no values by which another Python could know them."""
    CALLS.clear()
    folder, study = copied("failure-rate", tmp_path), HOST_STUDY
    is_other_python = sys.implementation.cache_tag != "cpython-313"
    options = RATE | {"checkpoint": folder, "trust_objective": is_other_python}
    found = jaxga.analysis.failure_rate(study["algorithm"], study["problem"], **options)
    assert (found.table.runs.item(), found.table.failures.item()) == (40, 36)
    assert len(CALLS) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["models", "engine"])
def test_optimizers_of_format_3_open_with_their_points_out(name):
    """Each had been told 11 values, and had two more points out."""
    folder = Path(__file__).parent / "fixtures/optimizer-3"
    search = jaxga.Optimizer.load(folder / f"{name}.npz")
    table = search.result().evaluations
    assert table.value.tolist() == [valley(x) for x in table[["x0", "x1"]].to_numpy()]
    assert len(table) == 11
    np.testing.assert_array_equal(search.ask()[:2], np.loadtxt(folder / f"{name}-out.txt"))
    while points := search.ask():
        search.tell([valley(x) for x in points])
    assert search.result().nfev == 40
