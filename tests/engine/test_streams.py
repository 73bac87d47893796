"""Each pair of a seed and an instance has its own random numbers, which follow from its label."""

import jax
import numpy as np
import pytest

import jaxga
from tests.studies import BOUNDS, CENTRE, bowl, seeds_for_run

SEARCH = jaxga.RandomSearch(population_size=4)


def copies(labels, fn=bowl, **options):
    return jaxga.Problem(fn, BOUNDS, args=(jaxga.Each(dict.fromkeys(labels, CENTRE)),), **options)


def first_points(problem, **options):
    return jaxga.run(SEARCH, problem, max_evals=1, lanes=1, **{"seeds": 4} | options).best_x


@pytest.mark.slow
def test_no_two_runs_share_their_numbers():
    points = first_points(copies("abc"), seeds=50).values
    assert len(np.unique(points)) == points.size


def test_an_instance_runs_alike_in_any_company():
    some, others = (first_points(copies(labels)) for labels in ([7, 2, 5], [2.0, 0.5, 7.0]))
    np.testing.assert_array_equal(some.sel(instance=[2, 7]), others.sel(instance=[2, 7]))


@pytest.mark.slow
def test_separate_problems_run_as_the_instances_that_their_labels_name():
    study = {"seeds": 4, "max_evals": 1, "lanes": 1}
    together = jaxga.compare([SEARCH], {"bbob-f1": copies([1, 2, 3])}, **study).squeeze()
    problem = jaxga.Problem(bowl, BOUNDS, args=(CENTRE,))
    suite = dict.fromkeys(["bbob-f1", "bbob-f1-i2", "bbob-f1-i3@2", "other"], problem)
    apart = jaxga.compare([SEARCH], suite, **study).squeeze("algorithm")
    np.testing.assert_array_equal(apart.best_x[:3], together.best_x)
    np.testing.assert_array_equal(apart.random_stream[:3].fillna(0), together.random_stream)
    alone = jaxga.run(SEARCH, problem, **study | {"seeds": seeds_for_run(apart.isel(problem=3))})
    np.testing.assert_array_equal(apart.best_x[3], alone.best_x)
    assert len(np.unique(apart.best_x)) == apart.best_x.size


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise",
    [lambda x, _, key: jax.random.normal(key), lambda x, _, rng: rng.normal()],
    ids=["jax", "host"],
)
def test_noise_follows_the_label_and_not_the_place(noise):
    ab, ba = (
        jaxga.run(SEARCH, copies(labels, noise, noisy=True), max_evals=1, lanes=1).best_f
        for labels in ("ab", "ba")
    )
    assert ab.equals(ba.sel(instance=["a", "b"]))
    assert ab[0] != ab[1]


@pytest.mark.slow
def test_evolve_has_the_numbers_of_run(x64):
    found = jaxga.evolve(jax.random.key(3), SEARCH, copies("abc"), max_evals=1)
    np.testing.assert_allclose(found.best_x, first_points(copies("abc")).sel(seed=3))


@pytest.mark.slow
def test_a_comparison_that_began_with_shared_numbers_goes_on_with_them(tmp_path, monkeypatch):
    problem, study = jaxga.Problem(bowl, BOUNDS, args=(CENTRE,)), {"max_evals": 1, "lanes": 1}
    with monkeypatch.context() as patch:
        patch.setattr("jaxga.study.compare.in_comparison", lambda streams, *_: streams)
        jaxga.compare([SEARCH], {"old": problem}, seeds=2, checkpoint=tmp_path, **study)
    problems = {"old": problem, "new": problem}
    runs = jaxga.compare([SEARCH], problems, seeds=4, checkpoint=tmp_path, **study).squeeze()
    np.testing.assert_array_equal(runs.best_x[0], first_points(problem))
    assert (runs.best_x[0] != runs.best_x[1]).all()
