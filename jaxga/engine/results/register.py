"""The settings and the instances that a checkpoint's files know by number."""

import dataclasses
import itertools
import json
import reprlib
import zlib
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np

from jaxga.engine.plan.study import Study
from jaxga.engine.results.places import places_of, union_of


@dataclasses.dataclass(frozen=True)
class Register:
    """In JSON's types. A number keeps its meaning, since further entries go to the end.

    Attributes:
        fixed: The parameters that all settings share.
        swept: The others, with a value for each setting.
    """

    fixed: dict[str, Any]
    swept: dict[str, list[Any]]
    instances: list[str]

    @classmethod
    def of(cls, study: Study) -> Self:
        description = study.description()
        swept = as_table(description["sweep"], study.sweep.is_table)
        return cls(
            description["parameters"], swept, list(map(str, study.problem.instances or [""]))
        )

    @property
    def checksum(self) -> int:
        return zlib.crc32(json.dumps(vars(self)).encode())

    def difference(self, new: "Register") -> str | None:
        """In words, why a `new` one is another study: it has no setting or instance of this one."""
        if set(self.instances).isdisjoint(new.instances) and [""] not in (
            self.instances,
            new.instances,
        ):
            return (
                f"the instances were {_shown(self.instances)} and are now {_shown(new.instances)}"
            )
        names = self._names_beside(new)
        if not set(self._labels(names)).isdisjoint(new._labels(names)):
            return None
        apart = [n for n in names if set(self._labels([n])).isdisjoint(new._labels([n]))]
        words = [
            "the sweep's " * (name in self.swept | new.swept)
            + f"{name} was {_shown(self._column(name))} and is now {_shown(new._column(name))}"
            for name in apart
        ]
        return "; ".join(words) or "the sweep has none of its settings"

    def joined(self, new: "Register") -> "Register":
        """With the settings and the instances that only a `new` one has."""
        names = self._names_beside(new)
        whole = union_of([self._labels(names), new._labels(names)])
        places = places_of(new._labels(names), whole) or []
        added = [index for index, place in enumerate(places) if place >= self._count]
        columns = {name: (self._column(name), new._column(name)) for name in names}
        swept = {name: old + [now[i] for i in added] for name, (old, now) in columns.items()}
        instances = union_of([self.instances, new.instances])
        fixed = {name: own for name, own in self.fixed.items() if name not in swept}
        return Register(fixed, swept, instances)

    def numbers_of(self, part: "Register") -> tuple[np.ndarray, np.ndarray]:
        """The numbers of a part's settings, and those of its instances."""
        names = self._names_beside(part)
        settings = places_of(part._labels(names), self._labels(names))
        return np.array(settings), np.array(places_of(part.instances, self.instances))

    def _names_beside(self, other: "Register") -> list[str]:
        """The parameters that can tell settings apart. One that a release has added does not."""
        own = self.fixed | self.swept
        theirs = other.fixed | other.swept
        swept = self.swept | other.swept
        return [n for n in own if n in theirs and (n in swept or own[n] != theirs[n])]

    def _column(self, name: str) -> list[Any]:
        return self.swept[name] if name in self.swept else [self.fixed[name]] * self._count

    def _labels(self, names: Sequence[str]) -> list[Hashable]:
        columns = [map(_hashable, self._column(name)) for name in names]
        return list(zip(*columns, strict=True)) if names else [()] * self._count

    @property
    def _count(self) -> int:
        return max(map(len, self.swept.values()), default=1)


def as_table(values: dict[str, list[Any]], is_table: bool) -> dict[str, list[Any]]:
    """A sweep with a value of each parameter for each setting."""
    columns = (
        values.values() if is_table else zip(*itertools.product(*values.values()), strict=True)
    )
    return dict(zip(values, map(list, columns), strict=True))


def _hashable(value: Any) -> Hashable:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _shown(values: list[Any]) -> str:
    distinct = list(dict.fromkeys(map(_hashable, values)))
    return reprlib.repr(distinct if len(distinct) > 1 else distinct[0])
