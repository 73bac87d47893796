"""Reads `bounds`, `integrality` and `x0` into `Variables`, and refuses invalid ones."""

import dataclasses
import math
import numbers
import reprlib
import types
from collections.abc import Mapping, Set
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxga import checks
from jaxga.problem import trees
from jaxga.problem.bounds import has_boolean_bound, infinite_if_none, is_pair, pairs
from jaxga.problem.kinds import Choice, Integer, Real
from jaxga.problem.variables import Slot, Variables, are_numbers

_KINDS = Real, Integer, Choice
_MOST_NUMBERS = 10**8  # of variables, or in the table of options; as many take gigabytes


def read_variables(bounds: Any, x0: Any, integrality: Any, dim: int | None) -> Variables:
    """The declared variables. `dim` is their number, if neither `bounds` nor `x0` gives it."""
    reader = _BoundsReader()
    if isinstance(bounds, np.ndarray) and bounds.shape == (1, 2) and _has_several_numbers(x0):
        bounds = bounds[0]  # SciPy's `Bounds(0, 1)`, which holds for each variable
    if x0 is not None and (bounds is None or is_pair(bounds) or isinstance(bounds, Real)):
        form = reader.from_x0(x0, (None, None) if bounds is None else bounds)
    elif isinstance(bounds, Mapping):
        form = reader.from_dict(bounds, ())
    elif isinstance(bounds, _KINDS):
        form = reader.slot(bounds, ("x",))
    elif isinstance(bounds, list | tuple) and any(isinstance(entry, _KINDS) for entry in bounds):
        form = reader.from_list(bounds)
    else:
        rows = [(None, None)] * (dim or 0) if bounds is None else bounds
        form = reader.from_pairs("bounds", rows, ("x",))
    return reader.variables(form, integrality)


class _BoundsReader:
    """Gives each declared variable the next places in the row.

    Each `from_` method returns a *form*: the user's structure with a `Slot` for each leaf.
    """

    def __init__(self) -> None:
        self.slots: list[tuple[Slot, trees.Path]] = []
        self.boxes: list[np.ndarray] = []
        self.logs: list[bool] = []
        self.boolean_bounded: list[int] = []
        """The variables whose bounds were True or False."""

    def from_dict(self, bounds: Mapping[Any, Any], path: trees.Path) -> dict[Any, Any]:
        if not bounds:
            raise ValueError(f"{trees.label(('bounds', *path))} is empty: give a variable")
        return {name: self._entry(entry, (*path, name)) for name, entry in bounds.items()}

    def from_list(self, bounds: Any) -> Any:
        """Scalar variables reach the objective as one array, of integers if they all are."""
        slots = [self.slot(entry, ("x", index)) for index, entry in enumerate(bounds)]
        if any(slot.shape or slot.needs_host for slot in slots):
            return slots
        return Slot(0, (len(slots),), all(slot.is_integer for slot in slots))

    def from_pairs(self, name: str, rows: Any, path: trees.Path) -> Slot:
        box = pairs(name, rows)
        slot = self.slot(Real(box[:, 0], box[:, 1], shape=len(box)), path)
        zero_or_one = set(np.flatnonzero(np.isin(box, (0, 1)).any(axis=1)).tolist())
        self.boolean_bounded += [
            slot.start + index
            for index, row in enumerate(rows)
            if index in zero_or_one and has_boolean_bound(row)
        ]
        return slot

    def from_x0(self, x0: Any, bounds: Any) -> Any:
        """Make a variable of each real leaf of `x0`, and warn that its other numbers stay fixed."""
        is_flat = isinstance(x0, list | tuple) and all(map(_is_scalar, x0))
        if isinstance(x0, numbers.Real) or (is_flat and not hasattr(x0, "_fields")):
            if np.iscomplexobj(x0):
                raise ValueError(f"x0={reprlib.repr(x0)} is complex: give its parts as reals")
            x0 = np.array(x0, float, ndmin=1)
        kind = bounds if isinstance(bounds, Real) else Real(*bounds)
        fixed: list[str] = []

        def read(node: Any, path: trees.Path, searched: set[str]) -> Any:
            if any(base.__module__.startswith("equinox.") for base in type(node).__mro__):
                searched = {"array"}  # its plain numbers are settings, such as a rate of dropout
            children, structure = trees.children_of(node)
            if type(node) is dict:
                return {key: read(item, (*path, key), searched) for key, item in node.items()}
            if structure is not None:
                parts = {key: read(item, (*path, key), searched) for key, item in children}
                is_sequence = isinstance(structure, type)
                return structure(parts.values()) if is_sequence else trees.Node(parts, structure)
            if (number_type := _number_type(node)) in searched:
                return self.slot(dataclasses.replace(kind, shape=np.shape(node)), path or ("x",))
            if number_type is not None:
                fixed.append(trees.label(("x0", *path)))
            return node

        # In a dict, 1 is a way to write 1.0. In a class it is rather a size or a counter.
        is_class = not isinstance(x0, dict | list | tuple) and trees.children_of(x0)[1] is not None
        form = read(x0, (), {"array", "float"} if is_class else {"array", "float", "integer"})
        if not self.slots:
            raise ValueError(
                f"x0={reprlib.repr(x0)} holds no real numbers: give an array of floats, or a pytree"
            )
        if fixed:
            checks.warn(
                f"the search leaves {', '.join(fixed)} unchanged: give arrays of real floats for "
                "what is to be searched, and keep the rest in static fields or in args"
            )
        if has_boolean_bound(bounds):
            self.boolean_bounded += range(self.slots[-1][0].stop)
        return form

    def slot(self, entry: Any, path: trees.Path) -> Slot:
        """Add one pair, `Real`, `Integer` or `Choice` to the row."""
        name = repr(trees.label(path))
        start = self.slots[-1][0].stop if self.slots else 0
        kind = Real(*entry) if is_pair(entry) else entry
        if has_boolean_bound(entry):
            self.boolean_bounded.append(start)
        if isinstance(kind, Choice):
            options = _options(kind, name)
            slot = Slot(start, (), all(isinstance(o, numbers.Integral) for o in options), options)
            box = np.array([[slot.numbers.min(), slot.numbers.max()]])
        elif isinstance(kind, Real | Integer):
            sizes = np.atleast_1d(getattr(kind, "shape", ())).tolist()
            shape = tuple(checks.whole(f"the shape of {name}", size) for size in sizes)
            if start + math.prod(shape) > _MOST_NUMBERS:
                raise ValueError(
                    f"with {name} of shape {shape} there are more than {_MOST_NUMBERS:,} "
                    "variables: give a smaller shape"
                )
            slot = Slot(start, shape, isinstance(kind, Integer))
            box = _box(kind, shape, name)
            if isinstance(kind, Integer) and checks.whole(f"the step of {name}", kind.step, 1) > 1:
                slot = dataclasses.replace(slot, options=_steps(kind, name), is_ordered=True)
                box[:, 1] = slot.numbers[-1]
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
        """All that has been read, checked as a whole."""
        box = np.concatenate(self.boxes)
        log = np.array(self.logs, bool)
        if not len(box):
            raise ValueError("the problem has no variables: give at least one")
        integer = _integrality(integrality, len(box))
        for slot, _ in self.slots:
            integer[slot.start : slot.stop] |= slot.is_integer
        choices = {
            index: slot
            for slot, _ in self.slots
            if slot.options is not None
            for index in range(slot.start, slot.stop)
        }
        integer[list(choices)] = False
        most = max((len(slot.numbers) for slot in choices.values()), default=0)
        if most * len(box) > _MOST_NUMBERS:
            raise ValueError(
                f"a Choice of {most:,} options is too large beside {len(box):,} variables: "
                "give fewer options, or an Integer that indexes them"
            )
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
        for index in np.setdiff1d(np.array(self.boolean_bounded, np.intp), np.flatnonzero(integer)):
            raise ValueError(
                f"the variable {variables.name(index)} has True or False for a bound, and would "
                "take the real numbers in between: give Choice([False, True]), or two numbers"
            )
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
            return self.from_dict(entry, path)
        if isinstance(entry, list | tuple | np.ndarray) and len(entry) and not is_pair(entry):
            if all(map(is_pair, checks.limited(trees.label(path), entry))):
                return self.from_pairs(trees.label(path), entry, path)
            if not any(map(_is_scalar, entry)):
                return [self._entry(item, (*path, index)) for index, item in enumerate(entry)]
        return self.slot(entry, path)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def _has_several_numbers(x0: Any) -> bool:
    """Whether a guess is given, and is more than one bare number."""
    while isinstance(x0, list | tuple) and len(x0) == 1:
        x0 = x0[0]
    return not (x0 is None or checks.is_number(x0) or getattr(x0, "size", None) == 1)


def _number_type(leaf: Any) -> str | None:
    """One of "array" (of floats), "float", "integer" and "other"; `None` if it is no number."""
    dtype = getattr(leaf, "dtype", None)
    if not isinstance(dtype, np.dtype):
        if checks.is_number(leaf):
            return "integer" if isinstance(leaf, numbers.Integral) else "float"
        return "other" if isinstance(leaf, numbers.Number) and not isinstance(leaf, bool) else None
    if jnp.issubdtype(dtype, jnp.floating):  # NumPy does not count bfloat16 as one
        return "array"
    return "integer" if dtype.kind in "iu" else None if dtype.kind in "SU" else "other"


def _options(choice: Choice, name: str) -> tuple[Any, ...]:
    options = checks.listed(f"the Choice {name}", choice.options)
    if isinstance(choice.options, set | frozenset) and not are_numbers(options):
        options.sort(key=repr)  # a set of strings has another order in each process
    for option in options:
        if _holds_variable(option, set()):
            raise ValueError(
                f"the Choice {name} has the option {reprlib.repr(option)}, and nothing inside an "
                "option is searched: declare those variables beside the Choice, and let the "
                "objective use the ones that apply"
            )
    return tuple(options)


def _steps(kind: Integer, name: str) -> tuple[int, ...]:
    """The values of an `Integer` with a step, which is searched as an ordered choice among them."""
    ends = kind.low, kind.high
    if kind.log or not all(checks.is_number(end) and math.isfinite(end) for end in ends):
        raise ValueError(
            f"the variable {name} has a step: give it two finite numbers as bounds, and no log"
        )
    values = range(
        checks.whole(f"the low of {name}", kind.low, -(2**53)), int(kind.high) + 1, kind.step
    )
    return tuple(checks.limited(f"the variable {name}", values))


def _holds_variable(option: Any, seen: set[int]) -> bool:
    """Whether it is or contains a `Real`, an `Integer` or a `Choice`."""
    if isinstance(option, _KINDS):
        return True
    if id(option) in seen or isinstance(option, int | float | str | type):
        return False
    seen.add(id(option))
    if dataclasses.is_dataclass(option) or isinstance(option, types.SimpleNamespace):
        parts: Any = getattr(option, "__dict__", {}).values()
    elif isinstance(option, Mapping):
        parts = option.values()
    else:
        parts = option if isinstance(option, list | tuple | Set) else ()
    return any(_holds_variable(part, seen) for part in parts)


def _box(kind: Real | Integer, shape: tuple[int, ...], name: str) -> np.ndarray:
    try:
        sides = [
            np.broadcast_to(np.asarray(end, float), shape)
            for end in infinite_if_none(kind.low, kind.high)
        ]
        box = np.stack(sides, axis=-1).reshape(-1, 2)
    except (TypeError, ValueError, OverflowError):
        box = np.full((1, 2), np.nan)
    if np.isnan(box).any():
        raise ValueError(
            f"the variable {name} has the bounds {reprlib.repr((kind.low, kind.high))}: "
            f"give two numbers{f', or arrays of shape {shape}' if shape else ''}"
        )
    for low, high in box[box[:, 0] > box[:, 1]]:
        raise ValueError(f"the variable {name} has low {low} above high {high}: swap them")
    if isinstance(kind, Integer):  # the float nearest to a large bound may lie beyond it
        ends = (np.asarray(end, object) for end in infinite_if_none(kind.low, kind.high))
        low, high = (
            np.vectorize(checks.plain, [object])(np.broadcast_to(end, shape)) for end in ends
        )
        first, last = box.astype(object).T
        is_beyond = np.column_stack([first < np.ravel(low), last > np.ravel(high)])
        box = np.where(is_beyond, np.nextafter(box, box[:, ::-1]), box)
    is_range = checks.is_number(kind.low) and checks.is_number(kind.high) and kind.low != kind.high
    if is_range and float(kind.low) == float(kind.high):
        raise ValueError(
            f"the variable {name} has the bounds {kind.low} and {kind.high}, which are one "
            "number in float64: search for an offset from the low bound"
        )
    return box


def _integrality(given: Any, dim: int) -> np.ndarray:
    if isinstance(given, range):
        checks.limited("integrality", given)
    mask = np.asarray(False if given is None else given)
    if mask.shape not in ((), (1,), (dim,)) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"integrality={reprlib.repr(given)} does not fit {dim} variables: "
            "give True or False for each"
        )
    return np.broadcast_to(mask.astype(bool), dim).copy()
