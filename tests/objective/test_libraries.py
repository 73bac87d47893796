"""The manual's recipes for diffrax and equinox stay in JAX, and compile their program once."""

import gc
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga.objective.objective import objective_of

pytestmark = pytest.mark.slow

RECIPES = (Path(__file__).parents[2] / "docs/recipes.md").read_text(encoding="utf-8")


@pytest.mark.xdist_group("test_docs")  # which compiles the same programs
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_repeated_call_compiles_no_program():
    (recipe,) = re.findall(r"^```python\n(import equinox\n.*?)^```", RECIPES, re.S | re.M)
    first, second, compiled = {}, {}, set()

    def listen(event, duration, fun_name="", **details):
        if event.endswith("backend_compile_duration"):
            compiled.add(fun_name)

    gc.disable()  # the program must be found again whenever garbage is collected
    try:
        exec(recipe, first)
        jax.monitoring.register_event_duration_secs_listener(listen)
        exec(recipe, second)
        jax.monitoring.unregister_event_duration_listener(listen)
    finally:
        gc.enable()
    # diffrax itself computes a constant with these while it is traced.
    assert compiled <= {"jit(convert_element_type)", "jit(bitwise_or)"}
    assert not first["runs"].attrs["host"]
    assert second["runs"].identical(first["runs"])


def stiff(x):
    import diffrax

    term = diffrax.ODETerm(lambda t, y, _: -x[0] * y)
    steps = diffrax.PIDController(1e-3, 1e-3)
    solved = diffrax.diffeqsolve(
        term, diffrax.ImplicitEuler(), 0, 1, 0.1, x, stepsize_controller=steps
    )
    return solved.ys.sum()


def never_reached(x):
    beyond = lambda *_: jnp.sin(x)[5]  # noqa: E731
    return jax.lax.fori_loop(0, 0, beyond, x[0]) + jax.lax.cond(len(x) > 5, beyond, x.sum)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("fn", [stiff, never_reached, lambda x: x.astype(jnp.bfloat16).sum()])
def test_what_jit_accepts_passes_the_checks_of_a_trace(fn):
    problem = jaxga.Problem(fn, [(1, 2), jaxga.Integer(1, 2)])
    assert objective_of(problem, np.dtype(float)).traced is not None
