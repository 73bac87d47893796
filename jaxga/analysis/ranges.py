"""The values that parameters may take, for `tune` and `analysis.sobol` to draw from."""

import dataclasses
import sys
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import scipy

from jaxga import checks, files
from jaxga.algorithms import Algorithm
from jaxga.algorithms.contract import checked, parameter_name

_MANY_PROGRAMS = 16


def spreads(algorithm: Algorithm, ranges: Any) -> dict[str, Any]:
    """By parameter, a sequence of its values, or else a SciPy distribution."""
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm={algorithm!r} is not an algorithm: give one, such as GGA()")
    if not (isinstance(ranges, Mapping) and ranges):
        raise ValueError(f"ranges={ranges!r} names no parameter: give, say, {{'p_mut': (0, 0.2)}}")
    names = [parameter_name(type(algorithm), name) for name in ranges]
    checks.distinct("ranges", names)
    return {
        name: _spread(algorithm.__dataclass_fields__[name], given)
        for name, given in zip(names, ranges.values(), strict=True)
    }


def drawn(algorithm: Algorithm, name: str, spread: Any, unit: np.ndarray) -> list[Any]:
    """The parameter's values at some quantiles, which are below 1."""
    if isinstance(spread, Sequence):
        return [spread[int(share * len(spread))] for share in unit]
    field = algorithm.__dataclass_fields__[name]
    values = spread.ppf(unit)
    is_whole = getattr(field.metadata.get("check"), "func", None) is checks.whole
    return [checked(field, value) for value in (values.round() if is_whole else values)]


def announce_programs(
    algorithm: Algorithm, columns: Mapping[str, list[Any]], progress: bool | None
) -> None:
    """Say how many programs these settings compile for a problem, and warn if they are many."""
    fields = algorithm.__dataclass_fields__
    static = [name for name in columns if fields[name].metadata.get("static")]
    programs = len(set(zip(*(columns[name] for name in static), strict=True)))
    fact = f"each value of {' and '.join(static)} compiles a program, {programs} programs in all"
    if programs > _MANY_PROGRAMS:
        checks.warn(f"{fact}: give fewer values, as in range(50, 401, 50)")
    elif programs > 1 and progress is not False and files.is_writer():
        print(f"jaxga: {fact}", file=sys.stderr)


def _spread(field: dataclasses.Field[Any], given: Any) -> Any:
    if hasattr(given, "ppf"):
        return given
    if hasattr(given, "low") and hasattr(given, "high"):  # as a problem's variables are declared
        return _between(field, given.low, given.high, getattr(given, "log", False))
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    if is_pair and all(checks.is_number(checks.plain(end)) for end in given):
        return _between(field, *given)
    if isinstance(given, range) and given:
        checked(field, given[0]), checked(field, given[-1])
        return given
    options = getattr(given, "options", given)
    if isinstance(options, str | Mapping) or not isinstance(options, Iterable):
        raise ValueError(
            f"the range of {field.name} is {given!r}: "
            "give (low, high), a range, a list of categories or a SciPy distribution"
        )
    title = f"the range of {field.name}"
    options = sorted(options, key=repr) if isinstance(options, Set) else options
    values = [checked(field, option) for option in checks.listed(title, options)]
    checks.distinct(title, values)
    return values


def _between(field: dataclasses.Field[Any], low: Any, high: Any, log: bool = False) -> Any:
    low = checked(field, low)
    high = checked(field, high)
    if checks.real(field.name, low) >= checks.real(field.name, high):
        raise ValueError(
            f"the range of {field.name} is ({low}, {high}): give a low end below the high"
        )
    if log:
        return scipy.stats.loguniform(low, high)
    return range(low, high + 1) if isinstance(low, int) else scipy.stats.uniform(low, high - low)
