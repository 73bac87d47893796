"""The rules for elementwise primitives: one C++ expression each, with XLA's meaning.

The functions that are not C++'s own are in `prelude.h`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxga.engine.kernels.ir import Op

_FUNCTIONS = ["sin", "cos", "tan", "asin", "acos", "atan"]
_FUNCTIONS += ["sinh", "cosh", "tanh", "asinh", "acosh", "atanh"]
_FUNCTIONS += ["cbrt", "erf", "erfc", "exp", "exp2", "expm1", "lgamma", "log", "log1p", "log2"]
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}


def _wrapping(operator: str) -> str:
    """C++ leaves the overflow of a signed integer undefined."""
    return f"({{wide}}){{0}} {operator} ({{wide}}){{1}}"


# By primitive, and then by NumPy's letters for the kinds of its first operand.
_RULES: dict[str, dict[str, str]] = {
    "add": {"f": "{0} + {1}", "iu": _wrapping("+"), "b": "{0} | {1}"},
    "add_any": {"f": "{0} + {1}"},
    "sub": {"f": "{0} - {1}", "iu": _wrapping("-")},
    "mul": {"f": "({type}){0} * ({type}){1}", "iu": _wrapping("*"), "b": "{0} & {1}"},
    "div": {"f": "{0} / {1}", "iu": "quotient({0}, {1})"},
    "rem": {"f": "fmod({0}, {1})", "iu": "residue({0}, {1})"},
    "neg": {"f": "-{0}", "iu": "-({wide}){0}"},
    "abs": {"f": "fabs({0})", "i": "{0} < 0 ? -({wide}){0} : {0}"},
    "sign": {"fiu": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}"},
    "max": {"fiub": "maximum({0}, {1})"},
    "min": {"fiub": "minimum({0}, {1})"},
    "clamp": {"fiub": "minimum(maximum({1}, {0}), {2})"},
    "floor": {"f": "floor({0})"},
    "ceil": {"f": "ceil({0})"},
    "round": {"f": "{rounding_method} ? rint({0}) : round({0})"},
    "is_finite": {"f": "isfinite({0})"},
    "nextafter": {"f": "nextafter({0}, {1})"},
    "sqrt": {"f": "sqrt({0})"},
    "pow": {"f": "pow({0}, ({type}){1})"},
    "atan2": {"f": "atan2({0}, {1})"},
    "erf_inv": {"f": "inverse_erf({0})"},
    "and": {"iub": "{0} & {1}"},
    "or": {"iub": "{0} | {1}"},
    "xor": {"iub": "{0} ^ {1}"},
    "not": {"iu": "~{0}", "b": "!{0}"},
    "shift_left": {"iu": "({unsigned}){1} < {bits} ? ({wide}){0} << {1} : 0"},
    "shift_right_logical": {"iu": "({unsigned}){1} < {bits} ? ({unsigned}){0} >> {1} : 0"},
    "shift_right_arithmetic": {
        "iu": "({signed}){0} >> (({unsigned}){1} < {bits} ? {1} : {bits} - 1)"
    },
    "population_count": {"iu": "count_ones(({wide})({unsigned}){0})"},
    "convert_element_type": {"f": "converted<{type}>({0})", "iub": "{0}"},
    "bitcast_convert_type": {"fiu": "bit_cast<{type}>({0})"},
    "threefry2x32": {"u": "threefry({0}, {1}, {2}, {3}) >> 32 * {result}"},
    **{name: {"f": f"{name}({{0}})"} for name in _FUNCTIONS},
    **{name: {"fiub": f"{{0}} {sign} {{1}}"} for name, sign in _COMPARISONS.items()},
}
_COSTS = dict.fromkeys((*_FUNCTIONS, "pow", "atan2", "erf_inv"), 25)
_COSTS |= {"div": 8, "rem": 12, "sqrt": 8, "threefry2x32": 80}


def is_elementwise(op: Op) -> bool:
    return op.name in _RULES or op.name == "select_n"


def has_rule(op: Op) -> bool:
    if not is_elementwise(op) or op.params.keys() - {"rounding_method"}:
        return False
    source = op.inputs[0].dtype
    result = op.outputs[0].dtype
    if op.name == "bitcast_convert_type" and source.itemsize != result.itemsize:
        return False
    return op.name == "select_n" or any(source.kind in kinds for kinds in _RULES[op.name])


def is_a_function(op: Op) -> bool:
    return op.name in _FUNCTIONS or op.name == "pow"


def cost(op: Op) -> int:
    """Roughly, the instructions for one element."""
    return _COSTS.get(op.name, 1)


def expression(op: Op, operands: Sequence[str], result: int = 0) -> str:
    """An element of one of the operation's results, from the elements of its operands."""
    if op.name == "select_n":
        which, *cases = operands
        return "".join(f"{which} == {k} ? {c} : " for k, c in enumerate(cases[:-1])) + cases[-1]
    params = {name: int(value) for name, value in op.params.items()}
    return applied(
        op.name, operands, op.inputs[0].dtype, op.outputs[0].dtype, result=result, **params
    )


def applied(
    name: str, operands: Sequence[str], source: np.dtype, dtype: np.dtype, **params: int
) -> str:
    """The primitive on operands of the dtype `source`, for a result of `dtype`."""
    (rule,) = (text for kinds, text in _RULES[name].items() if source.kind in kinds)
    bits = 8 * dtype.itemsize
    types = {"unsigned": f"u{bits}", "signed": f"i{bits}", "wide": f"u{max(bits, 32)}"}
    return rule.format(*operands, type=type_name(dtype), bits=bits, **types, **params)


def type_name(dtype: np.dtype) -> str:
    return "bool" if dtype.kind == "b" else f"{dtype.kind}{8 * dtype.itemsize}"


def literal(value: Any, dtype: np.dtype) -> str:
    with np.errstate(invalid="ignore", over="ignore"):
        number = np.asarray(value).astype(dtype)
    if dtype.kind != "f":
        return f"({type_name(dtype)})({int(number) % 2**64}ull)"
    if np.isfinite(number):
        return f"({number.item()!r}{'f' * (dtype == np.float32)})"
    return f"bit_cast<{type_name(dtype)}>(0x{number.view(f'u{dtype.itemsize}'):x}u)"
