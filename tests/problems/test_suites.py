import subprocess
import sys

import ioh
import jax
import numpy as np
import pytest

import jaxga
from jaxga import problems

COUNTS = (2, 5, 1, 4, 2, 18, 36, 81, 216, 12, 6, 8, 6, 6, 8, 6, 8, 6, 8, 8)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("number", range(1, 21))
def test_cec2013_agrees_with_ioh(number):
    ours, rng = problems.get(f"cec2013-f{number}"), np.random.default_rng(number)
    theirs = ioh.get_problem(1100 + number, 1, ours.dim, ioh.ProblemClass.CEC2013)
    anywhere = rng.uniform(*ours.bounds.T, (100, ours.dim))
    offsets = rng.normal(size=(100, ours.dim)) * np.logspace(-12, -1, 100)[:, None]
    nearby = np.clip(rng.choice(ours.optima, 100) + offsets, *ours.bounds.T)
    x = np.concatenate([anywhere, nearby, ours.optima])
    values = np.asarray(jax.jit(jax.vmap(ours.fn))(x))
    np.testing.assert_allclose(values, theirs(x), rtol=0, atol=1e-6)
    np.testing.assert_allclose(values[200:], ours.optimum, rtol=0, atol=1e-6)
    assert ours.maximize
    assert values.max() <= ours.optimum + 1e-9
    assert len(ours.optima) == COUNTS[number - 1]


@pytest.mark.slow
def test_several_bbob_instances_are_one_problem_and_each_is_its_own_study():
    problem, de = jaxga.problems.bbob(21, 2, instance=[7, 1]), jaxga.DE(population_size=8)
    runs = jaxga.run(de, problem, max_evals=40)
    assert (problem.label, runs.instance.values.tolist()) == ("bbob-f21", [7, 1])
    for place, number in enumerate([7, 1]):
        alone = jaxga.problems.bbob(21, 2, instance=number)
        np.testing.assert_array_equal(problem.optima[place], alone.optima)
        best = runs.sel(instance=number, seed=0)
        with jax.enable_x64(True):
            np.testing.assert_allclose(alone.fn(best.best_x.values, *alone.args), best.best_f)
    for instance, message in {(): "empty", (2, 2): "duplicate", range(3): "instance=0"}.items():
        with pytest.raises(ValueError, match=message):
            jaxga.problems.bbob(1, instance=instance)


def test_cec2013_has_the_organisers_constants_where_ioh_differs():
    assert problems.get("cec2013-f5").bounds.tolist() == [[-1.9, 1.9], [-1.1, 1.1]]
    assert problems.get("cec2013-f7").radius == problems.get("cec2013-f9").radius == 0.2
    assert sum(problems.get(f"cec2013-f{n}").max_evals for n in range(1, 21)) == 5_050_000


def test_a_composition_keeps_float32():
    own = problems.get("cec2013-f15")
    with jax.enable_x64(True):
        assert jax.eval_shape(own.fn, np.zeros(3, np.float32)).dtype == np.float32


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("number", [1, 15])
def test_bbob_instances_differ_and_know_their_minimum(number):
    first, second = problems.get(f"bbob-f{number}", 6), problems.bbob(number, 6, instance=2)
    assert (first.label, second.label) == (f"bbob-f{number}", f"bbob-f{number}-i2")
    assert first.fn is second.fn
    fn = jax.jit(first.fn)
    for own, other in [(first, second), (second, first)]:
        assert fn(own.optima[0], *own.args) == pytest.approx(0, abs=1e-9)
        assert fn(other.optima[0], *own.args) > 0.1


def values(problem, x):
    others = *[3] * bool(problem.dynamic), *problem.args
    return np.asarray(jax.jit(jax.vmap(problem.fn, (0, *[None] * len(others))))(x, *others))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("number", range(1, 25))
def test_bbob_instances_are_those_of_bbobax(number):
    import bbobax

    ours, x = problems.bbob(number, 3, instance=7), np.random.default_rng(0).uniform(-6, 6, (99, 3))
    family = list(bbobax.BBOB_PROBLEMS.values())[number - 1](num_dims=3)
    params = family.sample(jax.random.PRNGKey(7 * 24 + number))
    if number in (9, 19):
        params = params.replace(x_opt=ours.optima[0])
    theirs = jax.jit(jax.vmap(lambda x: family.evaluate(params.key, x, params).fitness))(x)
    np.testing.assert_allclose(ours.optima[0], params.x_opt, rtol=1e-12)
    np.testing.assert_allclose(values(ours, x), theirs, rtol=1e-8)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("number", "dim"), [(9, 5), (9, 100), (19, 5), (19, 40)])
def test_the_rotated_rosenbrocks_are_not_shifted(number, dim):
    """Their rotations differ from ioh's, so compare what no rotation changes.

    Above 64 variables, the point that ioh gives as f19's optimum is not that of its own function.
    """
    ours, theirs = problems.bbob(number, dim, instance=2), ioh.get_problem(number, 2, dim)
    along = np.linspace(-2, 3, 6)[:, None]
    expected = np.array(theirs(along * theirs.optimum.x)) - theirs.optimum.y
    assert np.linalg.norm(ours.optima) == pytest.approx(np.linalg.norm(theirs.optimum.x))
    np.testing.assert_allclose(values(ours, along * ours.optima), expected, rtol=1e-7, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", problems.names())
def test_a_problem_is_the_same_in_both_precisions(name):
    problem = problems.get(name)
    x = np.random.default_rng(0).uniform(*problem.init_bounds.T, (200, problem.dim))
    x = x.astype(np.float32)
    single = values(problem, x.copy())
    with jax.enable_x64(True):
        double = values(problem, x.astype(float))
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single, double, rtol=1e-3, atol=1e-2 * double.std() + 1e-30)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_every_bbob_function_is_0_at_its_optimum_and_higher_beside_it():
    suite = [problems.bbob(number, 2) for number in range(1, 25)]

    @jax.jit
    def all_values(points, args):
        pairs = zip(suite, points, args, strict=True)
        return [jax.vmap(lambda x, p=p, own=own: p.fn(x, *own))(x) for p, x, own in pairs]

    points = [problem.optima[0] * np.array([[1], [0.7]]) for problem in suite]
    at, beside = np.transpose(all_values(points, [problem.args for problem in suite]))
    np.testing.assert_allclose(at, 0, atol=1e-6)
    assert (beside > 1e-4).all()


def test_drawing_an_instance_compiles_nothing(counts):
    problems.bbob(21, 7, instance=4)
    assert counts.compiles == 0


@pytest.mark.parametrize(
    "build", [lambda: problems.bbob(3, 4, instance=2), lambda: problems.random_peaks(dim=4, seed=7)]
)
def test_a_printed_label_is_a_name(build):
    problem = build()
    again = problems.get(problem.label, 4)
    assert again.label == problem.label
    np.testing.assert_array_equal(again.optima, problem.optima)


def test_bbob_numbers_follow_ioh():
    import bbobax

    names = list(bbobax.BBOB_PROBLEMS)
    assert len(names) == 24
    for number, name in enumerate(names, start=1):
        assert ioh.get_problem(number, 1, 2).meta_data.name.lower()[:4] == name[:4]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"function": 25}, "function=25"), ({"dim": 1}, "dim=1"), ({"instance": 0}, "instance=0")],
)
def test_bbob_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        problems.bbob(**{"function": 1} | options)


@pytest.mark.slow
def test_without_the_extras_names_are_listed_and_errors_name_the_extra():
    script = """
import sys
sys.modules.update(ioh=None, bbobax=None)
import jaxga
from jaxga import problems
for name in "cec2013-f20", "bbob-f24":
    assert name in problems.names()
    try:
        problems.get(name)
    except ImportError as error:
        print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert "jaxga[niching]" in done.stdout
    assert "jaxga[bbob]" in done.stdout


def test_the_first_bbob_instance_is_the_catalogues():
    assert problems.bbob(3, 2) is problems.get("bbob-f3", 2)
