"""The manual's recipes for diffrax and equinox stay in JAX, and compile their program once."""

import gc
import re
from pathlib import Path

import jax
import pytest

RECIPES = (Path(__file__).parents[2] / "docs/recipes.md").read_text(encoding="utf-8")


@pytest.mark.xdist_group("test_docs")  # which compiles the same programs
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("library", ["diffrax", "equinox"])
@pytest.mark.every_day_for("equinox")
def test_a_repeated_call_compiles_no_program(library):
    (recipe,) = re.findall(rf"^```python\n(import {library}\n.*?)^```", RECIPES, re.S | re.M)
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
