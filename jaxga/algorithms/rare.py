"""Rare steps: costly work that few generations need, and that calls no objective.

Under `vmap` every run takes both sides of a branch, so such work inside `tell` would be paid for in
each generation. An algorithm declares it as `rare_step` instead, and `tell` then ends with that.
Runs that lie side by side skip it together unless one of them needs it.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax import Array

from jaxga import draws
from jaxga._jax.arrays import any_over
from jaxga._jax.trace_contexts import axis_of_runs, deferring_algorithm
from jaxga.space import Space

_OWN_KEY = 0x72617265  # any number that `tell` is unlikely to fold into its key


def taken(algorithm: Any, key: Array, state: Any, space: Space) -> Any:
    """The state after its rare step, if it needs one. `key` is that of the `tell` before it."""
    # The built-in steps share out that key themselves, and their saved runs go on with it.
    is_ours = algorithm.rare_step.__module__.startswith("jaxga.")
    key = key if is_ours else draws.fold_in(key, _OWN_KEY)
    is_due = algorithm.needs_rare_step(state)

    def if_due() -> Any:
        return jax.lax.cond(is_due, lambda: algorithm.rare_step(key, state, space), lambda: state)

    if axis_of_runs.value is None:
        return if_due()
    return jax.lax.cond(any_over(axis_of_runs.value, is_due), if_due, lambda: state)


def side_by_side(axis: str | None) -> AbstractContextManager[None]:
    """A block that is traced under a `vmap` over runs with an axis of this name, if any."""
    return axis_of_runs(axis)


def deferring(algorithm: Any) -> AbstractContextManager[None]:
    """A block in which this algorithm's `tell` leaves out its rare step."""
    return deferring_algorithm(type(algorithm))


def ending_with_rare_step(tell: Callable[..., Any]) -> Callable[..., Any]:
    """`tell` or `tell_constrained`, followed by the rare step unless that is deferred."""

    @functools.wraps(tell)
    def whole(self: Any, *args: Any, **named: Any) -> Any:
        with deferring(self):  # one of them may call the other
            state = tell(self, *args, **named)
        if deferring_algorithm.value is type(self):
            return state
        key = args[0] if args else named["key"]
        return taken(self, key, state, named["space"] if "space" in named else args[-1])

    return whole
