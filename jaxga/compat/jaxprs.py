"""Walks over jaxprs, the form in which JAX records a traced function."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax.extend import core
from jax.extend.core.primitives import jit_p

Equation = core.JaxprEqn

# Operations whose plain numbers are likely to be the user's data. An exponent is better compiled.
_TAKE_DATA = {
    "add",
    "sub",
    "mul",
    "div",
    "max",
    "min",
    "lt",
    "le",
    "gt",
    "ge",
    "convert_element_type",
    "jit",
}


def opened(jaxpr: Any) -> tuple[core.Jaxpr, list[Any]]:
    """A jaxpr and its constants. Before JAX 0.12 there are two classes, with and without them."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def shape_of(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def inner(equation: Equation) -> list[Any]:
    """The jaxprs that an equation calls, such as a loop's body."""
    values = (v for param in equation.params.values() for v in _listed(param))
    return [value for value in values if _is_jaxpr(value)]


def equations(jaxpr: Any) -> Iterator[Equation]:
    """At every depth."""
    for equation in opened(jaxpr)[0].eqns:
        yield equation
        for called in inner(equation):
            yield from equations(called)


def contents(jaxpr: Any) -> Iterator[Any]:
    """Every array and number that is written into it, at every depth."""
    for called in (jaxpr, *(j for equation in equations(jaxpr) for j in inner(equation))):
        body, constants = opened(called)
        yield from constants
        atoms = (*(atom for equation in body.eqns for atom in equation.invars), *body.outvars)
        yield from (atom.val for atom in atoms if isinstance(atom, core.Literal))


def rewritten(
    jaxpr: Any, constant: Callable[[Any], Any], equation: Callable[[Equation], Equation]
) -> Any:
    """With each constant and each equation replaced, at every depth."""

    def parameter(value: Any) -> Any:
        if type(value) in (tuple, list) and any(map(_is_jaxpr, value)):
            return type(value)(map(parameter, value))
        return rewritten(value, constant, equation) if _is_jaxpr(value) else value

    def replaced(old: Equation) -> Equation:
        atoms = [
            core.Literal(constant(a.val), a.aval)
            if isinstance(a, core.Literal) and isinstance(a.val, np.ndarray)
            else a
            for a in old.invars
        ]
        params = {name: parameter(value) for name, value in old.params.items()}
        return equation(old.replace(invars=atoms, params=params))

    body, constants = opened(jaxpr)
    body = body.replace(eqns=[replaced(old) for old in body.eqns])
    is_closed = isinstance(jaxpr, core.ClosedJaxpr) and len(constants) == len(body.constvars)
    return core.ClosedJaxpr(body, [constant(value) for value in constants]) if is_closed else body


def data(jaxpr: Any) -> Iterator[Any]:
    """The constants and the real numbers that `evaluate` takes as arguments, in its order."""
    body, constants = opened(jaxpr)
    yield from constants
    for equation in body.eqns:
        yield from (atom for atom in equation.invars if _is_datum(atom, equation))
        if equation.primitive is jit_p:
            yield from data(equation.params["jaxpr"])


def evaluate(jaxpr: Any, given: Iterator[Any], *args: Any) -> list[Any]:
    """Trace it again, with the `given` values for its `data` and with inner `jit`s written out."""
    body = opened(jaxpr)[0]
    values = {variable: next(given) for variable in body.constvars}
    values.update(zip(body.invars, args, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in body.eqns:
        primitive = equation.primitive
        inputs = [next(given) if _is_datum(a, equation) else read(a) for a in equation.invars]
        if primitive is jit_p:
            outputs = evaluate(equation.params["jaxpr"], given, *inputs)
        else:
            with equation.ctx.manager:
                outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
        values.update(
            zip(equation.outvars, outputs if primitive.multiple_results else [outputs], strict=True)
        )
    return [read(atom) for atom in body.outvars]


def _is_datum(atom: Any, equation: Equation) -> bool:
    kind = getattr(getattr(atom.aval, "dtype", None), "kind", None)
    is_real = isinstance(atom, core.Literal) and kind == "f" and not shape_of(atom)
    return is_real and equation.primitive.name in _TAKE_DATA


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def _listed(value: Any) -> Any:
    return value if isinstance(value, tuple | list) else (value,)
