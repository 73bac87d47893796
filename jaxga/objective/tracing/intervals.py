"""Interval analysis of a jaxpr's signed integers, which finds where they may not be Python's.

JAX's integers wrap around, and give numbers for a negative power and for a division by zero.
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
from jaxga.objective.tracing import indexing
from jaxga.objective.tracing.interval_rules import POWER_BITS, RULES

# The bits of a value's marks. Higher ones tell on which of the variables it depends.
WRONG = 1
SUSPECT = 2
"""Perhaps wrong, or wrong and then used as a hash would use it."""
WATCHED = 4
"""It depends on an integer that Python would hold exactly, so its arithmetic is checked."""

_MOST_ENTRIES = 10_000  # a larger array has one interval for all its entries
_MOST_LOOP_STEPS = 10_000  # equations, which take about 0.3 s; later trips are taken as unknown

_MOVES = {name: indexing.RULES[name] for name in ("slice", "squeeze", "reshape")}
_MOVES |= {
    "broadcast_in_dim": indexing.RULES["broadcast_in_dim"],
    "transpose": lambda a, permutation: a.transpose(permutation),
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "copy": lambda a: a,
    "stop_gradient": lambda a: a,
}
_JOINS: dict[str, Callable[..., Any]] = {
    "concatenate": lambda parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda parts, axis: np.stack(parts, axis),
}
_PICKS = {"gather", "sort", "split", "unstack", "tile"}
_CALLS = {"jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}
_HASHES = {"and", "xor", "or", "rem", "shift_right_logical", "shift_right_arithmetic"}
_HASHES |= {"random_seed", "random_fold_in", "bitcast_convert_type"}
_FOLDS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "min", "or": "max"}


class Span(NamedTuple):
    """Each array has the value's shape, or none. The ends are `None` where they are not known."""

    low: Any = None
    high: Any = None
    marks: Any = np.zeros((), np.int64)


def known(value: Any, marks: int = 0) -> Span:
    """A constant's span, with Python's integers for ends."""
    if isinstance(value, jax.core.Tracer | jax.Ref) or value is None:
        return Span()
    if not isinstance(value, int) and _kind(value) not in "ib":
        return Span()
    array = np.asarray(value).astype(np.int64, copy=False)
    ends = (array.min(), array.max()) if array.size > _MOST_ENTRIES else (array, array)
    return Span(_objects(ends[0]), _objects(ends[1]), np.array(marks))


def marks_of(spans: Sequence[Span]) -> int:
    return functools.reduce(
        operator.or_, (int(np.bitwise_or.reduce(span.marks, None)) for span in spans), 0
    )


class Analysis:
    """`is_point` says that the variables are fixed, so a wide interval is only our ignorance."""

    def __init__(self, is_point: bool) -> None:
        self.is_point, self.steps = is_point, 0

    def outputs(self, jaxpr: Any, inputs: Sequence[Span]) -> list[Span]:
        body, constants = jaxprs.opened(jaxpr)
        spans = dict(zip(body.constvars, map(known, constants), strict=False))
        spans.update(zip(body.invars, inputs, strict=True))
        powers = _powers(body)

        def read(atom: Any) -> Span:
            return known(atom.val) if jaxprs.is_literal(atom) else spans.get(atom, Span())

        for equation in body.eqns:
            self.steps += 1
            given = [read(atom) for atom in equation.invars]
            if (made := self._results(equation, given)) is None:
                marks = _kept(marks_of(given), equation.primitive.name in _HASHES)
                made = [Span(marks=marks)] * len(equation.outvars)
            for variable, span in zip(equation.outvars, made, strict=True):
                if variable in powers:
                    span = self._arithmetic("pow", variable, [*map(read, powers[variable])])
                spans[variable] = _filled(span, jaxprs.shape_of(variable))
        return [read(atom) for atom in body.outvars]

    def _results(self, equation: jaxprs.Equation, given: list[Span]) -> list[Span] | None:
        name, params, made = equation.primitive.name, equation.params, equation.outvars
        called = jaxprs.inner(equation)
        if name == "jit" and params["name"] == "remainder" and _kind(made[0].aval) == "i":
            return [self._arithmetic("mod", made[0], given)]  # it hides a division by zero
        if name in _CALLS and len(jaxprs.opened(called[0])[0].invars) == len(given):
            return self.outputs(called[0], given)
        if name == "cond":
            index, branches = given[0], params["branches"]
            if index.low is not None:
                branches = branches[max(index.low.item(), 0) : index.high.item() + 1] or branches
            ways = zip(*(self.outputs(branch, given[1:]) for branch in branches), strict=True)
            return [self._either(way, index) for way in ways]
        if name in ("scan", "while"):
            is_watched = any(
                span.low is not None and (span.marks & WATCHED).any() for span in given
            )
            return getattr(self, f"_{name}")(equation, given) if is_watched else None
        if not made or not 0 < math.prod(jaxprs.shape_of(made[0])) <= _MOST_ENTRIES:
            given = [_hull(span) for span in given]
            if not made or 0 in jaxprs.shape_of(made[0]) or name in (*_JOINS, "iota"):
                return None
        if name in _PICKS and (name != "sort" or len(made) == 1):
            whole = _hull(given[0])
            return [whole._replace(marks=np.array(marks_of(given)))] * len(made)
        span = self._result(equation, given) if len(made) == 1 else None
        return None if span is None else [span]

    def _result(self, equation: jaxprs.Equation, given: list[Span]) -> Span | None:
        name, params, (made,) = equation.primitive.name, equation.params, equation.outvars
        fold = _FOLDS.get(name.removeprefix("reduce_").removeprefix("cum"))
        if name == "iota":
            return known(indexing.RULES[name](**params)) if _kind(made.aval) == "i" else None
        if name in _MOVES and len(given) == 1:
            return _each(lambda a: _MOVES[name](a, **params) if a.ndim else a, given[0])
        if name in _JOINS:
            shapes = map(jaxprs.shape_of, equation.invars)
            return _each(lambda *a: _JOINS[name](a, **params), *map(_spread, given, shapes))
        if name == "dynamic_slice":
            return _sliced(given, jaxprs.shape_of(equation.invars[0]), params["slice_sizes"])
        if name == "select_n":
            return self._either(given[1:], given[0])
        if name == "convert_element_type":
            return _converted(given[0], _kind(equation.invars[0].aval), made)
        if name == "integer_pow":
            base = given[0] if _kind(made.aval) == "i" else _blind(given[0])
            return self._arithmetic("pow", made, [base, known(params["y"])])
        if name == "dot_general" and _kind(made.aval) == "i":
            shape, summed = jaxprs.shape_of(equation.invars[0]), params["dimension_numbers"][0][0]
            count = known(math.prod(shape[axis] for axis in summed))
            product = self._arithmetic("mul", made, [_hull(span) for span in given])
            return self._arithmetic("mul", made, [product, count])
        if fold and name != fold and name.startswith(("reduce_", "cum")):
            return self._folded(fold, equation, given[0])
        if name == "not" and _kind(made.aval) == "b":
            return self._arithmetic("xor", made, [given[0], known(1)])
        if name in RULES:
            is_real = any(_kind(atom.aval) not in "ib" for atom in equation.invars)
            return self._arithmetic(name, made, [_blind(s) for s in given] if is_real else given)
        return None

    def _arithmetic(self, name: str, made: Any, given: Sequence[Span]) -> Span:
        is_hashed = name in _HASHES and _kind(made.aval) != "b"
        marks = _kept(functools.reduce(operator.or_, (s.marks for s in given)), is_hashed)
        if name == "mod":  # a wrapped number is brought back into range by this, as in a hash
            marks = _kept(given[0].marks, True) | given[1].marks
        if any(span.low is None for span in given):
            return Span(marks=np.asarray(marks))
        ends = [end for span in given for end in span[:2]]
        low, high = map(_objects, np.frompyfunc(RULES[name], len(ends), 2)(*ends))
        if _kind(made.aval) == "b":
            return Span(low, high, np.asarray(marks))
        limits = np.iinfo(made.aval.dtype)
        is_bad = (low < limits.min) | (high > limits.max)
        fault: Any = WRONG
        if self.is_point:
            is_exact = functools.reduce(operator.and_, (s.low == s.high for s in given))
            fault = np.where(is_exact, WRONG, SUSPECT)
        return Span(
            _objects(np.where(is_bad, _objects(limits.min), low)),
            _objects(np.where(is_bad, _objects(limits.max), high)),
            np.asarray(marks | np.where(is_bad & (marks & WATCHED > 0), fault, 0)),
        )

    def _folded(self, name: str, equation: jaxprs.Equation, span: Span) -> Span | None:
        """A reduction or a running one, as arithmetic on one slice after another."""
        shape, params = jaxprs.shape_of(equation.invars[0]), equation.params
        axes = params["axes"] if "axes" in params else (params["axis"],)
        count = math.prod(shape[axis] for axis in axes)
        if span.low is None or _kind(equation.invars[0].aval) not in "ib" or not count:
            return None
        if math.prod(shape) > _MOST_ENTRIES:
            operation = {"add": "mul", "mul": "pow"}.get(name)
            parts = [_hull(span), known(count)]
            return (
                self._arithmetic(operation, equation.outvars[0], parts) if operation else parts[0]
            )
        order = -1 if params.get("reverse") else 1
        rest = [size for axis, size in enumerate(shape) if axis not in axes]
        front = lambda a: np.moveaxis(a, axes, range(len(axes))).reshape(count, *rest)  # noqa: E731
        rows = _each(lambda a: front(a)[::order], _spread(span, shape))
        totals = list(
            itertools.accumulate(
                (_each(operator.itemgetter((index, ...)), rows) for index in range(count)),
                lambda *pair: self._arithmetic(name, equation.outvars[0], pair),
            )
        )
        if "axes" in params:
            return totals[-1]
        return _each(lambda *a: np.stack(a[::order], axes[0]), *totals)

    def _either(self, cases: Sequence[Span], which: Span) -> Span:
        """One of the cases, by its index. A fault in one that is not taken does no harm."""
        low, high = (0, len(cases)) if which.low is None else which[:2]
        is_taken = [(low <= index) & (index <= high) for index in range(len(cases))]
        marks = np.asarray(0)
        for case, mask in zip(cases, is_taken, strict=True):
            marks = marks | np.where(mask, case.marks, 0)
        if self.is_point:
            marks = np.where(low == high, marks, _kept(marks, True))
        marks = np.asarray(marks | which.marks)
        kept = [(c, mask) for c, mask in zip(cases, is_taken, strict=True) if np.any(mask)]
        if not kept or any(case.low is None for case, _ in kept):
            return Span(marks=marks)
        lows = (np.where(mask, case.low, math.inf) for case, mask in kept)
        highs = (np.where(mask, case.high, -math.inf) for case, mask in kept)
        return Span(
            _objects(functools.reduce(np.minimum, lows)),
            _objects(functools.reduce(np.maximum, highs)),
            marks,
        )

    def _while(self, equation: jaxprs.Equation, given: list[Span]) -> list[Span]:
        params = equation.params
        tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry, ends, stop = given[fixed:], None, Span()
        while True:
            (test,) = self.outputs(params["cond_jaxpr"], given[:tested] + carry)
            test, stop = _hull(test), Span(marks=stop.marks | _hull(test).marks)
            is_lost = test.low is None or self.steps > _MOST_LOOP_STEPS
            carry = [span._replace(marks=span.marks | stop.marks) for span in carry]
            if is_lost:
                carry = [_blind(span) for span in carry]
                carry = self.outputs(params["body_jaxpr"], given[tested:fixed] + carry)
                return [Span(marks=np.array(_kept(marks_of([*given, *carry]), False)))] * len(carry)
            if not test.low:
                pairs = zip(ends or carry, carry, strict=True)
                ends = [self._either(pair, stop) for pair in pairs] if ends else carry
            if not test.high:
                return ends or carry
            carry = self.outputs(params["body_jaxpr"], given[tested:fixed] + carry)

    def _scan(self, equation: jaxprs.Equation, given: list[Span]) -> list[Span]:
        jaxpr, length = equation.params["jaxpr"], equation.params["length"]
        body = jaxprs.opened(jaxpr)[0]
        whole, carried = (
            sum(jaxprs.shape_of(a) == jaxprs.shape_of(b) for a, b in zip(*sides, strict=True))
            for sides in ((equation.invars, body.invars), (equation.outvars, body.outvars))
        )
        fixed, carry, rows = given[: whole - carried], given[whole - carried : whole], []
        for trip in range(length)[:: -1 if equation.params["reverse"] else 1]:
            is_lost = self.steps > _MOST_LOOP_STEPS
            own = [_each(lambda a, i=trip: a[i, ...] if a.ndim else a, s) for s in given[whole:]]
            made = self.outputs(jaxpr, fixed + ([*map(_blind, carry)] if is_lost else carry) + own)
            carry = made[:carried]
            rows.append([_hull(span) for span in made[carried:]])
            if is_lost:
                return [_blind(_hull(span)) for span in (*carry, *self._joined(rows))]
        return carry + (self._joined(rows) or [Span()] * (len(body.outvars) - carried))

    def _joined(self, rows: list[list[Span]]) -> list[Span]:
        exact = Analysis(is_point=False)  # each of them is taken
        return [exact._either(column, Span()) for column in zip(*rows, strict=True)]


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
        if count + 1 == POWER_BITS and _kind(source.aval) == "i":
            found[pick.outvars[0]] = base, exponent
    return found


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "?")


def _objects(values: Any) -> np.ndarray:
    return np.asarray(values).astype(object)


def _kept(marks: Any, is_hashed: bool) -> Any:
    """The marks of a result. What a hash makes of a wrapped number may well be meant."""
    return np.where(is_hashed & (marks & WRONG > 0), marks & ~WRONG | SUSPECT, marks)


def _each(fn: Callable[..., Any], *spans: Span) -> Span:
    """`fn` of the low ends, of the high ends and of the marks."""
    sides = zip(*spans, strict=True)
    return Span(*(None if any(a is None for a in side) else fn(*side) for side in sides))


def _spread(span: Span, shape: tuple[int, ...]) -> Span:
    return _each(lambda a: np.broadcast_to(a, shape), span)


def _filled(span: Span, shape: tuple[int, ...]) -> Span:
    """Operands may have axes of length 1, which leave their result short of its shape."""
    return _each(lambda a: np.broadcast_to(a, shape) if a.ndim and a.shape != shape else a, span)


def _blind(span: Span) -> Span:
    return Span(marks=span.marks)


def _hull(span: Span) -> Span:
    marks = np.array(marks_of([span]))
    if span.low is None or not span.low.size:
        return Span(marks=marks)
    return Span(_objects(span.low.min()), _objects(span.high.max()), marks)


def _sliced(given: list[Span], shape: tuple[int, ...], sizes: tuple[int, ...]) -> Span:
    """A slice whose start may lie anywhere within its interval."""
    places = []
    for start, room, size in zip(given[1:], shape, sizes, strict=True):
        ends = (0, room) if start.low is None else (start.low.item(), start.high.item())
        first, last = (min(max(end, 0), room - size) for end in ends)
        places.append(slice(first, last + size))
    part = _each(lambda a: a[tuple(places)] if a.ndim else a, given[0])
    is_exact = tuple(place.stop - place.start for place in places) == tuple(sizes)
    part = part if is_exact else _hull(part)
    return part._replace(marks=np.asarray(part.marks | marks_of(given[1:])))


def _converted(span: Span, source: str, made: Any) -> Span:
    kind = _kind(made.aval)
    if source == "b" and span.low is None:
        span = Span(_objects(0), _objects(1), span.marks)
    if kind == "b" and source in "ib" and span.low is not None:
        ends = np.frompyfunc(RULES["ne"], 4, 2)(span.low, span.high, 0, 0)
        return Span(_objects(ends[0]), _objects(ends[1]), span.marks)
    if kind != "i" or span.low is None:
        return Span(marks=_kept(span.marks, kind == "u"))
    low, high = (_objects(np.frompyfunc(int, 1, 1)(end)) for end in span[:2])
    limits = np.iinfo(made.aval.dtype)
    if np.any(low < limits.min) or np.any(high > limits.max):  # a cast that was asked for
        return Span(_objects(limits.min), _objects(limits.max), span.marks)
    return Span(low, high, span.marks)
