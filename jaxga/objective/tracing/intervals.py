"""Interval analysis of a jaxpr's signed integers, which finds where they may differ from Python's.

JAX's integers wrap around, and give numbers for a negative power and for a division by zero. Each
value gets an interval of Python's exact integers and some flags. A result whose interval leaves its
type is flagged as wrong, and flags pass on to all that is computed from it.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxga.compat import jaxprs
from jaxga.compat.jaxprs import kind_of, shape_of
from jaxga.objective.tracing import indexing
from jaxga.objective.tracing.interval_rules import POWER_BITS, RULES

# A value's flags. The higher bits tell on which of the variables it depends.
WRONG = 1
"""It may differ from Python's somewhere in the box, and at a single point it does."""
SUSPECT = 2
"""Perhaps wrong, or wrong and then used as a hash would use it."""
CHECKED = 4
"""It depends on an integer that Python would hold exactly, so its arithmetic is checked."""

_MOST_ENTRIES = 10_000  # a larger array has one interval for all its entries
_MOST_LOOP_STEPS = 10_000  # equations, which take about 0.3 s; later trips are taken as unknown

_JOINS: dict[str, Callable[..., Any]] = {
    "concatenate": lambda parts, dimension, **_: np.concatenate(parts, dimension),
    "stack": lambda parts, axis, **_: np.stack(parts, axis),
}
# Each entry of their results is some entry of their first operand.
_SELECTIONS = {"gather", "sort", "split", "unstack", "tile"}
_CALLS = {"jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}
# A hash wraps around on purpose, and then uses one of these.
_HASHES = {"and", "xor", "or", "rem", "shift_right_logical", "shift_right_arithmetic"}
_HASHES |= {"random_seed", "random_fold_in", "bitcast_convert_type"}
_FOLDS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "min", "or": "max"}


class Interval(NamedTuple):
    """The ends and the flags of each entry, or of all at once. Unknown ends are `None`."""

    low: Any = None
    high: Any = None
    flags: Any = np.zeros((), np.int64)


def known(value: Any, flags: int = 0) -> Interval:
    """A constant's interval, with Python's integers for ends."""
    if isinstance(value, jax.core.Tracer | jax.Ref) or value is None:
        return Interval()
    kind = getattr(getattr(value, "dtype", None), "kind", "?")
    if not isinstance(value, int) and kind not in "ib":
        return Interval()
    array = np.asarray(value).astype(np.int64, copy=False)
    ends = (array.min(), array.max()) if array.size > _MOST_ENTRIES else (array, array)
    return Interval(_exact(ends[0]), _exact(ends[1]), np.array(flags))


def flags_of(intervals: Sequence[Interval]) -> int:
    """Every flag that any of their entries has."""
    return functools.reduce(
        operator.or_, (int(np.bitwise_or.reduce(interval.flags, None)) for interval in intervals), 0
    )


class Analysis:
    """Follows intervals through a jaxpr, and counts the equations in `steps`.

    With `is_point` the variables are fixed, so a wide interval shows only that a value is unknown.
    """

    def __init__(self, is_point: bool) -> None:
        self.is_point, self.steps = is_point, 0

    def outputs(self, jaxpr: Any, inputs: Sequence[Interval]) -> list[Interval]:
        """The intervals of the jaxpr's results."""
        body, constants = jaxprs.opened(jaxpr)
        intervals = dict(zip(body.constvars, map(known, constants), strict=False))
        intervals.update(zip(body.invars, inputs, strict=True))
        powers = _powers(body)

        def read(atom: Any) -> Interval:
            return known(atom.val) if jaxprs.is_literal(atom) else intervals.get(atom, Interval())

        for equation in body.eqns:
            self.steps += 1
            given = [read(atom) for atom in equation.invars]
            if (made := self._results(equation, given)) is None:
                flags = _after_hash(flags_of(given), equation.primitive.name in _HASHES)
                made = [Interval(flags=flags)] * len(equation.outvars)
            for variable, interval in zip(equation.outvars, made, strict=True):
                if variable in powers:
                    interval = self._arithmetic("pow", variable, [*map(read, powers[variable])])
                intervals[variable] = _full_shaped(interval, shape_of(variable))
        return [read(atom) for atom in body.outvars]

    def _results(self, equation: jaxprs.Equation, given: list[Interval]) -> list[Interval] | None:
        """The intervals of an equation's results, or `None` if there is no rule for it."""
        name, params, made = equation.primitive.name, equation.params, equation.outvars
        called = jaxprs.inner(equation)
        if name == "jit" and params["name"] == "remainder" and kind_of(made[0]) == "i":
            return [self._arithmetic("mod", made[0], given)]  # it hides a division by zero
        if name in _CALLS and len(jaxprs.opened(called[0])[0].invars) == len(given):
            return self.outputs(called[0], given)
        if name == "cond":
            index, branches = given[0], params["branches"]
            if index.low is not None:
                branches = branches[max(index.low.item(), 0) : index.high.item() + 1] or branches
            ways = zip(*(self.outputs(branch, given[1:]) for branch in branches), strict=True)
            return [self._select(way, index) for way in ways]
        if name in ("scan", "while"):
            is_checked = any(
                interval.low is not None and (interval.flags & CHECKED).any() for interval in given
            )
            follow = self._scan if name == "scan" else self._while
            return follow(equation, given) if is_checked else None
        if not made or not 0 < math.prod(shape_of(made[0])) <= _MOST_ENTRIES:
            given = [_hull(interval) for interval in given]
            if not made or 0 in shape_of(made[0]) or name in (*_JOINS, "iota"):
                return None
        if name in _SELECTIONS and (name != "sort" or len(made) == 1):
            whole = _hull(given[0])
            return [whole._replace(flags=np.array(flags_of(given)))] * len(made)
        interval = self._result(equation, given) if len(made) == 1 else None
        return None if interval is None else [interval]

    def _result(self, equation: jaxprs.Equation, given: list[Interval]) -> Interval | None:
        name, params, (made,) = equation.primitive.name, equation.params, equation.outvars
        fold = _FOLDS.get(name.removeprefix("reduce_").removeprefix("cum"))
        if name == "iota":
            return known(indexing.RULES[name](**params)) if kind_of(made) == "i" else None
        if name in indexing.REARRANGEMENTS and len(given) == 1:
            return _mapped(
                lambda a: indexing.REARRANGEMENTS[name](a, **params) if a.ndim else a, given[0]
            )
        if name in _JOINS:
            shapes = map(shape_of, equation.invars)
            return _mapped(lambda *a: _JOINS[name](a, **params), *map(_broadcast, given, shapes))
        if name == "dynamic_slice":
            return _sliced(given, shape_of(equation.invars[0]), params["slice_sizes"])
        if name == "select_n":
            return self._select(given[1:], given[0])
        if name == "convert_element_type":
            return _converted(given[0], kind_of(equation.invars[0]), made)
        if name == "integer_pow":
            base = given[0] if kind_of(made) == "i" else _unbounded(given[0])
            return self._arithmetic("pow", made, [base, known(params["y"])])
        if name == "dot_general" and kind_of(made) == "i":
            shape, summed = shape_of(equation.invars[0]), params["dimension_numbers"][0][0]
            count = known(math.prod(shape[axis] for axis in summed))
            product = self._arithmetic("mul", made, [_hull(interval) for interval in given])
            return self._arithmetic("mul", made, [product, count])
        if fold and name != fold and name.startswith(("reduce_", "cum")):
            return self._folded(fold, equation, given[0])
        if name == "not" and kind_of(made) == "b":
            return self._arithmetic("xor", made, [given[0], known(1)])
        if name in RULES:
            is_real = any(kind_of(atom) not in "ib" for atom in equation.invars)
            return self._arithmetic(
                name, made, [_unbounded(s) for s in given] if is_real else given
            )
        return None

    def _arithmetic(self, name: str, made: Any, given: Sequence[Interval]) -> Interval:
        """Apply the rule of this name, and flag the entries that leave the type of `made`."""
        is_hashed = name in _HASHES and kind_of(made) != "b"
        flags = _after_hash(functools.reduce(operator.or_, (s.flags for s in given)), is_hashed)
        if name == "mod":  # a wrapped number is brought back into range by this, as in a hash
            flags = _after_hash(given[0].flags, True) | given[1].flags
        if any(interval.low is None for interval in given):
            return Interval(flags=np.asarray(flags))
        ends = [end for interval in given for end in interval[:2]]
        low, high = map(_exact, np.frompyfunc(RULES[name], len(ends), 2)(*ends))
        if kind_of(made) == "b":
            return Interval(low, high, np.asarray(flags))
        limits = np.iinfo(made.aval.dtype)
        is_bad = (low < limits.min) | (high > limits.max)
        fault: Any = WRONG
        if self.is_point:
            is_exact = functools.reduce(operator.and_, (s.low == s.high for s in given))
            fault = np.where(is_exact, WRONG, SUSPECT)
        return Interval(
            _exact(np.where(is_bad, _exact(limits.min), low)),
            _exact(np.where(is_bad, _exact(limits.max), high)),
            np.asarray(flags | np.where(is_bad & (flags & CHECKED > 0), fault, 0)),
        )

    def _folded(self, name: str, equation: jaxprs.Equation, interval: Interval) -> Interval | None:
        """A reduction or a running one, as arithmetic on one slice after another."""
        shape, params = shape_of(equation.invars[0]), equation.params
        axes = params["axes"] if "axes" in params else (params["axis"],)
        count = math.prod(shape[axis] for axis in axes)
        if interval.low is None or kind_of(equation.invars[0]) not in "ib" or not count:
            return None
        if math.prod(shape) > _MOST_ENTRIES:
            operation = {"add": "mul", "mul": "pow"}.get(name)
            parts = [_hull(interval), known(count)]
            return (
                self._arithmetic(operation, equation.outvars[0], parts) if operation else parts[0]
            )
        order = -1 if params.get("reverse") else 1
        rest = [size for axis, size in enumerate(shape) if axis not in axes]
        front = lambda a: np.moveaxis(a, axes, range(len(axes))).reshape(count, *rest)  # noqa: E731
        rows = _mapped(lambda a: front(a)[::order], _broadcast(interval, shape))
        totals = list(
            itertools.accumulate(
                (_mapped(operator.itemgetter((index, ...)), rows) for index in range(count)),
                lambda *pair: self._arithmetic(name, equation.outvars[0], pair),
            )
        )
        if "axes" in params:
            return totals[-1]
        return _mapped(lambda *a: np.stack(a[::order], axes[0]), *totals)

    def _select(self, cases: Sequence[Interval], which: Interval) -> Interval:
        """One of the cases, by its index. A fault in one that is not taken does no harm."""
        low, high = (0, len(cases)) if which.low is None else which[:2]
        is_taken = [(low <= index) & (index <= high) for index in range(len(cases))]
        flags = np.asarray(0)
        for case, mask in zip(cases, is_taken, strict=True):
            flags = flags | np.where(mask, case.flags, 0)
        if self.is_point:
            flags = np.where(low == high, flags, _after_hash(flags, True))
        flags = np.asarray(flags | which.flags)
        kept = [(c, mask) for c, mask in zip(cases, is_taken, strict=True) if np.any(mask)]
        if not kept or any(case.low is None for case, _ in kept):
            return Interval(flags=flags)
        lows = (np.where(mask, case.low, math.inf) for case, mask in kept)
        highs = (np.where(mask, case.high, -math.inf) for case, mask in kept)
        return Interval(
            _exact(functools.reduce(np.minimum, lows)),
            _exact(functools.reduce(np.maximum, highs)),
            flags,
        )

    def _while(self, equation: jaxprs.Equation, given: list[Interval]) -> list[Interval]:
        """Follow it trip by trip, and join the states in which it may end."""
        params = equation.params
        tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry, ends, stop = given[fixed:], None, Interval()
        while True:
            (test,) = self.outputs(params["cond_jaxpr"], given[:tested] + carry)
            test, stop = _hull(test), Interval(flags=stop.flags | _hull(test).flags)
            gives_up = test.low is None or self.steps > _MOST_LOOP_STEPS
            carry = [interval._replace(flags=interval.flags | stop.flags) for interval in carry]
            if gives_up:
                carry = [_unbounded(interval) for interval in carry]
                carry = self.outputs(params["body_jaxpr"], given[tested:fixed] + carry)
                return [
                    Interval(flags=np.array(_after_hash(flags_of([*given, *carry]), False)))
                ] * len(carry)
            if not test.low:
                pairs = zip(ends or carry, carry, strict=True)
                ends = [self._select(pair, stop) for pair in pairs] if ends else carry
            if not test.high:
                return ends or carry
            carry = self.outputs(params["body_jaxpr"], given[tested:fixed] + carry)

    def _scan(self, equation: jaxprs.Equation, given: list[Interval]) -> list[Interval]:
        """Follow it trip by trip. The shapes tell which operands are fixed, carried or sliced."""
        jaxpr, length = equation.params["jaxpr"], equation.params["length"]
        body = jaxprs.opened(jaxpr)[0]
        whole, carried = (
            sum(shape_of(a) == shape_of(b) for a, b in zip(*sides, strict=True))
            for sides in ((equation.invars, body.invars), (equation.outvars, body.outvars))
        )
        fixed, carry, rows = given[: whole - carried], given[whole - carried : whole], []
        for trip in range(length)[:: -1 if equation.params["reverse"] else 1]:
            gives_up = self.steps > _MOST_LOOP_STEPS
            own = [_mapped(lambda a, i=trip: a[i, ...] if a.ndim else a, s) for s in given[whole:]]
            made = self.outputs(
                jaxpr, fixed + ([*map(_unbounded, carry)] if gives_up else carry) + own
            )
            carry = made[:carried]
            rows.append([_hull(interval) for interval in made[carried:]])
            if gives_up:
                return [_unbounded(_hull(interval)) for interval in (*carry, *self._joined(rows))]
        return carry + (self._joined(rows) or [Interval()] * (len(body.outvars) - carried))

    def _joined(self, rows: list[list[Interval]]) -> list[Interval]:
        exact = Analysis(is_point=False)  # each of them is taken
        return [exact._select(column, Interval()) for column in zip(*rows, strict=True)]


def _powers(body: Any) -> dict[Any, tuple[Any, Any]]:
    """The base and the exponent of each result of `a ** b`, which JAX writes out as squarings."""
    found = {}
    chains: dict[Any, tuple[Any, Any, int]] = {}
    for place, equation in enumerate(body.eqns):
        source = equation.invars[0] if equation.primitive.name == "shift_right_logical" else None
        if source is None or not jaxprs.is_literal(equation.invars[1]) or place < 3:
            continue
        *_, pick, square = body.eqns[place - 2 : place]
        if square.primitive.name != "mul" or pick.params.get("name") != "_where":
            continue
        earlier = None if jaxprs.is_literal(source) else chains.get(source)
        base, exponent, count = earlier or (square.invars[0], source, 0)
        chains[equation.outvars[0]] = base, exponent, count + 1
        if count + 1 == POWER_BITS and kind_of(source) == "i":
            found[pick.outvars[0]] = base, exponent
    return found


def _exact(values: Any) -> np.ndarray:
    """As Python's integers, which do not overflow."""
    return np.asarray(values).astype(object)


def _after_hash(flags: Any, is_hashed: bool) -> Any:
    """The flags of a result. A hash turns `WRONG` into `SUSPECT`, since it may mean to wrap."""
    return np.where(is_hashed & (flags & WRONG > 0), flags & ~WRONG | SUSPECT, flags)


def _mapped(fn: Callable[..., Any], *intervals: Interval) -> Interval:
    """`fn` of the low ends, of the high ends and of the flags."""
    sides = zip(*intervals, strict=True)
    return Interval(*(None if any(a is None for a in side) else fn(*side) for side in sides))


def _broadcast(interval: Interval, shape: tuple[int, ...]) -> Interval:
    return _mapped(lambda a: np.broadcast_to(a, shape), interval)


def _full_shaped(interval: Interval, shape: tuple[int, ...]) -> Interval:
    """Operands may have axes of length 1, which leave their result short of its shape."""
    return _mapped(
        lambda a: np.broadcast_to(a, shape) if a.ndim and a.shape != shape else a, interval
    )


def _unbounded(interval: Interval) -> Interval:
    return Interval(flags=interval.flags)


def _hull(interval: Interval) -> Interval:
    """One interval that covers all its entries."""
    flags = np.array(flags_of([interval]))
    if interval.low is None or not interval.low.size:
        return Interval(flags=flags)
    return Interval(_exact(interval.low.min()), _exact(interval.high.max()), flags)


def _sliced(given: list[Interval], shape: tuple[int, ...], sizes: tuple[int, ...]) -> Interval:
    """A slice whose start may lie anywhere within its interval."""
    places = []
    for start, room, size in zip(given[1:], shape, sizes, strict=True):
        ends = (0, room) if start.low is None else (start.low.item(), start.high.item())
        first, last = (min(max(end, 0), room - size) for end in ends)
        places.append(slice(first, last + size))
    part = _mapped(lambda a: a[tuple(places)] if a.ndim else a, given[0])
    is_exact = tuple(place.stop - place.start for place in places) == tuple(sizes)
    part = part if is_exact else _hull(part)
    return part._replace(flags=np.asarray(part.flags | flags_of(given[1:])))


def _converted(interval: Interval, source: str, made: Any) -> Interval:
    kind = kind_of(made)
    if source == "b" and interval.low is None:
        interval = Interval(_exact(0), _exact(1), interval.flags)
    if kind == "b" and source in "ib" and interval.low is not None:
        ends = np.frompyfunc(RULES["ne"], 4, 2)(interval.low, interval.high, 0, 0)
        return Interval(_exact(ends[0]), _exact(ends[1]), interval.flags)
    if kind != "i" or interval.low is None:
        return Interval(flags=_after_hash(interval.flags, kind == "u"))
    low, high = (_exact(np.frompyfunc(int, 1, 1)(end)) for end in interval[:2])
    limits = np.iinfo(made.aval.dtype)
    if np.any(low < limits.min) or np.any(high > limits.max):  # a cast that was asked for
        return Interval(_exact(limits.min), _exact(limits.max), interval.flags)
    return Interval(low, high, interval.flags)
