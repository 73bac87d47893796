"""What `vmap` may make of a traced function, beyond what its code for one point shows."""

import functools
import re
import sys
from typing import Any

import jax
from jax.extend.core import Primitive

from jaxga.compat import jaxprs

_SET_BY_PARAMETERS = re.compile("callback|ffi_call|hi_primitive|linear_call")


def runs_users_rule(jaxpr: Any) -> bool:
    """Whether the user's code decides what it computes at each width, or on each device."""
    names = {equation.primitive.name for equation in jaxprs.equations(jaxpr)}
    return "custom_vmap_call" in names or (
        "platform_index" in names and jax.default_backend() != "cpu"
    )


def has_foreign_rule(jaxpr: Any) -> bool:
    """Whether the batching rule of some operation is not settled by the version of JAX."""
    primitives = {equation.primitive for equation in jaxprs.equations(jaxpr)}
    return not primitives <= _primitives_of_jax() or any(
        _SET_BY_PARAMETERS.search(primitive.name) for primitive in primitives
    )


@functools.cache
def _primitives_of_jax() -> set[Primitive]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax.")]
    members = (item for module in modules for item in vars(module).items())
    return {value for name, value in members if name.endswith("_p") and type(value) is Primitive}
