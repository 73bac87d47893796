"""A problem's objective and constraints as one function of a row of numbers.

JAX traces this, and the host calls it. Worker processes import it, so it does without JAX.
"""

import dataclasses
import inspect
import re
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxga.problem import trees
from jaxga.problem.constraints import Constraint
from jaxga.problem.kinds import Each
from jaxga.problem.returned import BadReturnError, objective_values, real_array, residual_values
from jaxga.problem.variables import Slot, Variables

BY_EVALUATION = "evaluations"
SHARED = "shared"
_LEAST_SIZE = 1e-3  # of its range: a variable counts as no smaller in the step of a difference


@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """The part of a `Problem` that an evaluation needs. The fields are named as there."""

    fn: Callable[..., Any]
    args: tuple[Any, ...]
    variables: Variables
    constraints: tuple[Constraint, ...]
    returns_constraints: bool
    equality_tol: float
    dynamic: bool | str
    vectorized: bool
    noisy: bool | str
    has_instances: bool
    narrow_leaves: dict[trees.Path, np.dtype] = dataclasses.field(default_factory=dict)
    """The types of the leaves of `x0` that are floats of less than 64 bits."""
    narrowed: dict[int, bool] | None = None
    """On the host, by `id`, each function that needed those types, and its `enable_x64`."""
    residuals: bool = False
    jac: Callable[..., Any] | bool | None = None
    is_detailed: bool = False
    """Whether its vector goes on with any residuals, and with the flat Jacobian of all that."""

    @property
    def is_constrained(self) -> bool:
        return self.returns_constraints or bool(self.constraints)

    def time(self, generation: Any = 0, ordinal: Any = 0) -> Any:
        """A dynamic function's `t`. A point outside any run, of ordinal 0, counts as the first."""
        return ordinal + (ordinal == 0) if self.dynamic == BY_EVALUATION else generation

    def takes(self, keyword: str) -> bool:
        """Whether `fn` has a parameter of this name."""
        try:
            return keyword in inspect.signature(self.fn).parameters
        except (TypeError, ValueError):
            return False

    def args_of(self, instance: int) -> tuple[Any, ...]:
        """`args` with each `Each` replaced by this instance's value."""
        if not self.has_instances:
            return self.args
        return trees.mapped(
            lambda _, a: a.values[instance] if isinstance(a, Each) else a, self.args
        )

    def __call__(
        self, row: Any, t: Any, args: tuple[Any, ...], noise: dict[str, Any], xp: Any
    ) -> Any:
        """A vector of the objective's value and the constraints'; if `vectorized`, one a row."""
        batch = row.shape[:-1]
        args = (t, *args) if self.dynamic else args
        result = self._call(self.fn, self._point(row), args, noise)
        if self.residuals or self.jac:
            return self._with_details(result, row, args, xp)
        excesses = self.excesses(row, args, xp)
        if self.returns_constraints:
            if not (isinstance(result, tuple | list) and len(result) == 2):
                raise BadReturnError(
                    f"the objective returned {reprlib.repr(result)}: with constraints='returned', "
                    "make it return a pair, (value, constraints)"
                )
            result, constraint_values = result
            second = Constraint("the objective's second part", self.fn)
            excesses = second.excess(constraint_values, batch, self.equality_tol, xp)
        value = objective_values(result, batch, row.shape[-1], xp)[..., None]
        return xp.concatenate([part.astype(float) for part in (value, *excesses)], axis=-1)

    def _with_details(self, result: Any, row: Any, args: tuple[Any, ...], xp: Any) -> Any:
        batch = row.shape[:-1]
        derivatives = None
        if self.jac is True:
            if not (isinstance(result, tuple | list) and len(result) == 2):
                raise BadReturnError(
                    f"the objective returned {reprlib.repr(result)}: with jac=True, make it "
                    "return a pair, (value, gradient)"
                )
            result, derivatives = result
        if self.residuals:
            residuals = residual_values(result, batch, xp).astype(float)
            parts = [xp.sum(residuals**2, axis=-1, keepdims=True), residuals]
        else:
            parts = [objective_values(result, batch, row.shape[-1], xp)[..., None].astype(float)]
        parts += [side.astype(float) for side in self.excesses(row, args, xp)]
        if not self.is_detailed:
            return parts[0] if self.residuals else xp.concatenate(parts, axis=-1)
        if callable(self.jac):
            derivatives = self._call(self.jac, self._point(row), args, {})
        if self.jac:
            jacobian = self._jacobian(derivatives, len(residuals) if self.residuals else 1, xp)
            parts += [2 * residuals @ jacobian] if self.residuals else []
            parts.append(jacobian.ravel())
            parts += (
                [self._slopes_of_constraints(row, args, xp).ravel()] if self.constraints else []
            )
        return xp.concatenate(parts, axis=-1)

    def _jacobian(self, given: Any, count: int, xp: Any) -> Any:
        """From an array with a column for each variable, or from a gradient in a point's form."""
        dim = len(self.variables.bounds)
        if isinstance(self.variables.form, Slot | None) or self.residuals:
            array = real_array(given, xp)
        else:
            parts = self.variables.parts(given, "the gradient").values()
            array = xp.concatenate([xp.ravel(xp.asarray(part)) for _, part in parts])
        if (
            array is None
            or array.size != count * dim
            or (min(count, dim) > 1 and len(array) != count)
        ):
            found = reprlib.repr(given) if array is None else f"shape {array.shape}"
            wanted = (count, dim) if self.residuals else (dim,)
            raise BadReturnError(f"jac gave {found}: make it give the shape {wanted}")
        return array.reshape(count, dim).astype(float)

    def _slopes_of_constraints(self, row: Any, args: tuple[Any, ...], xp: Any) -> Any:
        """Their Jacobian by central differences, which call the objective no further time."""
        (low, high) = self.variables.bounds.T.astype(row.dtype)
        variables = self.variables
        width = xp.where(np.isfinite(high - low), high - low, xp.maximum(abs(row), 1))
        size = xp.where(variables.log, row, xp.clip(abs(row), _LEAST_SIZE * width, width))
        steps = xp.diag(np.finfo(row.dtype).eps ** (1 / 3) * size * ~variables.whole)
        ends = [xp.clip(row + side * steps, low, high).astype(row.dtype) for side in (1, -1)]
        above, below = (
            xp.stack([xp.concatenate(self.excesses(moved, args, xp)) for moved in end], axis=1)
            for end in ends
        )
        spans = (ends[0] - ends[1]).diagonal()
        with np.errstate(all="ignore"):
            return (above.astype(float) - below) / xp.where(spans > 0, spans, 1)

    def excesses(self, row: Any, args: tuple[Any, ...], xp: Any) -> list[Any]:
        """The values of all constraints but returned ones. A positive value is a violation."""
        return [side for each in self.constraints for side in self._excess(each, row, args, xp)]

    def _excess(self, each: Constraint, row: Any, args: tuple[Any, ...], xp: Any) -> list[Any]:
        if row.ndim > 1 and each.args is not None and not each.takes_row:  # SciPy's take one point
            sides = zip(*(self._excess(each, one, args, xp) for one in row), strict=True)
            return [xp.stack(side) for side in sides]
        point = row if each.takes_row else self._point(row)
        result = self._call(each.fn, point, args if each.args is None else each.args, {})
        return each.excess(result, row.shape[:-1], self.equality_tol, xp)

    def _call(self, fn: Callable[..., Any], point: Any, args: Any, noise: dict[str, Any]) -> Any:
        """Call `fn` in the study's precision, or in that of `x0` if JAX will not mix the two."""
        if self.narrowed and id(fn) in self.narrowed:  # a failure in every call would be slow
            return self._call_narrowed(fn, point, args, noise, self.narrowed[id(fn)])
        try:
            return fn(point, *args, **noise)
        except (TypeError, ValueError) as error:
            if not (self.narrow_leaves and _is_about_precision(error)):
                raise
            failure = error
        for x64 in (True, False):  # which decides the type of the arrays that it makes itself
            try:
                return self._call_narrowed(fn, point, args, noise, x64)
            except (TypeError, ValueError) as error:
                if not _is_about_precision(error):
                    raise
        failure.add_note("x0 has less precision than the search: try dtype='float32'")
        raise failure

    def _call_narrowed(
        self, fn: Callable[..., Any], point: Any, args: Any, noise: dict[str, Any], x64: bool
    ) -> Any:
        import jax

        def narrow(path: trees.Path, leaf: Any) -> Any:
            is_array = hasattr(leaf, "astype") and path in self.narrow_leaves
            return leaf.astype(self.narrow_leaves[path]) if is_array else leaf

        def single(_: trees.Path, leaf: Any) -> Any:
            is_double = hasattr(leaf, "astype") and str(getattr(leaf, "dtype", "")) == "float64"
            return leaf.astype(np.float32) if is_double else leaf

        point = trees.mapped(narrow, point)
        args = trees.mapped(single, args) if trees.is_tree(args) else args
        with jax.enable_x64(x64 and jax.config.jax_enable_x64):  # type: ignore[attr-defined]
            result = fn(point, *args, **noise)
        if self.narrowed is not None:
            self.narrowed[id(fn)] = x64
        return result

    def _point(self, row: Any) -> Any:
        """The point for one call. It is a copy, since the function may overwrite it."""
        return self.variables.point(row.copy() if isinstance(row, np.ndarray) else row)


def _is_about_precision(error: Exception) -> bool:
    """Whether it names two types of float, as JAX does where a convolution or a loop mixes them."""
    return len(set(re.findall(r"\b(b?f)(?:loat)?(16|32|64)\b", str(error)))) > 1
