"""Built-in problems by name."""

import re
from collections.abc import Iterable
from typing import Any

from jaxga import checks
from jaxga.names import bbob_label
from jaxga.problem.problem import Problem
from jaxga.problems import (
    ballester,
    bbob_suite,
    cec2013,
    cec2022_suite,
    cedeno,
    chaquet,
    coco_instances,
    coco_suite,
    moving,
    salah,
    tsutsui,
)
from jaxga.problems.benchmark import Benchmark, Entry, dimension, instance_numbers

CATALOGUE: dict[str, Entry] = {
    **chaquet.ENTRIES,
    **ballester.ENTRIES,
    **cedeno.ENTRIES,
    **tsutsui.ENTRIES,
    **salah.ENTRIES,
    **moving.ENTRIES,
    **cec2013.ENTRIES,
    **cec2022_suite.ENTRIES,
    **bbob_suite.ENTRIES,
    **coco_suite.ENTRIES,
}
_BUILT: dict[tuple[str, int], Benchmark] = {}  # the same function finds its programs again


def names() -> list[str]:
    """The names of the built-in problems, for `get`."""
    return list(CATALOGUE)


def get(name: str, dim: int | None = None) -> Benchmark:
    """A built-in problem, in `dim` variables or else in as many as its source uses.

    Besides `names()` it takes a numbered problem's label: "bbob-f1-i2" is
    `bbob(1, instance=2)`, "random-peaks-7" is `random_peaks(seed=7)`, and "moving-peaks-shift3" is
    `moving_peaks(shift=3)`.
    """
    spelt = str(name).strip().lower().replace("_", "-")
    if numbers := re.fullmatch(r"(bbob|coco)-?f(\d+)-?i(\d+)", spelt):
        suite = bbob if numbers[1] == "bbob" else coco
        return suite(int(numbers[2]), 5 if dim is None else dim, instance=int(numbers[3]))
    if numbers := re.fullmatch(r"random-?peaks-?(\d+)", spelt):
        return cedeno.random_peaks(dim=2 if dim is None else dim, seed=int(numbers[1]))
    if arguments := moving.arguments_in(spelt):
        return moving.moving_peaks(5 if dim is None else dim, **arguments)
    name = checks.known("problem", name, CATALOGUE)
    entry = CATALOGUE[name]
    dim = entry.dim if dim is None else dimension(dim, entry.min_dim or 1, _has_rotations(name))
    if entry.min_dim is None and dim != entry.dim:
        raise ValueError(f"dim={dim} does not fit {name}, which has {entry.dim}: leave dim out")
    if (name, dim) not in _BUILT:
        _BUILT[name, dim] = entry.build(name, dim)
    return _BUILT[name, dim]


def bbob(function: int, dim: int = 5, *, instance: int | Iterable[int] = 1) -> Benchmark:
    """A BBOB function, in one instance or several. It needs the extra `bbob`.

    The instance is the problem's `args`, so all instances of a function share a compiled program.

    Args:
        function: Its number, from 1 to 24.
        dim: The number of variables, at least 2.
        instance: Picks the shift and the rotations. They are drawn as COCO's are, but are not
            those of its instance of the same number, and the minimum is always 0. Several, such
            as `range(1, 16)`, make one problem through `Each`, labelled with these numbers.
    """
    return _of_suite(bbob_suite, bbob_suite.MOST_INSTANCES, function, dim, instance)


def coco(function: int, dim: int = 5, *, instance: int | Iterable[int] = 1) -> Benchmark:
    """A BBOB function with COCO's own instances and optimal values, as in its published runs.

    Args:
        function: Its number, from 1 to 24.
        dim: The number of variables, at least 2.
        instance: COCO's number. Several, such as `range(1, 16)`, make one problem through `Each`,
            whose `optimum` is then an array with a value for each instance.

    Example:
        >>> import jaxga
        >>> jaxga.problems.coco(1, 2).optimum
        79.48
    """
    return _of_suite(coco_suite, coco_instances.MOST_INSTANCES, function, dim, instance)


def _of_suite(suite: Any, most: int, function: int, dim: int, instance: Any) -> Benchmark:
    function = checks.whole("function", function, 1, bbob_suite.COUNT)
    dim = dimension(dim, 2, _has_rotations(suite.label(function, 1)))
    if isinstance(checks.plain(instance), Iterable) and not isinstance(instance, str):
        return suite.drawn_instances(function, dim, instance_numbers(instance, most))
    instance = checks.whole("instance", instance, 1, most)
    if instance == 1:
        return get(suite.label(function, 1), dim)
    return suite.drawn_instance(function, dim, instance)


def _has_rotations(name: str) -> bool:
    parts = bbob_label(name)
    return bool(parts and (parts.suite == "bbob" or parts.function not in coco_instances.UNROTATED))


def cec2022(function: int, dim: int = 10) -> Benchmark:
    """A function of the CEC 2022 competition, as its C code computes it. It needs the extra `cec`.

    Its `optimum` is the competition's offset, and its `max_evals` the competition's budget.

    Args:
        function: Its number, from 1 to 12.
        dim: The number of variables: 10 or 20, or 2 for all but the functions 6 to 8.

    Example:
        >>> import jaxga
        >>> jaxga.problems.cec2022(1, 10).optimum
        300.0
    """
    function = checks.whole("function", function, 1, len(cec2022_suite.OPTIMA))
    return get(f"cec2022-f{function}", dim)


def holds(problem: Problem) -> bool:
    """Whether `get` gives this very problem, and not just one of its name."""
    return _BUILT.get((problem.label, problem.dim)) is problem
