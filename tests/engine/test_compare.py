import re

import numpy as np
import psutil
import pytest
import xarray as xr

import jaxga
from tests.results import BUDGET, GA, HOSTILE, LEVELS, comparison, problem
from tests.studies import seeds_for_run

OPTIONS = {"seeds": 3, "max_evals": BUDGET, "targets": LEVELS}


class Counted:
    """An ordinary Python objective that counts its calls, and fails at one of them."""

    def __init__(self, failing=None):
        self.calls, self.failing = 0, failing

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.failing:
            raise KeyboardInterrupt
        return float(x @ x)

    def problem(self, **options):
        return jaxga.Problem(self, **{"bounds": [(-1, 1)], "host": True} | options)


@pytest.fixture(scope="module")
def uneven():
    """Problems that differ in all that they can, and the options of each."""
    tasks = {"small": problem(), "large": problem(-1.0, dim=3)}
    options = {
        "max_evals": {"small": 200, "large": BUDGET},
        "target": {"small": 0.01, "large": None},
        "targets": {"small": LEVELS, "large": [-1, -0.1]},
    }
    shared = {"seeds": [4, 9], "sweep": {"p_mut": [0.1, 0.3]}}
    runs = jaxga.compare([GA], tasks, **options, **shared | {"seeds": iter([4, 9])})
    alone = {
        label: jaxga.run(
            GA,
            task,
            **shared | {"seeds": seeds_for_run(runs.sel(problem=label))},
            **{name: options[name][label] for name in options},
        )
        for label, task in tasks.items()
    }
    return runs, alone


@pytest.mark.slow
@pytest.mark.core
def test_each_pair_is_what_run_gives(uneven):
    runs, alone = uneven
    assert runs.best_f.dims == ("algorithm", "problem", "p_mut", "seed")
    for label, expected in alone.items():
        found = runs.sel(algorithm="GGA", problem=label, evaluation=expected.evaluation)
        found = found.isel({dim: slice(expected.sizes[dim]) for dim in ("variable", "level")})
        for name in (*expected.data_vars, "targets"):
            np.testing.assert_array_equal(found[name], expected[name], name)
        assert jaxga.summary(found).equals(jaxga.summary(expected))


def test_what_a_problem_lacks_is_nan(uneven):
    runs, _ = uneven
    small = runs.sel(problem="small")
    assert small.best_x[..., 2].isnull().all()
    assert (small.history[..., -1] == small.best_f).all()
    assert runs.dim.values.tolist() == [2, 3]
    assert jaxga.summary(runs).success_rate.isna().tolist() == [False, False, True, True]


def test_fixed_budgets_use_each_problems_own_counts(uneven):
    runs, alone = uneven
    table = jaxga.analysis.fixed_budget(runs, budgets=[150])
    for label, expected in alone.items():
        assert table.loc["GGA", label].equals(jaxga.analysis.fixed_budget(expected, budgets=[150]))


@pytest.mark.slow
def test_comparisons_survive_a_file(uneven, tmp_path):
    for runs in (uneven[0], comparison()):
        jaxga.save(runs, tmp_path / "runs.nc")
        xr.testing.assert_identical(jaxga.load(tmp_path / "runs.nc"), runs)


def test_every_pair_is_checked_before_any_runs():
    objective = Counted()
    tasks = {
        "boxed": objective.problem(),
        "open": objective.problem(bounds=None, init_bounds=[(0, 1)]),
    }
    with pytest.raises(ValueError, match="needs a box") as caught:
        jaxga.compare({"spc": jaxga.SPC(), "gga": GA}, tasks, max_evals=50)
    assert "'gga' on the problem 'open'" in caught.value.__notes__[0]
    assert objective.calls == 0


@pytest.mark.slow
def test_an_interrupted_comparison_keeps_its_runs_and_resumes(tmp_path, capsys):
    def attempt(objective, labels, **options):
        rivals, tasks = dict.fromkeys(labels, GA), {"/etc": objective.problem()}
        return jaxga.compare(rivals, tasks, max_evals=24, trust_objective=True, **options)

    with pytest.raises(KeyboardInterrupt) as caught:
        attempt(Counted(failing=30), HOSTILE[:3], checkpoint=tmp_path / "saved")
    assert jaxga.summary(caught.value.jaxga_runs).unfinished.tolist() == [0, 1, 1]

    objective = Counted()
    resumed = attempt(objective, HOSTILE[::-1], checkpoint=tmp_path / "saved", progress=True)
    assert "5/5 runs" in capsys.readouterr().err
    assert 3 * 24 < objective.calls <= 4 * 24
    xr.testing.assert_equal(resumed, attempt(Counted(), HOSTILE[::-1]))
    folders = [path.relative_to(tmp_path).parts for path in tmp_path.rglob("study.json")]
    assert len(folders) == len(HOSTILE)
    assert all(re.fullmatch(r"saved(/\w[\w-]*){2}/study.json", "/".join(f)) for f in folders)


@pytest.mark.parametrize(
    ("algorithms", "problems", "options", "message"),
    [
        ({}, ["sphere"], {}, "algorithms is empty"),
        ([GA, GA], ["sphere"], {}, "two algorithms are called 'GGA'"),
        ({1: GA, "1": GA}, ["sphere"], {}, "two algorithms are called '1'"),
        ({"a\0": GA}, ["sphere"], {}, "could not be saved"),
        ([jaxga.GGA], ["sphere"], {}, "is not an algorithm"),
        ([GA], ["sphear"], {}, "did you mean 'sphere'"),
        ([GA], {"f": sum}, {}, "'f' is not a Problem"),
        ([GA], ["sphere"], {"target": {"ackley": 1}}, "no entry for the problem 'sphere'"),
        ([GA], ["sphere"], {"max_eval": 5}, "did you mean 'max_evals'"),
        ([GA, jaxga.SPC()], ["sphere"], {"sweep": {"n_delta": [5]}}, "unknown SPC parameter"),
    ],
)
def test_refusals_compile_nothing(algorithms, problems, options, message, counts):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxga.compare(algorithms, problems, **OPTIONS | options)
    assert counts.compiles == 0


@pytest.mark.slow
def test_more_checkpoints_than_the_usual_limit_of_open_files(tmp_path):
    resource = pytest.importorskip("resource")
    limits, in_use = resource.getrlimit(resource.RLIMIT_NOFILE), psutil.Process().num_fds()
    tasks = {str(number): Counted().problem() for number in range(30)}
    resource.setrlimit(resource.RLIMIT_NOFILE, (in_use + 15, limits[1]))
    try:
        runs = jaxga.compare([GA], tasks, max_evals=5, checkpoint=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert (runs.evals == 5).all()
