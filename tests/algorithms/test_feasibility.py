import jax
import numpy as np
import pytest

from jaxga.algorithms.feasibility import folded, violation_of


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["numpy", "jax"])
def test_feasible_points_come_first_and_the_violation_can_be_read_back(dtype, wrap):
    objective = np.array([-np.inf, -3, 2, np.finfo(dtype).max, -9, -9, np.nan, -9], dtype)
    violation = np.array([0, 0, 0, 0, 1e-36, 1e-6, 5, np.nan], dtype)
    fitness = np.asarray(wrap(folded)(objective, violation))
    assert fitness.dtype == dtype
    assert (np.diff(fitness) > 0).all()
    np.testing.assert_array_equal(fitness[:3], objective[:3])
    read = np.asarray(wrap(violation_of)(fitness))
    np.testing.assert_array_equal(read > 0, violation != 0)
    np.testing.assert_allclose(read[5:7], violation[5:7], rtol=1e-6)
