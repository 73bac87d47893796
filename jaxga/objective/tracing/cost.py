"""What one call of a traced function takes, estimated before anything is compiled."""

import math
from typing import Any, NamedTuple

from jaxga._jax.compat import jaxprs

_COSTLY = {"exp", "log", "log1p", "expm1", "pow", "sin", "cos", "tan", "tanh", "erf", "erf_inv"}
_COSTLY |= {"logistic", "atan2", "lgamma", "sort", "random_bits", "gather", "scatter"}
# Rough figures in additions. They only choose a layout, so the order of magnitude is enough.
_COSTLY_WORK = 20  # for each entry
_LOOP_WORK = 50  # for each trip, beside its body
_CALLBACK_WORK = 5_000  # a call into Python takes some microseconds
_UNKNOWN_TRIPS = 100  # of a `while_loop`, such as an ODE solver's


class Cost(NamedTuple):
    work: float
    """In additions, of which a core does a few in a nanosecond."""
    scratch: int
    """The most bytes that it holds at once, if the compiler fuses nothing."""
    is_a_guess: bool = False
    """Whether it has a `while_loop` or a callback, whose work could be any amount."""


def cost_of(jaxpr: Any) -> Cost:
    """Add up the work of its equations, and follow how long each array is needed."""
    body = jaxprs.opened(jaxpr)[0]
    last_use = {
        atom: step
        for step, equation in enumerate(body.eqns)
        for atom in equation.invars
        if not jaxprs.is_literal(atom)
    }
    work = 0.0
    held = 0
    peak = 0
    is_a_guess = False
    freed = [0] * (len(body.eqns) + 1)
    for step, equation in enumerate(body.eqns):
        called = [cost_of(inner) for inner in jaxprs.inner(equation)]
        work += _work(equation, sum(cost.work for cost in called))
        is_a_guess |= equation.primitive.name == "while" or "callback" in equation.primitive.name
        is_a_guess |= any(cost.is_a_guess for cost in called)
        for variable in equation.outvars:
            size = _size(variable) * getattr(getattr(variable.aval, "dtype", None), "itemsize", 0)
            held += size
            freed[last_use.get(variable, -1)] += size
        peak = max(peak, held + max((cost.scratch for cost in called), default=0))
        held -= freed[step]
    return Cost(work, peak, is_a_guess)


def _work(equation: jaxprs.Equation, called: float) -> float:
    name = equation.primitive.name
    params = equation.params
    if name in ("scan", "while"):
        return params.get("length", _UNKNOWN_TRIPS) * (called + _LOOP_WORK)
    if name == "pure_callback":
        return _CALLBACK_WORK
    made = sum(map(_size, equation.outvars))
    if name == "dot_general":
        summed = params["dimension_numbers"][0][0]
        return made * math.prod(jaxprs.shape_of(equation.invars[0])[axis] for axis in summed) / 2
    if name.startswith(("reduce", "arg")):
        return _size(equation.invars[0])
    if name in ("cholesky", "eigh", "eig", "svd", "lu", "qr"):
        return _size(equation.invars[0]) ** 1.5
    return called or made * (_COSTLY_WORK if name in _COSTLY else 1)


def _size(variable: Any) -> int:
    return math.prod(jaxprs.shape_of(variable))
