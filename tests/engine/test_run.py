import dataclasses
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxga
from tests.studies import BOUNDS, BOWL, CENTRE, SMALL_GGA, bowl

pytestmark = pytest.mark.xdist_group("engine")

SAMPLING = jaxga.RandomSearch(population_size=12)  # which compiles in half the time


def run(problem=BOWL, algorithm=SMALL_GGA, **options):
    return jaxga.run(algorithm, problem, **{"seeds": 5, "max_evals": 600} | options)


def test_a_grid_has_a_dimension_per_parameter_in_the_order_given():
    runs = run(sweep={"sigma_s": [6, 2], "n_delta": [4, 9, 5]}, target=1e-3)
    assert runs.best_f.dims == ("sigma_s", "n_delta", "seed")
    assert runs.best_x.dims == (*runs.best_f.dims, "variable")
    assert runs.n_delta.values.tolist() == [4, 9, 5]
    assert ((runs.status == "target") == runs.success).all()
    assert (runs.success == (runs.best_f <= 1e-3)).all()
    assert (runs.evals == 12 * (runs.generations + 1)).all()
    assert runs.attrs["jaxga_format"] == 1
    assert json.loads(runs.attrs["parameters"])["p_mut"] == 0.3


def test_a_run_is_the_same_alone_in_a_grid_and_in_a_table():
    alone = run(algorithm=dataclasses.replace(SMALL_GGA, n_delta=9), seeds=[3], target=1e-2)
    grid = run(sweep={"n_delta": range(1, 30)}, target=1e-2)
    table = run(sweep=pd.DataFrame({"n_delta": [2, 9], "tournament_size": [2, 3]}), target=1e-2)
    assert alone.equals(grid.sel(n_delta=9, seed=[3], drop=True))
    assert alone.equals(table.sel(config=1, seed=[3], drop=True))


@pytest.mark.slow
def test_a_sweep_of_100_compiles_as_often_as_a_sweep_of_2(counts, monkeypatch):
    monkeypatch.setenv("JAXGA_CACHE", "off")
    compiles = []
    for count in (2, 100):
        problem = jaxga.Problem(lambda x, power=count: jnp.sum(x**power), BOUNDS)
        before = counts.compiles
        run(problem, sweep={"n_delta": range(1, count + 1)}, seeds=1)
        compiles.append(counts.compiles - before)
    assert compiles == [1, 1]


@pytest.mark.slow
def test_populations_of_different_sizes_share_a_result():
    runs = run(sweep={"population_size": [12, 5]}, keep_population=True)
    assert runs.fitness.count("member").values.tolist() == [[12] * 5, [5] * 5]


@pytest.mark.slow
def test_members_that_the_budget_leaves_unevaluated_are_absent():
    runs = run(max_evals=5, keep_population=True)
    assert (runs.fitness.count("member") == 5).all()
    assert (runs.population.count("member") == 5).all()


@pytest.mark.slow
def test_maximising_mirrors_minimising():
    upside_down = jaxga.Problem(lambda x, c: -bowl(x, c), BOUNDS, args=(CENTRE,), maximize=True)
    up, down = run(upside_down, target=-1e-2), run(target=1e-2)
    np.testing.assert_array_equal(up.history, -down.history)
    np.testing.assert_array_equal(up.evals_to_target, down.evals_to_target)


def test_limits():
    runs = run(max_generations=3)
    assert (runs.status == "max_generations").all()
    assert (runs.evals == 48).all()
    assert (run(max_generations=0).evals == 12).all()
    assert (run(max_evals=50).status == "max_evals").all()
    assert run().evals_to_target.isnull().all()


@pytest.mark.slow
def test_record_sees_the_population_every_so_many_generations():
    def record(population, fitness):
        return {"middle": population.mean(0), "least": fitness.min()}

    runs = run(record=record, record_every=5, max_generations=10, keep_population=True, history=0)
    assert runs.generation.values.tolist() == [0, 5, 10]
    np.testing.assert_allclose(runs.middle.sel(generation=10), runs.population.mean("member"))
    assert "history" not in runs


@pytest.mark.slow
def test_a_dynamic_problem_reports_its_last_generation():
    rising = jaxga.Problem(lambda x, t: t + 1e-3 * bowl(x, 0), BOUNDS, dynamic=True)
    assert (run(rising, SAMPLING, max_generations=7).best_f.astype(int) == 7).all()


@pytest.mark.slow
def test_an_objective_that_reads_a_changed_variable_is_compiled_anew():
    problem = jaxga.Problem(lambda x: x[0] * 0 + height, BOUNDS)
    for height in (1.0, 2.0):
        assert (run(problem, SAMPLING, seeds=1).best_f == height).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "bounds",
    [tuple(BOUNDS), np.array(BOUNDS), jnp.array(BOUNDS), scipy.optimize.Bounds([-3, -4], [5, 2])],
)
def test_ordinary_habits(bounds):
    runs = run(
        jaxga.Problem(bowl, bounds, args=(CENTRE,)),
        seeds=np.arange(2),
        sweep={"N_Delta": np.array([4.0, 5.0])},
        max_evals=6e2,
        dtype=np.float64,
    )
    assert runs.equals(run(seeds=np.int64(2), sweep={"n_delta": range(4, 6)}))


def test_progress_shows_on_request_only(capsys):
    run()
    assert not capsys.readouterr().err
    run(progress=True)
    assert "5/5 runs" in capsys.readouterr().err


def test_precision_is_left_as_it_was():
    assert run().best_f.dtype == np.float64
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_importing_starts_no_backend():
    program = (
        "import jaxga, jax; [getattr(jaxga, name) for name in jaxga.__all__];"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count() == 3;"
        "assert not jax.config.jax_enable_x64"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
