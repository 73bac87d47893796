"""The names in a comparison's result. They are checked before xarray has to be imported."""

import reprlib
from collections.abc import Iterable, Sequence
from typing import Any

FACTS = ("dim", "maximize", "optimum", "target", "max_evals", "max_generations")
LABELS = ("algorithm", "problem")


def require_free_names(names: Iterable[str]) -> None:
    for name in {*FACTS, *LABELS}.intersection(names):
        raise ValueError(f"a comparison has a {name!r} of its own: rename that parameter or record")


def require_same_instances(instances: dict[str, Sequence[Any] | None]) -> None:
    """The dimension `instance` is one for all problems."""
    (first, labels), *others = (
        (name, None if own is None else list(own)) for name, own in instances.items()
    )
    for name, own in others:
        if own != labels:
            raise ValueError(
                f"the problem {name!r} has the instances {reprlib.repr(own)} and {first!r} has "
                f"{reprlib.repr(labels)}: give all problems the same, or compare them in two calls"
            )


def problem_labels(problems: Sequence[tuple[str, int]]) -> list[str]:
    """From names and dimensions. A function that comes in several is "sphere@2", and so on."""
    is_sized = {
        name for name, dim in problems for other in problems if other[0] == name and other[1] != dim
    }
    return [f"{name}@{dim}" if name in is_sized else name for name, dim in problems]
