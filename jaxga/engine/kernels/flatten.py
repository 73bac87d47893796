"""From a jaxpr to a `Region`, with calls inlined and rare primitives replaced by their definitions.

Equal operations become one, and an operation that does not depend on a loop moves out of it.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxga._jax.compat import jaxprs
from jaxga._jax.keys import is_key
from jaxga.engine.kernels import arithmetic, definitions, indexing
from jaxga.engine.kernels.ir import FEW, SCATTERS, STATEMENTS, Op, Region, Unsupported, Var, prune
from jaxga.engine.kernels.records import as_stored, stored_dtype

_IDENTITIES = {"copy", "name", "optimization_barrier", "stop_gradient", "stored_on_cpu"}
_IDENTITIES |= {"random_clone"}
_CALLS = {"jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
# These parameters change no value, or the types of the results say the same.
_WITHOUT_EFFECT = {"accuracy", "precision", "sharding", "out_sharding", "weak_type", "unroll"}
_WITHOUT_EFFECT |= {"indices_are_sorted", "is_stable", "update_consts", "computation"}
_WITHOUT_EFFECT |= {"new_dtype", "out_dtype", "new_sizes"}
_IN_ORDER = {"dimensions": None}
_MOST_ELEMENTS = 2**30  # indices are 32-bit integers
# From so many multiplications on, a matrix product is better left to a GPU's libraries.
_LARGE_FOR_A_THREAD = 2**15
_LARGE_FOR_A_TEAM = 2**19
_LONGEST_SERIAL_FOLD = 16  # for more terms, a warp's exchanges take less time than they save


def flatten(jaxpr: Any) -> Region:
    builder = _Builder()
    inputs = [_var_like(atom.aval) for atom in jaxprs.opened(jaxpr)[0].invars]
    region = builder.region(inputs, lambda: builder.call(jaxpr, inputs))
    prune(region)
    return region


@dataclasses.dataclass
class _Scope:
    """A region while it is built."""

    is_loop: bool
    ops: list[Op] = dataclasses.field(default_factory=list)
    known: dict[Hashable, list[Var]] = dataclasses.field(default_factory=dict)


class _Builder:
    def __init__(self) -> None:
        self._scopes: list[_Scope] = []
        self._depths: dict[Var, int] = {}
        self._constants: dict[Hashable, Var] = {}
        self._definitions: dict[Hashable, Any] = {}
        self._is_alone = False

    def region(
        self, inputs: list[Var], build: Callable[[], list[Var]], is_loop: bool = False
    ) -> Region:
        self._depths.update(dict.fromkeys(inputs, len(self._scopes)))
        self._scopes.append(_Scope(is_loop))
        outputs = build()
        return Region(inputs, self._scopes.pop().ops, outputs)

    def call(self, jaxpr: Any, args: Sequence[Var]) -> list[Var]:
        body, constants = jaxprs.opened(jaxpr)
        known = dict(zip(body.invars, args, strict=True))
        known.update(zip(body.constvars, map(self._constant, constants), strict=True))

        def read(atom: Any) -> Var:
            if jaxprs.is_literal(atom):
                return self._constant(np.asarray(atom.val, atom.aval.dtype))
            return known[atom]

        for equation in body.eqns:
            results = self._equation(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in body.outvars]

    def _equation(self, equation: jaxprs.Equation, args: list[Var]) -> list[Var]:
        name = equation.primitive.name
        params = {key: v for key, v in equation.params.items() if key not in _WITHOUT_EFFECT}
        if name in _IDENTITIES:
            return args
        if name in _CALLS:
            (called,) = jaxprs.inner(equation)
            return self.call(called, args)
        if name in ("while", "scan", "cond", "reduce"):
            return getattr(self, f"_{name}")(equation, args)
        if name == "gather" and is_key(equation.outvars[0].aval) and params["fill_value"]:
            params["fill_value"] = np.uint64(params["fill_value"]) * np.uint64(2**32 + 1)
        results = [_var_like(atom.aval) for atom in equation.outvars]
        if name == "dot_general":
            size = results[0].size * jaxprs.terms_of_product(equation)
            if size >= (_LARGE_FOR_A_THREAD if self._is_alone else _LARGE_FOR_A_TEAM):
                raise Unsupported(f"dot_general has a product of {size:,} multiplications")
        op = Op(name, args, results, params)
        if arithmetic.has_rule(op) or indexing.has_rule(op):
            return self._emit(op)
        return self._defined(equation, params, args)

    def _defined(self, equation: Any, params: dict[str, Any], args: list[Var]) -> list[Var]:
        avals = tuple(atom.aval for atom in equation.invars)
        key = equation.primitive, avals, _hashable(params)
        if key not in self._definitions:
            self._definitions[key] = definitions.traced(equation, params)
        return self.call(self._definitions[key], args)

    def _while(self, equation: jaxprs.Equation, args: list[Var]) -> list[Var]:
        params = equation.params
        condition = params["cond_jaxpr"]
        body = params["body_jaxpr"]
        if jaxprs.shape_of(jaxprs.opened(condition)[0].outvars[0]):  # as `vmap` leaves it
            return self._defined(equation, params, args)
        first, second, initial = _parts(args, params["cond_nconsts"], params["body_nconsts"])
        carried = [_var_like(var) for var in initial]
        regions = [
            self.region(carried, lambda: self.call(condition, first + carried), is_loop=True),
            self.region(carried, lambda: self.call(body, second + carried), is_loop=True),
        ]
        return self._emit(Op("while", initial, [_var_like(var) for var in initial], {}, regions))

    def _scan(self, equation: jaxprs.Equation, args: list[Var]) -> list[Var]:
        params = equation.params
        results = [_var_like(atom.aval) for atom in equation.outvars]
        constants, initial, arrays = _parts(args, *jaxprs.scan_counts(equation))

        def step(carried: list[Var], turn: Var) -> list[Var]:
            rows = [self._emit(Op("row", [a, turn], [Var(a.shape[1:], a.dtype)])) for a in arrays]
            return self.call(params["jaxpr"], [*constants, *carried, *(row for (row,) in rows)])

        if params["length"] == 0:
            return initial + [self._emit(Op("empty", [], [v]))[0] for v in results[len(initial) :]]
        if params["length"] == 1 and initial:
            ends, rows = _parts(step(initial, self._constant(np.int32(0))), len(initial))
            stacks = zip(rows, results[len(ends) :], strict=True)
            return ends + [self._emit(Op("reshape", [r], [s], _IN_ORDER))[0] for r, s in stacks]
        name = "scan" if initial or self._is_alone else "map"
        carried = [_var_like(var) for var in initial]
        turn = Var((), np.dtype(np.int32))
        with self._alone(name == "map"):
            body = self.region([*carried, turn], lambda: step(carried, turn), is_loop=True)
        order = {"length": params["length"], "reverse": params["reverse"]}
        return self._emit(Op(name, initial, results, order, [body]))

    def _cond(self, equation: jaxprs.Equation, args: list[Var]) -> list[Var]:
        branches = equation.params["branches"]
        (index, *operands) = args
        if index.constant is not None:
            return self.call(branches[int(index.constant.clip(0, len(branches) - 1))], operands)
        regions = [self.region([], functools.partial(self.call, b, operands)) for b in branches]
        results = [_var_like(atom.aval) for atom in equation.outvars]
        return self._emit(Op("cond", [index], results, {}, regions))

    def _reduce(self, equation: jaxprs.Equation, args: list[Var]) -> list[Var]:
        results = [_var_like(atom.aval) for atom in equation.outvars]
        axes = tuple(sorted(map(int, equation.params["dimensions"])))
        scalars = [Var((), var.dtype) for var in results * 2]
        combine = self.region(scalars, lambda: self.call(equation.params["jaxpr"], scalars))
        if any(op.name in STATEMENTS for op in combine.ops):
            raise Unsupported("the primitive reduce has a loop, a branch or a scatter in it")
        # The order of a sum follows from the shapes alone, so any team gets the same bits.
        is_long = args[0].size > _LONGEST_SERIAL_FOLD * results[0].size
        by_warp = is_long and results[0].size <= FEW and not self._is_alone
        params = {"axes": axes, "by_warp": by_warp, "jaxpr": equation.params["jaxpr"]}
        return self._emit(Op("reduce", args, results, params, [combine]))

    def _emit(self, op: Op) -> list[Var]:
        """The operation's results, which are those of an equal one if there is one in sight."""
        depth = len(self._scopes) - 1
        if not op.regions or op.name == "reduce":
            types = tuple((var.shape, var.dtype) for var in op.outputs)
            key = op.name, tuple(op.inputs), types, _hashable(op.params)
            for scope in self._scopes:
                if key in scope.known:
                    return scope.known[key]
            needed = max((self._depths.get(var, 0) for var in op.inputs), default=0)
            while depth > needed and self._scopes[depth].is_loop and op.name not in SCATTERS:
                depth -= 1
            self._scopes[depth].known[key] = op.outputs
        self._scopes[depth].ops.append(op)
        self._depths.update(dict.fromkeys(op.outputs, depth))
        return op.outputs

    def _constant(self, value: Any) -> Var:
        array = as_stored(value)
        key = array.shape, array.dtype, array.tobytes()
        return self._constants.setdefault(key, Var(array.shape, stored_dtype(array), array))

    @contextlib.contextmanager
    def _alone(self, begins: bool) -> Iterator[None]:
        """A block whose operations a single thread will take, if that `begins` here."""
        before = self._is_alone
        self._is_alone |= begins
        yield
        self._is_alone = before


def _var_like(array: Any) -> Var:
    dtype = stored_dtype(array)
    var = Var(tuple(array.shape), dtype)
    if var.size > _MOST_ELEMENTS:
        raise Unsupported(f"an array of shape {var.shape} is too large for a kernel")
    return var


def _parts(items: list[Var], *counts: int) -> list[list[Var]]:
    """So many of the items, so many more, and last the rest."""
    ends = [0, *np.cumsum(counts).tolist(), len(items)]
    return [items[ends[k] : ends[k + 1]] for k in range(len(counts) + 1)]


def _hashable(params: dict[str, Any]) -> Hashable:
    # By its text, a `fill_value` of -0.0 differs from one of 0.0.
    return tuple((key, repr(v) if key == "fill_value" else v) for key, v in params.items())
