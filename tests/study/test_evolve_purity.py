"""These only trace `evolve`, which is when it makes its checks."""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga

DE = jaxga.DE(population_size=8)
BOX = [(-3, 3)] * 2
KEY = jax.random.key(0)
COUNTER = itertools.count()
BUFFER = np.zeros(2)


def bowl(x, centre):
    return ((x - centre) ** 2).sum()


def swallowing(x, centre):
    try:
        return float(bowl(x, centre))
    except Exception:
        return 1e9


def overwriting(x, centre):
    BUFFER[:] = np.random.rand(2)
    return jnp.sum((x - centre - BUFFER) ** 2)


class Jittery(jaxga.DE):
    def ask(self, key, state, space):
        asked = super().ask(key, state, space)
        return asked._replace(x=asked.x * np.random.rand())


class Plain(jaxga.DE):
    pass


def traced_evolve(algorithm, fn, is_centre_traced, **options):
    def fit(key, centre):
        args = (centre if is_centre_traced else np.ones(2),)
        problem = jaxga.Problem(fn, BOX, args=args, **options)
        return jaxga.evolve(key, algorithm, problem, max_evals=40).best_f

    return jax.eval_shape(jax.jit(jax.vmap(fit, (None, 0))), KEY, jnp.ones((3, 2)))


@pytest.mark.slow
@pytest.mark.parametrize("is_centre_traced", [False, True])
@pytest.mark.parametrize(
    ("fn", "options", "message"),
    [
        (lambda x, c: bowl(x, c) + np.random.rand(), {}, "draws random numbers"),
        (lambda x, c: bowl(x + np.random.rand(2), c), {}, "draws random numbers"),
        (lambda x, c: bowl(x, c) + next(COUNTER), {}, "changes between calls"),
        (bowl, {"constraints": lambda x, c: x[0] - random.random()}, "draws random numbers"),
        (overwriting, {}, "draws random numbers"),
        (swallowing, {}, "gives other values"),
    ],
)
def test_an_impure_problem_is_refused(fn, options, message, is_centre_traced):
    with pytest.raises(ValueError, match=f"{message}.*use jaxga.run"):
        traced_evolve(DE, fn, is_centre_traced, **options)


def test_a_function_that_treats_tracers_otherwise_is_refused():
    with pytest.raises(ValueError, match="other values"):
        traced_evolve(DE, lambda x, c: bowl(x, c) + isinstance(x, np.ndarray), False)


@pytest.mark.slow
def test_an_impure_algorithm_is_refused():
    with pytest.raises(ValueError, match="Jittery's ask changes"):
        traced_evolve(Jittery(population_size=8), bowl, True)


@pytest.mark.slow
@pytest.mark.parametrize("is_centre_traced", [False, True])
@pytest.mark.parametrize(
    ("fn", "options"),
    [
        (bowl, {"constraints": lambda x, c: x - c}),
        (lambda x, c: ((x - c) ** 2).sum(axis=1), {"vectorized": True}),
        (lambda x, c, key: bowl(x, c) + jax.random.normal(key), {"noisy": True}),
    ],
)
def test_pure_code_is_accepted(fn, options, is_centre_traced):
    assert traced_evolve(Plain(population_size=8), fn, is_centre_traced, **options).shape == (3,)


@pytest.mark.slow
@pytest.mark.parametrize(
    "declare",
    [
        lambda c: (bowl, jaxga.Each([np.ones(2), c])),
        lambda c: (
            lambda x, key: bowl(x, jax.random.normal(key, (2,))),
            jax.random.fold_in(KEY, c[0].astype(int)),
        ),
        lambda c: (
            lambda x, rows: jax.lax.map(lambda row: bowl(x, row + c), rows).sum(),
            np.eye(2),
        ),
    ],
)
def test_the_callers_tracers_may_be_anywhere(declare):
    def fit(centre):
        fn, argument = declare(centre)
        problem = jaxga.Problem(fn, BOX, args=(argument,))
        return jaxga.evolve(KEY, DE, problem, max_evals=40).best_f

    with jax.checking_leaks():
        assert len(jax.eval_shape(jax.vmap(fit), jnp.ones((3, 2)))) == 3
