"""Notices a call from inside `jit`, `vmap` or `grad`, which then gets a clear error.

The fallback notices only `jit`.
"""

import re

import jax

from jaxga._jax.compat import falls_back_to


@falls_back_to(lambda: isinstance(jax.device_put(0), jax.core.Tracer))
def is_transforming() -> bool:
    """Whether the caller is inside one of JAX's transformations."""
    from jax.extend.core import find_top_trace

    name = type(find_top_trace(())).__name__
    return bool(re.search("Jaxpr|Batch|JVP|Linearize|ShardMap", name))
