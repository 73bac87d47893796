"""Tracing in which JAX reuses nothing that it traced earlier.

JAX remembers the trace of an inner `jit` or a loop's body by the identity of its function, although
the attributes and globals that the function reads may have changed.
"""

import uuid
from contextlib import AbstractContextManager

from jaxga._jax import trace_contexts


def new_revision() -> str:
    """A token for the user's code as it is at this moment."""
    return uuid.uuid4().hex


def tracing(revision: str) -> AbstractContextManager[None]:
    """A block that shares JAX's traces only with others of the same `revision`."""
    return trace_contexts.revision(revision)
