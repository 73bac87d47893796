import cocoex
import jax
import numpy as np
import pytest

import jaxga
from jaxga import problems

INSTANCES = [*range(1, 16), *range(71, 81)]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("dim", [2, 10, 40])
def test_coco_agrees_with_cocoex(dim):
    """At the optimum, near it, anywhere, and a little beyond the bounds.

    Where a negative optimal value cancels the rest, only an absolute error has a meaning. And f19
    takes the cosine of millions, so a value may be off by what a point's last digits do to it.
    """
    rng, numbers = np.random.default_rng(dim), INSTANCES[:: 1 if dim < 40 else 8]
    suite = [problems.coco(function, dim, instance=numbers) for function in range(1, 25)]
    near = rng.normal(size=(6, dim)) * np.array([0, 1e-4, 1e-3, 0.01, 0.1, 1])[:, None]
    anywhere = rng.uniform(-5.5, 5.5, (len(numbers), 10, dim))
    points = [np.concatenate([own.optima + near, anywhere], axis=1) for own in suite]
    data = [jax.tree.map(lambda *each: np.stack(each), *own.args[0].values) for own in suite]

    def values(points, data):
        each = zip(suite, points, data, strict=True)
        return [jax.vmap(jax.vmap(own.fn, (0, None)))(x, at) for own, x, at in each]

    for index, found in enumerate(jax.jit(values)(points, data)):
        theirs = [cocoex.BareProblem("bbob", index + 1, dim, number) for number in numbers]
        expected, nudged = (
            np.array([list(map(f, rows)) for f, rows in zip(theirs, own, strict=True)])
            for own in (points[index], points[index] * (1 + 1e-13))
        )
        slack = 1e-10 + 1e-9 * abs(expected) + abs(nudged - expected)
        np.testing.assert_array_less(abs(found - expected), slack, err_msg=suite[index].label)
        np.testing.assert_allclose(suite[index].optimum, [f.best_value() for f in theirs], 0, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["", "accelerator"])
def test_each_instance_is_held_to_its_own_targets(layout, monkeypatch):
    monkeypatch.setenv("JAXGA_LAYOUT", layout)
    search = jaxga.RandomSearch(population_size=12)

    def study(instance):
        problem = problems.coco(1, 2, instance=instance)
        ladder = jaxga.analysis.target_ladder(problem, hardest=0.01)
        aims = {"target": problem.optimum + 0.01, "targets": ladder}
        return jaxga.run(search, problem, seeds=2, max_evals=3000, lanes=2, **aims)

    together = study([1, 2, 71])
    assert together.success.any()
    for instance in (2, 71):
        alone, own = study(instance), together.sel(instance=instance)
        np.testing.assert_array_equal(own.hit_evals, alone.hit_evals)
        np.testing.assert_array_equal(own.evals, alone.evals)
        assert (own.optimum, own.target) == (alone.optimum, alone.target)
    with pytest.raises(ValueError, match="target has 2 values for 3 instances"):
        jaxga.run(search, problems.coco(1, 2, instance=[1, 2, 3]), max_evals=9, target=[0, 1])


@pytest.mark.parametrize("dim", [40, 41, 50])
def test_the_ridge_has_one_variable_in_any_dimension(dim):
    ours, theirs = jaxga.problems.coco(13, dim), cocoex.BareProblem("bbob", 13, dim, 1)
    x = np.random.default_rng(0).uniform(-4, 4, dim)
    with jax.enable_x64(True):
        assert float(ours.fn(x, *ours.args)) == pytest.approx(theirs(x), 1e-9)


@pytest.mark.parametrize(
    ("name", "dim"), [("coco-f10", 10**6), ("bbob-f1-i2", 10**5), ("sphere", 10**12)]
)
def test_an_absurd_dimension_is_refused(name, dim):
    with pytest.raises(ValueError, match=f"dim={dim} .* at most"):
        jaxga.problems.get(name, dim)
