"""`Problem`, which holds and checks what the user declares."""

import copy
import dataclasses
import functools
import reprlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxga import checks
from jaxga.problem import constraints, instances, resolution, trees
from jaxga.problem.bounds import normalised, pairs, rounded_inward
from jaxga.problem.declaration import read_variables
from jaxga.problem.function import BY_EVALUATION, SHARED, Function
from jaxga.problem.variables import Variables
from jaxga.space import Space

_LONGEST_PERIOD = 2**30  # which the counters of float32 studies can hold


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """An objective, its variables and its constraints.

    Attributes:
        fn: `fn(x, *args)` takes one point and returns one number.
        bounds: One `(low, high)` pair per variable, or a `scipy.optimize.Bounds`. `low == high`
            fixes a variable, and `fn` is never asked about a point outside. `None` is unbounded.
            A pair may also be a `Real`, an `Integer` or a `Choice`. With a dict of these, nested
            or not, `fn` gets a dict of the same form.
        args: Further arguments of `fn`. One that is wrapped in `Each` gives several instances.
        maximize: Whether higher values are better.
        init_bounds: Where the first population is drawn, as pairs. By default that is in `bounds`,
            and where there is no bound, within the size of `x0` around it, or 1 if that is more.
        names: A name for each variable.
        dynamic: Whether to call `fn(x, t, *args)`. With `True`, `t` is the generation, from 0.
            With "evaluations" it is the number of the evaluation, from 1.
        period: With `dynamic="evaluations"`, how many evaluations pass between two changes. A
            result's best point is then the best since the last change.
        optimum: The best value, if it is known. Algorithms never see it. With `Each` it may be
            a list with a value for each instance. With a `period` it may be a function
            `optimum(t, *args)`, which is called once for each period, with a Python integer.
            Results then have `offline_error` and `error_before_change`.
        host: `True` if `fn` is ordinary Python and takes NumPy arrays, `False` if it is JAX.
            `None` tries JAX first and falls back with a warning.
        vectorized: Whether `fn` takes `(n, dim)` points and returns `(n,)` values.
        integrality: For each variable, whether it takes whole values only, as in SciPy.
        x0: A starting guess, in the form that `fn` takes. It is evaluated first. With no bounds or
            a single pair it may be any pytree of arrays, and gives the variables their form.
        constraints: One or a list of: a function `g(x, *args)` whose values are all at most 0
            where `x` is feasible; SciPy's `NonlinearConstraint`, `LinearConstraint` or dict. Or
            "returned", if `fn` returns `(value, g)`.
        equality_tol: How closely an equality must hold.
        noisy: Whether `fn` is random. A JAX function then gets a fresh `key=` in each evaluation,
            and a host function a NumPy Generator as `rng=`, if it has that parameter.
            With "shared", all the candidates of a generation get the same one, so that luck does
            not rank them. The evaluations that measure the answer at the end still get fresh ones.
        on_error: "raise", or "nan" to count an exception, a crash or a timeout of a host objective
            as NaN and carry on.
        eval_timeout: The seconds after which a call of a host objective is ended.
        residuals: Whether `fn` returns an array, whose sum of squares is the value. Local searches
            then use a method for least squares, and their results have standard errors.
        jac: As in SciPy, `jac(x, *args)` gives the gradient, or with `residuals` their Jacobian.
            `True` means that `fn` returns it after its own result. Only local searches use it, and
            they take differences of any constraints.

    Example:
        >>> import jaxga
        >>> problem = jaxga.Problem(
        ...     lambda p: (p["rate"] - 0.1) ** 2 + p["depth"],
        ...     {"rate": (0, 1), "depth": jaxga.Integer(1, 8)},
        ... )
        >>> problem.names
        ('rate', 'depth')
        >>> problem.point([0.5, 3])["depth"]
        3
    """

    fn: Callable[..., Any]
    bounds: Any = None
    _: dataclasses.KW_ONLY
    args: tuple[Any, ...] = ()
    maximize: bool = False
    init_bounds: Any = None
    names: Sequence[str] | None = None
    dynamic: bool | str = False
    period: int | None = None
    optimum: Any = None
    host: bool | None = None
    vectorized: bool = False
    integrality: Any = None
    x0: Any = None
    constraints: Any = None
    equality_tol: float = 1e-6
    noisy: Any = False
    on_error: str = "raise"
    eval_timeout: float | None = None
    residuals: bool = False
    jac: Callable[..., Any] | bool | None = None

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn={reprlib.repr(self.fn)} is not callable: give a function of x")
        store = functools.partial(object.__setattr__, self)
        store("args", self.args if isinstance(self.args, tuple) else (self.args,))  # as in SciPy
        for name in ("maximize", "vectorized", "residuals"):
            store(name, checks.flag(name, getattr(self, name)))
        if isinstance(self.noisy, str):
            store("noisy", checks.known("noisy", self.noisy, (SHARED,)))
        else:
            store("noisy", checks.flag("noisy", self.noisy))
        store("equality_tol", checks.real("equality_tol", self.equality_tol, low=0))
        store("on_error", checks.known("on_error", self.on_error, ("raise", "nan")))
        if self.eval_timeout is not None:
            store("eval_timeout", checks.real("eval_timeout", self.eval_timeout, above=0))
        if self.host is not None:
            store("host", checks.flag("host", self.host))
        if isinstance(self.constraints, Iterator):
            store("constraints", checks.limited("constraints", self.constraints))
        store("_instances", instances.labels(self.args))
        self._read_dynamics()
        variables = self._read_variables()
        returned = isinstance(self.constraints, str) and self.constraints == constraints.RETURNED
        function = Function(
            self.fn,
            self.args,
            variables,
            () if returned else constraints.read(self.constraints, self.dim),
            returned,
            self.equality_tol,
            self.dynamic,
            self.vectorized,
            self.noisy,
            self.instances is not None,
            resolution.narrow_leaves(self.x0),
            residuals=self.residuals,
            jac=self.jac if callable(self.jac) else checks.flag("jac", self.jac or False),
        )
        _require_fit_for_details(self, function)
        _require_fit_for_sharing(self, function)
        store("_checked_dtypes", set())
        store("_function", function)
        if self.host is False and (reason := host_only(self)):
            raise ValueError(f"{reason} needs an objective on the host: leave host=False out")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.label} in {self.dim}-D>"

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.init_bounds)

    @property
    def label(self) -> str:
        """What results call this problem."""
        return getattr(self.fn, "__name__", type(self.fn).__name__)

    @property
    def instances(self) -> Sequence[Any] | None:
        """The labels of the instances, if `args` has an `Each`."""
        return vars(self)["_instances"]

    def point(self, row: ArrayLike) -> Any:
        """What `fn` takes, from a row of a result's `best_x`."""
        values = row if isinstance(row, jax.core.Tracer) else np.array(row, float)
        if values.shape[-1:] != (self.dim,):
            raise ValueError(
                f"a row of shape {values.shape} is not a point: give {self.dim} numbers, "
                "such as runs.best_x.sel(seed=0)"
            )
        return function_of(self).variables.point(values)

    def space(self, dtype: DTypeLike = float) -> Space:
        """The `Space` to hand to an algorithm's steps; by default in JAX's current float type."""
        return space_of(self, jax.dtypes.canonicalize_dtype(dtype))

    def _read_dynamics(self) -> None:
        store = functools.partial(object.__setattr__, self)
        if isinstance(self.dynamic, str):
            store("dynamic", checks.known("dynamic", self.dynamic, (BY_EVALUATION,)))
        else:
            store("dynamic", checks.flag("dynamic", self.dynamic))
        if self.noisy and self.dynamic is True:
            raise ValueError(
                "a dynamic problem has no lasting mean to estimate: leave noisy out, or pass "
                "dynamic='evaluations', whose results hold single values"
            )
        if self.period is not None:
            store("period", checks.whole("period", self.period, 1, _LONGEST_PERIOD))
            if self.dynamic != BY_EVALUATION:
                raise ValueError(f"period={self.period} needs dynamic='evaluations': pass that too")
        if not callable(self.optimum):
            if self.optimum is not None:
                store("optimum", for_instances("optimum", self.optimum, self))
        elif self.period is None:
            raise ValueError(
                "optimum is a function, so it needs dynamic='evaluations' and a period: "
                "pass both, or give a number"
            )
        elif self.noisy or self.constraints is not None:
            raise ValueError(
                "the offline error needs exact values of feasible points, so a function as optimum "
                "does not go with noisy or constraints: leave optimum out"
            )

    def _read_variables(self) -> Variables:
        store = functools.partial(object.__setattr__, self)
        bounds = normalised(self.bounds)
        start = normalised(self.init_bounds)
        for name, given in {"bounds": bounds, "init_bounds": start, "x0": self.x0}.items():
            if any(isinstance(leaf, jax.core.Tracer) for leaf in trees.leaves(given).values()):
                raise TypeError(
                    f"{name} is traced by JAX, and a Problem needs its numbers: give fixed ones, "
                    "and shift or scale x inside the objective by what you pass in args"
                )
        if bounds is None and start is None and self.x0 is None:
            raise ValueError(
                "bounds=None needs init_bounds or x0: give one (low, high) pair per variable"
            )
        start = None if start is None else pairs("init_bounds", start)
        variables = read_variables(
            bounds, self.x0, self.integrality, None if start is None else len(start)
        )
        is_array = variables.form is None and variables.is_plain and bounds is not None
        store("bounds", variables.bounds if is_array else bounds)
        names = variables.names if self.names is None else _names(self.names, len(variables.bounds))
        variables = dataclasses.replace(variables, names=names)
        store("names", names)
        store("_guess", None if self.x0 is None else variables.row(self.x0, "x0"))
        store("_derives_init_bounds", start is None)
        store("init_bounds", _init_bounds(variables.bounds, start, guess_of(self)))
        return variables


def _require_fit_for_details(problem: Problem, function: Function) -> None:
    others = {"noisy": function.noisy, "constraints='returned'": function.returns_constraints}
    for own, refused in {
        "residuals": {"constraints": function.is_constrained, "maximize": problem.maximize}
        | others,
        "jac": others | {"vectorized": function.vectorized},
    }.items():
        for name in (name for name in refused if refused[name] and getattr(function, own)):
            raise ValueError(
                f"{own} does not go with {name}: leave {own} out, and let fn return only the value"
            )


def _require_fit_for_sharing(problem: Problem, function: Function) -> None:
    if problem.noisy != SHARED:
        return
    if problem.dynamic:
        raise ValueError("noisy='shared' does not go with dynamic: give noisy=True")
    if not (function.takes("key") or function.takes("rng") or problem.host is False):
        raise ValueError(
            "noisy='shared' needs an objective with a parameter key or rng, through which jaxga "
            "gives it its noise: draw the noise from one of those, or give noisy=True"
        )


def detailed(problem: Problem) -> Problem:
    """A copy whose function also gives its residuals and derivatives."""
    twin = copy.copy(problem)
    vars(twin)["_function"] = dataclasses.replace(function_of(problem), is_detailed=True)
    return twin


def space_of(problem: Problem, dtype: np.dtype) -> Space:
    """The box of the genes in `dtype`, whatever JAX's current precision is."""
    variables = function_of(problem).variables
    if dtype not in (checked := vars(problem)["_checked_dtypes"]):
        resolution.require_representable(variables, dtype)
        checked.add(dtype)
    box = variables.gene_box(variables.bounds)
    guess: Any = guess_of(problem)
    low, high = rounded_inward(box, dtype)
    genes: Any = None if guess is None else variables.genes(guess).astype(dtype).clip(low, high)
    return Space(
        low,
        high,
        *rounded_inward(variables.gene_box(problem.init_bounds), dtype),
        bounded=bool(np.isfinite(box).all()),
        dynamic=bool(problem.dynamic),
        noisy=bool(problem.noisy),
        shares_noise=problem.noisy == SHARED,
        integers=tuple(np.flatnonzero(variables.whole & ~variables.log).tolist()),
        choices=tuple(index for index, slot in variables.choices.items() if not slot.is_ordered),
        guess=genes,
    )


def for_instances(name: str, given: Any, problem: Problem) -> Any:
    """A checked number, or an array with one for each of the problem's instances."""
    if problem.instances is None or np.ndim(given) == 0:
        return checks.real(name, given)
    values = np.array(checks.reals(name, given))
    if len(values) != len(problem.instances):
        raise ValueError(
            f"{name} has {len(values)} values for {len(problem.instances)} instances: "
            "give one number, or one for each"
        )
    return values


def changed(problem: Problem, **options: Any) -> Problem:
    """A copy with other options. `init_bounds` is derived anew, unless the user gave it."""
    derived: dict[str, Any] = {"init_bounds": None} if vars(problem)["_derives_init_bounds"] else {}
    return dataclasses.replace(problem, **derived | options) if options else problem


def is_built_in(problem: Problem) -> bool:
    """Whether its objective is one of jaxga's own."""
    return str(getattr(problem.fn, "__module__", "")).startswith("jaxga.problems.")


def function_of(problem: Problem) -> Function:
    """The objective and the constraints, as one function of a row."""
    return vars(problem)["_function"]


def guess_of(problem: Problem) -> np.ndarray | None:
    """`x0` as a row of numbers, if there is one."""
    return vars(problem)["_guess"]


def host_only(problem: Problem) -> str | None:
    """The name of an option of the problem that rules out JAX, if it has one."""
    if problem.on_error == "nan":
        return "on_error='nan'"
    if problem.eval_timeout is not None:
        return "eval_timeout"
    if function_of(problem).variables.needs_host:
        return "a Choice among things that are not plain numbers"
    return None


def _init_bounds(
    bounds: np.ndarray, given: np.ndarray | None, guess: np.ndarray | None
) -> np.ndarray:
    """Where the first population is drawn: as `given`, or in the bounds, or around `x0`."""
    name, box = ("bounds", bounds) if given is None else ("init_bounds", given)
    if len(box) != len(bounds):
        raise ValueError(
            f"bounds has {len(bounds)} pairs and init_bounds {len(box)}: give one per variable"
        )
    if given is None and guess is not None:
        around = guess[:, None] + np.maximum(np.abs(guess), 1)[:, None] * [-1, 1]
        box = np.where(
            np.isinf(box).any(1, keepdims=True), around.clip(box[:, :1], box[:, 1:]), box
        )
    for index in np.flatnonzero(np.isinf(box).any(axis=1)):
        raise ValueError(
            f"{name}[{index}]={tuple(box[index].tolist())} is infinite, and the first population "
            "needs a box: give finite bounds, finite init_bounds, or x0"
        )
    for index in np.flatnonzero((box[:, 0] < bounds[:, 0]) | (box[:, 1] > bounds[:, 1])):
        raise ValueError(
            f"{name}[{index}]={tuple(box[index].tolist())} leaves the bounds "
            f"{bounds[index].tolist()}: narrow it"
        )
    box.flags.writeable = False
    return box


def _names(names: Any, dim: int) -> tuple[str, ...]:
    names = tuple(str(name) for name in checks.listed("names", names))
    checks.distinct("names", names)
    if len(names) != dim:
        raise ValueError(f"names has {len(names)} entries for {dim} variables: give one for each")
    return names
