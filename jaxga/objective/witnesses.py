"""Stored evaluations, which show whether an objective is still the one that gave them."""

import functools
import reprlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxga.objective.evaluator import Evaluator
from jaxga.objective.objective import Objective, probe_rows
from jaxga.objective.points import Tags
from jaxga.objective.tally import Point
from jaxga.problem.function import BY_EVALUATION
from jaxga.problem.problem import Problem

PROBES = 16
_ON_HOST = 2  # witnesses for an objective whose every call may be costly
_ENDLESS = 1e30  # a violation, as of a constraint that is NaN
_CONSTRAINTS_SLACK = 1e-9  # a best point lies on the boundary, where rounding decides the sign
_NOISY_REPEATS = 6
_NOISY_DEVIATIONS = 30


class Witness(NamedTuple):
    """A row with its value, in the user's sign, and the sum of its constraints' violations."""

    row: np.ndarray
    f: float
    violation: float = 0.0
    instance: int = 0
    generation: int = 0
    ordinal: int = 0
    error: float | None = None
    """The standard error of `f`, if the problem is declared noisy."""


def can_repeat(problem: Problem) -> bool:
    """Whether a stored value can be had again."""
    return not (problem.dynamic == BY_EVALUATION and (problem.noisy or problem.period is None))


def chosen(values: np.ndarray, objective: Objective) -> np.ndarray:
    """The places of those to ask about again, from the highest value to the lowest.

    Both ends are needed, since many functions are 0 at their optimum.
    """
    known = np.flatnonzero(np.isfinite(values))
    count = min(len(known), PROBES if objective.traced else _ON_HOST)
    return known[np.argsort(values[known])][np.linspace(-1, -len(known), count, dtype=int)]


def contradiction(
    witnesses: Sequence[Witness], objective: Objective, evaluator: Evaluator, precision: DTypeLike
) -> str | None:
    """In words, the first witness whose values the objective does not repeat to this precision."""
    problem = objective.problem
    rounding = 1e3 * float(np.finfo(precision).eps)
    scale = 0.0
    if witnesses and objective.traced:
        scale = _usual_size(objective, evaluator, witnesses[0].row.dtype)
    for witness in witnesses if can_repeat(problem) else ():
        values = functools.cache(functools.partial(_values, problem, evaluator, witness))
        if not _holds(witness, values, scale, rounding):
            return (
                f"the objective {problem.label} gives other values: {values(0)[0]:.6g} where it "
                f"gave {witness.f:.6g}, at {reprlib.repr(witness.row.tolist())}"
            )
        violation = Point.of(witness.row, 0, values(0)[1:].tolist()).violation
        now, before = (min(own, _ENDLESS) for own in (violation, float(witness.violation)))
        is_same = np.isclose(now, before, rounding**0.5, max(rounding, _CONSTRAINTS_SLACK))
        if not (is_same or problem.noisy or objective.traced):
            return "the constraints give other values than they did"
    return None


def probed_values(objective: Objective, evaluator: Evaluator, dtype: np.dtype) -> np.ndarray:
    """A JAX objective's values at fixed points, which any version of Python or JAX can compare."""
    return evaluator.evaluate(probe_rows(objective.problem, dtype, PROBES)).values.T.ravel()


def _values(problem: Problem, evaluator: Evaluator, witness: Witness, repeat: int) -> np.ndarray:
    tags = Tags.blank(1)
    tags.generation[0] = witness.generation
    tags.instance[0] = witness.instance
    tags.ordinal[0] = witness.ordinal if problem.dynamic == BY_EVALUATION else repeat
    return evaluator.evaluate(witness.row[None], tags).values[0]


def _holds(
    witness: Witness, values: Callable[[int], np.ndarray], scale: float, rounding: float
) -> bool:
    """A second call tells a noisy function from a changed one. Noise must then explain the gap."""
    old = float(witness.f)
    error = witness.error

    def value(repeat: int) -> float:
        return values(repeat)[0]

    if abs(value(0) - old) <= rounding**0.5 * abs(old) + rounding * scale + 1e-24:
        return True
    if error is None and (value(0) == value(1) or not np.isfinite([value(0), value(1)]).any()):
        return False
    seen = np.array([value(repeat) for repeat in range(_NOISY_REPEATS)])
    seen = seen[np.isfinite(seen)]
    if error is not None and not (len(seen) and (seen.std() or error > 0)):
        return True  # a rare event need not show in so few calls
    spread = np.fmax(seen.std(), error or 0)
    return bool(abs(seen.mean() - old) <= _NOISY_DEVIATIONS * spread + rounding * abs(old))


def _usual_size(objective: Objective, evaluator: Evaluator, dtype: np.dtype) -> float:
    """Another compilation may round a sum of terms of this size differently."""
    sizes = np.abs(probed_values(objective, evaluator, dtype)[:PROBES])
    return float(sizes[np.isfinite(sizes)].min()) if np.isfinite(sizes).any() else 0
