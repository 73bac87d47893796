"""Every undocumented call into another library, each with what it gains and a fallback.

Such a call imports what it needs inside a function that `falls_back_to` documented calls, so a
missing name or a changed signature costs only speed. `JAXGA_INTERNALS=off` takes the fallbacks.
"""

import functools
import logging
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SWITCH = os.environ.get("JAXGA_INTERNALS", "").strip().lower() or "on"
if _SWITCH not in ("on", "off"):
    raise ValueError(f"JAXGA_INTERNALS={_SWITCH!r} is not a choice: set it to 'off', or unset it")


def falls_back_to(
    fallback: Callable[..., Any],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """A decorator. If the function raises or is switched off, `fallback` gets its arguments."""

    def decorate(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(fn)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            if _SWITCH == "on":
                try:
                    return fn(*args, **kwargs)
                except Exception as error:
                    logging.getLogger("jaxga.compat").debug(f"{fn.__name__} falls back: {error!r}")
            return fallback(*args, **kwargs)

        return call

    return decorate


def jax_version() -> tuple[int, ...]:
    """Its major and minor number."""
    import jax

    return tuple(map(int, jax.__version__.split(".")[:2]))
