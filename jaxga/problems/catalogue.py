"""Built-in problems by name."""

from jaxga import checks
from jaxga.problem import Problem
from jaxga.problems import ballester, bbob_suite, cec2013, cedeno, chaquet, salah, tsutsui
from jaxga.problems.benchmark import Benchmark, Entry

CATALOGUE: dict[str, Entry] = {
    **chaquet.ENTRIES,
    **ballester.ENTRIES,
    **cedeno.ENTRIES,
    **tsutsui.ENTRIES,
    **salah.ENTRIES,
    **cec2013.ENTRIES,
    **bbob_suite.ENTRIES,
}
_BUILT: dict[tuple[str, int], Benchmark] = {}  # the same function finds its programs again


def names() -> list[str]:
    """The names that `get` accepts."""
    return list(CATALOGUE)


def get(name: str, dim: int | None = None) -> Benchmark:
    """A built-in problem, in `dim` variables or else in as many as its source uses."""
    name = checks.known("problem", name, CATALOGUE)
    entry = CATALOGUE[name]
    dim = entry.dim if dim is None else checks.whole("dim", dim, low=entry.min_dim or 1)
    if entry.min_dim is None and dim != entry.dim:
        raise ValueError(f"dim={dim} does not fit {name}, which has {entry.dim}: leave dim out")
    if (name, dim) not in _BUILT:
        _BUILT[name, dim] = entry.build(name, dim)
    return _BUILT[name, dim]


def holds(problem: Problem) -> bool:
    """Whether `get` gives this very problem, and not just one of its name."""
    return _BUILT.get((problem.label, problem.dim)) is problem
