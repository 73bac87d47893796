"""Evaluations in the user's terms: those that a result shows, and those that a call is given."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxga import checks
from jaxga.objective.digests import digest_of_data
from jaxga.objective.log import EvaluationLog
from jaxga.problem.problem import Problem, function_of
from jaxga.problem.returned import real_array
from jaxga.solve.point import Point

if TYPE_CHECKING:
    import pandas

_VALUE = "value"


class Known(NamedTuple):
    """Rows, each with its value in the user's sign and then its constraints."""

    rows: np.ndarray
    values: np.ndarray
    optima: tuple[Point, ...] = ()
    """Those of an earlier `find_optima`."""

    @property
    def digest(self) -> str:
        """The same in any order, since a checkpoint of format 2 does not keep theirs."""
        order = np.lexsort(self.rows.T)
        return digest_of_data([self.rows[order], self.values[order]])

    def points(self, sign: int) -> list[Point]:
        excess = np.where(np.isnan(self.values[:, 1:]), np.inf, self.values[:, 1:]).clip(min=0)
        return [
            Point(row, sign * float(f), float(own.sum()), float(own.max(initial=0)))
            for row, f, own in zip(self.rows, self.values[:, 0], excess, strict=True)
        ]


def table(
    problem: Problem, log: EvaluationLog, constraints: int, dtype: np.dtype
) -> "pandas.DataFrame":
    """A row for each evaluation, with any `instance`, the variables, `value` and `g0`, `g1`..."""
    import pandas as pd

    pairs, variables = [*log.entries.items(), *log.repeats], function_of(problem).variables
    rows = np.frombuffer(b"".join(key[1] for key, _ in pairs), dtype).reshape(-1, problem.dim)
    columns: list[Any] = list(rows.T)
    for index in np.flatnonzero(variables.whole):
        slot = variables.choices.get(int(index))
        if slot is None or slot.options is None:
            columns[index] = columns[index].astype(np.int64)
        else:
            codes = np.abs(rows[:, index, None] - slot.numbers).argmin(axis=1)
            columns[index] = pd.Series([slot.options[code] for code in codes])
    named = dict(zip(_names(problem), columns, strict=True))
    blank = [np.nan] * (1 + constraints)
    values = np.reshape(
        [[*entry.values, *blank][: len(blank)] for _, entry in pairs], (-1, len(blank))
    )
    named |= {
        _beside(problem, name): column
        for name, column in zip(_outputs(constraints), values.T, strict=True)
    }
    if problem.instances is not None:
        named = {
            _beside(problem, "instance"): [problem.instances[key[0]] for key, _ in pairs]
        } | named
    return pd.DataFrame(named)


def known(problem: Problem, given: Any, dtype: np.dtype) -> Known:
    """From an earlier result, its `evaluations`, or `(points, values)` and any constraints."""
    for name, is_there in {"Each": problem.instances is not None, "noisy": problem.noisy}.items():
        if is_there:
            raise ValueError(f"known does not go with {name}: leave it out, or give x0")
    if isinstance(given, Mapping) and "evaluations" in given:
        return _of_result(problem, given, dtype)
    if hasattr(given, "columns"):
        outputs = given.drop(columns=[name for name in _names(problem) if name in given])
        if list(outputs.columns[:1]) != [_beside(problem, _VALUE)]:
            raise ValueError(
                f"known has the columns {list(given.columns)}: give {[*_names(problem), _VALUE]}"
            )
        return Known(rows_of(problem, given, "known").astype(dtype), outputs.to_numpy(float))
    if not (isinstance(given, tuple | list) and len(given) in (2, 3)):
        raise TypeError("known is neither an earlier result nor a pair: give (points, values)")
    rows, function = rows_of(problem, given[0], "known"), function_of(problem)
    parts = [real_array(in_order_of(given[0], part), np) for part in given[1:]]
    if any(part is None or np.shape(part)[:1] != (len(rows),) for part in parts) or parts[
        0
    ].size != len(rows):
        raise ValueError(f"known has {len(rows)} points: give a number for each as its value")
    if len(parts) == 1 and function.returns_constraints:
        raise ValueError("known lacks the constraints: give (points, values, constraints)")
    if len(parts) == 1 and len(rows):
        sides = (
            function.excesses(row[None] if problem.vectorized else row, problem.args, np)
            for row in rows
        )
        parts.append(np.array([np.concatenate([[], *map(np.ravel, own)]) for own in sides]))
    return Known(rows.astype(dtype), np.column_stack(parts).astype(float))


def _of_result(problem: Problem, result: Mapping[str, Any], dtype: np.dtype) -> Known:
    """Its answer is not among its `evaluations` if JAX found it, or the log was full."""
    found = known(problem, result["evaluations"], dtype)
    if not np.isnan(result["fun"]) and result["fun"] not in found.values[:, 0]:
        row = rows_of(problem, [result["x"]], "known").astype(dtype)
        values = np.full((1, found.values.shape[1]), result.get("maxcv", 0.0))
        values[0, 0] = result["fun"]
        found = Known(np.vstack([found.rows, row]), np.vstack([found.values, values]))
    rows, sign = rows_of(problem, result.get("xl", []), "known"), -1 if problem.maximize else 1
    optimal = (sign * float(f) for f in result.get("funl", []))
    return found._replace(optima=tuple(map(Point, rows.astype(dtype), optimal)))


def rows_of(problem: Problem, points: Any, title: str) -> np.ndarray:
    """From a list of points in the user's form, or from a table with a column for each variable."""
    variables = function_of(problem).variables
    if not hasattr(points, "columns"):
        each = checks.listed(title, points) if len(points) else []
        rows = [variables.row(point, f"{title}[{index}]") for index, point in enumerate(each)]
        return np.reshape(rows, (-1, problem.dim))
    for name in (name for name in _names(problem) if name not in points):
        raise ValueError(f"{title} has no column {name!r}: give one for each variable")
    columns = [
        variables.column(index, points[name], title) for index, name in enumerate(_names(problem))
    ]
    return np.reshape(
        [variables.checked(row, title) for row in np.transpose(columns)], (-1, problem.dim)
    )


def in_order_of(points: Any, values: Any) -> Any:
    """Values that pandas has labelled as it has the points, as a list in the points' order."""
    if not (hasattr(points, "iloc") and hasattr(values, "iloc")):
        return values
    if not points.index.equals(values.index):
        if set(points.index) != set(values.index):
            return values
        if points.index.has_duplicates or values.index.has_duplicates:
            raise ValueError(
                "the points and their values have the same labels in different orders, and some "
                "more than once: put both in one table, and give its columns"
            )
        values = values.loc[points.index]
    return np.where(values.isna(), np.nan, values.to_numpy(object)).tolist()


def _names(problem: Problem) -> list[str]:
    return list(problem.names or (f"x{index}" for index in range(problem.dim)))


def _outputs(constraints: int) -> list[str]:
    return [_VALUE, *(f"g{index}" for index in range(constraints))]


def _beside(problem: Problem, name: str) -> str:
    """With underscores, if a variable has that name."""
    while name in (problem.names or ()):
        name += "_"
    return name
