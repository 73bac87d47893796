import jax
import minionpy
import numpy as np
import pytest

from jaxga import problems


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("dim", [2, 10, 20])
def test_cec2022_agrees_with_the_competitions_code(dim):
    """minionpy wraps that code. Points beyond the bounds reach the branches that are left."""
    numbers = [number for number in range(1, 13) if dim > 2 or number not in (6, 7, 8)]
    suite, rng = [problems.cec2022(number, dim) for number in numbers], np.random.default_rng(dim)
    anywhere = rng.uniform(-100, 100, (200, dim)) * np.repeat([1, 3, 100], [180, 10, 10])[:, None]
    offsets = rng.normal(size=(100, dim)) * np.logspace(-6, 1.5, 100)[:, None]
    points = [np.concatenate([own.optima, own.optima + offsets, anywhere]) for own in suite]
    found = jax.jit(lambda all: [jax.vmap(p.fn)(x) for p, x in zip(suite, all, strict=True)])(
        points
    )
    for number, own, x, values in zip(numbers, suite, points, found, strict=True):
        theirs = minionpy.CEC2022Functions(number, dim)
        np.testing.assert_allclose(values, theirs(x.tolist()), rtol=1e-9, err_msg=own.label)
        assert own.optimum == theirs.f_opt
        assert values[0] == pytest.approx(own.optimum, abs=1e-10)
        assert values.min() >= own.optimum - 1e-10


def test_cec2022_has_the_competitions_bounds_and_budgets():
    small, large = problems.get("cec2022-f7"), problems.cec2022(7, 20)
    assert small is problems.cec2022(7, 10)
    assert (small.max_evals, large.max_evals) == (200_000, 1_000_000)
    assert large.bounds.tolist() == [[-100, 100]] * 20


@pytest.mark.parametrize(
    ("function", "dim", "message"),
    [(13, 10, "function=13"), (1, 5, "dim=5 .* give 2, 10 or 20"), (6, 2, "give 10 or 20")],
)
def test_cec2022_refusals(function, dim, message):
    with pytest.raises(ValueError, match=message):
        problems.cec2022(function, dim)
