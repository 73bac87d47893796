"""Converts what an objective returned into an array, or says what is wrong with it."""

import math
import numbers
import reprlib
from typing import Any

import numpy as np


class BadReturnError(ValueError):
    """A user's function returned something of the wrong kind or shape."""


def real_array(result: Any, xp: Any) -> Any:
    """`result` as a real array of `xp`, with NaN for a masked value; `None` if it is not real."""
    if isinstance(result, np.ma.MaskedArray):
        result = np.ma.filled(result.astype(float), np.nan)
    elif isinstance(result, list | tuple) and any(item is np.ma.masked for item in result):
        result = [np.nan if item is np.ma.masked else item for item in result]
    elif isinstance(result, numbers.Real) and not isinstance(result, bool | np.generic):
        result = float(result)
    try:
        values = None if result is None else xp.asarray(result)
    except (TypeError, ValueError):
        return None
    if values is None or getattr(values.dtype, "kind", "?") in "fiub":
        return values
    is_narrow_float = values.dtype.name.startswith(("bfloat", "float"))  # NumPy gives these no kind
    return values.astype(np.float32) if is_narrow_float else None


def residual_values(result: Any, batch: tuple[int, ...], xp: Any) -> Any:
    """A vector, or with a `batch` of `(n,)` points, one for each."""
    values = real_array(result, xp)
    if values is None:
        _require_real_rows(result)
    if values is None or values.ndim <= len(batch) or values.shape[: len(batch)] != batch:
        found = reprlib.repr(result) if values is None else f"shape {values.shape}"
        raise BadReturnError(
            f"the objective returned {found}: with residuals=True, make it return an array of "
            f"them{' for each point' * bool(batch)}, and not their sum of squares"
        )
    return values.reshape(*batch, -1)


def _require_real_rows(residuals: Any) -> None:
    parts = residuals if isinstance(residuals, list | tuple) else [residuals]
    if any(np.iscomplexobj(part) for part in parts if not isinstance(part, list | tuple)):
        raise BadReturnError(
            "the residuals are complex: return their real and imaginary parts, "
            "as in concatenate([r.real, r.imag])"
        )
    if len(shapes := {getattr(part, "shape", None) or np.shape(part) for part in parts}) > 1:
        raise BadReturnError(
            f"the residuals are arrays of different lengths, with the shapes {sorted(shapes)}: "
            "join them into one with concatenate"
        )


def objective_values(result: Any, batch: tuple[int, ...], dim: int, xp: Any) -> Any:
    """One value, or with a `batch` of `(n,)` points, one for each."""
    values = real_array(result, xp)
    if values is not None and values.size == math.prod(batch):
        return values.reshape(batch)
    wanted = f"shape {batch} for {batch[0]} points" if batch else "a real scalar, such as a sum"
    if isinstance(result, tuple) and len(result) == 2:
        raise BadReturnError(
            "the objective returned a pair: return the value alone. If the second part is a "
            "gradient, pass jac=True, and if it holds constraints, pass constraints='returned'"
        )
    if batch and values is not None and values.size == dim:
        raise BadReturnError(
            f"the objective returned shape {values.shape} for {batch[0]} points in {dim}-D, "
            f"so it reads them the wrong way round: make it return {wanted}. With vectorized=True "
            "each row of x is a point, so write x[:, 0] where SciPy's convention has x[0]"
        )
    dtype = getattr(result, "dtype", None)
    if values is not None:
        found = f"shape {values.shape}"
    else:
        found = str(dtype) if dtype is not None and np.ndim(result) else reprlib.repr(result)
    raise BadReturnError(f"the objective returned {found}: make it return {wanted}")
