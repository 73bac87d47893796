"""Studies that are made in parts, or that grow, equal the single study."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxga
from jaxga.cli import main
from tests.studies import BOUNDS, BOWL, CENTRE, SMALL_GGA, bowl, on_host, seeds_for_run

STUDY = {"max_evals": 120, "target": 0.02, "targets": [1, 0.1]}
SAMPLING = jaxga.RandomSearch(population_size=12)


def swept(values, seeds=3, problem=BOWL, **options):
    sweep = {"p_mut": values} if isinstance(values, list) else values
    return jaxga.run(SMALL_GGA, problem, sweep=sweep, seeds=seeds, **STUDY | options)


class Mine(jaxga.RandomSearch):
    """It has two of the GGA's parameters, and is quick to trace."""

    p_mut: float = jaxga.parameters.real(0.3)
    sigma_alpha: float = jaxga.parameters.real(0.1)

    def ask(self, key, state, space):
        return jaxga.Candidates.all(space.clip(self.p_mut * state.population + self.sigma_alpha))


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [SMALL_GGA, Mine(population_size=12)])
def test_a_checkpoint_makes_only_the_runs_of_further_values(algorithm, tmp_path):
    calls = []
    problem = on_host(lambda x, centre: calls.append(0) or bowl(x, centre))

    def study(p_mut, sigma, **options):
        calls.clear()
        sweep = {"p_mut": p_mut, "sigma_alpha": sigma}
        return jaxga.run(algorithm, problem, sweep=sweep, seeds=2, max_evals=60, **options)

    study([0.3], [0.1, 0.2], checkpoint=tmp_path)
    study([0.1, 0.3], [0.1, 0.2], checkpoint=tmp_path)
    grown = study([0.1, 0.2, 0.3], [0.1, 0.15, 0.2], checkpoint=tmp_path)
    assert 5 * 2 * 60 <= len(calls) <= 5 * 2 * 60 + 4  # a few check that the objective is the same
    xr.testing.assert_equal(grown, study([0.1, 0.2, 0.3], [0.1, 0.15, 0.2]))
    with pytest.raises(ValueError, match="sweep"):
        study([0.9], [0.1], checkpoint=tmp_path)


@pytest.mark.slow
def test_runs_in_flight_go_on_in_a_sweep_that_has_grown(tmp_path):
    cut = swept([0.3], checkpoint=tmp_path, max_seconds=0, target=None)
    assert (cut.status == "unfinished").all()
    grown = swept([0.1, 0.3], checkpoint=tmp_path, target=None)
    xr.testing.assert_identical(grown, swept([0.1, 0.3], target=None))


@pytest.mark.slow
def test_merged_seeds_and_settings_are_the_single_study(tmp_path, capsys):
    parts = [swept([0.3], [1, 2]), swept([0.1, 0.3], [0, 1]), swept([0.1], [2])]
    xr.testing.assert_identical(jaxga.merge(parts), swept([0.1, 0.3]))
    paths = [str(tmp_path / f"{index}.nc") for index in range(2)]
    for part, path in zip(parts, paths, strict=False):
        jaxga.save(part, path)
    assert main(["merge", *paths, "--out", str(tmp_path / "all.nc")]) == 0
    assert "holds 5 runs, and no part has the other 1" in capsys.readouterr().out
    assert jaxga.summary(jaxga.load(tmp_path / "all.nc")).runs.tolist() == [2, 3]
    xr.testing.assert_equal(jaxga.merge([tmp_path / "all.nc", parts[2]]), swept([0.1, 0.3]))


def test_merged_tables_of_settings():
    table = pd.DataFrame({"p_mut": [0.3, 0.1, 0.2], "sigma_alpha": [0.1, 0.1, 0.3]})
    xr.testing.assert_identical(jaxga.merge([swept(table[:2]), swept(table[1:])]), swept(table))


def test_merged_algorithms_and_problems_are_the_comparison():
    algorithms = [SMALL_GGA, SAMPLING]
    problems = [jaxga.problems.coco(1, dim, instance=[1, 2]) for dim in (2, 3)]

    def options(problem):
        return {"max_evals": 50 * problem.dim, "target": problem.optimum + 1}

    aims = {name: lambda p, name=name: options(p)[name] for name in ("max_evals", "target")}
    whole = jaxga.compare(algorithms, problems, seeds=2, **aims)
    assert whole.problem.values.tolist() == ["coco-f1@2", "coco-f1@3"]
    parts = [jaxga.run(a, p, seeds=2, **options(p)) for a in algorithms for p in problems]
    xr.testing.assert_equal(jaxga.merge(parts).coords.to_dataset(), whole.coords.to_dataset())
    labelled = dict(zip(whole.problem.values, problems, strict=True))
    parts = [
        jaxga.compare([a], {label: p}, seeds=2, **aims)
        for a in algorithms
        for label, p in labelled.items()
    ]
    xr.testing.assert_equal(jaxga.merge(parts), whole)
    xr.testing.assert_identical(jaxga.merge([whole.isel(seed=0), whole.isel(seed=[1])]), whole)


def test_parts_that_differ_in_anything_else_are_refused_by_name():
    first = swept([0.3])
    other = jaxga.Problem(bowl, BOUNDS, args=(CENTRE + 1,))
    wider = jaxga.GGA(population_size=12, sigma_alpha=0.4)
    for name, part in {
        "max_evals": swept([0.3], [5], max_evals=99),
        "targets": swept([0.3], [5], targets=[2, 0.1]),
        "holds other data": swept([0.3], [5], other),
        "sigma_alpha": jaxga.run(wider, BOWL, sweep={"p_mut": [0.3]}, **STUDY),
        "same run with different best_f": first.assign(best_f=first.best_f + 1),
        "same run with different status": first.assign(status=first.status.str.upper()),
    }.items():
        with pytest.raises(ValueError, match=name):
            jaxga.merge([first, part])


@pytest.mark.slow
def test_each_algorithm_may_have_a_sweep_and_a_watch_of_its_own():
    own = {"sweep": {"GGA": {"p_mut": [0.1, 0.3]}}, "watch": {"RandomSearch": True}}
    runs = jaxga.compare([SMALL_GGA, SAMPLING], [BOWL], seeds=3, **own, **STUDY)
    assert runs.algorithm.values.tolist() == ["GGA, p_mut=0.1", "GGA, p_mut=0.3", "RandomSearch"]
    alone = swept([0.1, 0.3], seeds_for_run(runs))
    np.testing.assert_array_equal(runs.history[:2, 0], alone.history)
    assert runs.spread.notnull().all(["problem", "seed", "evaluation"]).values.tolist() == [0, 0, 1]
    with pytest.raises(ValueError, match="DE"):
        jaxga.compare([SMALL_GGA], [BOWL], sweep={"DE": {"mutation": [1]}}, max_evals=9)
