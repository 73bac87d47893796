"""Warnings about a result, each given once however many steps of a call find cause for it."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from jaxga import checks

_GIVEN: ContextVar[list[str] | None] = ContextVar("cautions", default=None)


def caution(message: str) -> None:
    """Have the call under way give this warning when it ends."""
    with gathered() as given:
        if message not in given:
            given.append(message)


@contextlib.contextmanager
def gathered() -> Iterator[list[str]]:
    """Treat a block as one call, or as part of the one under way. Yields that call's warnings."""
    if (given := _GIVEN.get()) is not None:
        yield given
        return
    token = _GIVEN.set(given := [])
    try:
        yield given
    finally:
        _GIVEN.reset(token)
    for message in given:
        checks.warn(message)


warns_once = gathered()
"""Decorates a public function, so that a call of it gives each `caution` only once."""
