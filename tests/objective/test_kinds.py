"""Named and whole variables, a guess, constraints, noise and instances, through `run`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import jaxga
from jaxga import Choice, Each, Integer, Real
from jaxga.problem.coding import Coding
from jaxga.problem.problem import changed

pytestmark = pytest.mark.filterwarnings("error")

DE = jaxga.DE(population_size=20)
SAMPLING = jaxga.RandomSearch(population_size=20)  # which compiles in half the time
BOX = [(-2, 2)] * 2
BOUNDS = {
    "rate": Real(1e-6, 1e2, log=True),
    "model": {"stages": Integer(1, 8), "width": Choice([16, 4, 64])},
    "w": Real(-1, 1, shape=(1, 2)),
}
GUESS = {"w": [[0.1, 0.2]], "rate": 0.3, "model": {"stages": 8, "width": 4}}
everywhere = pytest.mark.parametrize("host", [None, True])


def run(fn, bounds=BOX, seeds=3, max_evals=3000, algorithm=DE, call=None, **options):
    problem = jaxga.Problem(fn, bounds, **options)
    return jaxga.run(algorithm, problem, seeds=seeds, max_evals=max_evals, lanes=2, **call or {})


def design(p):
    stages, width = p["model"].values()
    rate = (np.log10 if isinstance(p["rate"], float) else jnp.log10)(p["rate"])
    return (rate + 4) ** 2 + (stages - 3.3) ** 2 + abs(width - 60) / 9 + (p["w"] ** 2).sum()


@pytest.mark.slow
@everywhere
def test_named_variables_come_back_in_their_own_units(host):
    runs = run(design, BOUNDS, host=host, call={"keep_population": True})
    assert runs.variable.values.tolist() == [
        "rate",
        "model.stages",
        "model.width",
        "w[0,0]",
        "w[0,1]",
    ]
    np.testing.assert_allclose(runs.best_x[:, :3], [[1e-4, 3, 64]] * 3, rtol=1e-2)
    assert np.isin(runs.population.sel(variable="model.width"), [4, 16, 64]).all()
    point = jaxga.Problem(design, BOUNDS).point(runs.best_x[0])
    assert list(point) == list(BOUNDS)
    np.testing.assert_allclose(design(point), runs.best_f[0])


@pytest.mark.slow
def test_the_objective_sees_integers_each_as_often_and_nothing_out_of_range():
    seen = []
    bounds = {
        "n": Integer(1, 4),
        "big": Integer(1, 1000, log=True),
        "kind": Choice(["a", None, len]),
    }
    run(
        lambda p: seen.append(p) or 0,
        bounds,
        algorithm=jaxga.RandomSearch(),
        seeds=1,
        max_evals=4000,
    )
    assert {type(p[name]) for p in seen for name in ("n", "big")} == {int}
    assert {p["kind"] for p in seen} == {"a", None, len}
    big = np.array([p["big"] for p in seen])
    assert 1 == big.min() < np.median(big) < 40 < big.max() <= 1000
    counts = np.bincount([p["n"] for p in seen])
    assert counts[0] == 0
    assert np.abs(counts[1:] - 1000).max() < 4 * np.sqrt(4000 * 0.25 * 0.75)


@pytest.mark.slow
def test_integrality_is_scipys():
    runs = run(lambda x: ((x - 0.7) ** 2).sum(), [(-2.5, 2.5)] * 2, integrality=[True, False])
    np.testing.assert_allclose(runs.best_x, [[1, 0.7]] * 3, atol=1e-3)


@pytest.mark.slow
@everywhere
def test_the_guess_is_evaluated_first_and_exactly(host):
    runs = run(design, BOUNDS, x0=GUESS, host=host, max_evals=1, algorithm=SAMPLING)
    assert runs.best_x.values.tolist() == [[0.3, 8, 4, 0.1, 0.2]] * 3


@pytest.mark.slow
def test_a_pytree_gives_the_variables_their_form():
    weights = [{"w": np.zeros((1, 2), np.float32), "b": 0.5}, (jnp.ones(1),)]
    loss = lambda p: sum(jnp.sum((leaf - 0.25) ** 2) for leaf in jax.tree.leaves(p))  # noqa: E731
    for bounds in (None, (-1, 1)):
        found = jaxga.minimize(loss, bounds, x0=weights, algorithm=SAMPLING, max_evals=1000)
        assert jax.tree.structure(found.x) == jax.tree.structure(weights)
        np.testing.assert_allclose(found.x[0]["w"], [[0.25, 0.25]])


def tilt(x, *_):
    return x[0] + x[1]


DISC = {
    "function": {"constraints": lambda x, r: x @ x - r, "args": (1.0,)},
    "nonlinear": {"constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, 1)},
    "dict": {"constraints": [{"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (1,)}]},
    "returned": {"constraints": "returned", "fn": lambda x: (tilt(x), [x @ x - 1])},
    "vectorized": {
        "constraints": lambda x: (x**2).sum(axis=1) - 1,
        "fn": lambda x: x.sum(axis=1),
        "vectorized": True,
    },
}


@pytest.mark.slow
@everywhere
def test_each_form_of_constraint_holds_at_the_optimum(host):
    forms = {
        name: jaxga.Problem(**{"fn": tilt, "bounds": BOX, "host": host} | options)
        for name, options in DISC.items()
    }
    runs = jaxga.compare([DE], forms, seeds=3, max_evals=3000, lanes=2)  # they share a program
    np.testing.assert_allclose(runs.best_f, -np.sqrt(2), atol=1e-3)
    assert (runs.violation == 0).all()
    assert ((runs.best_x**2).sum("variable") <= 1 + 1e-15).all()


@pytest.mark.slow
def test_linear_constraints_bounds_and_equalities():
    limits = [LinearConstraint([[1, -1]], 0.5, 0.5), Bounds([-1, -9], [9, 9])]
    runs = run(tilt, constraints=limits, equality_tol=1e-2)
    np.testing.assert_allclose(runs.best_x, [[-1, -1.51]] * 3, atol=2e-3)


@pytest.mark.slow
@everywhere
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_with_nothing_feasible_the_least_violation_shows_and_no_penalty(host, dtype):
    call = {"keep_population": True, "target": 9, "targets": [1e30], "dtype": dtype}
    runs = run(tilt, constraints=lambda x: [3 - x[0], 2.5 - x[1]], host=host, call=call)
    np.testing.assert_allclose(
        runs[["best_f", "violation", "maxcv"]].to_dataarray().T, [[4, 1.5, 1]] * 3, 1e-3
    )
    assert not runs.success.any()
    assert runs[["history", "fitness", "hit_f"]].isnull().all().to_dataarray().all()


@pytest.mark.slow
def test_a_nan_constraint_is_violated():
    runs = run(tilt, constraints=lambda x: -jnp.sqrt(x[0]))
    np.testing.assert_allclose(runs.best_f, -2, atol=1e-3)
    assert (runs.best_x[:, 0] >= 0).all()


def test_a_simulator_that_returns_its_constraints_runs_once_for_each_evaluation():
    calls = []
    simulator = lambda x: (calls.append(x) or tilt(x), [x[0], x[1], -1])  # noqa: E731
    runs = run(simulator, constraints="returned", host=True, max_evals=100, algorithm=SAMPLING)
    assert len(calls) == runs.evals.sum() == 300


def in_jax(x, key):
    return x @ x + jax.random.normal(key)


def on_host(x, rng):
    return x @ x + rng.normal()


@pytest.mark.slow
@pytest.mark.parametrize(("fn", "seeds"), [(in_jax, 400), (on_host, 100)])
def test_a_noisy_answer_is_unbiased_and_its_interval_holds(fn, seeds):
    runs = run(fn, noisy=True, seeds=seeds, max_evals=1000, call={"target": -1.0})
    errors = (runs.best_f - (runs.best_x**2).sum("variable")) / runs.best_f_se
    assert abs(errors.mean()) < 4 / np.sqrt(seeds)
    assert (abs(errors) < 1.96).mean() > 0.95 - 4 * np.sqrt(0.05 * 0.95 / seeds)
    assert (runs.evals == 1000).all()
    assert not runs.success.any()
    again = run(fn, noisy=True, seeds=[7], max_evals=1000, call={"target": -1.0})
    assert again.equals(runs.sel(seed=[7]))


@pytest.mark.parametrize(
    "limits", [{"max_generations": 1}, {"max_generations": 30}, {"max_evals": 6}]
)
def test_a_noisy_run_of_any_length_ends_on_fresh_evaluations(limits):
    runs = jaxga.run(DE, jaxga.Problem(in_jax, BOX, noisy=True), seeds=3, lanes=2, **limits)
    assert (runs.best_f_se > 0).all()
    assert (runs.status != "unfinished").all()


@pytest.mark.slow
@everywhere
def test_each_instance_is_the_study_of_its_own_data(host):
    centres = {"left": np.array([-1.0, 0]), "right": np.array([1.0, 0.5])}
    fn, call = lambda x, scale, c: scale * ((x - c) ** 2).sum(), {"sweep": {"mutation": [0.5, 0.9]}}
    runs = run(fn, args=(2.0, Each(centres)), host=host, max_evals=200, call=call)
    assert runs.best_f.dims == ("mutation", "instance", "seed")
    alone = run(
        fn, args=(2.0, Each({"right": centres["right"]})), host=host, max_evals=200, call=call
    )
    np.testing.assert_allclose(runs.best_x.sel(instance=["right"]), alone.best_x)


@pytest.mark.slow
def test_minimize_fits_every_instance():
    centres = np.random.default_rng(0).uniform(-1, 1, (5, 2))
    found = jaxga.minimize(
        lambda p, d: (p["a"] - d["c"][0]) ** 2 + (p["b"] - d["c"][1]) ** 2,
        {"a": (-2, 2), "b": (-2, 2)},
        args=(Each([{"c": centre, "name": "same"} for centre in centres]),),
        algorithm=SAMPLING,
        max_evals=400,
    )
    np.testing.assert_allclose(np.column_stack(list(found.x.values())), centres, atol=1e-8)
    assert found.fun.shape == found.success.shape == found.history.shape[:1] == (5,)


def test_a_problem_survives_being_replaced():
    problem = jaxga.Problem(design, BOUNDS, x0=GUESS)
    again = dataclasses.replace(problem, maximize=True)
    assert again.names == problem.names
    np.testing.assert_array_equal(again.space().init_low, problem.space().init_low)


BAD = {
    "'k' is on a log scale": {"bounds": {"k": Real(0, 1, log=True)}},
    "'n' has no integer": {"bounds": {"n": Integer(0.2, 0.8)}},
    "number 1 has no integer": {"bounds": [(0, 1), (0.2, 0.8)], "integrality": True},
    "Choice 'kind' is empty": {"bounds": {"kind": Choice([])}},
    "'a.b' has low 2.0 above": {"bounds": {"a": {"b": (2, 1)}}},
    "'a' has the bounds 3": {"bounds": {"a": 3}},
    "x0 has 5.0 for the variable 'a'": {"bounds": {"a": (0, 1)}, "x0": {"a": 5}},
    r"x0 has \['b'\], and the variables are \['a'\]": {"bounds": {"a": (0, 1)}, "x0": {"b": 0}},
    "x0 has 0.5 for the integer 'a'": {"bounds": {"a": Integer(0, 1)}, "x0": {"a": 0.5}},
    "is not an option": {"bounds": {"a": Choice(["x", "y"])}, "x0": {"a": "z"}},
    r"x0=\[0, 0, 0\] does not fit": {"x0": [0, 0, 0]},
    "integrality": {"integrality": [True] * 3},
    r"constraints\[0\] has a matrix": {"constraints": [LinearConstraint([[1, 2, 3]], 0, 1)]},
    r"constraint returned shape \(2, 2\)": {"constraints": lambda x: jnp.outer(x, x)},
    "returned 2 values": {
        "constraints": NonlinearConstraint(lambda x: x, [0] * 3, 1),
        "host": True,
    },
    "True or False": {"constraints": lambda x: x[0] > 0},
    "make it return a pair": {"constraints": "returned"},
    "instance 1 holds": {"args": (Each([np.ones(2), np.ones(3)]),)},
    "instances differ": {"args": (Each([1, 2]), Each([1, 2, 3]))},
    "needs an objective on the host": {"on_error": "nan", "host": False},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_by_name_before_anything_compiles(message, counts):
    with pytest.raises(ValueError, match=message):
        run(tilt, **BAD[message])
    assert counts.compiles == 0


def test_options_added_to_a_problem_move_a_first_box_that_was_not_given():
    assert changed(jaxga.Problem(tilt, [(0.5, 3.7)]), integrality=True).init_bounds.tolist() == [
        [1, 3]
    ]
    given = jaxga.Problem(tilt, None, init_bounds=[(0, 1)], x0=[0.0])
    assert changed(given, x0=[9.0]).init_bounds.tolist() == [[0, 1]]


def test_a_choice_is_its_option_in_float32_too():
    coding = Coding.of(jaxga.Problem(tilt, [Choice([0.1, 0.2])]), np.dtype("float32"))
    np.testing.assert_array_equal(
        coding.rows(np.float32([[0], [1]]), np), np.float32([[0.1], [0.2]])
    )


@pytest.mark.slow
def test_warns_that_points_are_not_kept_feasible():
    kept = LinearConstraint([[1, 0]], 0.5, np.inf, keep_feasible=True)
    with pytest.warns(UserWarning, match="keep_feasible=True.*return NaN"):
        jaxga.Problem(jnp.sum, [(0, 1)] * 2, constraints=kept)
