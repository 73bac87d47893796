"""An optimization barrier that only a CPU gets, for programs that are laid out for an accelerator.

An accelerator is faster without it. A CPU that tests such a layout would take minutes to compile
each long chain of hashes. The fallback is a barrier on every device.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxga._jax.compat import falls_back_to


@functools.cache
@falls_back_to(lambda: jax.lax.optimization_barrier)
def on_cpu() -> Callable[[Any], Any]:
    """The barrier, as a function of one array."""
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive("stored_on_cpu")
    primitive.def_impl(lambda array: array)
    primitive.def_abstract_eval(lambda array: array)
    ad.deflinear2(primitive, lambda cotangent, _: [cotangent])
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, lambda _, array: [array])
    mlir.register_lowering(primitive, mlir.lower_fun(jax.lax.optimization_barrier, False), "cpu")
    # Use each rule once, so that it fails while there is still a fallback.
    trial = jax.jit(jax.vmap(jax.value_and_grad(primitive.bind)))
    trial.lower(jax.ShapeDtypeStruct((2,), np.float32))
    return primitive.bind
