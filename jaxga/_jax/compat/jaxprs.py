"""Reads and rewrites jaxprs, the form in which JAX records a traced function.

This is how an objective's data are taken out of its code, so that other data compile nothing, and
how its indices and integers are checked. JAX does not promise to keep the form, so nothing here
imports its classes, and jaxga declares only the versions of JAX that its tests run on.
"""

import functools
import math
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

Equation = Any

_BATCHED_BY_PARAMETERS = re.compile("callback|ffi_call|hi_primitive|linear_call")
# Operations whose plain numbers are likely to be the user's data. An exponent is better compiled.
_TAKES_DATA = re.compile("add|sub|mul|div|max|min|[lg][te]|convert_element_type|jit")


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants. Before JAX 0.12 there are two classes, with and without them."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def is_literal(atom: Any) -> bool:
    """Whether an input of an equation is a number or an array, and not a variable."""
    return hasattr(type(atom), "val")


def shape_of(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def kind_of(atom: Any) -> str:
    """NumPy's letter for the kind of its dtype, or "?" for a key or a token."""
    return getattr(getattr(atom.aval, "dtype", None), "kind", "?")


def callers(equation: Equation) -> list[tuple[str, str]]:
    """The file and the name of each function that was running when it was traced, if known."""
    traceback = getattr(getattr(equation, "source_info", None), "traceback", None)
    return [(frame.file_name, frame.function_name) for frame in getattr(traceback, "frames", ())]


def callback_of(equation: Equation) -> Callable[..., Any] | None:
    """The Python function that it calls, if any."""
    return equation.params.get("callback")


def with_callback(equation: Equation, callback: Callable[..., Any]) -> Equation:
    return equation.replace(params=equation.params | {"callback": callback})


def computed_by(equation: Equation, fn: Callable[..., Any]) -> Equation:
    """An equation with the same inputs and outputs, which calls the JAX function `fn`."""
    (new,) = jax.make_jaxpr(jax.jit(fn))(*(atom.aval for atom in equation.invars)).eqns
    return new.replace(invars=equation.invars, outvars=equation.outvars)


def inner(equation: Equation) -> list[Any]:
    """The jaxprs that an equation calls, such as a loop's body."""
    values = (v for param in equation.params.values() for v in _listed(param))
    return [value for value in values if _is_jaxpr(value)]


def equations(jaxpr: Any) -> Iterator[Equation]:
    """Its equations, at every depth."""
    for equation in opened(jaxpr)[0].eqns:
        yield equation
        for called in inner(equation):
            yield from equations(called)


def scan_counts(equation: Equation) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many it carries."""
    if "num_consts" in equation.params:  # before JAX 0.11
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carried, _ = equation.params["ft_in"].unpack()
    return len(constants), len(carried)


def expanded(*leaves: Any, _prim: Any) -> Any:
    """What a high-level primitive, such as that of `searchsorted`, is short for."""
    return _prim.expand(*jax.tree.unflatten(_prim.in_tree, leaves))


def contents(jaxpr: Any) -> Iterator[Any]:
    """Every array and number that is written into it, at every depth."""
    for called in (jaxpr, *(j for equation in equations(jaxpr) for j in inner(equation))):
        body, constants = opened(called)
        yield from constants
        atoms = (*(atom for equation in body.eqns for atom in equation.invars), *body.outvars)
        yield from (atom.val for atom in atoms if is_literal(atom))


def rewritten(
    jaxpr: Any, constant: Callable[[Any], Any], equation: Callable[[Equation], Equation]
) -> Any:
    """The jaxpr with each constant and each equation replaced, at every depth."""

    def parameter(value: Any) -> Any:
        if type(value) in (tuple, list) and any(map(_is_jaxpr, value)):
            return type(value)(map(parameter, value))
        return rewritten(value, constant, equation) if _is_jaxpr(value) else value

    def replaced(old: Equation) -> Equation:
        atoms = [
            type(a)(constant(a.val), a.aval)
            if is_literal(a) and isinstance(a.val, np.ndarray)
            else a
            for a in old.invars
        ]
        params = {name: parameter(value) for name, value in old.params.items()}
        return equation(old.replace(invars=atoms, params=params))

    body, constants = opened(jaxpr)
    body = body.replace(eqns=[replaced(old) for old in body.eqns])
    is_closed = hasattr(jaxpr, "consts") and len(constants) == len(body.constvars)
    return type(jaxpr)(body, [constant(value) for value in constants]) if is_closed else body


def data(jaxpr: Any) -> Iterator[Any]:
    """The constants and the real numbers that `evaluate` takes as arguments, in its order."""
    body, constants = opened(jaxpr)
    yield from constants
    for equation in body.eqns:
        yield from (atom for atom in equation.invars if _is_datum(atom, equation))
        if equation.primitive.name == "jit":
            yield from data(equation.params["jaxpr"])


def evaluate(jaxpr: Any, given: Iterator[Any], *args: Any) -> list[Any]:
    """Trace it again, with the `given` values for its `data` and with inner `jit`s written out."""
    body = opened(jaxpr)[0]
    values = {variable: next(given) for variable in body.constvars}
    values.update(zip(body.invars, args, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if is_literal(atom) else values[atom]

    for equation in body.eqns:
        primitive = equation.primitive
        inputs = [next(given) if _is_datum(a, equation) else read(a) for a in equation.invars]
        if primitive.name == "jit":
            outputs = evaluate(equation.params["jaxpr"], given, *inputs)
        else:
            with equation.ctx.manager:
                outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
        values.update(
            zip(equation.outvars, outputs if primitive.multiple_results else [outputs], strict=True)
        )
    return [read(atom) for atom in body.outvars]


def called(jaxpr: Any, *args: Any) -> list[Any]:
    """Its outputs for these inputs."""
    return jax.core.eval_jaxpr(*opened(jaxpr), *args)


def runs_users_rule(jaxpr: Any) -> bool:
    """Whether the user's code decides what it computes under `vmap`, or on each device."""
    names = {equation.primitive.name for equation in equations(jaxpr)}
    return "custom_vmap_call" in names or (
        "platform_index" in names and jax.default_backend() != "cpu"
    )


def has_foreign_batching_rule(jaxpr: Any) -> bool:
    """Whether what `vmap` makes of some operation may depend on more than the version of JAX."""
    primitives = {equation.primitive for equation in equations(jaxpr)}
    is_jaxs_own = primitives <= _primitives_of_jax()
    return not is_jaxs_own or any(_BATCHED_BY_PARAMETERS.search(p.name) for p in primitives)


@functools.cache
def _primitives_of_jax() -> set[Any]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax.")]
    members = (item for module in filter(None, modules) for item in vars(module).items())
    return {v for name, v in members if name.endswith("_p") and type(v).__name__ == "Primitive"}


def _is_datum(atom: Any, equation: Equation) -> bool:
    is_real = is_literal(atom) and kind_of(atom) == "f" and not shape_of(atom)
    return is_real and bool(_TAKES_DATA.fullmatch(equation.primitive.name))


def _is_jaxpr(value: Any) -> bool:
    return hasattr(type(value), "eqns")


def _listed(value: Any) -> Any:
    return value if isinstance(value, tuple | list) else (value,)


def terms_of_product(equation: Equation) -> int:
    """How many terms each element of a `dot_general` sums."""
    summed = equation.params["dimension_numbers"][0][0]
    return math.prod(shape_of(equation.invars[0])[axis] for axis in summed)
