"""What is optimised."""

import dataclasses
import functools
import reprlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxga import checks
from jaxga.space import Space


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """An objective and its bounds.

    Attributes:
        fn: `fn(x, *args)` takes one point and returns one number.
        bounds: One `(low, high)` pair per variable, or a `scipy.optimize.Bounds`. `low == high`
            fixes a variable, and `fn` is never asked about a point outside. `None` is unbounded.
        args: Further arguments of `fn`. They are traced: new data of one shape compiles nothing.
        maximize: Whether higher values are better.
        init_bounds: Where the first population is drawn; by default, in `bounds`.
        names: A name for each variable.
        dynamic: Whether to call `fn(x, t, *args)`, where `t` is the generation.
        host: `True` if `fn` is ordinary Python and takes NumPy arrays, `False` if it is JAX.
            `None` tries JAX first and falls back with a warning.
        vectorized: Whether `fn` takes `(n, dim)` points and returns `(n,)` values.
    """

    fn: Callable[..., Any]
    bounds: Any = None
    _: dataclasses.KW_ONLY
    args: tuple[Any, ...] = ()
    maximize: bool = False
    init_bounds: Any = None
    names: Sequence[str] | None = None
    dynamic: bool = False
    host: bool | None = None
    vectorized: bool = False

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn={reprlib.repr(self.fn)} is not callable: give a function of x")
        bounds, init_bounds = _boxes(self.bounds, self.init_bounds)
        store = functools.partial(object.__setattr__, self)
        store("bounds", None if self.bounds is None else bounds)
        store("init_bounds", init_bounds)
        store("args", self.args if isinstance(self.args, tuple) else (self.args,))  # as in SciPy
        for name in ("maximize", "dynamic", "vectorized"):
            store(name, checks.flag(name, getattr(self, name)))
        if self.host is not None:
            store("host", checks.flag("host", self.host))
        if self.names is not None:
            store("names", _names(self.names, self.dim))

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

    def space(self, dtype: DTypeLike = float) -> Space:
        """The `Space` to hand to an algorithm's steps; by default in JAX's current float type."""
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        bounds = _unbounded(self.dim) if self.bounds is None else self.bounds
        finite = np.concatenate([bounds[np.isfinite(bounds)], self.init_bounds.ravel()])
        if np.abs(finite).max() > np.finfo(dtype).max / 4:
            raise ValueError(
                f"the bound {np.abs(finite).max():g} is too large to compute with in {dtype}: "
                "narrow it, or use an infinite bound with init_bounds"
            )
        return Space(
            *_rounded_inward(bounds, dtype),
            *_rounded_inward(self.init_bounds, dtype),
            bounded=bool(np.isfinite(bounds).all()),
            dynamic=self.dynamic,
        )


def _boxes(bounds: Any, init_bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None and init_bounds is None:
        raise ValueError(
            "bounds=None needs init_bounds: give one (low, high) pair per variable in either"
        )
    start_name = "bounds" if init_bounds is None else "init_bounds"
    start = _pairs(start_name, bounds if init_bounds is None else init_bounds)
    outer = _unbounded(len(start)) if bounds is None else _pairs("bounds", bounds)
    if len(start) != len(outer):
        raise ValueError(
            f"bounds has {len(outer)} pairs and init_bounds {len(start)}: give one per variable"
        )
    for index, (low, high) in enumerate(start):
        pair = f"{start_name}[{index}]=({low}, {high})"
        if not np.isfinite([low, high]).all():
            raise ValueError(
                f"{pair} is infinite, and the first population needs a box: "
                "give finite bounds, or finite init_bounds"
            )
        if low < outer[index, 0] or high > outer[index, 1]:
            raise ValueError(f"{pair} leaves the bounds {outer[index].tolist()}: narrow it")
    return outer, start


def _pairs(name: str, bounds: Any) -> np.ndarray:
    """A read-only `(dim, 2)` array. As in SciPy, `None` in a pair is no bound."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    try:
        rows = [
            (-np.inf if low is None else low, np.inf if high is None else high)
            for low, high in bounds
        ]
        pairs = np.array(rows, float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.ndim != 2 or np.isnan(pairs).any():
        raise ValueError(
            f"{name}={reprlib.repr(bounds)} is not a list of pairs of numbers: "
            "give one (low, high) pair per variable, such as [(-5, 5)] * 3"
        )
    for index, (low, high) in enumerate(pairs):
        if low > high:
            raise ValueError(f"{name}[{index}] has low {low} above high {high}: swap them")
    pairs.flags.writeable = False
    return pairs


def _names(names: Any, dim: int) -> tuple[str, ...]:
    names = tuple(str(name) for name in checks.listed("names", names))
    checks.distinct("names", names)
    if len(names) != dim:
        raise ValueError(f"names has {len(names)} entries for {dim} variables: give one for each")
    return names


def _unbounded(dim: int) -> np.ndarray:
    return np.tile([-np.inf, np.inf], (dim, 1))


def _rounded_inward(pairs: np.ndarray, dtype: np.dtype) -> tuple[Any, Any]:
    """Bounds in `dtype` that lie within the given ones, or the nearest value if none does."""
    low, high = pairs.T.astype(dtype)
    inner_low = np.where(low < pairs[:, 0], np.nextafter(low, high), low)
    inner_high = np.where(high > pairs[:, 1], np.nextafter(high, low), high)
    return np.minimum(inner_low, inner_high), inner_high
