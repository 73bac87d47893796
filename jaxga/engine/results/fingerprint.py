"""What makes two calls the same study, and the one comparison of two. It needs no JAX."""

import dataclasses
import enum
import json
import reprlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

OBJECTIVE = "the objective"
ALGORITHM = "the algorithm, or a function given as a parameter"
_REMEDY = "pass trust_objective=True if it computes what it did"
_CLOSE = 1e-5  # relative, which allows for the rounding of another compiler or processor


class Evidence(enum.IntEnum):
    """How much a difference shows."""

    DOUBT = enum.auto()
    """Something differs that need not matter, and no values are there to tell."""
    EDIT = enum.auto()
    """The code differs, perhaps in a branch that no stored value has taken."""
    PROOF = enum.auto()
    """It reads other numbers, or gives other values."""
    OPTION = enum.auto()
    """An argument of the call differs, which no trust in the objective makes up for."""


class Difference(NamedTuple):
    evidence: Evidence
    words: str
    subject: str = ""
    """That of the code, or the name of the option."""


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """In JSON's types. All but `options` are by subject, such as "the objective" or "watch".

    Only what both of two fingerprints have is compared.

    Attributes:
        options: The arguments that are data.
        captures: The fields of `Captures`, for each subject that is the user's code.
        traces: A `digest` of what JAX has traced, and the `scope` within which other code has
            another. An objective's also has its `reals`, which a rewording leaves alone.
        values: What it gives at fixed points, which any version of anything can compare.
    """

    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    captures: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    traces: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)
    values: dict[str, dict[str, list[float]]] = dataclasses.field(default_factory=dict)

    @classmethod
    def from_text(cls, text: str | None) -> Self:
        return cls(**json.loads(text or "{}"))

    def as_text(self) -> str:
        return json.dumps({name: own for name, own in vars(self).items() if own}, sort_keys=True)

    def of(self, *subjects: str) -> "Fingerprint":
        """What it says of some subjects alone."""
        layers: tuple[Any, ...] = self.captures, self.traces, self.values
        return Fingerprint({}, *({s: own[s] for s in subjects if s in own} for own in layers))

    def extended(self, other: "Fingerprint") -> Self:
        """With the instances and the swept functions that only the `other` has."""

        def both(own: dict[str, Any], theirs: Mapping[str, Any]) -> dict[str, Any]:
            code = theirs["code"] if theirs["python"] == own["python"] else {}
            numbers = {name: x for name, x in theirs["numbers"].items() if " instance " in name}
            return own | {"code": code | own["code"], "numbers": numbers | own["numbers"]}

        captures = {s: both(own, other.captures.get(s, own)) for s, own in self.captures.items()}
        return dataclasses.replace(self, captures=captures)

    def differences(self, new: "Fingerprint") -> list[Difference]:
        """How a `new` one departs from this."""
        found = [
            Difference(Evidence.OPTION, _in_words(name, old, now), name)
            for name, old, now in _unequal(self.options, new.options)
        ]
        for subject in dict.fromkeys([*self.values, *self.captures, *new.captures]):
            own = self._of_subject(subject, new)
            found += [Difference(evidence, words, subject) for evidence, words in own]
        return found

    def _of_subject(self, subject: str, new: "Fingerprint") -> Iterator[tuple[Evidence, str]]:
        """Values may refute, and equal traces settle it. The Python code decides the rest."""
        old_values, new_values = (side.values.get(subject, {}) for side in (self, new))
        for name, old, now in _unequal(old_values, new_values):
            if not _are_close(old, now):
                yield Evidence.PROOF, f"{subject} has changed: {name} gives other values"
                return
        has_agreed = not old_values.keys().isdisjoint(new_values)
        old_trace, new_trace = (side.traces.get(subject, {}) for side in (self, new))
        if old_trace and old_trace["digest"] == new_trace.get("digest"):
            return
        old, now = (side.captures.get(subject) for side in (self, new))
        if old is None or now is None:
            if old is not now:
                yield Evidence.EDIT, f"{subject} has changed"
            return
        for name, _, _ in _unequal(old["numbers"], now["numbers"]):
            yield Evidence.PROOF, f"{subject} has changed: {name} holds other data"
            return
        if old_trace and old_trace["scope"] == new_trace.get("scope"):
            is_reworded = "reals" in old_trace and old_trace["reals"] == new_trace["reals"]
            if not (is_reworded and has_agreed):
                yield Evidence.EDIT, f"{subject} has changed, in its code or data"
        elif old["python"] == now["python"] and any(_unequal(old["code"], now["code"])):
            yield Evidence.EDIT, f"{subject} has changed, in its code"
        elif old["python"] != now["python"] and not has_agreed:
            yield Evidence.DOUBT, f"{subject} may have changed, since another Python has run it"
        elif not has_agreed:
            for name, _, _ in _unequal(*(own["numbers"] | own["others"] for own in (old, now))):
                yield Evidence.DOUBT, f"{subject} may have changed: {name} holds other data"
                return


def refusal(differences: list[Difference], trust_objective: bool) -> str | None:
    """In words, with the remedy, those that stand against taking two studies for one."""
    if options := [own.words for own in differences if own.evidence == Evidence.OPTION]:
        return "; ".join(options)
    if differences and not trust_objective:
        return f"{'; '.join(own.words for own in differences)} ({_REMEDY})"
    return None


def _unequal(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    return ((name, old[name], new[name]) for name in old if name in new and old[name] != new[name])


def _are_close(old: list[float], new: list[float]) -> bool:
    if len(old) != len(new):
        return False
    slack = _CLOSE * np.abs(np.nan_to_num(old)).min(initial=1)
    return np.allclose(old, new, _CLOSE, slack, equal_nan=True)


def _in_words(name: str, old: Any, new: Any) -> str:
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new) > 4:
        index = next(index for index in range(len(old)) if old[index] != new[index])
        return _in_words(f"{name}[{index}]", old[index], new[index])
    return f"{name} was {reprlib.repr(old)} and is now {reprlib.repr(new)}"
