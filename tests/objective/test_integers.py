"""Integer arithmetic has Python's meaning everywhere in the declared range, or the user is told."""

import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxga
from jaxga import Choice, Each, Integer
from jaxga.objective.objective import objective_of

pytestmark = pytest.mark.filterwarnings("error")


def problem_of(fn, n, m=(0, 1), **options):
    return jaxga.Problem(lambda p, *args: fn(p["n"], p["m"], *args), {"n": n, "m": m}, **options)


def prepared(*declaration, dtype="float64", **options):
    return objective_of(problem_of(*declaration, **options), np.dtype(dtype))


def factorial(n, _):
    return lax.fori_loop(1, n + 1, lambda i, total: total * i, 1)


PYTHON_DIFFERS = {
    "negative power": (lambda n, m: 10**n * m, Integer(-1, 6), (-1, 1)),
    "exponent of 64": (lambda n, m: jnp.log(1.0 + 2**n), Choice([8, 16, 64])),
    "product": (lambda n, m: n * m * n * 1e-9, Integer(0, 2**21), Integer(0, 2**21)),
    "opposite corners": (lambda n, m: 1e-9 * (n - m) ** 5, Integer(0, 7000), Integer(0, 7000)),
    "shift": (lambda n, m: (1 << n) * m, Integer(0, 63)),
    "residue": (lambda n, m: n**7 % 1000, Integer(0, 600)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", PYTHON_DIFFERS)
def test_what_python_computes_and_jax_does_not_goes_to_the_host(kind):
    objective = prepared(*PYTHON_DIFFERS[kind])
    assert objective.traced is None
    assert "an integer overflows" in objective.notices[0]


def test_float32_has_narrower_integers():
    declaration = lambda n, m: n * n + m, Integer(0, 50_000)
    assert prepared(*declaration).traced is not None
    assert prepared(*declaration, dtype="float32").traced is None
    with pytest.raises(ValueError, match=r"integer overflows.*use jaxga\.run"):
        jax.jit(lambda key: jaxga.evolve(key, jaxga.DE(), problem_of(*declaration), max_evals=99))(
            jax.random.key(0)
        )


@pytest.mark.slow
def test_constraints_arguments_and_instances_are_checked_too():
    limit = lambda p: 2 ** p["n"] - 0.3  # noqa: E731
    assert prepared(operator.add, Integer(-2, 9), constraints=limit).traced is None
    scaled = lambda n, m, k: jnp.sin(n) * 10**k  # noqa: E731
    assert prepared(scaled, (0, 1), args=(-3,)).traced is None
    assert prepared(scaled, (0, 1), args=(Each([1, -3, 2]),)).traced is None
    assert prepared(scaled, (0, 1), args=(Each([1, 3, 2]),)).traced is not None


@pytest.mark.parametrize("divide", [operator.floordiv, operator.mod])
def test_a_division_by_zero_at_a_bound_is_refused(divide):
    with pytest.raises(ValueError, match=r"'n': 54321.*divided by zero"):
        prepared(lambda n, m: divide(1000, n - 54321) * m, Integer(54321, 10**6))


@pytest.mark.slow
@pytest.mark.parametrize(
    "fn",
    [
        factorial,
        lambda n, m: jnp.prod(jnp.where(jnp.arange(1, 30) <= n, jnp.arange(1, 30), 1)),
        lambda n, m: lax.scan(lambda t, k: (t * (n + k), t), 1, jnp.arange(16))[1].sum(),
    ],
)
def test_an_overflow_that_the_host_would_repeat_gets_a_warning(fn):
    assert math.factorial(20) < 2**63 < math.factorial(21)
    with pytest.warns(UserWarning, match="'n': 21.*may be wrong"):
        prepared(fn, Integer(1, 21))
    assert prepared(fn, Integer(1, 9)).traced is not None


STAY = {
    "powers that fit": (lambda n, m: 2**n + n**3 + 10.0**-n, Integer(0, 62)),
    "sign": (lambda n, m: (-1) ** n * m, Integer(-500, 500)),
    "guard": (lambda n, m: jnp.where(n != 0, 100 // n, 0), Integer(-99, 99)),
    "guarded power": (lambda n, m: lax.cond(n < 0, lambda: 0, lambda: 2**n), Integer(-9, 9)),
    "dependence": (lambda n, m: 7 // (n * n - n + 1), Integer(-30, 30)),
    "key": (lambda n, m: jax.random.normal(jax.random.key(n)), Integer(0, 2**40)),
    "unsigned": (lambda n, m: (jnp.uint32(n) * jnp.uint32(2654435761)) / 9, Integer(0, 10**6)),
    "factorial that fits": (factorial, Integer(0, 20)),
    "grid": (lambda n, m: (jnp.arange(3)[:, None] + jnp.full((1, 2), n)).ravel()[4], Integer(0, 9)),
    "table": (lambda n, m: 60 // jnp.array([0, 1, 2, 3])[n], Integer(1, 3)),
}


@pytest.mark.parametrize(
    "fn",
    [lambda n, m: (n * 6364136223846793005) & 0xFFFF, lambda n, m: jnp.int32(n) * 11035152 % 99],
)
def test_a_hash_in_signed_integers_stays_in_jax_with_a_warning(fn):
    with pytest.warns(UserWarning, match="meant to wrap around"):
        assert prepared(fn, Integer(0, 10**6)).traced is not None


@pytest.mark.slow
@pytest.mark.parametrize("kind", STAY)
def test_what_is_right_or_wraps_on_purpose_stays_in_jax(kind):
    assert prepared(*STAY[kind]).traced is not None


@pytest.mark.slow
@pytest.mark.parametrize(
    "fn",
    [lambda n, m: -1e-3 * 2 ** (1 - 2 * (n == 37)), lambda n, m: 1 + abs(9 // (n - 37))],
)
def test_a_fault_at_one_inner_point_is_found_at_the_answer(fn):
    problem = problem_of(lambda n, m: fn(n, m) + 99.0 * (n == 37), Integer(0, 99), maximize=True)
    with pytest.raises(ValueError, match=r"'n': 37.*negative exponent or is divided by zero"):
        jaxga.run(jaxga.RandomSearch(population_size=20), problem, max_evals=3000)
