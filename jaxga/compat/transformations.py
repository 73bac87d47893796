"""Whether the caller is inside one of JAX's transformations."""

import jax.extend


def is_transforming() -> bool:
    return type(jax.extend.core.find_top_trace(())).__name__ != "EvalTrace"
