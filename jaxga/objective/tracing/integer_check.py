"""Compares JAX's integer arithmetic with Python's, at the corners of the integers' box and inside.

JAX's integers wrap around, and give numbers for a negative power and for a division by zero.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga import checks
from jaxga._jax.compat import jaxprs
from jaxga.objective.points import Tags
from jaxga.objective.tracing import fidelity
from jaxga.problem import resolution
from jaxga.problem.problem import Problem, function_of

Values = Callable[[np.ndarray, int], Any]
"""Those of a function at a row, for an instance."""

_CORNERS = 10  # at most; each costs a call in plain Python
_SAMPLES = 6
_ARITHMETIC = {"mul", "reduce_prod", "integer_pow", "shift_left", "div", "remainder"}
_FAULT = "an integer overflows, has a negative exponent or is divided by zero"
_REMEDY = "convert the integer to a float first, as in 10.0 ** n or 1.0 * n, or narrow its bounds"


@dataclasses.dataclass(frozen=True)
class IntegerCheck:
    """`jaxpr` takes the `arrays`, a row and its tags. It stands for the function `plainly`."""

    problem: Problem
    jaxpr: Any
    arrays: Sequence[Any]
    plainly: Values
    compiled: Values

    def fault(self) -> str | None:
        """A description of a point at which the trace's integers are wrong, or `None`.

        Where the host would be just as wrong this warns, and where it would fail too it raises.
        """
        problem = self.problem
        variables = function_of(self.problem).variables
        dtype = jaxprs.opened(self.jaxpr)[0].invars[len(self.arrays)].aval.dtype
        for index, slot in variables.choices.items():
            if resolution.is_rounded(slot, dtype):
                return f"{dtype} would round an option of the Choice {variables.name(index)}"
        points = _points(problem, dtype) if self._has_arithmetic() else []
        if words := next(filter(None, itertools.starmap(self._fault_at, points)), None):
            return words
        if point := next((point for point in points if self._wraps_at(*point)), None):
            checks.warn(
                f"in {problem.label}, {_described(problem, *point)}, so the value may be wrong: "
                f"{_REMEDY}. If it is meant to wrap around, use an unsigned type"
            )
        return None

    def require_exact(self, row: np.ndarray, instance: int) -> None:
        """Refuse an answer whose value Python would not give."""
        if self._has_arithmetic() and (words := self._fault_at(row, instance)):
            raise ValueError(
                f"the best point of {self.problem.label} is wrong, as {words}: {_REMEDY}"
            )

    def _has_arithmetic(self) -> bool:
        """Whether an integer variable or argument reaches an operation that can go wrong."""
        body = jaxprs.opened(self.jaxpr)[0]
        reached = {own for own in body.invars[: len(self.arrays)] if jaxprs.kind_of(own) == "i"}
        has_whole = function_of(self.problem).variables.whole.any()
        for equation in body.eqns:
            takes_one = any(not jaxprs.is_literal(a) and a in reached for a in equation.invars)
            inner = (own for called in jaxprs.inner(equation) for own in jaxprs.equations(called))
            if takes_one and any(map(_is_arithmetic, (equation, *inner))):
                return True
            if takes_one or (has_whole and equation.primitive.name == "convert_element_type"):
                reached |= {own for own in equation.outvars if jaxprs.kind_of(own) in "ib"}
        return False

    def _fault_at(self, row: np.ndarray, instance: int) -> str | None:
        words = _described(self.problem, row, instance)
        try:
            plain, traced = (np.asarray(at(row, instance)) for at in (self.plainly, self.compiled))
        except Exception as error:
            if not self._wraps_at(row, instance):  # as if `where` guards a division
                return None
            label = self.problem.label
            raise ValueError(f"{label} cannot be computed, as {words}: {_REMEDY}") from error
        return None if fidelity.agree(plain.reshape(1, -1), traced.reshape(1, -1)) else words

    def _wraps_at(self, row: np.ndarray, instance: int) -> bool:
        """Whether the values would be others if integers saturated, and did not wrap around."""
        tags = Tags.blank(counter=jax.dtypes.canonicalize_dtype(int))
        both = self._both(*self.arrays, row, *tags._replace(instance=np.int32(instance)))
        is_known = not isinstance(both[0], jax.core.Tracer)  # as they may be for `evolve`
        return is_known and not np.array_equal(both[0], both[1], equal_nan=True)

    @functools.cached_property
    def _both(self) -> Callable[..., list[Any]]:
        saturating = jaxprs.rewritten(self.jaxpr, lambda constant: constant, _saturating)
        return jax.jit(lambda *a: [jaxprs.called(own, *a)[0] for own in (self.jaxpr, saturating)])


def _is_arithmetic(equation: jaxprs.Equation) -> bool:
    return _name_of(equation) in _ARITHMETIC and jaxprs.kind_of(equation.outvars[0]) == "i"


def _name_of(equation: jaxprs.Equation) -> str:
    """`%` is a function of its own, which hides a zero from its primitive."""
    return equation.params["name"] if equation.primitive.name == "jit" else equation.primitive.name


def _points(problem: Problem, dtype: np.dtype) -> list[tuple[np.ndarray, int]]:
    """Rows with their instances. A real variable lies anywhere, since 0 would hide a factor."""
    variables = function_of(problem).variables
    rng = np.random.RandomState(0)
    whole = np.flatnonzero(variables.whole)
    count = len(problem.instances or [0])
    shares = rng.random_sample((_CORNERS + _SAMPLES, problem.dim))
    alone = np.eye(_CORNERS // 2, len(whole), -1)  # all low, and then each one high by itself
    shares[:_CORNERS, whole] = np.vstack([1 - alone, alone])
    low, high = np.where(np.isinf(variables.bounds), problem.init_bounds, variables.bounds).T
    rows = (1 - shares) * low + shares * high
    rows[:, whole] = rows[:, whole].round()
    for index, slot in variables.choices.items():
        rows[:, index] = np.quantile(slot.numbers, shares[:, index], method="nearest")
    instances = np.linspace(count - 1, 0, len(rows)).round().astype(int)
    places = np.unique(np.column_stack([rows[:, whole], instances]), axis=0, return_index=True)[1]
    return [(rows[place].astype(dtype), int(instances[place])) for place in np.sort(places)]


def _saturating(equation: jaxprs.Equation) -> jaxprs.Equation:
    """The operation, with the largest integer for a result that floats show to be out of range."""
    name = _name_of(equation)
    params = equation.params
    in_floats: dict[str, Callable[..., Any]] = {
        "mul": jnp.multiply,
        "reduce_prod": lambda a: a.prod(params["axes"]),
        "integer_pow": lambda a: a ** params["y"],
        "shift_left": lambda a, b: a * 2**b,
        "div": lambda a, b: 1 / b,
        "remainder": lambda a, b: 1 / b,
    }

    def saturated(*operands: jax.Array) -> jax.Array:
        result = equation.primitive.bind(*operands, **params)
        result = result[0] if equation.primitive.multiple_results else result
        size = abs(in_floats[name](*(own.astype(float) for own in operands)))
        most = jnp.iinfo(result.dtype).max
        return jnp.where(size > float(most), jax.lax.full_like(result, most), result)

    return jaxprs.computed_by(equation, saturated) if _is_arithmetic(equation) else equation


def _described(problem: Problem, row: np.ndarray, instance: int) -> str:
    place = f"at x = {problem.point(row)}"
    if problem.instances is not None:
        place += f" in the instance {problem.instances[instance]!r}"
    return f"{place} {_FAULT}"
