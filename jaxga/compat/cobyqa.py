"""SciPy's COBYQA."""

import functools
from typing import Any

import numpy as np


def cobyqa(value: Any, bounds: Any, radius: float, evals: int) -> None:
    start = np.zeros(len(bounds.lb))
    try:  # up to SciPy 1.17 the public call holds a lock, on which a nested call would hang
        from scipy._lib.cobyqa import minimize

        radii = {"radius_init": radius, "radius_final": 1e-8}
    except ImportError:
        from scipy import optimize

        minimize = functools.partial(optimize.minimize, method="COBYQA")
        radii = {"initial_tr_radius": radius, "final_tr_radius": 1e-8}
    minimize(value, start, bounds=bounds, options={"maxfev": evals, **radii})
