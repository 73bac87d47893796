"""The objective that runs is the user's function, as it is at the time of the call."""

import collections
import contextlib
import functools
import math
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxga
from jaxga.study.run import job_of

pytestmark = pytest.mark.core

BOX = [(-5, 5)] * 2
SEARCH = jaxga.RandomSearch(population_size=20)


def run(fn, bounds=BOX, dtype="float64", **options):
    problem = jaxga.Problem(fn, bounds, **options)
    return jaxga.run(SEARCH, problem, max_evals=60, dtype=dtype, lanes=1, history=0).isel(seed=0)


class Slotted:
    __slots__ = ("value",)


class Shared:
    value = None


def homes():
    """Places where people keep data, each as a setter and a getter."""
    plain, slotted, space = type("Model", (), {})(), Slotted(), types.SimpleNamespace()
    table, nest, queue = {}, {"a": [{}]}, collections.deque([None], 1)
    frame, buffer, law = pd.DataFrame({"y": [0.0, 0.0]}), np.zeros(2), scipy.stats.norm(0)
    return [
        *(
            (functools.partial(setattr, o, "value"), lambda o=o: o.value)
            for o in (plain, slotted, space)
        ),
        (functools.partial(setattr, Shared, "value"), lambda: Shared().value),
        (functools.partial(table.__setitem__, "y"), lambda: dict(table)["y"]),
        (functools.partial(nest["a"][0].__setitem__, "y"), lambda: nest["a"][0]["y"]),
        (queue.append, lambda: queue[0]),
        (functools.partial(frame.__setitem__, "y"), lambda: frame.y.to_numpy()),
        (functools.partial(buffer.__setitem__, slice(None)), lambda: buffer),
        (lambda value: setattr(law, "args", (value,)), law.mean),
    ]


def shapes(read):
    """Ways to write one objective. JAX itself would remember the bodies of the last two."""

    def body(total, index):
        return total + (total[0] * 0 + jnp.asarray(read()))[index] * (jnp.arange(2) == index), None

    inner = jax.jit(lambda x: x - read())
    return [
        lambda x: ((x - read()) ** 2).sum(),
        lambda x: jnp.sum((jnp.append(x, 0.0)[:2] - read()) ** 2),
        lambda x: (x[0] - float(read()[0])) ** 2 + (x[1] - float(read()[1])) ** 2,
        lambda x: jnp.sum(inner(x) ** 2),
        lambda x: jnp.sum(jax.lax.scan(body, -x, jnp.arange(2))[0] ** 2),
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_best_f_is_the_function_at_best_x_wherever_its_data_live():
    rng = np.random.default_rng(0)
    for number, (write, read) in enumerate(homes() * 2):
        fn = shapes(read)[(number + number // 10 * 2) % 5]
        dtype = "float32" if number in (8, 18) else "float64"  # where JAX converts the buffer
        for _ in range(2):
            write(centre := rng.uniform(-4, 4, 2))
            one = run(fn, dtype=dtype)
            tolerance = 1e-4 if dtype == "float32" else 1e-12
            np.testing.assert_allclose(one.best_f, ((one.best_x - centre) ** 2).sum(), tolerance)


@pytest.mark.slow
def test_other_data_of_one_shape_compile_nothing(counts):
    def closure(centre, weight):
        inner = jax.jit(lambda x: x - centre)
        return lambda x: weight * jnp.sum(inner(x) ** 2)

    run(closure(np.zeros(2), 2.5))
    before = counts.compiles
    one = run(closure(np.ones(2), 3.5))
    assert counts.compiles == before
    np.testing.assert_allclose(one.best_f, 3.5 * ((one.best_x - 1) ** 2).sum())


@pytest.mark.slow
def test_the_size_and_the_links_of_the_data_cost_nothing():
    ring = [types.SimpleNamespace() for _ in range(3000)]
    for index, node in enumerate(ring):
        node.neighbours = [ring[index - 1], ring[(index + 7) % len(ring)]]
    shared = functools.reduce(lambda inner, _: [inner, inner], range(40), [])
    loop = [1.0, shared]
    loop.append(loop)
    one = run(lambda x, loop: len(ring[0].neighbours) * x[0] * loop[0], args=(loop,))
    assert one.best_f == 2 * one.best_x[0]


def guarded(x, tail):
    try:
        misfit = math.hypot(x[0] - 1, x[1] - 2)
    except Exception:
        misfit = 1e6
    return misfit + tail(x**2)


def filled(x):
    out = np.zeros(2)
    try:
        out[:] = x
    except BaseException:
        out[:] = 9
    return jnp.sum(x) + out[0]


def assigned(x):
    with contextlib.suppress(TypeError):
        x[0] = abs(x[0])
    return jnp.sum(x)


MASKED = np.ma.masked_equal([3.0, -999], -999)
UNFAITHFUL = {
    "swallowed error": (functools.partial(guarded, tail=sum), ()),
    "swallowed error in JAX code": (functools.partial(guarded, tail=jnp.sum), ()),
    "swallowed conversion": (filled, ()),
    "test of type": (lambda x: x[0] if isinstance(x, np.ndarray) else x[1], ()),
    "sort in place": (lambda x: ((x := -x).sort(), x[0] - x[1])[1], ()),
    "masked argument": (lambda x, y: ((x - y) ** 2).sum(), (MASKED,)),
    "masked in a dict": (lambda x, d: ((x - d["y"]) ** 2).sum(), ({"y": MASKED},)),
    "masked global": (lambda x: ((x - MASKED) ** 2).sum(), ()),
}


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", UNFAITHFUL)
def test_a_trace_that_is_not_the_function_goes_to_the_host_with_one_warning(kind):
    fn, args = UNFAITHFUL[kind]
    with pytest.warns(UserWarning, match="host=True") as warned:
        one = run(fn, args=args)
    assert len(warned) == 1
    assert warned[0].filename == __file__
    np.testing.assert_allclose(one.best_f, fn(one.best_x.values.copy(), *args))


@pytest.mark.slow
@pytest.mark.parametrize("total", [np.sum, jnp.sum])
@pytest.mark.parametrize("noise", [1e-9 * np.ones(2), 1.0])
def test_noise_is_not_frozen(total, noise):
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="random"):
        assert run(lambda x: total(x + rng.normal(0, noise))).attrs["host"]
    with pytest.raises(ValueError, match="host=True"):
        run(lambda x: total(x + rng.normal(0, noise)), host=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_code_with_two_meanings_is_refused_until_one_is_chosen():
    def careful(x):
        try:
            return x.at[0].set(1).sum()
        except Exception:
            return 1e6

    for fn in careful, assigned:
        with pytest.raises(ValueError, match="host=True for the first, or host=False"):
            run(fn)
    one = run(careful, host=False)
    np.testing.assert_allclose(one.best_f, 1 + one.best_x[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "fn",
    [
        lambda x: x[2],
        lambda x: x[-3],
        lambda x: jnp.sin(x)[2],
        lambda x: jnp.sin(x)[np.array([0, 5])].sum(),
        lambda x: jnp.sin(x)[jnp.arange(2) + 1].sum(),
        lambda x: jnp.outer(x, x)[0, 2],
        lambda x: x.at[2].set(1).sum(),
        lambda x: jax.lax.fori_loop(0, 3, lambda _, total: total + jnp.sin(x)[2], 0.0),
    ],
)
@pytest.mark.parametrize("host", [None, False])
@pytest.mark.filterwarnings("error")
def test_an_index_past_the_end_raises(fn, host):
    with pytest.raises(IndexError, match="out of bounds"):
        run(fn, host=host)


@pytest.mark.slow
def test_an_index_that_is_meant_to_be_past_the_end_does_not():
    def fn(x, picks):
        padded = x.at[5].get(mode="clip") + x.at[5].get(mode="fill", fill_value=0)
        return padded + jnp.interp(x[0], jnp.arange(3.0), jnp.arange(3.0)) + jnp.sin(x)[picks].sum()

    assert job_of(SEARCH, jaxga.Problem(fn, BOX, args=(np.array([1, -2]),)), max_evals=1).plan.code
    with pytest.raises(IndexError, match="index 4"):
        run(fn, args=(np.array([1, 4]),))


@pytest.mark.parametrize(
    ("fn", "kind"),
    [
        (lambda x: x[0] + undefined, NameError),  # noqa: F821
        (lambda x: math.sin(x[0]) + undefined, NameError),  # noqa: F821
        (lambda x: x.at[0].set(1).sum() + {}["a"], KeyError),
        (lambda x, missing: x[0], TypeError),
        (lambda x: x @ np.ones(3), (TypeError, ValueError)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_bug_is_shown_as_itself(fn, kind):
    with pytest.raises(kind) as caught:
        run(fn)
    assert "host=True" not in str(caught.value)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_args_may_hold_anything_and_dicts_keep_their_order():
    def fn(x, norm, nothing, count, weights):
        assert nothing is None
        terms = [w * x[i] for i, w in zip(range(count), weights.values(), strict=True)]
        return {"l1": jnp.abs}[norm](sum(terms))

    one = run(fn, args=("l1", None, 2, {"b": 1.0, "a": 3.0}))
    assert not one.attrs["host"]
    np.testing.assert_allclose(one.best_f, abs(one.best_x[0] + 3 * one.best_x[1]))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["broadcast_all", "sequential"])
def test_a_callback_keeps_its_precision_and_is_never_an_earlier_one(method, counts):
    def calling(shift):
        def solver(x):
            return np.sum(np.asarray(x) - shift, axis=-1) ** 2

        like = lambda x: jax.ShapeDtypeStruct((), x.dtype)  # noqa: E731
        return lambda x: jax.pure_callback(solver, like(x), x, vmap_method=method)

    problems = {str(shift): jaxga.Problem(calling(shift), BOX) for shift in (0.1, 0.7)}
    runs = jaxga.compare([SEARCH], problems, seeds=3, max_evals=40, lanes=2, history=0).squeeze()
    expected = (runs.best_x.sum("variable") - 2 * runs.problem.astype(float)) ** 2
    np.testing.assert_allclose(runs.best_f, expected.transpose(*runs.best_f.dims), rtol=1e-9)


def test_a_masked_value_counts_as_nan():
    one = run(lambda x: np.ma.masked if x[0] < 0 else x[0] + 1, host=True)
    assert one.best_f == one.best_x[0] + 1 > 1
    rows = lambda x: np.ma.masked_less(x[:, 0], 0)  # noqa: E731
    assert run(rows, host=True, vectorized=True).best_f > 0


@pytest.mark.slow
@pytest.mark.parametrize("host", [None, True])
def test_a_pair_or_values_the_wrong_way_round_are_named(host):
    with pytest.raises(ValueError, match="returned a pair"):
        run(lambda x: (x @ x, 2 * x), host=host)
    for dim in (2, 3, 20):  # the last makes the population square
        with pytest.raises(ValueError, match="wrong way round"):
            run(lambda x: (x**2).sum(axis=0), [(0, 1)] * dim, vectorized=True, host=host)


@pytest.mark.parametrize(
    "bounds",
    [
        lambda: zip([0, 1], [3, 4], strict=True),
        lambda: ((low, low + 3) for low in range(2)),
        lambda: pd.DataFrame({"low": [0, 1], "high": [3, 4]}),
        lambda: {"a": (0, 3), "b": (1, 4)}.values(),
    ],
)
def test_bounds_as_people_type_them(bounds):
    assert jaxga.Problem(sum, bounds()).bounds.tolist() == [[0, 3], [1, 4]]
    assert jaxga.Problem(sum, None, init_bounds=bounds()).dim == 2


@pytest.mark.slow
def test_strict_promotion_is_heeded_in_the_objective_alone():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert run(lambda x: jnp.sum(x**2)).evals == 60
        with pytest.raises(ValueError, match="rank"):
            run(lambda x: jnp.sum(x * jnp.ones((3, 2))))


def test_debug_nans_points_into_the_objective():
    with jax.debug_nans(True):
        assert run(lambda x: jnp.sum(x**2)).evals == 60
        with (
            warnings.catch_warnings(action="ignore"),
            pytest.raises(FloatingPointError, match="nan"),
        ):
            run(lambda x: jnp.sqrt(x[0] + 4))


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
def test_a_study_under_a_transformation_names_what_to_use(transform):
    with pytest.raises(TypeError, match=r"jaxga\.evolve"):
        transform(lambda y: run(lambda x: jnp.sum(x + y)).best_f.item())(jnp.ones(2))


@pytest.mark.slow
def test_a_large_table_deep_inside_is_not_taken_for_an_earlier_one():
    for value in (1.0, 2.0):
        inner = jax.jit(lambda total, table=np.full(999, value): jnp.mean(total + table))  # noqa: B008
        one = run(lambda x, inner=inner: jax.lax.fori_loop(0, 1, lambda _, t: inner(t), x[0]))
        np.testing.assert_allclose(one.best_f, one.best_x[0] + value)
