"""NicheSearch with constraints, integers, noise and a guess, stepped as the contract describes."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import draws
from jaxga.algorithms.feasibility import folded, violation_of
from tests.optimize.landscapes import HIMMELBLAU, assert_same_points, himmelblau

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.optimised]

SEEDS = range(8)


def space_of(bounds, **traits):
    return dataclasses.replace(jaxga.Problem(jnp.sum, bounds).space(), **traits)


@functools.partial(jax.jit, static_argnums=0)
def last_state(family, which, space, algorithm, seed, max_evals):
    """`family` holds functions from a point and a normal draw to a value and its constraints."""

    def evaluated(key, x):
        one = functools.partial(
            jax.lax.switch, which, [lambda *a, f=f: _pair(f, *a) for f in family]
        )
        f, c = jax.vmap(one)(space.rounded(x), draws.normal(key, (len(x),)).astype(float))
        fitness = folded(f, jnp.maximum(c, 0).sum(axis=1))
        return jnp.where(jnp.isnan(fitness), jnp.inf, fitness), f, c

    def step(turn):
        state, key, evals = turn
        key, ask, noise, tell = draws.split(key, 4)
        asked = algorithm.ask(ask, state, space)
        fitness, f, c = evaluated(noise, asked.x)
        if space.constraints:
            state = algorithm.tell_constrained(tell, state, asked, fitness, f, c, space)
        else:
            state = algorithm.tell(tell, state, asked, fitness, space)
        return state, key, evals + asked.mask.sum()

    key, first, noise = draws.split(jax.random.key(seed), 3)
    x = algorithm.first_population(first, space)
    x = x if space.guess is None else x.at[0].set(space.guess)
    start = algorithm.init(key, x, evaluated(noise, x)[0], space), key, len(x)
    return jax.lax.while_loop(lambda turn: turn[2] < max_evals, step, start)[0]


def _pair(fn, x, noise):
    f, *c = jnp.hstack(fn(x, noise))
    return f, jnp.array(c, float)


def runs(family, name, space, max_evals, **settings):
    algorithm = jaxga.NicheSearch(**settings)
    for seed in SEEDS:
        which = list(family).index(name)
        state = last_state(tuple(family.values()), which, space, algorithm, seed, max_evals)
        x, f = map(np.asarray, algorithm.members(state))
        yield x[~np.isnan(f)], f[~np.isnan(f)], state


CONSTRAINED = {
    "inside": lambda x, _: [-x[0] * x[1], x @ x - 2, -1.0],
    "outside": lambda x, _: [x[0] ** 2 + 2 * x[1] ** 2, 4 - x @ x, -1.0],
    "equality": lambda x, _: [-((x[0] * x[1]) ** 2), x @ x - 2 - 1e-6, 2 - x @ x - 1e-6],
    "corners": lambda x, _: [-x @ x, x[0] ** 2 + 4 * x[1] ** 2 - 5, 4 * x[0] ** 2 + x[1] ** 2 - 5],
    "islands": lambda x, _: [x @ x, 1 - x[0] ** 2, -1.0],
    "idle": lambda x, _: [himmelblau(x), x @ x - 20, -1.0],
    "tiny": lambda x, _: [-1e-18 * x[0] * x[1], 1e9 * (x @ x - 2), -1.0],
    "undefined": lambda x, _: [jnp.sqrt(x[0] - 1) ** 2 + (x[1] ** 2 - 4) ** 2, 1 - x[0], -1.0],
    "stepped": lambda x, _: [x[0] ** 2 + (x[1] - 1) ** 2, 2 - jnp.floor(jnp.abs(x[0])), -1.0],
    "yes or no": lambda x, _: [-x[0] * x[1], 1.0 * (x @ x > 2), -1.0],
    "impossible": lambda x, _: [x[0], 1 + (x[0] - 2) ** 2 + x[1] ** 2, -1.0],
}
SIGNS = list(itertools.product((-1, 1), repeat=2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("inside", [(1, 1), (-1, -1)]),
        ("outside", [(2, 0), (-2, 0)]),
        ("equality", SIGNS),
        ("corners", SIGNS),
        ("islands", [(1, 0), (-1, 0)]),
        ("idle", HIMMELBLAU[[0, 1, 3]]),
        ("tiny", [(1, 1), (-1, -1)]),
        ("undefined", [(1, 2), (1, -2)]),
        ("stepped", [(2, 1), (-2, 1)]),
        ("yes or no", [(1, 1), (-1, -1)]),
    ],
)
def test_finds_each_optimum_on_a_boundary_once(name, expected):
    for x, f, _ in runs(CONSTRAINED, name, space_of([(-6, 6)] * 2, constraints=2), 40_000):
        assert_same_points(x, expected, 1e-2)
        assert (violation_of(f) == 0).all()


def test_finds_the_least_violation_if_nothing_is_feasible():
    space = space_of([(-6, 6)] * 2, constraints=2)
    for _, f, _ in runs(CONSTRAINED, "impossible", space, 10_000, greedy=True):
        np.testing.assert_allclose(violation_of(f), 1, rtol=1e-9)


COSTS = np.array([5, 3, 9, 4, 8, 7, 0, 9, 6, 2, 0, 8.0])
MIXED = {
    "halfway": lambda x, _: [(x[0] - 2.5) ** 2 + (x[1] - 3) ** 2 + (x[2] - 0.3) ** 2],
    "options": lambda x, _: [
        (x[0] + 1000) + jnp.take(COSTS, x[1].astype(int)) + (x[2] - x[1] / 10) ** 2
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [("halfway", [(2, 3, 0.3), (3, 3, 0.3)]), ("options", [(-1000, 6, 0.6), (-1000, 10, 1)])],
)
def test_optima_are_whole_and_distinct_after_rounding(name, expected):
    space = space_of([(-1000.5, 1000.5), (-0.5, 11.5), (-2, 2)], integers=(0, 1), choices=(1,))
    found = [x for x, *_ in runs(MIXED, name, space, 50_000)]
    for x in found:
        assert_same_points(x, [own for own in expected if own[:2] in map(tuple, x[:, :2])], 1e-5)
    # About 98% of the seeds find both, and then fewer than 6 of 8 has a chance of 0.04%.
    assert sum(len(x) == 2 for x in found) >= 6


NOISY = {
    "bowl": lambda x, noise: [(x - 1) @ (x - 1) + noise],
    "himmelblau": lambda x, noise: [himmelblau(x) + noise],
    "relative": lambda x, noise: [(x - 1) @ (x - 1) * jnp.exp(noise / 2)],
}


def test_noise_neither_splits_optima_nor_flatters_their_values():
    values = []
    for x, f, _ in runs(NOISY, "himmelblau", space_of([(-6, 6)] * 2, noisy=True), 100_000):
        assert_same_points(x, HIMMELBLAU, 0.1)
        values += [*f]
    assert abs(np.mean(values)) < 0.3  # the best single value lies 4 deviations below


@pytest.mark.parametrize(("name", "distance"), [("bowl", 0.1), ("relative", 1e-4)])
def test_a_finalist_is_far_closer_than_one_noisy_value_can_tell(name, distance):
    space = space_of([(-6, 6)] * 2, noisy=True)
    for *_, state in runs(NOISY, name, space, 5000, greedy=True):
        finalists = jaxga.NicheSearch().finalists(state, space)
        assert np.nanmin(np.linalg.norm(finalists - 1, axis=1)) < distance


@pytest.mark.slow
def test_the_first_descent_starts_from_the_guess():
    # The guess is worse than most points, and its basin fills a thousandth of the box.
    family = {"shaft": lambda x, _: [jnp.minimum(x @ x, 2000 * (x - 4) @ (x - 4) - 1)]}
    space = space_of([(-6, 6)] * 2, guess=np.array([4.08, 4.0]))
    found = [f.min() < -0.99 for _, f, _ in runs(family, "shaft", space, 600, greedy=True)]
    assert sum(found) >= 7
