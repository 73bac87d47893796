"""Whether `equality_tol`, which is absolute, suits the units of a problem's equalities."""

import contextlib
import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxga.objective.objective import Objective, probe_rows
from jaxga.problem.problem import Problem

_PROBES = 7
_NUDGE = 1e-3  # of each variable's own size, and well above float32's rounding
_MET = 1e-3  # the share of an equality's size by which it may be missed
_ADVISED = 1e-6  # the same, for the tolerance that a message suggests
_BLURRED = 8  # rounding errors: a search cannot move within a tolerance of fewer


class Misfit(NamedTuple):
    """A sentence for a result's message, and whether an equality was missed."""

    words: str = ""
    is_missed: bool = False


def misfit(objective: Objective, row: np.ndarray, instance: int = 0) -> Misfit:
    """Judge the tolerance at an answer. This calls the constraints, and never the objective."""
    if not _has_equalities(objective) or np.isnan(row).any():
        return Misfit()
    problem = objective.problem
    variables = objective.function.variables
    tolerance = problem.equality_tol
    eps = float(np.finfo(row.dtype).eps)
    low, high = variables.bounds.T
    shares = np.random.RandomState(0).uniform(-_NUDGE, _NUDGE, (_PROBES, len(row)))
    near = np.where(variables.whole, row, (row * (1 + shares)).clip(low, high))
    origin = np.where(variables.whole, row, np.clip(0, low, high))
    rows = np.vstack([row, origin, near, probe_rows(problem, row.dtype, _PROBES)])
    values = _excesses(objective, rows.astype(row.dtype), instance, 0)
    values = values[:, equal_columns(objective, row, instance)]
    if not values.size:
        return Misfit()
    with np.errstate(all="ignore"):
        miss, constant = np.abs(values[:2])
        moves = np.nan_to_num(np.abs(values[2:] - values[0]), posinf=0)
        terms = moves[:_PROBES].max(axis=0) / _NUDGE
        size = moves[_PROBES:].max(axis=0)
    # A tiny total that is sought in a wide box shows in what the equality lacks at zero.
    is_total = (constant > _BLURRED * eps * size) & (not origin.any())
    size = np.where(is_total, np.minimum(size, np.maximum(constant, terms)), size)
    # Whoever has widened the tolerance accepts a larger miss.
    allowed = size * (_MET if tolerance <= Problem.equality_tol else 0.5)
    if (is_missed := (size > 0) & (miss > allowed) & (miss <= 2 * tolerance)).any():
        least = np.where(is_total, np.minimum(size, constant), size)[is_missed].min()
        return Misfit(
            f" An equality of size {least:.1g} is missed by {miss[is_missed].max():.1g}, which "
            f"equality_tol={tolerance:g} allows: rescale it, or give "
            f"equality_tol={max(_ADVISED, 100 * eps) * least:.1g}.",
            True,
        )
    if tolerance < _BLURRED * (rounding := eps * terms.max()):
        return Misfit(
            f" An equality has rounding errors of about {rounding:.1g}, so equality_tol="
            f"{tolerance:g} can hide better points: rescale it, or give "
            f"equality_tol={100 * rounding:.1g}."
        )
    return Misfit()


def equal_columns(objective: Objective, row: np.ndarray, instance: int) -> np.ndarray:
    """The places, among the values of the constraint functions, of both sides of each equality."""
    if not _has_equalities(objective):
        return np.zeros(0, int)
    exact, endless = (_excesses(objective, row[None], instance, each)[0] for each in (0, math.inf))
    return np.flatnonzero(np.isfinite(exact) & np.isneginf(endless))


def _has_equalities(objective: Objective) -> bool:
    """A function that may need `eval_timeout` to end it is not called in this process."""
    problem = objective.problem
    constraints = objective.function.constraints
    return problem.eval_timeout is None and any(np.any(c.low == c.high) for c in constraints)


def _excesses(
    objective: Objective, rows: np.ndarray, instance: int, tolerance: float
) -> np.ndarray:
    """A row for each of the `rows`, with NaN where a constraint fails. Told ones are left out."""
    function = dataclasses.replace(objective.function, equality_tol=tolerance)
    xp = np if objective.traced is None else jnp
    args = function.args_of(instance)
    found = {}
    with objective.settings.applied(), np.errstate(all="ignore"):
        for place, row in enumerate(rows):
            with contextlib.suppress(Exception):
                point = xp.asarray(row[None] if function.vectorized else row)
                sides = function.excesses(point, args, xp)
                found[place] = np.concatenate([np.ravel(side) for side in sides])
    table = np.full((len(rows), max(map(len, found.values()), default=0)), np.nan)
    for place, values in found.items():
        table[place] = values
    return table
