"""Makes JAX forget its conversions of NumPy arrays.

JAX reuses a conversion for as long as any trace holds it, even if the array or the precision has
changed since. An objective would then be stale or rounded, and after a study the user's own code in
the other precision would be. JAX forgets a conversion when a weak reference reports it dead, so
`forget` makes that report early. Each time, it checks on an array of its own that this works.

The fallback empties all of JAX's caches, which hold the traces. JAX then compiles everything again.
It warns of a conversion that outlives this, as in a jaxpr that the user keeps.
"""

import gc
import inspect
import weakref
from typing import Any

import jax
import numpy as np

from jaxga import checks
from jaxga._jax.compat import falls_back_to

_FROZEN_BY_PYTHON = 1000  # objects; Python 3.12 starts with some hundreds of its own
_marker: list[type] = []
"""A referrer that a search finds, unless it is the first or `gc.freeze` has been called since."""


def _referrers(kind: type) -> list[Any]:
    """Also those that `gc.freeze` has hidden since the last search."""
    global _marker
    found = gc.get_referrers(kind)
    if any(item is _marker for item in found):
        return found
    if gc.get_freeze_count() > _FROZEN_BY_PYTHON:
        gc.unfreeze()
        gc.collect()  # or the garbage would be frozen too
        found = gc.get_referrers(kind)
        gc.freeze()
    _marker = [kind]
    return found


def _clear_caches(conversions: list[Any] | None = None) -> None:
    references = [weakref.ref(conversion) for conversion in conversions or ()]
    if conversions:
        conversions.clear()
    jax.clear_caches()
    gc.unfreeze()
    gc.collect()
    if any(reference() is not None for reference in references):
        checks.warn(
            "a function reads a NumPy array of which JAX holds an earlier copy, perhaps with other "
            "values or in another precision: pass the array in args=, or read a copy of it"
        )


@falls_back_to(_clear_caches)
def forget(conversions: list[Any] | None = None) -> None:
    """Forget all conversions, or more quickly only those in a list, which may be emptied."""
    array = np.zeros(1)

    def converted() -> Any:
        with jax.enable_x64(False):  # so that the conversion is a copy
            return jax.make_jaxpr(lambda: array)().consts[0]

    own = converted()
    candidates = [own, *conversions] if conversions else _referrers(type(own))
    for conversion in (item for item in candidates if type(item) is type(own)):
        for reference in weakref.getweakrefs(conversion):
            report = getattr(reference, "__callback__", None)
            if report and not (inspect.isfunction(report) or inspect.ismethod(report)):  # jaxlib's
                report(reference)
    array += 1
    if not np.asarray(converted()).all():
        raise RuntimeError("JAX still reuses a conversion")
