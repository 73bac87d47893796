"""Looks for a point within the bounds at which JAX's integer arithmetic differs from Python's."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxga import checks
from jaxga.compat import jaxprs
from jaxga.objective.points import Tags
from jaxga.objective.tracing import fidelity, intervals
from jaxga.objective.tracing.intervals import CHECKED, SUSPECT, WRONG, Interval
from jaxga.problem import precision
from jaxga.problem.problem import Problem, function_of

_MOST_STEPS = 30_000  # equations in the search for one point, which take a second or two
_SAMPLES = 16  # points that are tried first, in case the bisection runs out of steps
_REAL_SHARE = 0.618  # of its range, for a real; the middle is often 0, which would hide a factor
_FIRST_BIT, _BITS = 3, 60  # of a value's flags; with more variables, several share a bit
_REMEDY = "convert the integer to a float first, as in 10.0 ** n or 1.0 * n, or narrow its bounds"


def fault(
    problem: Problem,
    jaxpr: Any,
    arrays: Sequence[Any],
    plainly: Callable[[np.ndarray, int], Any],
    compiled: Callable[[np.ndarray, int], Any],
) -> str | None:
    """A description of a point at which the trace's integers are wrong, or `None`.

    `jaxpr` takes the `arrays`, a row and its tags. `plainly` and `compiled` give the values of the
    function and of its trace for a row and an instance. Where the host would be just as wrong this
    warns, and where the function fails on the host too it raises.
    """
    found = None
    with jaxprs.checking("integers that overflow"):
        search = _Search(problem, jaxpr, arrays)
        if search.rounded:
            return f"{search.dtype} would round an option of the Choice {search.rounded[0]}"
        found = search.point(WRONG) or search.point(WRONG | SUSPECT)
    if found is None:
        return None
    row, instance, is_sure = found
    place = f"at x = {problem.point(row)}"
    if problem.instances is not None:
        place += f" in the instance {problem.instances[instance]!r}"
    what = f"{place} an integer overflows, has a negative exponent or is divided by zero"
    try:
        plain, traced = np.asarray(plainly(row, instance)), np.asarray(compiled(row, instance))
    except Exception as error:
        if is_sure:
            raise ValueError(f"{problem.label} cannot be computed, as {what}: {_REMEDY}") from error
        return None
    if not fidelity.agree(plain.reshape(1, -1), traced.reshape(1, -1)):
        return what
    if is_sure:
        checks.warn(
            f"in {problem.label}, {what}, so the value may be wrong: {_REMEDY}. If it is meant to "
            "wrap around, use an unsigned type"
        )
    return None


class _Search:
    """Bisects the box of the integer variables and the instance. A Choice counts by rank."""

    def __init__(self, problem: Problem, jaxpr: Any, arrays: Sequence[Any]) -> None:
        variables = function_of(problem).variables
        self.dtype = jaxprs.opened(jaxpr)[0].invars[len(arrays)].aval.dtype  # type: ignore
        self.rounded = [
            variables.name(index)
            for index, slot in variables.choices.items()
            if precision.is_rounded(slot, self.dtype)
        ]
        self._jaxpr, self._whole = jaxpr, np.append(variables.whole, True)
        self._options = {i: np.unique(slot.numbers) for i, slot in variables.choices.items()}
        box = np.where(np.isinf(variables.bounds), problem.init_bounds, variables.bounds)
        self._box = np.vstack([box, [0, len(problem.instances or [0]) - 1]])
        self._box[self._whole] = self._box[self._whole].round()
        for index, options in self._options.items():
            self._box[index] = 0, len(options) - 1
        bits = 1 << (_FIRST_BIT + (np.cumsum(self._whole) - 1) % _BITS)
        self._bits = np.where(self._whole, bits, 0)
        self._arrays = [
            intervals.known(a, CHECKED * isinstance(a, int | np.integer)) for a in arrays
        ]
        self._steps = 0
        stacked = [a for a in arrays if problem.instances is not None and type(a) is np.ndarray]
        self._has_integers = (
            variables.whole.any()
            or any(isinstance(array, int | np.integer) for array in arrays)
            or any(array.dtype.kind == "i" for array in stacked)
        )

    def point(self, faults: int) -> tuple[np.ndarray, int, bool] | None:
        """A row and an instance with one of these flags, and whether it is surely wrong there."""
        waiting, self._steps = [self._box] if self._has_integers else [], 0
        while waiting:
            box = waiting.pop()
            if not (flags := self._flags(box, faults)):
                continue
            widths = np.where(self._bits & flags, box[:, 1] - box[:, 0], 0)
            is_last = self._steps > _MOST_STEPS
            if box is self._box or is_last or not widths.any():
                shares: list[Any] = [1, 0]  # overflow is commonest at a corner
                if box is self._box and widths.any():
                    shares += [*np.random.RandomState(0).random_sample((_SAMPLES, len(box)))]
                for share in shares:
                    pinned = (box[:, 0] + share * (box[:, 1] - box[:, 0])).round().clip(*box.T)
                    corner = np.where(self._whole[:, None], pinned[:, None], box)
                    if (own := self._flags(corner, faults)) or (is_last and faults & SUSPECT):
                        low, high = self._values(corner).T
                        row = low + _REAL_SHARE * (high - low)
                        return row[:-1].astype(self.dtype), int(row[-1]), bool(own & WRONG)
            if is_last:
                return None
            if widths.any():
                index, lower, upper = widths.argmax(), box.copy(), box.copy()
                lower[index, 1] = box[index, 0] + widths[index] // 2
                upper[index, 0] = max(lower[index, 1] + 1, np.nextafter(lower[index, 1], np.inf))
                waiting += lower, upper
        return None

    def _values(self, box: np.ndarray) -> np.ndarray:
        values = box.clip(-np.finfo(self.dtype).max / 4, np.finfo(self.dtype).max / 4)
        for index, options in self._options.items():
            values[index] = options[box[index].astype(int)]
        return values

    def _flags(self, box: np.ndarray, faults: int) -> int:
        """The flags of those values of the function that have one of the `faults` in this box."""
        low, high = self._values(box).T.astype(object)
        flags = np.where(self._whole, self._bits | CHECKED, 0)
        instance = Interval(
            np.array(int(low[-1]), object), np.array(int(high[-1]), object), flags[-1, ...]
        )
        tags = Tags(Interval(), instance, Interval(), Interval())
        analysis = intervals.Analysis(is_point=bool((box[:, 0] == box[:, 1])[self._whole].all()))
        (values,) = analysis.outputs(
            self._jaxpr, [*self._arrays, Interval(low[:-1], high[:-1], flags[:-1]), *tags]
        )
        self._steps += analysis.steps
        return int(np.bitwise_or.reduce(np.where(values.flags & faults, values.flags, 0), None))
