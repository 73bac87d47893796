"""Reads `bounds`, `integrality` and `x0` into `Variables`, and refuses what makes no sense."""

import dataclasses
import numbers
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxga import checks
from jaxga.objective import trees
from jaxga.objective.bounds import ends, is_pair, pairs
from jaxga.objective.kinds import Choice, Integer, Real
from jaxga.objective.variables import Slot, Variables, are_numbers

_KINDS = Real, Integer, Choice


def declared(bounds: Any, x0: Any, integrality: Any, dim: int | None) -> Variables:
    """`dim` is the number of variables if neither `bounds` nor `x0` says."""
    reader = _Reader()
    if x0 is not None and (bounds is None or is_pair(bounds) or isinstance(bounds, Real)):
        form = reader.like(x0, bounds if isinstance(bounds, Real) else Real(*_pair(bounds)))
    elif isinstance(bounds, Mapping):
        form = reader.named(bounds, ())
    elif isinstance(bounds, _KINDS):
        form = reader.slot(bounds, ("x",))
    elif isinstance(bounds, list | tuple) and any(isinstance(entry, _KINDS) for entry in bounds):
        form = reader.listed(bounds)
    else:
        box = pairs("bounds", [(None, None)] * (dim or 0) if bounds is None else bounds)
        form = reader.slot(Real(box[:, 0], box[:, 1], shape=len(box)), ("x",))
    return reader.variables(form, integrality)


class _Reader:
    """Lays declarations end to end in a row."""

    def __init__(self) -> None:
        self.slots: list[tuple[Slot, trees.Path]] = []
        self.boxes: list[np.ndarray] = []
        self.logs: list[bool] = []

    def named(self, bounds: Mapping[Any, Any], path: trees.Path) -> dict[Any, Any]:
        if not bounds:
            raise ValueError(f"{trees.label(('bounds', *path))} is empty: give a variable")
        return {name: self._entry(entry, (*path, name)) for name, entry in bounds.items()}

    def listed(self, bounds: Any) -> Any:
        """A list of scalars is an array for the objective, of integers if they all are."""
        slots = [self.slot(entry, ("x", index)) for index, entry in enumerate(bounds)]
        if any(slot.shape or not are_numbers(slot.options or ()) for slot in slots):
            return slots
        return Slot(0, (len(slots),), all(slot.is_integer for slot in slots))

    def like(self, x0: Any, kind: Real) -> Any:
        """Each array in `x0` is a variable. A module's other contents stay as they are."""
        is_flat = isinstance(x0, list | tuple) and all(map(_is_scalar, x0))
        if isinstance(x0, numbers.Real) or (is_flat and not hasattr(x0, "_fields")):
            x0 = np.array(x0, float, ndmin=1)
        is_module = not isinstance(x0, dict | list | tuple | np.ndarray)

        def slot(path: trees.Path, leaf: Any) -> Any:
            kinds = "f" if is_module and path else "fiu"
            is_array = getattr(getattr(leaf, "dtype", None), "kind", "?") in kinds
            if is_array or (not is_module and are_numbers([leaf])):
                return self.slot(dataclasses.replace(kind, shape=np.shape(leaf)), path or ("x",))
            return leaf

        form = trees.mapped(slot, x0)
        if not self.slots:
            raise ValueError(f"x0={reprlib.repr(x0)} holds no numbers: give an array, or a pytree")
        return form

    def slot(self, entry: Any, path: trees.Path) -> Slot:
        name, start = repr(trees.label(path)), self.slots[-1][0].stop if self.slots else 0
        kind = Real(*entry) if is_pair(entry) else entry
        if isinstance(kind, Choice):
            options = tuple(checks.listed(f"the Choice {name}", kind.options))
            slot = Slot(start, (), all(isinstance(o, numbers.Integral) for o in options), options)
            if not np.isfinite(slot.numbers()).all():
                raise ValueError(f"the Choice {name} has the options {options}: give finite ones")
            box = np.array([[slot.numbers().min(), slot.numbers().max()]])
        elif isinstance(kind, Real | Integer):
            sizes = np.atleast_1d(getattr(kind, "shape", ())).tolist()
            shape = tuple(checks.whole(f"the shape of {name}", size) for size in sizes)
            slot, box = Slot(start, shape, isinstance(kind, Integer)), _box(kind, shape, name)
        else:
            raise ValueError(
                f"the variable {name} has the bounds {reprlib.repr(entry)}: "
                "give a (low, high) pair, a Real, an Integer or a Choice"
            )
        self.slots.append((slot, path))
        self.boxes.append(box)
        self.logs += [checks.flag(f"log of {name}", getattr(kind, "log", False))] * len(box)
        return slot

    def variables(self, form: Any, integrality: Any) -> Variables:
        box, log = np.concatenate(self.boxes), np.array(self.logs, bool)
        if not len(box):
            raise ValueError("the problem has no variables: give at least one")
        integer = _integrality(integrality, len(box))
        for slot, _ in self.slots:
            integer[slot.start : slot.stop] |= slot.is_integer
        choices = {slot.start: slot for slot, _ in self.slots if slot.options is not None}
        integer[list(choices)] = False
        is_vector = isinstance(form, Slot) and len(form.shape) == 1
        names = None
        if not is_vector:
            labels = (trees.label(p, i) for slot, p in self.slots for i in np.ndindex(slot.shape))
            names = tuple(labels)
            checks.distinct("bounds", names)
        inner = np.where(
            integer[:, None], np.column_stack([np.ceil(box[:, 0]), np.floor(box[:, 1])]), box
        )
        whole = integer | np.isin(np.arange(len(box)), list(choices))
        is_row = is_vector and not form.is_integer
        variables = Variables(inner + 0.0, log, whole, choices, None if is_row else form, names)
        for index in np.flatnonzero(inner[:, 0] > inner[:, 1]):
            raise ValueError(
                f"the integer variable {variables.name(index)} has no integer within its bounds "
                f"{box[index].tolist()}: widen them"
            )
        for index in np.flatnonzero(log & (inner[:, 0] <= 0)):
            raise ValueError(
                f"the variable {variables.name(index)} is on a log scale, and its bounds "
                f"{box[index].tolist()} are not above zero: give a low above 0, or log=False"
            )
        variables.bounds.flags.writeable = False
        return variables

    def _entry(self, entry: Any, path: trees.Path) -> Any:
        if isinstance(entry, Mapping):
            return self.named(entry, path)
        if isinstance(entry, list | tuple | np.ndarray) and len(entry) and not is_pair(entry):
            if all(map(is_pair, entry)):
                box = pairs(trees.label(path), entry)
                return self.slot(Real(box[:, 0], box[:, 1], shape=len(box)), path)
            if not any(map(_is_scalar, entry)):
                return [self._entry(item, (*path, index)) for index, item in enumerate(entry)]
        return self.slot(entry, path)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def _pair(bounds: Any) -> Any:
    return (None, None) if bounds is None else bounds


def _box(kind: Real | Integer, shape: tuple[int, ...], name: str) -> np.ndarray:
    try:
        sides = [
            np.broadcast_to(np.asarray(end, float), shape) for end in ends(kind.low, kind.high)
        ]
        box = np.stack(sides, axis=-1).reshape(-1, 2)
    except (TypeError, ValueError):
        box = np.full((1, 2), np.nan)
    if np.isnan(box).any():
        raise ValueError(
            f"the variable {name} has the bounds {reprlib.repr((kind.low, kind.high))}: "
            f"give two numbers{f', or arrays of shape {shape}' if shape else ''}"
        )
    for low, high in box[box[:, 0] > box[:, 1]]:
        raise ValueError(f"the variable {name} has low {low} above high {high}: swap them")
    return box


def _integrality(given: Any, dim: int) -> np.ndarray:
    mask = np.asarray(False if given is None else given)
    if mask.shape not in ((), (1,), (dim,)) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"integrality={reprlib.repr(given)} does not fit {dim} variables: "
            "give True or False for each"
        )
    return np.broadcast_to(mask.astype(bool), dim).copy()
