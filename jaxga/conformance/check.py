"""`jaxga.check_algorithm`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.algorithms import Algorithm, Candidates, rules
from jaxga.algorithms.contract import Breach, stack
from jaxga.algorithms.feasibility import folded
from jaxga.compat.compiler import lightly_compiled
from jaxga.conformance import randomness
from jaxga.keys import as_numpy, is_key
from jaxga.objective.host import generators
from jaxga.objective.settings import Settings
from jaxga.objective.tracing.fidelity import same_contents
from jaxga.space import Space

_BUDGET = 4000  # evaluations, for an algorithm that fits a schedule to them
_LONG, _SHORT = 300, 40  # generations: enough to converge or restart, and to meet a hazard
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
    with _blaming(algorithm, "for_budget"):
        algorithm = algorithm.for_budget(_BUDGET, None, len(_BOUNDS))
    with Settings.current(True).for_engine().applied():
        steps = _Steps(algorithm, np.dtype(np.float64))
        steps.trace(_space(_BOUNDS, steps.dtype), thoroughly=True)
        for trial in _TRIALS:
            trial.run(steps, _space(trial.bounds, steps.dtype))
    with Settings.current(False).for_engine().applied():
        # One more set of programs serves for all that would otherwise need a set of its own.
        steps = _Steps(algorithm, np.dtype(np.float32))
        traits = {
            "bounded": algorithm.needs_box,
            "dynamic": algorithm.follows_change,
            "constraints": int(type(algorithm).tell_constrained is not Algorithm.tell_constrained),
        }
        with _during("in float32"):
            steps.trace(_space(_BOUNDS, steps.dtype, **traits))
            further = [_MOVING] * algorithm.follows_change + [_UNBOUNDED] * (not traits["bounded"])
            for trial in (*_TRIALS, *further):
                trial.run(steps, _space(trial.bounds, steps.dtype, **traits))
            with _during("with one variable"):
                _Steps(algorithm, steps.dtype).trace(_space(_BOUNDS[:1], steps.dtype))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _SpaceKeepingNaN(Space):
    """Its `clip` hides no NaN, except in a fixed variable, where the bound is the right value."""

    def clip(self, x: jax.Array) -> jax.Array:
        return jnp.where(jnp.isnan(x) & (self.width > 0), jnp.nan, super().clip(x))


class _Steps:
    """An algorithm's steps as the engine sees them: traced, with parameters that are arrays."""

    def __init__(self, algorithm: Algorithm, dtype: np.dtype) -> None:
        self.algorithm, self.dtype = algorithm, dtype
        self._traced = jax.tree.map(lambda leaf: leaf[0], stack([algorithm], dtype))
        self._programs: dict[str, Any] = {}

    def __call__(self, step: str, *args: Any) -> Any:
        with _blaming(self.algorithm, step):
            return self._programs[step](self._traced, *args)

    def require(self, holds: Any, step: str, fault: str) -> None:
        if not holds:
            raise Breach.of(self.algorithm, step, fault)

    def trace(self, space: Space, thoroughly: bool = False) -> None:
        """Check all that shows without running. `thoroughly` adds purity, keys and `vmap`."""
        shapes, key = functools.partial(self._shapes, thoroughly), jax.random.key(0)
        x = _array(shapes("first_population", key, space).shape, self.dtype)
        state = shapes("init", key, x, _array(x.shape[:1], self.dtype), space)
        asked = shapes("ask", key, state, space)
        x, values = _array(asked.x.shape, self.dtype), _array(asked.mask.shape, self.dtype)
        told = key, state, Candidates(x, _array(values.shape, bool), asked.notes), values
        if space.constraints:
            shapes("tell_constrained", *told, values, _array((*values.shape, 1), self.dtype), space)
        else:
            shapes("tell", *told, space)
        population, _ = shapes("members", state)
        fault = f"gives points of {population.shape[1]} variables, where there are {space.dim}"
        self.require(population.shape[1] == space.dim, "members", fault)
        shapes("finalists", state, space)
        shapes("diagnostics", state)

    def _shapes(self, thoroughly: bool, step: str, *args: Any) -> Any:
        def program() -> Any:  # JAX traces a new function anew
            def call(algorithm: Algorithm, *args: Any) -> Any:
                if step in ("first_population", "ask"):
                    args = *args[:-1], _SpaceKeepingNaN(**vars(args[-1]))
                return rules.call(algorithm, step, *args)

            return jax.jit(call)

        args, before, first = (self._traced, *args), generators.global_states(), program()
        with _blaming(self.algorithm, step):
            try:
                traced = first.trace(*args)
            finally:  # whatever else went wrong may follow from this
                fault = _IMPURE.format("it uses NumPy's or Python's random numbers")
                self.require(generators.global_states() == before, step, fault)
            if thoroughly:
                is_same = same_contents(traced.jaxpr, program().trace(*args).jaxpr)
                self.require(is_same, step, _IMPURE.format("two traces of it differ"))
        fault = "gives a typed key, which run cannot store: keep jax.random.key_data(key) instead"
        self.require(not any(map(is_key, jax.tree.leaves(traced.out_info))), step, fault)
        self._programs[step] = _compiled_when_called(traced)
        if thoroughly:
            misuse = randomness.misuse_of_keys(traced.jaxpr)
            self.require(misuse is None, step, str(misuse))
            with _during("under vmap"), _blaming(self.algorithm, step):
                lanes = jax.tree.map(lambda leaf: _array((2, *leaf.shape), leaf.dtype), args)
                jax.eval_shape(jax.vmap(lambda *args: first(*args)), *lanes)
        return jax.tree.map(lambda leaf: _array(leaf.shape, leaf.dtype), traced.out_info)


class _Trial(NamedTuple):
    """A run on a small problem, with the rules checked in every generation."""

    name: str
    objective: Callable[[np.ndarray], np.ndarray]
    bounds: np.ndarray = _BOUNDS
    generations: int = _SHORT
    rise: float = 0.0
    """What is added to all values after the first population."""

    def run(self, steps: _Steps, space: Space) -> None:
        seeds = np.random.default_rng(0).integers(2**32, size=(1 + self.generations, 2, 2))
        keys = (map(jax.random.wrap_key_data, pair) for pair in seeds.astype(np.uint32))
        with _during(self.name):
            first_key, init_key = next(keys)
            x = _repeatable(steps, "first_population", first_key, space)
            x = _admitted(steps, "first_population", Candidates.all(x), space).x
            state = _repeatable(steps, "init", init_key, x, self._values(x, space, 0)[0], space)
            self._check_reports(steps, state, space, 0)
            proposals = []
            for ask_key, tell_key in keys:
                asked = _admitted(
                    steps, "ask", _repeatable(steps, "ask", ask_key, state, space), space
                )
                if not asked.mask.any():
                    break
                proposals.append(asked.x[asked.mask].tobytes())
                state = self._told(steps, tell_key, state, asked, space)
                if not self.rise:
                    self._check_reports(steps, state, space, 0)
            self._check_reports(steps, state, space, self.rise)
            if self.objective is _bowl:
                steps.require(proposals, "ask", "masks all its candidates from the start")
                fault = "proposes the same points in every generation: use its `key` or the state"
                steps.require(len(proposals) == 1 or len(set(proposals)) > 1, "ask", fault)

    def _values(self, x: np.ndarray, space: Space, rise: float) -> list[np.ndarray]:
        """The fitness, and with constraints also the objective and the constraints."""
        with np.errstate(all="ignore"):
            objective = (self.objective(x) + rise).astype(space.dtype)
        if not space.constraints:
            return [objective]
        return [folded(objective, np.maximum(x[:, 2], 0)), objective, x[:, 2:]]

    def _told(self, steps: _Steps, key: Any, state: Any, asked: Any, space: Space) -> Any:
        step = "tell_constrained" if space.constraints else "tell"
        values = self._values(asked.x, space, self.rise)

        def args(mask: Any, value: float, others: Any) -> tuple[Any, ...]:
            x: Any = np.where(mask[:, None], asked.x, others)
            told = (np.where(mask, part.T, space.dtype.type(value)).T for part in values)
            return key, state, Candidates(x, mask, asked.notes), *told, space

        rule = "does not ignore masked candidates: "
        for value in (np.inf, _TEMPTING):
            same = steps(step, *args(np.zeros_like(asked.mask), value, asked.x))
            place = _difference(state, same)
            steps.require(place is None, step, f"{rule}with all masked, it changes state{place}")
        half = asked.mask & (asked.mask.cumsum() <= asked.mask.sum() // 2)
        usual = steps(step, *args(half, np.inf, asked.x))
        place = _difference(usual, steps(step, *args(half, _TEMPTING, asked.x)))
        steps.require(place is None, step, f"{rule}state{place} depends on their values")
        # Their points may lie in slots that are not in use, so only the members are compared.
        moved = steps(step, *args(half, np.inf, asked.x[::-1]))
        place = _difference(steps("members", usual), steps("members", moved))
        steps.require(place is None, step, f"{rule}they become members")
        return _repeatable(steps, step, *args(asked.mask, np.inf, asked.x))

    def _check_reports(self, steps: _Steps, state: Any, space: Space, rise: float) -> None:
        population, fitness = map(np.asarray, steps("members", state))
        used = ~np.isnan(fitness)
        fault = (
            "must have NaN in both the point and the fitness of an unused slot, and nowhere else"
        )
        steps.require((np.isnan(population).any(axis=1) != used).all(), "members", fault)
        _require_inside(steps, "members", population[used], space)
        true = self._values(population[used], space, rise)[0]
        known = np.isfinite(true)
        fault = "gives a fitness that is not its point's"
        fault += " present one, though follows_change is set" if rise else ""
        is_right = np.allclose(fitness[used][known], true[known], rtol=1e-3, atol=1e-3)
        steps.require(is_right, "members", fault)
        finalists = np.asarray(steps("finalists", state, space))
        _require_inside(steps, "finalists", finalists[~np.isnan(finalists).all(axis=1)], space)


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


def _space(bounds: np.ndarray, dtype: np.dtype, **traits: Any) -> Space:
    start = np.where(np.isfinite(bounds), bounds, _BOUNDS[: len(bounds)])
    low, high, init_low, init_high = np.vstack([bounds.T, start.T]).astype(dtype)
    traits = {"bounded": True, "dynamic": False} | traits
    return Space(low, high, init_low, init_high, **traits)


def _admitted(steps: _Steps, step: str, asked: Candidates, space: Space) -> Any:
    """The candidates as the engine hands them on, once those that exist have been checked."""
    x, mask = np.asarray(asked.x, space.dtype), np.asarray(asked.mask, bool)
    _require_inside(steps, step, x[mask], space)
    return Candidates._make([np.fmin(np.fmax(x, space.low), space.high), mask, asked.notes])


def _require_inside(steps: _Steps, step: str, x: np.ndarray, space: Space) -> None:
    steps.require(np.isfinite(x).all(), step, "gives points with NaN or infinity in them")
    rounding = 4 * np.spacing(np.abs(x).astype(space.dtype))
    is_inside = (space.low - rounding <= x) & (x <= space.high + rounding)
    steps.require(is_inside.all(), step, "gives points outside the bounds: use space.clip")


def _repeatable(steps: _Steps, step: str, *args: Any) -> Any:
    result = steps(step, *args)
    is_same = _difference(result, steps(step, *args)) is None
    steps.require(is_same, step, _IMPURE.format("the same arguments give two results"))
    return result


def _difference(one: Any, other: Any) -> str | None:
    """The path of the first leaf in which two pytrees differ."""
    for (path, a), b in zip(jax.tree.leaves_with_path(one), jax.tree.leaves(other), strict=True):
        if not np.array_equal(as_numpy(a), as_numpy(b), equal_nan=True):
            return jax.tree_util.keystr(path)
    return None


def _array(shape: tuple[int, ...], dtype: Any) -> Any:
    return jax.ShapeDtypeStruct(shape, dtype)


def _compiled_when_called(traced: Any) -> Callable[..., Any]:
    compiled = functools.cache(lambda: lightly_compiled(traced.lower()))
    return lambda *args: compiled()(*args)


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
