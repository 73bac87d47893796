"""Numbers and lists as people type them. Text that could mean two things is refused.

A comma separates values. But people also put it between thousands and before decimals, so each
reader looks for the signs of that.
"""

import ast
import contextlib
import re
from argparse import ArgumentTypeError
from typing import Any

import jaxga

_ITEM = re.compile(r"\(.*?\)|\[.*?\]|[^,;\s]+")
_LEADING_ZERO = re.compile(r"\d[,\s]0\d")
_WHOLE_COMMA_DIGIT = re.compile(r"(?<![\d.])(?<![eE][-+])\d+,\d")
_POINT_FOR_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.000")
_COUNT_OR_TWO = re.compile(r"[1-9][, ]\d{3}|[1-9]\d[, ]\d\d0")
_MOST_VALUES = 10**6


class Unclear(ArgumentTypeError, ValueError):
    """A refusal whose own words argparse passes on."""


def value(text: str) -> Any:
    """A number, a tuple of numbers, a truth value or None, if the text spells one."""
    text = text.strip()
    _require_no_leading_zero(text)
    for read in (int, float, lambda text: ast.literal_eval(text.capitalize())):
        with contextlib.suppress(ValueError, SyntaxError):
            return text if "#" in text else read(text)  # Python would drop it as a comment
    return text


def number(text: str) -> Any:
    """One number. Any other word is left to whoever checks the option."""
    text = text.strip()
    if re.search(r"\d\s*[,;\s]\s*[-\d]", text):
        remedy = "write it with a decimal point and nothing between thousands"
        if re.fullmatch(r"-?[1-9]\d{0,2}([, ]\d{3})+", text):
            remedy = f"for thousands, write {re.sub('[, ]', '', text)}"
        elif re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?", text):
            remedy = f"for decimals, write {text.replace(',', '.')}"
        raise Unclear(f"{text} is not one number: {remedy}")
    return value(text)


def count(text: str) -> Any:
    """One whole number, such as 5000 or 5e3."""
    if _POINT_FOR_THOUSANDS.fullmatch(text := text.strip()):
        raise Unclear(f"{text} is unclear: write {text.replace('.', '')} or {text[:-4]}")
    return number(text)


def items(text: str) -> list[str]:
    """The words between commas, semicolons or spaces. Those in brackets stay together."""
    text = text.strip()
    _require_no_leading_zero(text)
    outside = re.sub(r"\(.*?\)|\[.*?\]", "x", text)
    if re.search(r"[;\s]", outside) and _WHOLE_COMMA_DIGIT.search(outside):
        raise Unclear(
            f"{text} mixes separators, as if with decimal commas: "
            "write decimal points, with commas between the values, as in 0.5,2.5"
        )
    return _ITEM.findall(text)


def numbers(text: str) -> list[Any]:
    """A list of numbers, in which a range stands for its values."""
    return column(text.strip().strip("()[]"), whole=False)


def column(text: str, whole: bool) -> list[Any]:
    """A parameter's values, in which lin:LOW:HIGH:N and log:LOW:HIGH:N stand for N each."""
    if ":" in text and _WHOLE_COMMA_DIGIT.search(re.sub(r":\d+(?=,|$)", ":N", text)):
        raise Unclear(f"{text} has a comma within a range: write decimal points")
    found = []
    for item in items(text):
        if re.match(r"(lin|log)\w*[:(]|[-+.\deE]+(:|\.\.)", item):
            found += _spaced(item, whole)
        else:
            found.append(count(item) if whole else value(item))
    return found


def count_or_list(text: str) -> Any:
    """How many seeds or instances there are, or else which: 3,5,8 or 1-5,71-80 or [7]."""
    text = text.strip()
    _require_no_leading_zero(text)
    if _COUNT_OR_TWO.fullmatch(text):
        raise Unclear(
            f"{text} may be a count or a list: "
            f"write {re.sub('[, ]', '', text)} for the count, or [{text}] for the list"
        )
    if not re.search(r"[,;\s(\[{]|^\d+-\d+$", text):
        return count(text)
    found: list[Any] = []
    for item in items(text.strip("()[]{}")):
        span = re.fullmatch(r"(\d+)-(\d+)", item)
        if span and not 0 <= int(span[2]) - int(span[1]) < _MOST_VALUES:
            raise Unclear(f"{item} is not a range of at most {_MOST_VALUES} values: write 1-15")
        found += range(int(span[1]), int(span[2]) + 1) if span else [count(item)]
    return found


def pairs(text: str) -> list[tuple[float, float]]:
    """Low and high ends, as in `-5,5 0,1`."""
    _require_no_leading_zero(text)
    parts = re.split(r"([\s,;:()\[\]]+)", text.strip(" ,;()[]"))
    try:
        ends = [float(part) for part in parts[::2]]
        found = list(zip(ends[::2], ends[1::2], strict=True))
    except ValueError:
        raise Unclear(f"{text} is not pairs of numbers: write them as in -5,5 0,1.5") from None
    within, between = ([_looseness(gap) for gap in parts[start::4]] for start in (1, 3))
    if (between and min(between) < max(within)) or any(map(_is_decimal_pair, text.split())):
        raise Unclear(
            f"{text} may hold decimal commas: "
            "write decimal points, and a space between pairs, as in 0.5,2.5 -1,1"
        )
    return found


def variable(text: str) -> Any:
    """LOW,HIGH, with log:, int: or int:log: in front if need be, or choice:A,B,C."""
    if text.startswith("choice:"):
        return jaxga.Choice([value(item) for item in items(text.removeprefix("choice:"))])
    prefix = re.match(r"((int|log):)*", text)
    assert prefix is not None
    rest = text[prefix.end() :]
    if re.match(r"(?!inf)[a-z]", rest) or len(ends := pairs(rest)) != 1:
        raise Unclear(f"{text} is no range: write -1,1 or log:0.001,10 or int:1,8 or choice:a,b")
    kind = jaxga.Integer if "int" in prefix[0] else jaxga.Real
    return kind(*ends[0], log="log" in prefix[0])


def _looseness(gap: str) -> int:
    return {":": 0, ",": 1}.get(gap, 3 if re.search(r"[()\[\]]", gap) else 2)


def _is_decimal_pair(word: str) -> bool:
    """Whether it is a pair too when read with decimal commas, as 0,5;2,5 is."""
    match = re.fullmatch(r"[(\[]?(-?\d+),(\d+)[,;](-?\d+),(\d+)[)\]]?", word)
    return match is not None and float(match.expand(r"\1.\2")) < float(match.expand(r"\3.\4"))


def _require_no_leading_zero(text: str) -> None:
    if _LEADING_ZERO.search(text):
        raise Unclear(
            f"{text} would be a list with a leading zero in it: "
            "write thousands as in 1000, and decimals as in 0.05"
        )


def _spaced(text: str, whole: bool) -> list[Any]:
    import numpy as np

    scale, *words = text.split(":")
    given = [count(word) if whole else number(word) for word in words]
    is_range = scale in ("lin", "log") and len(given) == 3
    if not (is_range and all(type(end) in (int, float) and np.isfinite(end) for end in given)):
        raise Unclear(f"{text} is not a range: write lin:LOW:HIGH:N or log:LOW:HIGH:N for N values")
    low, high, size = given
    if size != int(size) or not 2 <= size <= _MOST_VALUES:
        raise Unclear(f"{text} ends in {size}: give the number of values there, at least 2")
    if scale == "log" and min(low, high) <= 0:
        raise Unclear(f"{text} has an end that is not above 0: raise it, or use lin")
    spaced = (np.linspace if scale == "lin" else np.geomspace)(float(low), float(high), int(size))
    # Twelve digits make 0.30000000000000004 the 0.3 that a user will select.
    return list(dict.fromkeys(round(x) if whole else float(f"{x:.12g}") for x in spaced.tolist()))
