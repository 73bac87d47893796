"""Each rule and each definition against JAX, where they are likeliest to differ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxga.engine.kernels.ir import Unsupported
from tests.kernels.calls import assert_agrees, kernel_of

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.gpu]

REALS = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1, -1, 0.5, -0.5, 1.5, 2.5, -2.5, 0.3, 7, -130.7, 3e9]
REALS += [-3e9, 1e-20, 1e19, 2e19, 0.999]
INTEGERS = ["int8", "uint8", "int16", "int32", "uint32", "int64", "uint64"]
RNG = np.random.default_rng


def edges(dtype):
    if dtype == "bool":
        return np.array([False, True])
    if "float" in dtype:
        return np.array(REALS, dtype)
    limits = np.iinfo(dtype)
    small = np.array([0, 1, -1, 2, -7, 7, 8, 31, 32, 33, 63, 64, 100]).astype(dtype)
    return np.concatenate([small, np.array([limits.min, limits.max, limits.max - 1], dtype)])


def pairs(dtype):
    return [side.reshape(1, -1) for side in np.meshgrid(edges(dtype), edges(dtype))]


def on_each(dtypes, fn):
    """`fn` of all pairs of edge values, for each dtype, as one function."""

    def whole(*arrays):
        parts = zip(dtypes, arrays[::2], arrays[1::2], strict=True)
        return {f"{name} {dtype}": v for dtype, a, b in parts for name, v in fn(a, b).items()}

    return whole, *(side for dtype in dtypes for side in pairs(dtype))


def of(names, *args):
    return {name: getattr(lax, name)(*args) for name in names.split()}


def shared(a, b):
    results = of("max min eq ne lt le gt ge", a, b) | {"clamp": lax.clamp(a, b, a[::-1])}
    kinds = "bool", "float32", "float64", *INTEGERS
    return results | {f"to {kind}": lax.convert_element_type(a, kind) for kind in kinds}


@pytest.mark.slow
@pytest.mark.core
def test_integers_wrap_shift_and_divide_as_in_xla():
    def results(a, b):
        return (
            shared(a, b)
            | of("add sub mul div rem bitwise_and bitwise_or bitwise_xor", a, b)
            | of("shift_left shift_right_logical shift_right_arithmetic", a, b)
            | of("neg sign bitwise_not population_count square", a)
            | {"abs": jnp.abs(a), "cube": a**3, "power": a ** (b & 7), "floor_divide": a // b}
            | {"view": a.view(f"uint{8 * a.dtype.itemsize}")}
        )

    assert_agrees(*on_each(INTEGERS, results))


@pytest.mark.slow
def test_truth_values():
    def results(a, b):
        logic = of("bitwise_and bitwise_or bitwise_xor", a, b) | {"not": ~a}
        return shared(a, b) | logic | {"select": lax.select(a, b, ~b)}

    assert_agrees(*on_each(["bool"], results))


@pytest.mark.slow
@pytest.mark.core
def test_exact_arithmetic_keeps_every_bit_and_the_sign_of_zero():
    def results(a, b):
        exact = of("add sub max min rem", a, b) | of("neg abs sign floor ceil sqrt", a)
        exact |= {"away": lax.round(a), "even": jnp.round(a)}
        signs = {f"sign of {name}": jnp.signbit(v) & (v == 0) for name, v in exact.items()}
        choice = lax.select_n((a > 0).astype(np.int32) + (b > 0), a, b, -a)
        others = {"finite": lax.is_finite(a), "next": lax.nextafter(a + 3, b), "choice": choice}
        return shared(a, b) | exact | signs | others

    assert_agrees(*on_each(["float32", "float64"], results))


@pytest.mark.slow
def test_functions_agree_within_rounding():
    def results(a, b):
        names = "acos acosh asin asinh atan atanh cbrt cos cosh erf erfc erf_inv exp exp2 expm1 "
        names += "log log1p logistic rsqrt sin sinh square tan tanh"
        return (
            of(names, a)
            | of("mul div pow atan2", a, b)
            | {f"power {y}": lax.integer_pow(a, y) for y in (-3, -1, 0, 1, 2, 5)}
            | {"lgamma": lax.lgamma(jnp.abs(a)), "log2": jnp.log2(a), "hypot": jnp.hypot(a, b)}
            | {"whole power": a ** jnp.int32(3), "softplus": jax.nn.softplus(a)}
            | {"polynomial": jnp.polyval(jnp.array([2, 1, 3], a.dtype), jnp.tanh(a))}
            | {"slope": jax.vmap(jax.grad(jnp.arcsin))(a) + jax.vmap(jax.grad(lambda x: x * x))(a)}
        )

    assert_agrees(*on_each(["float32", "float64"], results), ulps=200)


def with_ties(shape, dtype="float32", calls=6):
    """The first call has few kinds of value, and the later ones have more, and last NaN too."""
    values = edges(dtype)[::-1] if "float" not in dtype else np.array([1, 0, -0.0, -2, 3], dtype)
    values = np.append(values, [np.inf, -np.inf, np.nan, -np.nan]) if "float" in dtype else values
    counts = np.linspace(1, len(values), calls, dtype=int)
    return np.stack([RNG(count).choice(values[:count], shape) for count in counts]).astype(dtype)


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 64])
def test_reductions_among_ties_infinities_and_nan(threads):
    def results(x, n):
        found = {}
        for name, a in {"x": x, "n": n, "b": n > 0, "row": x[0], "few": x[0, :3]}.items():
            for axis in (None, -1) if a.ndim > 1 else (0,):
                for fn in (jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.any, jnp.all):
                    found[f"{fn.__name__} {name} {axis}"] = fn(a, axis)
        return found | {
            "prod": n.prod(0, dtype=n.dtype),
            "xor": jnp.bitwise_xor.reduce(n, 0),
            "and": jnp.bitwise_and.reduce(n, 1),
            "pair": lax.reduce((n, n), (0, 0), lambda a, b: (a[0] + b[0], a[1] | b[1]), (0, 1))[1],
        }

    arrays = with_ties((5, 41), calls=4), with_ties((5, 41), "int64", calls=4)
    assert_agrees(results, *arrays, team=64, threads=threads)


@pytest.mark.core
def test_orders_are_stable_and_put_nan_where_jax_does():
    def results(x, long, n):
        return {
            "sort": jnp.sort(x, 0),
            "signs": jnp.signbit(jnp.sort(x)),
            "order": jnp.argsort(x),
            "falling": jnp.argsort(n, descending=True),
            "network": jnp.argsort(long),
            "two keys": jnp.lexsort((x[0], n)),
            "top": lax.top_k(x, 5)[1],
            "top integers": lax.top_k(n, 9)[0],
            "one": jnp.sort(x[0, :1]),
            "median": jnp.median(x[1]),
            **{side: jnp.searchsorted(jnp.sort(long), x[0], side) for side in ("left", "right")},
        }

    assert_agrees(results, with_ties((3, 9)), with_ties(301), with_ties(9, "int32"))


@pytest.mark.slow
def test_cumulative_operations():
    def results(x, n):
        return {
            f"{fn.__name__} {name} {axis} {reverse}": fn(a, axis, reverse)
            for fn in (lax.cumsum, lax.cummax, lax.cummin, lax.cumprod)
            for name, a in {"x": x[:, :3] if fn is lax.cumprod else x, "n": n}.items()
            for axis, reverse in ((0, True), (1, False))
        }

    assert_agrees(results, with_ties((3, 50)), with_ties((2, 37), "int32"), threads=8)


@pytest.mark.slow
@pytest.mark.core
def test_elements_move_to_their_places():
    def results(x):
        return {
            "transpose": x.transpose(2, 0, 1),
            "reshape": x.reshape(6, 1, 10),
            "split axes": x.reshape(3, 2, 2, 5).reshape(2, 30),
            "in order": lax.reshape(x, (5, 12), (2, 0, 1)),
            "reverse": x[::-1, :, ::-1],
            "slice": x[1:, ::3, 1:4:2],
            "squeeze": x[:, 2:3].squeeze(1),
            "join": jnp.concatenate([x, x[:, :0], -x[:, :1]], 1),
            "stack": jnp.stack(jnp.unstack(x, axis=1)[::-1], 2),
            "split": jnp.split(x, [1, 3], 2)[1],
            "pad": lax.pad(x, x[0, 0, 0], [(1, -1, 0), (-2, 3, 1), (0, 0, 2)]),
            "small pad": lax.pad(x[0, 0, :2], -1.0, [(1, 0, 1)]),
            "tile": jnp.tile(x, (2, 1, 2)),
            "repeat": jnp.repeat(x, 2, 1),
            "roll": jnp.roll(x, 7),
            "triangle": jnp.tril(x[0]) + jnp.eye(4, 5),
            "diagonal": jnp.diagonal(x[0]),
            "table": x + np.arange(60.0).reshape(x.shape) ** 2,
            "checkpoint": jax.checkpoint(jnp.negative)(lax.stop_gradient(x.copy())),
        }

    assert_agrees(results, RNG(0).normal(size=(2, 3, 4, 5)), threads=8)


WILD = np.array([[0, 5, 2, 2, 5, 1], [-1, -6, -7, 6, 7, 3], [2**40, -(2**40), 2**31, 0, 0, 0]])


@pytest.mark.slow
@pytest.mark.core
def test_gathers_with_indices_out_of_range():
    def results(x, i):
        found = {
            f"{mode} {kind}": x.at[i.astype(kind)].get(mode=mode)
            for mode in ("fill", "clip")
            for kind in ("int8", "int32", "uint32")
        }
        near = i.astype(np.int32)
        return found | {
            "default": x[near],
            "wide": x.at[i].get(mode="clip"),
            "two axes": x[near, near[::-1]],
            "filled": x.astype(int).at[:, near].get(mode="fill", fill_value=-3),
            "along": jnp.take_along_axis(x, near[:, None], 1),
            "batched": jax.vmap(lambda row, k: lax.dynamic_slice(row, (k,), (2,)))(x, near),
            "window": lax.dynamic_slice(x, (i[0], i[1]), (2, 3)),
            "small": x[0, :3][near[0]],
        }

    assert_agrees(results, RNG(0).normal(size=(3, 6, 5)), WILD)


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("threads", [1, 64])
def test_scatters_with_indices_that_repeat_or_are_out_of_range(threads):
    def results(x, i):
        n, i = (9 * x).astype(np.int32), i.astype(np.int32)
        found = {
            f"{name} {mode} {a.dtype}": getattr(a.at[i], name)(a[::-1], mode=mode)
            for name in ("set", "add", "subtract", "multiply", "min", "max")
            for a, mode in ((x, "drop"), (n, "clip"))
        }

        def overlapping(row):
            numbers = lax.ScatterDimensionNumbers((1,), (), (0,))
            return lax.scatter_add(row, i[:, None], x[:, :3], numbers)

        return found | {
            "counts": jnp.zeros(7, np.int32).at[i].add(1),
            "two axes": x.at[i, i[::-1]].set(x[:, 0]),
            "columns": x.at[:, i[:2]].add(1),
            "batched": jax.vmap(lambda row, k: row.at[k].set(0.0))(x, i),
            "windows": overlapping(x[:, 0]),
            "window": lax.dynamic_update_slice(x, -x[:2, :2], (i[0], i[1])),
            "small": x[0, :3].at[i].add(x[:, 1]),
            "truth": (x > 0).at[i].max(x[::-1] > 0),
        }

    assert_agrees(results, RNG(0).normal(size=(3, 6, 5)), WILD, team=64, threads=threads)


def test_empty_arrays():
    def results(x, none):
        return {
            "sum": none.sum(0) + none.max(initial=3) + (none.T @ none).sum(),
            "rows": none.sum(1),
            "join": jnp.concatenate([none, x]),
            "pad": jnp.pad(none, 1, constant_values=2),
            "gather": x[none[:, 0].astype(int)],
            "scatter": x.at[none[:, 0].astype(int)].add(none),
            "sort": jnp.sort(none, 0) + none.cumsum(0),
            "scan": lax.scan(lambda total, row: (total + row, total), x[0], none)[0],
            "map": lax.map(jnp.sin, none),
            "carried": lax.fori_loop(0, 3, lambda _, pair: (pair[0] + 1, -pair[1]), (none, x))[1],
        }

    assert_agrees(results, RNG(0).normal(size=(2, 4, 6)), np.zeros((2, 0, 6)))


@pytest.mark.slow
def test_small_matrices():
    def results(a, b):
        square = a[0] @ a[0].T + jnp.eye(4)
        return {
            "batched": a @ b,
            "vector": a[0] @ b[0, :, 0],
            "crossed": jnp.einsum("ijk,ikj->j", a[:, :3], b),
            "integers": lax.dot((9 * a[0]).astype(np.int32), (9 * b[0]).astype(np.int32)),
            "truth": (a[0] > 1) @ (b[0] > 0),
            "root": jnp.linalg.cholesky(jnp.stack([square, 2 * square])),
            "indefinite": jnp.linalg.cholesky(square - 9 * jnp.eye(4).at[0, 0].set(0)),
        }

    arrays = RNG(0).normal(size=(2, 2, 4, 5)), RNG(1).normal(size=(2, 2, 5, 3))
    assert_agrees(results, *arrays, ulps=50)


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("is_partitionable", [True, False])
def test_jax_random_draws_the_same_numbers(is_partitionable):
    table = jax.random.split(jax.random.key(5), 7)

    def results(key, seed):
        keys, random = jax.random.split(key, 6), jax.random
        return {
            "keys": jax.vmap(random.fold_in, (0, None))(keys, seed),
            "seeded": random.bits(random.key(seed), (3, 3), np.uint8),
            "raw": random.split(random.PRNGKey(seed)),
            "closed over": random.bits(table[seed % 7], (), np.uint64),
            "taken": jnp.take(keys, seed % 8),
            "uniform": jax.vmap(lambda key: random.uniform(key, (5,)))(keys),
            "normal": random.normal(keys[0], (400,), np.float32),
            "wide normal": random.normal(keys[0], (400,)),
            "integers": random.randint(keys[1], (9,), -3, 50),
            "permutation": random.permutation(keys[2], 12),
            "choice": random.choice(keys[3], 5, (3,), replace=False, p=jnp.arange(5) / 10),
            "categorical": random.categorical(keys[4], jnp.arange(3.0), shape=(6,)),
            "cauchy": jnp.arctan(random.cauchy(keys[5], (5,))),
        }

    with jax.threefry_partitionable(is_partitionable):
        arrays = jax.random.split(jax.random.key(0), 3), np.array([0, 7, 2**40 + 3])
        assert_agrees(results, *arrays, ulps=2000)


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("threads", [1, 8])
def test_loops_and_branches(threads):
    def collatz(n):
        def step(pair):
            return jnp.where(pair[0] % 2, 3 * pair[0] + 1, pair[0] // 2), pair[1] + 1

        return lax.while_loop(lambda pair: pair[0] > 1, step, (n, 0))[1]

    def swapped(_, pair):
        return pair[1].at[0].add(1), pair[0][::-1]

    def results(x, n):
        branches = [lambda: (x, x[0]), lambda: (x.at[n[1]].set(0), -x[1]), lambda: (-x, x[2])]
        total, rows = lax.scan(lambda a, row: (a + row, a * 2), x[0], x, reverse=True)
        return {
            "batched": jax.vmap(collatz)(n),
            "mapped": lax.map(collatz, n),
            "nested": lax.map(lambda row: lax.map(lambda a: a + row.max(), jnp.sort(row)), x),
            "total": total,
            "rows": rows,
            "once": lax.scan(lambda a, row: (a + row, a), x[0], x[1:2])[1],
            "swapped": jnp.stack(lax.fori_loop(0, n[0], swapped, (x, x))),
            "switch": jnp.vstack(lax.switch(n[0] - 2, branches)),
            "platform": lax.platform_dependent(x, tpu=jnp.cos, default=jnp.negative),
        }

    counts = np.array([[k, 3, 27, 1, 0, 6] for k in range(7)])
    assert_agrees(results, RNG(0).normal(size=(7, 5, 6)), counts, threads=threads)


def test_a_primitive_that_another_library_implements_in_jax():
    from equinox.internal import unvmap_any, unvmap_max

    def results(x):
        return {"any": unvmap_any(x > 2), "max": unvmap_max(x.astype(int))}

    assert_agrees(results, 2 * RNG(0).normal(size=(5, 6)))


@pytest.mark.parametrize(
    ("fn", "reason"),
    [
        (lambda x: jnp.linalg.eigvalsh(x), "primitive eigh"),
        (lambda x: jnp.fft.fft(x).real, "type complex"),
        (lambda x: x.astype(jnp.bfloat16).astype(float), "type bfloat16"),
        (lambda x: jnp.tile(x, (9, 1)) @ x, "dot_general has a product of 576,000"),
        (lambda x: jax.lax.map(lambda row: (x * row) @ x, x), "has a product of 64,000"),
        (lambda x: x.at[jnp.arange(2)].apply(jnp.sin), "primitive scatter"),
        (lambda x: x.view(np.uint8), "primitive bitcast_convert_type"),
        (lambda x: jax.random.bits(jax.random.key(0, impl="rbg")), "type key<rbg>"),
        (lambda x: jax.pure_callback(np.sin, x, x), "primitive pure_callback"),
        (lambda x: jax.debug.print("{}", x) or x, "primitive debug_"),
    ],
)
def test_what_has_no_rule_is_refused_by_name(fn, reason):
    with pytest.raises(Unsupported, match=reason):
        kernel_of(lambda x: {"y": fn(x)}, [np.ones((1, 40, 40))])
