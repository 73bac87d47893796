"""A problem's variables, and the conversions between the three forms of a point.

The objective takes a *point* in the user's own form. Results hold a *row*, with a number in the
user's units for each variable. Algorithms see *genes* in a plain box: the logarithm of a variable
on a log scale, an unrounded integer, and the index of a choice.
"""

import dataclasses
import functools
import math
import numbers
import re
import reprlib
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxga import checks
from jaxga.problem import trees

_LARGEST = sys.float_info.max
_ROUNDING = 2**-23  # a share of a value
_MOST_ROUNDING = 1e-4  # a share of its range


@dataclasses.dataclass(frozen=True)
class Slot:
    """Where one leaf of a point lies in the row."""

    start: int
    shape: tuple[int, ...] = ()
    is_integer: bool = False
    options: tuple[Any, ...] | None = None
    is_ordered: bool = False
    """Whether the options are the steps of an `Integer`."""

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.shape)

    def value(self, row: Any) -> Any:
        """This leaf of the point, from a row or from stacked rows."""
        part = row[..., self.start : self.stop].reshape(row.shape[:-1] + self.shape)
        if self.options is not None and isinstance(part, np.ndarray):
            codes = np.abs(part[..., None] - self.numbers).argmin(-1)
            return _array(self.options)[codes] if part.ndim else self.options[codes]
        if self.is_integer:
            part = part.astype(int)
        is_scalar = isinstance(part, np.ndarray) and not part.ndim
        return (part.item() if self.is_integer else part[()]) if is_scalar else part

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """What a row holds for each option: the option itself, or else its index."""
        options = self.options or ()
        return np.array(options if are_numbers(options) else range(len(options)), float)

    @functools.cached_property
    def needs_host(self) -> bool:
        """Whether it has options that no array of floats can stand for."""
        options = self.options or ()
        return not are_numbers(options) or not all(
            type(item) in (int, float) and float(item) == item
            for item in map(checks.plain, options)
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Variables:
    """The bounds and the type of each entry of a row."""

    bounds: np.ndarray
    """`(dim, 2)`, for a row."""
    log: np.ndarray
    """A mask of the variables on a log scale."""
    whole: np.ndarray
    """A mask of the integers and the choices."""
    choices: dict[int, Slot]
    """By their index in the row."""
    form: Any
    """A point with a `Slot` for each leaf, or `None` if the point is the row itself."""
    names: tuple[str, ...] | None

    @property
    def is_plain(self) -> bool:
        """Whether the genes are the row."""
        return not (self.log.any() or self.whole.any())

    @property
    def needs_host(self) -> bool:
        return any(slot.needs_host for slot in self.choices.values())

    def kinds(self) -> list[str] | None:
        """In words, what each variable is, unless all are plain reals."""
        if self.is_plain:
            return None
        words = np.char.add(
            np.where(self.log, "log ", ""), np.where(self.whole, "integer", "real")
        ).tolist()
        for index, slot in self.choices.items():
            options = [getattr(item, "__name__", item) for item in slot.options or ()]
            text = re.sub(r" at 0x\w+", "", f"choice of {[checks.plain(item) for item in options]}")
            words[index] = f"integer in {len(options)} steps" if slot.is_ordered else text
        return words

    def name(self, index: int | np.integer) -> str:
        return repr(self.names[index]) if self.names else f"number {index}"

    def names_of(self, mask: np.ndarray) -> list[str]:
        return [self.names[i] if self.names else f"x[{i}]" for i in np.flatnonzero(mask)]

    def in_form(self, numbers: np.ndarray) -> Any:
        """A real number for each variable, in the form of a point. Rows may be stacked."""

        def part(_: trees.Path, slot: Any) -> Any:
            return Slot(slot.start, slot.shape).value(numbers) if isinstance(slot, Slot) else slot

        return numbers if self.form is None else trees.mapped(part, self.form)

    def point(self, row: Any) -> Any:
        """What the objective takes, from a NumPy or a JAX row. Rows may be stacked."""
        if self.form is None:
            return row
        return trees.mapped(lambda _, s: s.value(row) if isinstance(s, Slot) else s, self.form)

    def parts(self, point: Any, title: str = "x") -> dict[trees.Path, tuple[Slot, Any]]:
        """Each slot with what a point has for it, in the order of a row."""
        form = Slot(0, (len(self.bounds),)) if self.form is None else self.form
        return {path: (slot, part) for path, slot, part in _matched(form, point, (), title)}

    def row(self, point: Any, title: str) -> np.ndarray:
        """The inverse of `point`, which refuses what is not a point of this problem."""
        row = np.empty(len(self.bounds))
        for path, (slot, part) in self.parts(point, title).items():
            place = f"{title}[{trees.label(path)!r}]" if path else title
            row[slot.start : slot.stop] = _row_entries(slot, part, place)
        return self.checked(row, title)

    def column(self, index: int, values: Any, title: str) -> np.ndarray:
        """What rows hold for some values of one variable."""
        slot = dataclasses.replace(self.choices.get(index, Slot(0)), shape=())
        place = f"in {title}, {self.name(index)}"
        return np.array([np.ravel(_row_entries(slot, value, place))[0] for value in values], float)

    def checked(self, row: np.ndarray, title: str) -> np.ndarray:
        """The row, if it lies within the bounds and has allowed values, or rounds to that."""
        allowed = row.clip(*self.bounds.T)
        for place, slot in self.choices.items():
            allowed[place] = slot.numbers[np.abs(slot.numbers - row[place]).argmin()]
        slack = np.fmin(_ROUNDING * np.abs(allowed), _MOST_ROUNDING * np.ptp(self.bounds, axis=1))
        with np.errstate(invalid="ignore"):
            row = np.where(np.abs(row - allowed) <= slack, allowed, row)
        for place, slot in self.choices.items():
            if row[place] not in slot.numbers:
                raise ValueError(
                    f"{title} has {row[place]} for the variable {self.name(place)}, which does "
                    f"not take that value: give one of {reprlib.repr(slot.options)}"
                )
        low, high = self.bounds.T
        for index in np.flatnonzero(~((low <= row) & (row <= high) & np.isfinite(row))):
            raise ValueError(
                f"{title} has {row[index]} for the variable {self.name(index)}, outside its bounds "
                f"{self.bounds[index].tolist()}: move it inside"
            )
        for index in np.flatnonzero(self.whole & (row != row.round())):
            if index not in self.choices:
                raise ValueError(
                    f"{title} has {row[index]} for the integer {self.name(index)}: round it"
                )
        return row

    def genes(self, row: np.ndarray) -> np.ndarray:
        """A row as genes. `Coding.rows` is the inverse."""
        genes = np.log(row, out=row.astype(float), where=self.log)
        for index, slot in self.choices.items():
            genes[..., index] = np.abs(row[..., index, None] - slot.numbers).argmin(-1)
        return genes

    def gene_box(self, box: np.ndarray) -> np.ndarray:
        """`(dim, 2)` bounds for the genes.

        An integer's are half a unit wider, so that its first and last values are as likely as any.
        """
        wide = np.column_stack([np.ceil(box[:, 0]) - 0.5, np.floor(box[:, 1]) + 0.5])
        genes = self.genes(np.where(self.whole[:, None], wide, box).T).T
        for index, slot in self.choices.items():
            genes[index] = -0.5, len(slot.numbers) - 0.5
        return genes


def are_numbers(options: Any) -> bool:
    """Whether all are finite numbers that stay distinct as floats, which 1 and 1.0 do not."""
    if not all(checks.is_number(item) and abs(checks.plain(item)) <= _LARGEST for item in options):
        return False
    kinds = {(isinstance(item, numbers.Integral), checks.plain(item)) for item in options}
    return len(kinds) == len(set(map(float, options)))


def _array(options: tuple[Any, ...]) -> np.ndarray:
    return np.array(options) if are_numbers(options) else np.fromiter(options, object)


def _matched(
    form: Any, point: Any, path: trees.Path, title: str
) -> Iterator[tuple[trees.Path, Slot, Any]]:
    """Each slot of `form` with its part of `point`, which must have the same keys on the way."""
    if isinstance(form, Slot):
        yield path, form, point
        return
    own = form if isinstance(form, dict) else dict(trees.children_of(form)[0])
    if not own:
        return
    if isinstance(form, trees.Node):
        point = dict(trees.children_of(point)[0])
    given = _keys(point)
    if given is None or set(own) != set(given):
        where = f" under {trees.label(path)!r}" if path else ""
        raise ValueError(
            f"{title} has {reprlib.repr(point if given is None else given)}{where}, "
            f"and the variables are {list(own)}: give one value for each"
        )
    for key, child in own.items():
        yield from _matched(child, point[key], (*path, key), title)


def _keys(node: Any) -> list[Any] | None:
    if isinstance(node, Mapping):
        return list(node)
    is_list = isinstance(node, list | tuple) or getattr(node, "ndim", 0) > 0
    return list(range(len(node))) if is_list else None


def _row_entries(slot: Slot, value: Any, place: str) -> Any:
    if slot.options is not None and not slot.is_ordered:
        # 1 equals True and 1.0, so the search is for the very object, and then for its type.
        for is_match in (
            lambda option: option is value,
            lambda option: type(option) is type(value) and np.array_equal(option, value),
            lambda option: np.array_equal(option, value),
        ):
            for option, number in zip(slot.options, slot.numbers, strict=True):
                if is_match(option):
                    return number
        raise ValueError(f"{place}={value!r} is not an option: give one of {list(slot.options)}")
    try:
        values = np.asarray(value, float)
    except (TypeError, ValueError, OverflowError, MemoryError):
        values = np.empty(0)
    if values.shape != slot.shape and not values.size == slot.stop - slot.start == 1:
        wanted = f"numbers in the shape {slot.shape}" if slot.shape else "one number"
        raise ValueError(f"{place}={reprlib.repr(value)} does not fit the variables: give {wanted}")
    return values.ravel()
