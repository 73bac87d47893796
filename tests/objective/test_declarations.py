"""The objective gets what was declared, or the declaration gets a message."""

import collections
import dataclasses
import enum
import fractions
import itertools
import pickle
import time

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import jaxga
from jaxga import Choice, Each, Integer, Real
from jaxga.objective.objective import objective_of
from jaxga.problem.coding import Coding
from jaxga.problem.problem import changed, function_of, guess_of

pytestmark = pytest.mark.filterwarnings("error")

Mode = enum.IntEnum("Mode", "SLOW FAST")


def zero(_):
    return 0.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Layer:
    gain: object
    weights: object
    name: str = dataclasses.field(default="layer", metadata={"static": True})


@jax.tree_util.register_pytree_node_class
class Strict:
    """It has no keys, and takes nothing but arrays."""

    def __init__(self, *arrays):
        self.arrays = [np.asarray(array, float) for array in arrays]

    def tree_flatten(self):
        return self.arrays, None

    @classmethod
    def tree_unflatten(cls, _, arrays):
        return cls(*arrays)


@pytest.mark.parametrize(
    "options",
    [
        [1, 1.0, 2],
        [0, False, None, (), (1, 2), "0"],
        [1, 2.5, np.float32(0.1), np.int8(3)],
        [2**62 + 1, 2**62 + 2, 10**400],
        [2**62 + 1, 7],
        [1, 2, np.inf],
        [fractions.Fraction(1, 3), 0.5],
        list(Mode),
    ],
)
def test_each_option_is_reached_as_itself_and_can_be_the_guess(options):
    problem = jaxga.Problem(zero, {"c": Choice(iter(options))})
    genes = np.arange(len(options), dtype=float)[:, None]
    rows = Coding.of(problem, np.dtype(float)).rows(genes, np)
    for option, row in zip(options, rows, strict=True):
        assert problem.point(row)["c"] is option
        assert guess_of(changed(problem, x0={"c": option})) == row


def test_an_option_that_jax_would_round_goes_to_the_host():
    def traced(options, dtype):
        return objective_of(jaxga.Problem(lambda c: c % 2, Choice(options)), np.dtype(dtype)).traced

    assert traced([2**24 + 1, 4], "float64")
    assert traced([0.1, 4], "float32")
    assert not traced([2**24 + 1, 4], "float32")
    assert not traced([1e-60, 4.0], "float32")
    assert not traced([2**53 + 1, 4], "float64")
    assert not traced([2**70, 4], "float64")


REFUSED = [
    ("nothing inside an option", lambda: Choice([("a", {"n": Integer(1, 3)}), None])),
    ("nothing inside an option", lambda: Choice([Choice([1, 2]), 3])),
    ("nothing inside an option", lambda: Choice([Layer(Real(0, 1), 2)])),
    (r"Choice\(\[False, True\]\)", lambda: {"on": (np.False_, np.True_)}),
    (r"Choice\(\[False, True\]\)", lambda: [(0, 1), [False, True]]),
    (r"Choice\(\[False, True\]\)", lambda: {"on": [(False, True)] * 2}),
    ("each whole number only", lambda: Integer(2**53, 2**53 + 9)),
    ("each whole number only", lambda: Integer(1, 10**30, log=True)),
    ("give two numbers", lambda: Integer(0, 10**400)),
    ("one number in float64", lambda: Real(10**20, 10**20 + 9)),
    (r"Integer\(low, high\)", lambda: Choice(range(10**30))),
    (r"Integer\(low, high\)", lambda: Choice(itertools.count())),
    ("smaller shape", lambda: Real(0, 1, shape=(10**6, 10**6))),
    ("more than", lambda: itertools.repeat((0, 1))),
    ("more than", lambda: np.broadcast_to([0, 1], (10**12, 2))),
    ("more than", lambda: Each(range(10**12))),
    ("too large beside", lambda: {"c": Choice(range(10**4)), "w": Real(0, 1, shape=10**5)}),
]


@pytest.mark.parametrize(("message", "bounds"), REFUSED)
def test_what_cannot_be_searched_is_refused(message, bounds):
    with pytest.raises(ValueError, match=message):
        jaxga.Problem(zero, bounds()).space()


@pytest.mark.parametrize(
    "bounds", [Integer(2**24, 2**24 + 9), Choice([1, 1 + 1e-9]), [Choice([2**24 + 1, 4]), (0, 1)]]
)
def test_float32_refuses_what_float64_holds(bounds):
    problem = jaxga.Problem(zero, bounds)
    objective_of(problem, np.dtype("float64"))
    with pytest.raises(ValueError, match="dtype='float64'"):
        objective_of(problem, np.dtype("float32"))


@pytest.mark.parametrize("bounds", [Real(1e9, 1e9 + 1), Real(1e-60, 1, log=True), Real(0, 1e60)])
def test_float32_warns_once_of_a_range_that_it_cuts_short(bounds):
    problem = jaxga.Problem(zero, bounds)
    objective_of(problem, np.dtype("float64"))
    with pytest.warns(UserWarning, match="dtype='float64'") as said:
        objective_of(problem, np.dtype("float32"))
    assert len(said) == 1


def test_an_integer_without_bounds_stays_within_its_type():
    coding = Coding.of(jaxga.Problem(zero, Integer(0, None), x0=3), np.dtype("float32"))
    assert coding.rows(np.float32([1e30]), np) == 2**24 - 1


def test_false_and_true_bound_an_integer():
    assert jaxga.Problem(zero, [(False, True)], integrality=True).init_bounds.tolist() == [[0, 1]]


def test_one_pair_of_scipys_holds_for_each_variable():
    assert jaxga.Problem(zero, Bounds(-1, 2), x0=[0, 0]).bounds.tolist() == [[-1, 2]] * 2
    assert jaxga.Problem(zero, Bounds(-1, 2), x0={"w": np.ones((2, 2))}).dim == 4
    assert jaxga.Problem(zero, Bounds(-1, 2)).dim == 1


def test_every_real_leaf_of_any_pytree_is_searched():
    shared = np.zeros(2)
    inner = collections.OrderedDict(b=jnp.zeros(1, jnp.bfloat16), a=np.zeros(1, np.float16))
    x0 = Layer(0.0, [Strict(shared, shared), inner, None], "first")
    problem = jaxga.Problem(zero, (-9, 9), x0=x0)
    point = problem.point(np.arange(7))
    assert jax.tree.structure(point) == jax.tree.structure(x0)
    assert np.hstack(jax.tree.leaves(point)).tolist() == list(range(7))
    variables = pickle.loads(pickle.dumps(function_of(problem).variables))
    assert variables.row(point, "x").tolist() == list(range(7))


@pytest.mark.parametrize(
    ("x0", "name"),
    [
        ({"z": np.zeros(2, complex), "w": 1.0}, "x0.z"),
        (Layer(3, np.ones(1)), "x0.gain"),
        (Layer(np.ones(1), np.arange(3)), "x0.weights"),
        ([equinox.nn.Dropout(0.5), np.ones(1)], r"x0\[0\].p"),
    ],
)
def test_a_number_that_is_not_searched_is_named(x0, name):
    with pytest.warns(UserWarning, match=f"leaves {name} unchanged"):
        assert jaxga.Problem(zero, x0=x0).dim == 1


@pytest.mark.slow
@pytest.mark.parametrize("host", [None, True])
def test_a_float32_network_is_trained_in_a_float64_study(host):
    signal = jnp.float32([[[1, 0, 2]]])

    def loss(net):
        return jnp.sum((jax.lax.conv(signal, net["w"], (1,), "VALID") - 1) ** 2)

    problem = jaxga.Problem(loss, (-2, 2), x0={"w": np.zeros((1, 1, 2), np.float32)}, host=host)
    runs = jaxga.run(jaxga.DE(population_size=8), problem, max_evals=400, lanes=1)
    assert runs.attrs["host"] == bool(host)
    np.testing.assert_allclose(runs.best_x[0], [1, 0.5], atol=0.02)


@pytest.mark.slow
def test_ten_times_the_names_take_about_ten_times_as_long():
    def seconds(count):
        bounds = {str(index): Choice([0, 1]) if index % 2 else (0, 1) for index in range(count)}
        began = time.process_time()
        jaxga.Problem(zero, bounds, x0=dict.fromkeys(bounds, 1)).space()
        return time.process_time() - began

    assert seconds(5000) < 30 * min(seconds(500), seconds(500))


def test_a_wide_range_of_large_integers_is_sampled_within_its_bounds():
    problem = jaxga.Problem(zero, Integer(0, 2**60 - 1))
    with pytest.warns(UserWarning, match="each whole number only"):
        objective_of(problem, np.dtype("float64"))
    assert 2**59 < problem.point(problem.init_bounds[:, 1]) < 2**60
