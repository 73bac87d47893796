"""Points and values in the user's terms: the table that a result shows, and those that come in."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxga import checks
from jaxga.objective.settings import Settings
from jaxga.optimize.log import LogEntry
from jaxga.problem.problem import Problem, function_of

if TYPE_CHECKING:
    import pandas

FINGERPRINT = "jaxga_fingerprint"
"""The entry in a table's `attrs` that says which problem gave its values."""
_VALUE = "value"


def table(
    problem: Problem, entries: Sequence[LogEntry], constraints: int, dtype: np.dtype
) -> "pandas.DataFrame":
    """A row for each evaluation, with any `instance`, the variables, `value` and `g0`, `g1`..."""
    import pandas as pd

    variables = function_of(problem).variables
    rows = np.frombuffer(b"".join(entry.key[1] for entry in entries), dtype).reshape(
        -1, problem.dim
    )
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
        [[*entry.values, *blank][: len(blank)] for entry in entries], (-1, len(blank))
    )
    named |= {
        _beside(problem, name): column
        for name, column in zip(_outputs(constraints), values.T, strict=True)
    }
    if problem.instances is not None:
        named = {
            _beside(problem, "instance"): [problem.instances[entry.key[0]] for entry in entries]
        } | named
    return pd.DataFrame(named)


def values_of(problem: Problem, given: "pandas.DataFrame") -> np.ndarray:
    """The inverse of `table`, for the value and the constraints, which are found by their names."""
    outputs = given.drop(columns=[name for name in _names(problem) if name in given])
    if _beside(problem, _VALUE) not in outputs:
        raise ValueError(
            f"known has the columns {list(given.columns)}: give {[*_names(problem), _VALUE]}"
        )
    names = [_beside(problem, name) for name in _outputs(outputs.shape[1] - 1)]
    if set(names) != set(outputs):  # the constraints have names of the user's
        names = list(dict.fromkeys([names[0], *outputs]))
    return outputs[names].to_numpy(float)


def constraints_at(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """A row for each point, with the constraints that have functions of their own."""
    function = function_of(problem)
    batches = rows[:, None] if problem.vectorized else rows
    with Settings.current(True).applied(), np.errstate(all="ignore"):
        sides = [function.excesses(own, problem.args, np) for own in batches]
    return np.array([np.concatenate([[], *map(np.ravel, own)]) for own in sides])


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
    """Values with the points' labels of pandas or xarray, as a list in the points' order."""
    if hasattr(values, "dims") and getattr(values, "ndim", 0) in (1, 2) and values.indexes:
        values = values.to_pandas()
    if not (hasattr(points, "iloc") and hasattr(values, "iloc")):
        return values
    if not points.index.equals(values.index):
        if set(points.index) != set(values.index):
            if points.index.isin(values.index).any() and not _is_numbered(values.index):
                raise ValueError(
                    "the points and their values have only some of their labels in common: give "
                    "both the same labels, or give .to_numpy() if they are in one order"
                )
            return values
        if points.index.has_duplicates or values.index.has_duplicates:
            raise ValueError(
                "the points and their values have the same labels in different orders, and some "
                "more than once: put both in one table, and give its columns"
            )
        values = values.loc[points.index]
    return np.where(values.isna(), np.nan, values.to_numpy(object)).tolist()


def _is_numbered(index: Any) -> bool:
    """Whether the labels only count from 0, as those do that nobody has chosen."""
    return list(index) == list(range(len(index)))


def _names(problem: Problem) -> list[str]:
    return list(problem.names or (f"x{index}" for index in range(problem.dim)))


def _outputs(constraints: int) -> list[str]:
    return [_VALUE, *(f"g{index}" for index in range(constraints))]


def _beside(problem: Problem, name: str) -> str:
    """With underscores, if a variable has that name."""
    while name in (problem.names or ()):
        name += "_"
    return name
