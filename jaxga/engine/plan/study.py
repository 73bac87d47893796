"""What `run` was asked to do, checked and in one form."""

import dataclasses
import json
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.cache import fresh
from jaxga.compat.forks import require_unforked
from jaxga.compat.transformations import is_transforming
from jaxga.engine.compiled.lane import Recorder
from jaxga.engine.plan.streams import streams_of
from jaxga.engine.plan.sweep import Sweep, describe, require_storable
from jaxga.problem.problem import Problem, function_of, guess_of

_LARGEST_SEED = 2**63 - 1


@dataclasses.dataclass(frozen=True)
class Study:
    """Its runs are numbered through its `shape`, with the seed changing fastest."""

    algorithm: Algorithm
    problem: Problem
    sweep: Sweep
    seeds: Sequence[int]
    dtype: np.dtype
    max_evals: int | None
    max_generations: int | None
    target: float | None
    targets: tuple[float, ...]
    history: int
    keep_population: bool
    recorder: Recorder | None
    streams: tuple[int, ...] | None
    """Each instance's random numbers. `None` in checkpoints before format 3, which shared them."""
    heeds_loose_bounds: bool = True
    """A checkpoint of format 1 has runs that took every bound at its word, and go on doing so."""
    revision: str = dataclasses.field(default_factory=fresh.new_revision)
    """Stands for the user's code as it is during this call."""

    @classmethod
    def of(
        cls,
        algorithm: Any,
        problem: Any,
        *,
        seeds: Any,
        sweep: Any,
        dtype: Any,
        max_evals: Any,
        max_generations: Any,
        target: Any,
        targets: Any,
        history: Any,
        keep_population: Any,
        record: Any,
        record_every: Any,
    ) -> "Study":
        require_call(algorithm, problem)
        if max_evals is None and max_generations is None:
            raise ValueError("the runs would never end: give max_evals or max_generations")
        dtype = float_dtype(dtype)
        largest = np.iinfo(counter_dtype(dtype)).max // 2
        if max_evals is not None:
            max_evals = checks.whole("max_evals", max_evals, 1, largest)
        if max_generations is not None:
            max_generations = checks.whole("max_generations", max_generations, 0, largest)
        levels = [] if targets is None else checks.listed("targets", targets)
        return cls(
            algorithm,
            problem,
            Sweep.of(sweep, algorithm),
            _seeds(seeds),
            dtype,
            max_evals,
            max_generations,
            None if target is None else checks.real("target", target),
            tuple(checks.real("targets", level) for level in levels),
            checks.whole("history", history, 0, 10_000),
            checks.flag("keep_population", keep_population),
            None if record is None else _recorder(record, record_every, max_generations),
            streams_of(problem),
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of settings, instances and seeds."""
        return self.sweep.count, len(self.problem.instances or [None]), len(self.seeds)

    @property
    def size(self) -> int:
        """The number of runs."""
        return math.prod(self.shape)

    def description(self) -> dict[str, Any]:
        """All that sets the runs' outcome, but for the objective and the seeds, in JSON's types."""
        algorithm, problem = self.algorithm, self.problem
        function, guess = function_of(problem), guess_of(problem)
        description = {
            "algorithm": type(algorithm).__name__,
            "parameters": {
                field.name: describe(getattr(algorithm, field.name))
                for field in dataclasses.fields(algorithm)
                if field.name not in self.sweep.values
            },
            "sweep": {name: describe(tuple(values)) for name, values in self.sweep.values.items()},
            "bounds": None if problem.bounds is None else function.variables.bounds.tolist(),
            "init_bounds": problem.init_bounds.tolist(),
            "maximize": problem.maximize,
            "dynamic": problem.dynamic,
            "kinds": function.variables.kinds(),
            "x0": None if guess is None else guess.tolist(),
            "equality_tol": problem.equality_tol if function.is_constrained else None,
            "noisy": problem.noisy or None,
            "on_error": None if problem.on_error == "raise" else problem.on_error,
            "max_evals": self.max_evals,
            "max_generations": self.max_generations,
            "target": self.target,
            "record_every": self.recorder and self.recorder.every,
            "dtype": self.dtype.name,
        }
        return json.loads(json.dumps(description))


def require_call(algorithm: Any, problem: Any) -> None:
    """Refuse what no option could mend, before the objective is touched."""
    require_unforked()
    if is_transforming():
        raise TypeError(
            "this call drives its runs from Python, so it cannot be traced by jit, vmap or grad: "
            "use jaxga.evolve there, or outside them seeds=, sweep= and jaxga.Each"
        )
    require_kinds(algorithm, problem)
    require_storable(problem)


def require_kinds(algorithm: Any, problem: Any) -> None:
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm={algorithm!r} is not an algorithm: give one, such as GGA()")
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem={problem!r} is not a Problem: "
            "give jaxga.Problem(fn, bounds) or jaxga.problems.get(name)"
        )


def counter_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int64 if dtype == np.float64 else np.int32)


def float_dtype(dtype: Any) -> np.dtype:
    try:
        name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    except TypeError:
        name = dtype
    return np.dtype(checks.known("dtype", name, ("float64", "float32")))


def _seeds(seeds: Any) -> Sequence[int]:
    """A count or a range stays a range, so that an absurd one is refused before it is stored."""
    if isinstance(checks.plain(seeds), numbers.Number):
        return range(checks.whole("seeds", seeds, 1, _LARGEST_SEED))
    if isinstance(seeds, range) and seeds:
        for end in (seeds[0], seeds[-1]):
            checks.whole("seed", end, 0, _LARGEST_SEED)
        return seeds
    values = [checks.whole("seed", s, 0, _LARGEST_SEED) for s in checks.listed("seeds", seeds)]
    checks.distinct("seeds", values)
    return values


def _recorder(fn: Callable[..., Any], every: Any, max_generations: int | None) -> Recorder:
    if not callable(fn):
        raise TypeError(f"record={fn!r} is not callable: give a function of population and fitness")
    if max_generations is None:
        raise ValueError("record needs to know how many slots to keep: give max_generations")
    every = checks.whole("record_every", every, low=1)
    return Recorder(fn, every, max_generations // every + 1)
