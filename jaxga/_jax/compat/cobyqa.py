"""SciPy's COBYQA, in a form that can be nested.

Up to SciPy 1.17 the public call holds a lock, on which an objective that itself minimises would
hang. Those releases have the module below, and cannot change, so `JAXGA_INTERNALS` does not apply.
Later ones lack it and get the public call.
"""

import functools
from typing import Any

import numpy as np

_FINAL_RADIUS = 1e-8  # a smooth function changes by about its rounding error within this


def cobyqa(value: Any, bounds: Any, radius: float, evals: int) -> None:
    """Minimise `value` from the origin. Nothing is returned, since `value` sees every point."""
    start = np.zeros(len(bounds.lb))
    try:
        from scipy._lib.cobyqa import minimize

        radii = {"radius_init": radius, "radius_final": _FINAL_RADIUS}
    except ImportError:
        from scipy import optimize

        minimize = functools.partial(optimize.minimize, method="COBYQA")
        radii = {"initial_tr_radius": radius, "final_tr_radius": _FINAL_RADIUS}
    minimize(value, start, bounds=bounds, options={"maxfev": evals, **radii})
