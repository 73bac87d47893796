import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga._jax.compat.kernel import one_kernel
from jaxga.engine.driver.stepper import Stepper

pytestmark = [pytest.mark.core, pytest.mark.optimised, pytest.mark.slow]
X = np.float32([3, -1, 2, 0.5])


@pytest.mark.parametrize(
    ("step", "is_plain"),
    [
        (lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.exp, x).at[x.argmin()].set(7), True),
        (jnp.sort, False),
        (lambda x: x.at[jnp.int32(x > 0)].add(1), False),
        (lambda x: jnp.outer(x, x) @ x, False),
    ],
)
def test_only_plain_arithmetic_becomes_one_kernel(step, is_plain):
    def call(x, unread, empty):
        return one_kernel(lambda x, *_: step(x), x, unread, empty)

    args = X, X + 1, np.zeros(0)
    compiled = jax.jit(call).lower(*args).compile()
    assert ("xla_cpu_small_call" in compiled.as_text()) == is_plain
    np.testing.assert_allclose(compiled(*args), step(jnp.asarray(X)), rtol=1e-6)


def test_minimize_calls_python_from_inside_its_compiled_step(monkeypatch):
    steps, step = [], Stepper.step
    monkeypatch.setattr(Stepper, "step", lambda *args: steps.append(1) or step(*args))
    result = jaxga.minimize(lambda x: x @ x, [(-1, 2)] * 2, host=True, max_evals=3000)
    assert 0 < len(steps) < result.nit / 5
