"""The contract between an algorithm and whoever drives it."""

import abc
import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import checks
from jaxga._jax.eager import compiled_once, relaxed
from jaxga.algorithms import rare
from jaxga.space import Space

_STEPS = {
    "first_population",
    "init",
    "ask",
    "tell",
    "tell_constrained",
    "members",
    "finalists",
    "diagnostics",
}


class Breach(ValueError):
    """A step of an algorithm breaks a rule of the contract."""

    @classmethod
    def of(cls, algorithm: "Algorithm", step: str, fault: str) -> Self:
        return cls(f"{type(algorithm).__name__}.{step} {fault}")


class Candidates(NamedTuple):
    """What `ask` proposes.

    Attributes:
        x: `(n, dim)` points inside the bounds; `n` is the same in every generation.
        mask: `(n,)`, false for a candidate that does not exist. The driver may clear more.
        notes: Any pytree that `ask` wants to hand on to `tell`.
    """

    x: Array
    mask: Array
    notes: Any = None

    @classmethod
    def all(cls, x: Array, notes: Any = None) -> "Candidates":
        """Candidates that all exist."""
        # A NumPy mask lets the engine count while it traces, which leaves less to compile.
        return cls(x, cast(Array, np.ones(len(x), bool)), notes)


class Population(NamedTuple):
    """The state of an algorithm that remembers nothing but its members."""

    population: Array
    fitness: Array

    @relaxed
    def replaced_by(self, candidates: Candidates, fitness: Array) -> "Population":
        """Generational replacement: candidate `i`, if it exists, takes slot `i`."""
        return Population(
            jnp.where(candidates.mask[:, None], candidates.x, self.population),
            jnp.where(candidates.mask, fitness, self.fitness),
        )

    def challenged_by(self, candidates: Candidates, fitness: Array) -> "Population":
        """Candidate `i` takes slot `i` unless it is worse, so members can drift over a plateau."""
        wins = candidates.mask & (fitness <= self.fitness)
        return self.replaced_by(candidates._replace(mask=wins), fitness)


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Algorithm(abc.ABC):
    """A minimiser as pure steps, written for one run.

    A subclass becomes a frozen, keyword-only dataclass and a pytree, with its fields declared
    through `jaxga.parameters`. Its steps never call the objective and know nothing of budgets:

        population = algorithm.first_population(key, space)
        state = algorithm.init(key, population, f(population), space)
        candidates = algorithm.ask(key, state, space)                      # and again,
        state = algorithm.tell(key, state, candidates, f(candidates.x), space)

    Every step gets a fresh key. Fitness may be infinite but is never NaN. `tell` ignores masked
    candidates, so with all of them masked it returns the state as it was. An `ask` that masks
    all its candidates ends the run, with the status "converged". `jaxga.check_algorithm` tries
    these rules. A subclass changes a parameter's default by assignment, as in `mutation = 0.3`.

    Attributes:
        needs_box: Whether every bound must be finite.
        follows_change: Whether it re-evaluates all that it stores, as dynamic problems require.
        needs_fresh_noise: Whether it measures noise within one `ask`, as shared noise forbids.
        cpu_lanes: How many runs a CPU core should take side by side. With 1 there is no `vmap`,
            so `lax.cond` skips work. `None` chooses by the number of genes in a generation.
    """

    needs_box: ClassVar[bool] = True
    follows_change: ClassVar[bool] = False
    needs_fresh_noise: ClassVar[bool] = False
    cpu_lanes: ClassVar[int | None] = None
    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def first_population(self, key: Array, space: Space) -> Array:
        """The first points to evaluate: by default, `population_size` uniform ones."""
        return space.sample(key, self.population_size)  # type: ignore[attr-defined]

    def init(self, key: Array, population: Array, fitness: Array, space: Space) -> Any:
        """The first state, a pytree of arrays whose shapes and dtypes then stay the same."""
        return Population(population, fitness)

    @abc.abstractmethod
    def ask(self, key: Array, state: Any, space: Space) -> Candidates:
        """The next points to evaluate."""

    @abc.abstractmethod
    def tell(
        self, key: Array, state: Any, candidates: Candidates, fitness: Array, space: Space
    ) -> Any:
        """The next state, given the candidates' values."""

    def tell_constrained(
        self,
        key: Array,
        state: Any,
        candidates: Candidates,
        fitness: Array,
        objective: Array,
        constraints: Array,
        space: Space,
    ) -> Any:
        """`tell` for a problem with constraints, for an algorithm that can use their values.

        `fitness` ranks feasible points by `objective`, and after them the others by violation.
        `constraints` is `(n, space.constraints)`, feasible at or below 0, and never NaN.
        """
        return self.tell(key, state, candidates, fitness, space)

    def needs_rare_step(self, state: Any) -> Array:
        """Whether `rare_step` must come before the next `ask`."""
        return jnp.bool_(False)

    def rare_step(self, key: Array, state: Any, space: Space) -> Any:
        """Costly work that few generations need, such as a restart. It leaves no more to do.

        In the class that defines it, `tell` ends with this step whenever `needs_rare_step`. Runs
        that lie side by side on an accelerator skip it unless one of them needs it.
        """
        return state

    def members(self, state: Any) -> tuple[Array, Array]:
        """The population and its fitness, with NaN in unused slots."""
        return state.population, state.fitness

    def finalists(self, state: Any, space: Space) -> Array:
        """The points among which a noisy run's answer is chosen: best first, NaN if unused."""
        population, fitness = self.members(state)
        return population[jnp.argsort(fitness)]

    def diagnostics(self, state: Any) -> dict[str, Array]:
        """Scalars of the last state that `run` reports as further variables."""
        return {}

    def watched(self, state: Any) -> dict[str, Array]:
        """The scalars that `watch=True` follows: `diagnostics`, and the population's `spread`."""
        own = {
            name: value for name, value in self.diagnostics(state).items() if not np.shape(value)
        }
        if type(self).members is Algorithm.members and not hasattr(state, "population"):
            return own
        return {"spread": jnp.sqrt(jnp.nanvar(self.members(state)[0], axis=0).mean())} | own

    def for_budget(self, max_evals: int | None, max_generations: int | None, dim: int) -> Self:
        """The algorithm to use in runs with these limits: override it to fit a schedule to them."""
        return self

    def validate(self) -> None:  # noqa: B027
        """Raise ValueError if the parameters, each valid alone, do not fit together."""

    def cap(self, name: str) -> int:
        """The static upper limit of a parameter declared with `parameters.count`."""
        return vars(self)["_caps"][name]

    def __init_subclass__(cls) -> None:
        _declare_parameters(cls)
        own_init = vars(cls).get("__init__") if _is_built_in(cls) else None
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)
        cls.__init__ = own_init or _with_current_defaults(cls.__init__)  # type: ignore
        if inspect.isfunction(vars(cls).get("for_budget")):
            cls.for_budget = _returning_algorithm(cls.for_budget)  # type: ignore[method-assign]
        jax.tree_util.register_pytree_with_keys(cls, _flatten_with_keys, _unflatten, _flatten)
        _declare_rare_step(cls)
        if _is_built_in(cls):
            for name in _STEPS & vars(cls).keys():
                setattr(cls, name, _built_in_step(vars(cls)[name]))

    def __new__(cls, *args: Any, **values: Any) -> Self:
        for name in values.keys() - cls.__dataclass_fields__.keys():
            raise ValueError(f"{name!r} is spelt {parameter_name(cls, name)!r}: use that name")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        own = vars(self)
        traced = False
        for field in dataclasses.fields(self):
            value = own[field.name]
            if isinstance(value, jax.core.Tracer) and not _fixes_shape(field):
                traced = True
            else:
                own[field.name] = checked(field, value)
        own["_caps"] = {name: own[name] for name in _names(type(self), "capped")}
        if not traced:
            self.validate()


def parameter_name(cls: type[Algorithm], name: str) -> str:
    """The parameter that `name` spells."""
    return checks.known(
        f"{cls.__name__} parameter", name, [f.name for f in dataclasses.fields(cls)]
    )


def checked(field: dataclasses.Field[Any], value: Any) -> Any:
    """A parameter's value, cleaned. An undeclared field is a traced real number."""
    if value is None and (field.default is None or field.metadata.get("optional")):
        return None
    return field.metadata.get("check", checks.real)(field.name, value)


def structure(algorithm: Algorithm) -> tuple[Any, ...]:
    """Equal for the algorithms that can share a compiled program."""
    own = vars(algorithm)
    return tuple(
        own[field.name] if field.metadata.get("static") else own[field.name] is None
        for field in dataclasses.fields(algorithm)
    )


def stack(algorithms: Sequence[Algorithm], dtype: np.dtype) -> Algorithm:
    """Algorithms of one `structure` as a single one with array leaves, to `vmap` over."""
    stacked = object.__new__(type(algorithms[0]))
    own = vars(stacked)
    own.update(vars(algorithms[0]))
    for field in dataclasses.fields(stacked):
        if not field.metadata.get("static") and own[field.name] is not None:
            values = [vars(algorithm)[field.name] for algorithm in algorithms]
            own[field.name] = np.array(
                values, {bool: bool, int: np.int32}.get(type(values[0]), dtype)
            )
    own["_caps"] = {name: int(own[name].max()) for name in own["_caps"]}
    return stacked


def is_built_in(algorithm: Algorithm) -> bool:
    """Whether it runs only jaxga's own code, with no function of the user's as a parameter."""
    return _is_built_in(type(algorithm)) and not any(map(callable, vars(algorithm).values()))


def _declare_parameters(cls: type[Algorithm]) -> None:
    """Annotate the parameters that the class or a mixin assigns to, which a dataclass would skip.

    A plain value becomes the default of the inherited declaration.
    """
    inherited: dict[str, dataclasses.Field[Any]] = {}
    assigned: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        own = vars(base)
        annotated = inspect.get_annotations(base)
        fields = dataclasses.fields(base) if "__dataclass_params__" in own else ()  # type: ignore
        inherited |= {field.name: field for field in fields if field.name in annotated}
        assigned |= own
        for name in annotated:
            if "ClassVar" in str(annotated[name]):
                inherited.pop(name, None)
    annotations = inspect.get_annotations(cls)
    merged = getattr(cls, "__dataclass_fields__", {})
    for name, value in (dict.fromkeys(inherited, dataclasses.MISSING) | assigned).items():
        old = inherited.get(name)
        if isinstance(value, dataclasses.Field):
            field = copy.copy(value)
            field.metadata = value.metadata or (old or value).metadata
        elif old is not None:
            field = copy.copy(old)
            default = getattr(cls, name, old.default)
            if default is not old.default:
                field.default = default
                field.default_factory = dataclasses.MISSING
            elif merged.get(name) is old and name not in annotations:
                continue
        else:
            continue
        setattr(cls, name, field)
        annotations.setdefault(name, Any if old is None else old.type)
    cls.__annotations__ = annotations


def _declare_rare_step(cls: type[Algorithm]) -> None:
    parents = [base for base in cls.__bases__ if issubclass(base, Algorithm)]
    if all(cls.rare_step is not parent.rare_step for parent in parents):
        if cls.needs_rare_step is Algorithm.needs_rare_step:
            raise TypeError(f"{cls.__name__}.rare_step would never be taken: add needs_rare_step")
        for name in ("tell", "tell_constrained"):
            if getattr(cls, name) is not getattr(Algorithm, name):
                setattr(cls, name, rare.ending_with_rare_step(getattr(cls, name)))


def _with_current_defaults(init: Callable[..., None]) -> Callable[..., None]:
    """A dataclass would keep its first defaults after an assignment such as `Mine.sigma = 0.3`."""

    @functools.wraps(init)
    def call(self: Algorithm, *args: Any, **values: Any) -> None:
        for field in dataclasses.fields(self):
            if (default := getattr(type(self), field.name, field.default)) is not field.default:
                values.setdefault(field.name, default)
        init(self, *args, **values)

    return call


def _returning_algorithm(for_budget: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(for_budget)
    def call(self: Algorithm, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(fitted := for_budget(self, *args, **kwargs), Algorithm):
            fault = f"returns {fitted!r}: end it with a `return` of the algorithm to use"
            raise Breach.of(self, "for_budget", fault)
        return fitted

    return call


def _is_built_in(cls: type[Algorithm]) -> bool:
    return cls.__module__.startswith("jaxga.algorithms.")


def _built_in_step(step: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled when driven by hand, except in a user's subclass, which need not be traceable."""
    compiled = compiled_once(step)
    plain = relaxed(step)

    @functools.wraps(step)
    def call(self: Algorithm, *args: Any, **kwargs: Any) -> Any:
        return (compiled if _is_built_in(type(self)) else plain)(self, *args, **kwargs)

    return call


def _fixes_shape(field: dataclasses.Field[Any]) -> bool:
    return bool(field.metadata.get("static") or field.metadata.get("capped"))


@functools.cache  # every call of a compiled program flattens its algorithm
def _names(cls: type[Algorithm], trait: str, has: bool = True) -> tuple[str, ...]:
    return tuple(f.name for f in dataclasses.fields(cls) if f.metadata.get(trait, False) == has)


def _flatten(algorithm: Algorithm) -> tuple[list[Any], Any]:
    cls = type(algorithm)
    own = vars(algorithm)
    traced = _names(cls, "static", has=False)
    fixed = tuple([(name, own[name]) for name in _names(cls, "static")])
    return [own[name] for name in traced], (cls, traced, fixed, tuple(own["_caps"].items()))


def _flatten_with_keys(algorithm: Algorithm) -> tuple[list[Any], Any]:
    leaves, layout = _flatten(algorithm)
    return list(zip(map(jax.tree_util.GetAttrKey, layout[1]), leaves, strict=True)), layout


def _unflatten(layout: Any, leaves: Any) -> Algorithm:
    # JAX rebuilds pytrees around tracers and placeholders, which must bypass the checks.
    cls, traced, fixed, caps = layout
    algorithm = object.__new__(cls)
    vars(algorithm).update(zip(traced, leaves, strict=True), **dict(fixed), _caps=dict(caps))
    return algorithm
