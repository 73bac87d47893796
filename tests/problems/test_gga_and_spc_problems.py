import numpy as np
import pytest

import jaxga
from jaxga.problems import ballester, chaquet

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
@pytest.mark.parametrize("name", [*chaquet.ENTRIES, *ballester.ENTRIES])
def test_the_optimum_is_where_it_is_said_to_be(name):
    problem = jaxga.problems.get(name, dim=3)
    (x,) = problem.optima
    assert problem.fn(x) == pytest.approx(problem.optimum, abs=1e-9)
    assert all(problem.fn(x + step) > 1e-7 for step in 0.01 * np.vstack([np.eye(3), -np.eye(3)]))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ellipsoid", 9),
        ("spc-schwefel", 10),
        ("rosenbrock", 100),
        ("rastrigin", 5),
        ("m-sphere", 2),
        ("pi-sphere", (1 - np.pi) ** 2 + (2 - np.pi) ** 2),
        ("ackley", 20 - 20 * np.exp(-0.2 * 2.5**0.5)),
        ("rotated-rastrigin", 5),
    ],
)
def test_values_at_one_two(name, value):
    assert jaxga.problems.get(name, dim=2).fn(np.array([1.0, 2.0])) == pytest.approx(value)


def test_the_papers_have_14_and_6_functions_and_one_starts_skewed():
    assert (len(chaquet.ENTRIES), len(ballester.ENTRIES)) == (14, 6)
    problem = jaxga.problems.get("Ellipsoid")
    assert problem.bounds is None
    assert problem.init_bounds.tolist() == [[-10, -5]] * 20
