"""What every algorithm promises. Most tests share one compiled program per algorithm."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import draws
from jaxga._jax.target import for_accelerator
from jaxga.algorithms import BUILT_IN
from jaxga.algorithms.contract import stack
from jaxga.engine.conformance import checker
from jaxga.study.run import job_of
from tests.algorithms.cases import CASES

pytestmark = pytest.mark.slow

BOUNDS = np.array([(-3.0, 5.0), (0.25, 0.25), (-4.0, 2.0)])
CENTRE = np.array([1.3, 0.25, -0.7])


def bowl(x, centre, left_value, right_value):
    """Its sides, beyond x[0] = -1 and x[0] = 3, are raised by the given values."""
    sides = jnp.where(x[0] < -1, left_value, 0) + jnp.where(x[0] > 3, right_value, 0)
    return jnp.sum((x - centre) ** 2) + sides


def problem(centre=CENTRE, left=0.0, right=0.0, bounds=BOUNDS):
    return jaxga.Problem(bowl, bounds, args=(np.asarray(centre, float), left, right))


def grouped(names):
    """An algorithm's tests share compiled programs, so they go to the same process."""
    return [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in names]


@pytest.fixture(scope="module", params=grouped(BUILT_IN))
def case(request):
    return CASES[request.param]


def only(*names):
    return pytest.mark.parametrize("case", grouped(names), indirect=True)


def run(case, problem, **options):
    options = {"seeds": 32, "max_evals": case.max_evals, "keep_population": True} | options
    return jaxga.run(case.algorithm, problem, **options)


def assert_mostly_solved(runs):
    # With a true rate of 95%, fewer than 26 of 32 has a chance of 0.001.
    assert runs.success.sum() >= 26


@pytest.mark.core
def test_solves_an_easy_problem_with_a_fixed_variable(case):
    runs = run(case, problem(), target=case.target)
    assert_mostly_solved(runs)
    assert (runs.best_x.sel(variable=1) == 0.25).all()
    np.testing.assert_allclose(runs.best_f, ((runs.best_x - CENTRE) ** 2).sum("variable"))


@only("gga")
def test_solves_one_variable_in_float32(case):
    runs = run(case, problem([1.3], bounds=BOUNDS[:1]), target=case.target / 10, dtype="float32")
    assert_mostly_solved(runs)
    assert runs.best_f.dtype == runs.best_x.dtype == runs.population.dtype == np.float32


@pytest.mark.core
def test_survives_nan_and_infinity(case):
    runs = run(case, problem(left=np.nan, right=np.inf), target=case.target)
    assert_mostly_solved(runs)
    assert (np.isfinite(runs.population).all("variable") == runs.fitness.notnull()).all()


def test_survives_minus_infinity(case):
    runs = run(case, problem(left=-np.inf, right=np.nan))
    assert (runs.best_f == -np.inf).sum() >= 26
    assert (np.isfinite(runs.population).all("variable") == runs.fitness.notnull()).all()


def test_says_when_it_saw_only_nan(case):
    runs = run(case, problem(centre=[np.nan] * 3), seeds=2)
    assert (runs.status == "only_nan").all()
    assert runs.best_f.isnull().all()


@pytest.mark.parametrize("max_evals", [1, 5, 101, 1003])
def test_spends_its_budget_exactly(case, max_evals):
    runs = run(case, problem(), seeds=4, max_evals=max_evals)
    assert (runs.evals == max_evals).all()
    assert (runs.fitness.count("member") <= max_evals).all()


def test_each_traced_parameter_changes_the_run(case):
    fields = {field.name: field for field in dataclasses.fields(case.algorithm)}
    assert set(case.other_values) == set(fields)

    def matters(name, left):
        # Beside the usual value, a lower count has the usual program.
        sweep = {name: [getattr(case.algorithm, name), case.other_values[name]]}
        runs = run(case, problem(left=left, right=np.nan), seeds=4, sweep=sweep)
        traces = runs[["history", "population", "generations"]]
        return not traces.isel({name: 0}, drop=True).equals(traces.isel({name: 1}, drop=True))

    for name, field in fields.items():
        if not field.metadata.get("static"):
            # Some parameters act only where there is a second, local optimum.
            assert matters(name, left=0.0) or matters(name, left=-7.0), name


@pytest.mark.parametrize(
    ("name", "choice"),
    [
        pytest.param(name, choice, marks=pytest.mark.xdist_group(name))
        for name, choice in {"de": "strategy", "spc": "crowding", "real-ga": "schedule"}.items()
    ],
)
def test_a_choice_that_no_other_test_makes_solves_the_problem(name, choice):
    case = CASES[name]
    chosen = dataclasses.replace(case.algorithm, **{choice: case.other_values[choice]})
    runs = run(case._replace(algorithm=chosen), problem(), target=case.target)
    assert_mostly_solved(runs)
    assert not runs.history.equals(run(case, problem(), target=case.target).history)


def test_new_seeds_and_rates_compile_nothing(case, counts):
    run(case, problem(), seeds=2, max_evals=300)
    before = counts.compiles
    rates = {name: [value] for name, value in case.other_values.items() if isinstance(value, float)}
    run(case, problem(CENTRE + 1), seeds=[7, 99, 3], max_evals=200, sweep=rates or None)
    assert counts.compiles == before


@pytest.mark.core
def test_a_run_does_not_depend_on_the_others(case):
    lanes = 32 if for_accelerator() else None  # there the lanes would follow the study
    alone, among = (run(case, problem(), seeds=seeds, lanes=lanes) for seeds in ([5], 40))
    assert among.sel(seed=[5]).identical(alone)


@pytest.mark.usefixtures("short_trials")
def test_keeps_the_contract_in_float32(case):
    """The trials of `check_algorithm`, with one of its three sets of traces."""
    algorithm = case.algorithm.for_budget(case.max_evals, None, len(BOUNDS))
    traits = {"bounded": algorithm.needs_box, "dynamic": algorithm.follows_change}
    steps = checker._traced(algorithm, checker._space(BOUNDS, np.float32, **traits))
    for trial in checker._TRIALS:
        trial.run(steps, checker._space(trial.bounds, np.float32, **traits))


@only("multi-niche")  # which has a trial of its own
def test_keeps_the_contract(case):
    jaxga.check_algorithm(case.algorithm)


def step(algorithm, key, state, space):
    ask_key, tell_key = draws.split(key)
    asked = algorithm.ask(ask_key, state, space)
    return algorithm.tell(tell_key, state, asked, jnp.sum((asked.x - 7) ** 2, -1), space), asked


@pytest.mark.usefixtures("x64")
@only("gga")
def test_steps_by_hand_and_under_vmap_agree(case):
    space, keys = problem().space(), jax.random.split(jax.random.key(1), 2)
    x = case.algorithm.first_population(keys[0], space)
    state = case.algorithm.init(keys[0], x, jnp.sum((x - 7) ** 2, -1), space)
    eager = step(case.algorithm, keys[1], state, space)  # each of its steps has a jit of its own
    algorithms = stack([case.algorithm] * 2, np.float64)
    batched = jax.jit(jax.vmap(step, (0, 0, None, None)))(algorithms, keys, state, space)
    # Noise is float32, and fused kernels round it differently.
    second = jax.tree.map(lambda lanes: lanes[1], batched)
    chex.assert_trees_all_close(second, eager, rtol=1e-4, atol=1e-4)


@only("gga", "de")
def test_steps_by_hand_compile_once_even_under_strict_promotion(case, counts):
    algorithm, space, compiles = case.algorithm, problem().space(np.float32), []
    keys = list(jax.random.split(jax.random.key(2), 5))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        x = algorithm.first_population(keys[0], space)
        state = algorithm.init(keys[0], x, np.sum(np.square(np.asarray(x)), 1), space)
        for key in keys[1:]:
            asked = algorithm.ask(key, state, space)
            fitness = np.sum(np.square(np.asarray(asked.x)), 1)
            state = algorithm.tell(key, state, asked, fitness, space)
            compiles.append(counts.compiles)
    assert compiles[0] == compiles[-1]


@only("gga", "cma-es")
def test_segment_lowers_for_accelerators(case, monkeypatch):
    monkeypatch.setenv("JAXGA_LAYOUT", "accelerator")
    plan = job_of(case.algorithm, problem(), seeds=1000, max_evals=100, dtype="float32").plan
    program, inputs = plan.segment(*plan.groups)
    with plan.scope():
        segment, width = jax.jit(program.segment), program.layout.lanes
        text = jax.export.export(segment, platforms=["cuda", "tpu"])(*inputs).mlir_module()
    assert width >= 256
    assert "callback" not in text
    assert "f64>" not in text
