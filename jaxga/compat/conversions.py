"""JAX remembers its conversion of a NumPy array for as long as any trace holds it.

It does so even if the array or the precision has changed since. An objective would then be stale or
rounded, and after a study the user's own code in the other precision would be. JAX forgets a
conversion when a weak reference reports it dead, so these functions make that report early.
"""

import gc
import inspect
import weakref
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np


def forget(arrays: Iterable[Any]) -> None:
    """Traces that hold these conversions keep them. Later ones convert again."""
    for array in arrays:
        for reference in weakref.getweakrefs(array):
            report = getattr(reference, "__callback__", None)
            if (
                report is not None
                and not inspect.isfunction(report)
                and not inspect.ismethod(report)
            ):
                report(reference)


def forget_all() -> None:
    probe = np.zeros(1)
    kind = type(jax.make_jaxpr(lambda: probe)().consts[0])
    if kind is not np.ndarray:
        forget(item for item in gc.get_referrers(kind) if type(item) is kind)
