"""Rare steps: costly work that few generations need, and that calls no objective.

An accelerator takes both sides of every branch in every run, so such work inside `tell` would be
paid for in each generation. An algorithm declares it as `rare_step` instead. To its callers `tell`
still includes that step. Only the engine defers it, and takes it for many runs at once.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax import Array

from jaxga import draws
from jaxga.space import Space

# Unlike a plain variable, this is local to a thread and part of the key of JAX's caches.
_deferred = jax.make_user_context(default_value=None)
_OWN_KEY = 0x72617265  # any number that `tell` is unlikely to fold into its key


def taken(algorithm: Any, key: Array, state: Any, space: Space) -> Any:
    """The state after its rare step, if it needs one. `key` is that of the `tell` before it."""
    # The built-in steps share out that key themselves, and their saved runs go on with it.
    is_ours = algorithm.rare_step.__module__.startswith("jaxga.")
    key = key if is_ours else draws.fold_in(key, _OWN_KEY)
    return jax.lax.cond(
        algorithm.needs_rare_step(state),
        lambda: algorithm.rare_step(key, state, space),
        lambda: state,
    )


def deferring(algorithm: Any) -> AbstractContextManager[None]:
    """A block in which this algorithm's `tell` leaves out its rare step."""
    return _deferred(type(algorithm))


def is_in(tell: Callable[..., Any]) -> bool:
    """Whether `tell` ends with a rare step that can be deferred.

    A subclass's own `tell` does not, since it may expect the inherited one to be whole.
    """
    return getattr(tell, "ends_with_rare_step", False)


def ending_with_rare_step(tell: Callable[..., Any]) -> Callable[..., Any]:
    """`tell` or `tell_constrained`, followed by the rare step unless that is deferred."""

    @functools.wraps(tell)
    def whole(self: Any, *args: Any, **named: Any) -> Any:
        with deferring(self):  # one of them may call the other
            state = tell(self, *args, **named)
        if _deferred.value is type(self):
            return state
        key = args[0] if args else named["key"]
        return taken(self, key, state, named["space"] if "space" in named else args[-1])

    vars(whole)["ends_with_rare_step"] = True
    return whole
