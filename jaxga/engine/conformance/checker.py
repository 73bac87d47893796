"""`jaxga.check_algorithm`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._jax.compat.compiler import lightly_compiled
from jaxga._jax.keys import as_numpy, is_key
from jaxga.algorithms import Algorithm, Candidates, rules
from jaxga.algorithms.contract import Breach, stack
from jaxga.algorithms.external import require_steps
from jaxga.algorithms.feasibility import folded
from jaxga.engine.conformance import key_use
from jaxga.objective.host import generators
from jaxga.objective.settings import Settings
from jaxga.objective.tracing.fidelity import same_contents
from jaxga.space import Space

_BUDGET = 4000  # evaluations, for an algorithm that fits a schedule to them
_LONG = 300  # generations, enough to converge or restart
_SHORT = 40  # enough to meet a hazard
_BOUNDS = np.array([(-3.0, 5.0), (-1.0, 1.5), (-4.0, 2.0)])
_FIXED = np.array([(-3.0, 5.0), (0.25, 0.25), (-4.0, 2.0)])
_OPEN = np.array([(-3.0, np.inf), (-np.inf, np.inf), (-4.0, 2.0)])
_CENTRE = np.array([1.3, 0.25, -0.7])
_TEMPTING = -1e3  # a masked candidate's value, better than any on the bowl
_TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_IMPURE = "is not a pure function: {}. Draw from `key`, and keep counters in the state"


def check_algorithm(algorithm: Algorithm) -> None:
    """Try an algorithm against the contract, and raise a ValueError at the first rule it breaks.

    The message names the step. The steps are traced, and then run on small problems in both
    precisions, with a fixed variable, infinite values, masked candidates and constraints.

    Args:
        algorithm: Such as `Mine(population_size=8)`.
    """
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm={algorithm!r} is not an algorithm: give one, such as GGA()")
    require_steps(algorithm, "check_algorithm")
    with _blaming(algorithm, "for_budget"):
        algorithm = algorithm.for_budget(_BUDGET, None, len(_BOUNDS))
    with Settings.current(True).for_engine().applied():
        steps = _traced(algorithm, _space(_BOUNDS, np.float64), thoroughly=True)
        for trial in _TRIALS:
            trial.run(steps, _space(trial.bounds, np.float64))
    # One more set of programs serves for all that would otherwise need a set of its own.
    traits = {
        "bounded": algorithm.needs_box,
        "dynamic": algorithm.follows_change,
        "constraints": int(rules.reads_constraints(algorithm)),
    }
    with Settings.current(False).for_engine().applied(), _during("in float32"):
        steps = _traced(algorithm, _space(_BOUNDS, np.float32, **traits))
        further = [_MOVING] * algorithm.follows_change + [_UNBOUNDED] * (not algorithm.needs_box)
        for trial in (*_TRIALS, *further):
            trial.run(steps, _space(trial.bounds, np.float32, **traits))
        with _during("with one variable"):
            _traced(algorithm, _space(_BOUNDS[:1], np.float32))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _SpaceKeepingNaN(Space):
    """Its `clip` hides no NaN, except in a fixed variable, where the bound is the right value."""

    def clip(self, x: jax.Array) -> jax.Array:
        return jnp.where(jnp.isnan(x) & (self.width > 0), jnp.nan, super().clip(x))


class _Step:
    """A function of `rules` as the engine calls it: traced, with parameters that are arrays.

    Making one checks all that shows without running. `thoroughly` adds purity, keys and `vmap`.
    """

    def __init__(
        self, algorithm: Algorithm, thoroughly: bool, step: Callable[..., Any], *args: Any
    ) -> None:
        self._algorithm = algorithm
        self._name = step.__name__

        def program() -> Any:  # JAX traces a new function anew
            def call(algorithm: Algorithm, *args: Any) -> Any:
                if step in (rules.first_population, rules.ask):
                    args = *args[:-1], _SpaceKeepingNaN(**vars(args[-1]))
                return step(algorithm, *args)

            return jax.jit(call)

        args = (algorithm, *args)
        before = generators.global_states()
        first = program()
        with _blaming(algorithm, self._name):
            try:
                traced = first.trace(*args)
            finally:  # whatever else went wrong may follow from this
                fault = _IMPURE.format("it uses NumPy's or Python's random numbers")
                self.require(generators.global_states() == before, fault)
            if thoroughly:
                is_same = same_contents(traced.jaxpr, program().trace(*args).jaxpr)
                self.require(is_same, _IMPURE.format("two traces of it differ"))
        fault = "gives a typed key, which run cannot store: keep jax.random.key_data(key) instead"
        self.require(not any(map(is_key, jax.tree.leaves(traced.out_info))), fault)
        if thoroughly:
            misuse = key_use.misuse_of_keys(traced.jaxpr)
            self.require(misuse is None, str(misuse))
            with _during("under vmap"), _blaming(algorithm, self._name):
                lanes = jax.tree.map(lambda leaf: _array((2, *leaf.shape), leaf.dtype), args)
                jax.eval_shape(jax.vmap(lambda *args: first(*args)), *lanes)
        self.shapes = jax.tree.map(lambda leaf: _array(leaf.shape, leaf.dtype), traced.out_info)
        self._compiled = functools.cache(lambda: lightly_compiled(traced.lower()))

    def __call__(self, *args: Any) -> Any:
        with _blaming(self._algorithm, self._name):
            return self._compiled()(self._algorithm, *args)

    def twice(self, *args: Any) -> Any:
        """The step's result, which a second call must repeat."""
        result = self(*args)
        fault = _IMPURE.format("the same arguments give two results")
        self.require(_difference(result, self(*args)) is None, fault)
        return result

    def require(self, holds: Any, fault: str) -> None:
        if not holds:
            raise Breach.of(self._algorithm, self._name, fault)


class _TriedSteps(NamedTuple):
    algorithm: Algorithm
    first_population: _Step
    init: _Step
    ask: _Step
    tell: _Step
    members: _Step
    finalists: _Step


def _traced(algorithm: Algorithm, space: Space, thoroughly: bool = False) -> _TriedSteps:
    """The steps for spaces of this form. With constraints, `tell` is `tell_constrained`."""
    key = jax.random.key(0)
    dtype = space.dtype
    algorithm = jax.tree.map(lambda leaf: leaf[0], stack([algorithm], dtype))
    step = functools.partial(_Step, algorithm, thoroughly)
    first = step(rules.first_population, key, space)
    x = _array(first.shapes.shape, dtype)
    init = step(rules.init, key, x, _array(x.shape[:1], dtype), space)
    state = init.shapes
    if rules.has_rare_step(algorithm):
        step(rules.rare_step, key, state, space)
    ask = step(rules.ask, key, state, space)
    x = _array(ask.shapes.x.shape, dtype)
    values = _array(ask.shapes.mask.shape, dtype)
    told = key, state, Candidates(x, _array(values.shape, bool), ask.shapes.notes), values
    if space.constraints:
        tell = step(rules.tell_constrained, *told, values, _array((*values.shape, 1), dtype), space)
    else:
        tell = step(rules.tell, *told, space)
    members = step(rules.members, state)
    dim = members.shapes[0].shape[1]
    fault = f"gives points of {dim} variables, where there are {space.dim}"
    members.require(dim == space.dim, fault)
    finalists = step(rules.finalists, state, space)
    step(rules.diagnostics, state)
    return _TriedSteps(algorithm, first, init, ask, tell, members, finalists)


class _Trial(NamedTuple):
    """A run on a small problem, with the rules checked in every generation."""

    name: str
    objective: Callable[[np.ndarray], np.ndarray]
    bounds: np.ndarray = _BOUNDS
    generations: int = _SHORT
    rise: float = 0.0
    """What is added to all values after the first population."""

    def run(self, steps: _TriedSteps, space: Space) -> None:
        seeds = np.random.default_rng(0).integers(2**32, size=(1 + self.generations, 2, 2))
        keys = (map(jax.random.wrap_key_data, pair) for pair in seeds.astype(np.uint32))
        with _during(self.name):
            first_key, init_key = next(keys)
            x = steps.first_population.twice(first_key, space)
            x = _admitted(steps.first_population, Candidates.all(x), space).x
            state = steps.init.twice(init_key, x, self._values(x, space, 0)[0], space)
            self._check_reports(steps, state, space, 0)
            proposals = []
            for ask_key, tell_key in keys:
                if steps.algorithm.needs_rare_step(state):
                    fault = "still holds after init, or after tell and its rare_step"
                    raise Breach.of(steps.algorithm, "needs_rare_step", fault)
                asked = _admitted(steps.ask, steps.ask.twice(ask_key, state, space), space)
                if not asked.mask.any():
                    break
                proposals.append(asked.x[asked.mask].tobytes())
                state = self._told(steps, tell_key, state, asked, space)
                if not self.rise:
                    self._check_reports(steps, state, space, 0)
            self._check_reports(steps, state, space, self.rise)
            if self.objective is _bowl:
                steps.ask.require(proposals, "masks all its candidates from the start")
                fault = "proposes the same points in every generation: use its `key` or the state"
                steps.ask.require(len(proposals) == 1 or len(set(proposals)) > 1, fault)

    def _values(self, x: np.ndarray, space: Space, rise: float) -> list[np.ndarray]:
        """The fitness, and with constraints also the objective and the constraints."""
        with np.errstate(all="ignore"):
            objective = (self.objective(x) + rise).astype(space.dtype)
        if not space.constraints:
            return [objective]
        return [folded(objective, np.maximum(x[:, 2], 0)), objective, x[:, 2:]]

    def _told(self, steps: _TriedSteps, key: Any, state: Any, asked: Any, space: Space) -> Any:
        values = self._values(asked.x, space, self.rise)

        def args(mask: Any, value: float, others: Any) -> tuple[Any, ...]:
            x: Any = np.where(mask[:, None], asked.x, others)
            told = (np.where(mask, part.T, space.dtype.type(value)).T for part in values)
            return key, state, Candidates(x, mask, asked.notes), *told, space

        rule = "does not ignore masked candidates: "
        for value in (np.inf, _TEMPTING):
            same = steps.tell(*args(np.zeros_like(asked.mask), value, asked.x))
            place = _difference(state, same)
            steps.tell.require(place is None, f"{rule}with all masked, it changes state{place}")
        half = asked.mask & (asked.mask.cumsum() <= asked.mask.sum() // 2)
        usual = steps.tell(*args(half, np.inf, asked.x))
        place = _difference(usual, steps.tell(*args(half, _TEMPTING, asked.x)))
        steps.tell.require(place is None, f"{rule}state{place} depends on their values")
        # Their points may lie in slots that are not in use, so only the members are compared.
        moved = steps.tell(*args(half, np.inf, asked.x[::-1]))
        place = _difference(steps.members(usual), steps.members(moved))
        steps.tell.require(place is None, f"{rule}they become members")
        return steps.tell.twice(*args(asked.mask, np.inf, asked.x))

    def _check_reports(self, steps: _TriedSteps, state: Any, space: Space, rise: float) -> None:
        population, fitness = map(np.asarray, steps.members(state))
        used = ~np.isnan(fitness)
        fault = (
            "must have NaN in both the point and the fitness of an unused slot, and nowhere else"
        )
        steps.members.require((np.isnan(population).any(axis=1) != used).all(), fault)
        _require_inside(steps.members, population[used], space)
        true = self._values(population[used], space, rise)[0]
        known = np.isfinite(true)
        fault = "gives a fitness that is not its point's"
        fault += " present one, though follows_change is set" if rise else ""
        is_right = np.allclose(fitness[used][known], true[known], rtol=1e-3, atol=1e-3)
        steps.members.require(is_right, fault)
        finalists = np.asarray(steps.finalists(state, space))
        _require_inside(steps.finalists, finalists[~np.isnan(finalists).all(axis=1)], space)


def _bowl(x: np.ndarray) -> np.ndarray:
    return np.sum((x - _CENTRE) ** 2, axis=1)


def _walled(value: float, x: np.ndarray) -> np.ndarray:
    return np.where(x[:, 0] < -1, np.inf, np.where(x[:, 0] > 3, value, _bowl(x)))


_TRIALS = (
    _Trial("on a bowl", _bowl),
    _Trial("with the optimum beyond the bounds", lambda x: _bowl(x - 7)),
    _Trial("with a fixed variable, whose bounds are equal", _bowl, _FIXED, _LONG),
    _Trial("when some values are infinite", functools.partial(_walled, np.inf)),
    _Trial("when some values are minus infinity", functools.partial(_walled, -np.inf)),
    _Trial("when all values are infinite", lambda x: np.full(len(x), np.inf)),
    _Trial("when all values are equal", lambda x: np.ones(len(x))),
)
_UNBOUNDED = _Trial("with infinite bounds, which needs_box=False allows", _bowl, _OPEN)
_MOVING = _Trial("after the objective has changed", _bowl, rise=100.0)


def _space(bounds: np.ndarray, dtype: type, **traits: Any) -> Space:
    start = np.where(np.isfinite(bounds), bounds, _BOUNDS[: len(bounds)])
    low, high, init_low, init_high = np.vstack([bounds.T, start.T]).astype(dtype)
    traits = {"bounded": True, "dynamic": False} | traits
    return Space(low, high, init_low, init_high, **traits)


def _admitted(step: _Step, asked: Candidates, space: Space) -> Any:
    """The candidates as the engine hands them on, once those that exist have been checked."""
    x = np.asarray(asked.x, space.dtype)
    mask = np.asarray(asked.mask, bool)
    _require_inside(step, x[mask], space)
    return Candidates._make([np.fmin(np.fmax(x, space.low), space.high), mask, asked.notes])


def _require_inside(step: _Step, x: np.ndarray, space: Space) -> None:
    step.require(np.isfinite(x).all(), "gives points with NaN or infinity in them")
    rounding = 4 * np.spacing(np.abs(x).astype(space.dtype))
    is_inside = (space.low - rounding <= x) & (x <= space.high + rounding)
    step.require(is_inside.all(), "gives points outside the bounds: use space.clip")


def _difference(one: Any, other: Any) -> str | None:
    """The path of the first leaf in which two pytrees differ."""
    for (path, a), b in zip(jax.tree.leaves_with_path(one), jax.tree.leaves(other), strict=True):
        if not np.array_equal(as_numpy(a), as_numpy(b), equal_nan=True):
            return jax.tree_util.keystr(path)
    return None


def _array(shape: tuple[int, ...], dtype: Any) -> Any:
    return jax.ShapeDtypeStruct(shape, dtype)


@contextlib.contextmanager
def _blaming(algorithm: Algorithm, step: str) -> Iterator[None]:
    """Turn any error into a `Breach` by this step."""
    try:
        yield
    except Breach:
        raise
    except Exception as error:
        fault = f"raises {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        if isinstance(error, _TRACER_ERRORS):
            fault = (
                "needs a traced value in Python, as for an `if`, a shape or NumPy: use jnp.where "
                "and jax.numpy, or make the parameter static with parameters.size or "
                f"parameters.static. It {fault}"
            )
        elif step == "members":
            fault += ". For a state of your own, override members"
        raise Breach.of(algorithm, step, fault) from error


@contextlib.contextmanager
def _during(circumstance: str) -> Iterator[None]:
    """Say in a `Breach` when it arose."""
    try:
        yield
    except Breach as error:
        error.args = (f"{error} ({circumstance})",)
        raise
