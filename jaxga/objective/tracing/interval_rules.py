"""The two ends of an integer operation's result, from the two ends of each operand.

In every rule the first operand lies in `[a, b]`, and the second in `[c, d]`.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

POWER_BITS = 6  # JAX reads only so many bits of an integer exponent
_UNDEFINED = -math.inf, math.inf  # fits no type, and so is flagged


def _corners(fn: Callable[[int, int], Any]) -> Callable[..., Any]:
    """The rule for an operation whose extremes lie at the ends of its operands."""

    def rule(a: int, b: int, c: int, d: int) -> Any:
        values = fn(a, c), fn(a, d), fn(b, c), fn(b, d)
        return min(values), max(values)

    return rule


def _divide(a: int, b: int, c: int, d: int) -> Any:
    towards_zero = lambda x, y: abs(x) // abs(y) * (1 if (x < 0) == (y < 0) else -1)  # noqa: E731
    return _UNDEFINED if c <= 0 <= d else _corners(towards_zero)(a, b, c, d)


def _modulo(a: int, b: int, c: int, d: int) -> Any:
    if c <= 0 <= d:
        return _UNDEFINED
    return (a % c, b % c) if c == d and a // c == b // c else (min(c + 1, 0), max(d - 1, 0))


def _remainder(a: int, b: int, c: int, d: int) -> Any:
    if c <= 0 <= d:
        return _UNDEFINED
    most = max(abs(c), abs(d)) - 1
    if a == b and c == d:
        return (abs(a) % abs(c) * (1 if a > 0 else -1),) * 2
    return max(min(a, 0), -most), min(max(b, 0), most)


def _power(a: int, b: int, c: int, d: int) -> Any:
    if a == b and abs(a) == 1:
        return (a ** (c % 2),) * 2 if c == d else (a, 1)
    if c < 0 or (d >= 2**POWER_BITS and max(-a, b) > 1):
        return _UNDEFINED
    bases = {a, b, min(max(0, a), b)}
    values = [x**y for x in bases for y in (c, min(c + 1, d), max(d - 1, c), d)]
    return min(values), max(values)


def _shift(fn: Callable[[int, int], int]) -> Callable[..., Any]:
    # After 64 places a shift has overflowed, or has left only the sign.
    return lambda a, b, c, d: _UNDEFINED if c < 0 else _corners(fn)(a, b, min(c, 64), min(d, 64))


def _bitwise(fn: Callable[[int, int], int]) -> Callable[..., Any]:
    def rule(a: int, b: int, c: int, d: int) -> Any:
        if a == b and c == d:
            return fn(a, c), fn(a, c)
        if min(a, c) >= 0 and max(b, d) <= 1:
            return _corners(fn)(a, b, c, d)
        if fn is operator.and_ and max(a, c) >= 0:
            return 0, min(high for low, high in ((a, b), (c, d)) if low >= 0)
        size = 1 << max(~a, b, ~c, d).bit_length()
        return 0 if min(a, c) >= 0 else -size, size - 1

    return rule


RULES: dict[str, Callable[..., Any]] = {
    **{name: _corners(getattr(operator, name)) for name in ("add", "sub", "mul")},
    **{name: _bitwise(getattr(operator, f"__{name}__")) for name in ("and", "or", "xor")},
    "max": _corners(max),
    "min": _corners(min),
    "div": _divide,
    "rem": _remainder,
    "mod": _modulo,
    "pow": _power,
    "shift_left": _shift(operator.lshift),
    "shift_right_arithmetic": _shift(operator.rshift),
    "neg": lambda a, b: (-b, -a),
    "abs": lambda a, b: (max(a, -b, 0), max(-a, b)),
    "square": lambda a, b: _power(a, b, 2, 2),
    "sign": lambda a, b: ((a > 0) - (a < 0), (b > 0) - (b < 0)),
    "clamp": lambda a, b, c, d, e, f: (min(max(a, c), e), min(max(b, d), f)),
    "lt": lambda a, b, c, d: (int(b < c), int(a < d)),
    "le": lambda a, b, c, d: (int(b <= c), int(a <= d)),
    "gt": lambda a, b, c, d: (int(a > d), int(b > c)),
    "ge": lambda a, b, c, d: (int(a >= d), int(b >= c)),
    "eq": lambda a, b, c, d: (int(a == b == c == d), int(a <= d and c <= b)),
    "ne": lambda a, b, c, d: (int(a > d or c > b), int(not a == b == c == d)),
}
