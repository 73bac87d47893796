"""What `run` was asked to do, checked and in one form."""

import dataclasses
import json
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from jaxga import checks, precision
from jaxga._jax.cache import fresh
from jaxga._jax.compat.forks import require_unforked
from jaxga._jax.compat.transformations import is_transforming
from jaxga.algorithms import Algorithm, External
from jaxga.engine.compiled.lane import Recorder
from jaxga.engine.plan.streams import seed_words, streams_of
from jaxga.engine.plan.sweep import Sweep, describe, require_storable
from jaxga.names import RECORDED_FITNESS, RECORDED_POPULATION
from jaxga.objective.host.mapping import as_executor
from jaxga.problem.function import SHARED
from jaxga.problem.problem import Problem, for_instances, function_of, guess_of, space_of
from jaxga.space import Space

_LARGEST_SEED = 2**63 - 1
_MOST_MARKS = 10_000  # more would be a slip of the pen, and fill the memory
_MOST_LANES = 2**20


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
    instance_levels: np.ndarray | None
    """If the instances differ in them, a row for each: its target or NaN, then its `targets`.

    `target` and `targets` are then the first instance's.
    """
    history: int | tuple[int, ...]
    """How many marks there are, or the marks themselves, ascending."""
    keep_population: bool
    recorder: Recorder | None
    """Without its slots, which each group of the plan counts."""
    watch: Callable[[Any], Any] | bool
    streams: tuple[int, ...]
    """Each instance's random numbers."""
    lanes: int | None
    workers: int | Executor | None
    checkpoint: Path | None
    checkpoint_every: float | None
    trust_objective: bool
    revision: str = dataclasses.field(default_factory=fresh.new_revision)
    """Stands for the user's code as it is during this call."""

    @classmethod
    def of(
        cls,
        algorithm: Any,
        problem: Any,
        *,
        seeds: Any = 1,
        sweep: Any = None,
        max_evals: Any = None,
        max_generations: Any = None,
        target: Any = None,
        targets: Any = None,
        history: Any = 64,
        keep_population: Any = False,
        record: Any = None,
        record_every: Any = 1,
        watch: Any = None,
        checkpoint: Any = None,
        checkpoint_every: Any = None,
        trust_objective: Any = False,
        workers: Any = None,
        dtype: Any = "float64",
        lanes: Any = None,
    ) -> "Study":
        """From the arguments of any entry point. `jaxga.run` documents them."""
        require_kinds(algorithm, problem)
        require_storable(problem)
        if max_evals is None and max_generations is None:
            raise ValueError("the runs would never end: give max_evals or max_generations")
        dtype = float_dtype(dtype)
        largest = np.iinfo(counter_dtype(dtype)).max // 2
        max_generations = _given(checks.whole, "max_generations", max_generations, 0, largest)
        levels = _levels(target, targets, problem)
        max_evals = _given(checks.whole, "max_evals", max_evals, 1, largest)
        history = _history(history, max_evals or largest)
        if isinstance(algorithm, External):
            _require_fit_for_external(
                problem,
                max_generations=max_generations is not None,
                sweep=sweep is not None,
                keep_population=keep_population,
                record=record,
                watch=watch,
            )
        return cls(
            algorithm,
            problem,
            max_evals=max_evals,
            max_generations=max_generations,
            sweep=Sweep.of(sweep, algorithm),
            seeds=_seeds(seeds),
            dtype=dtype,
            target=None if target is None else float(levels[0, 0]),
            targets=tuple(levels[0, 1:].tolist()),
            instance_levels=levels if len(levels) > 1 else None,
            history=history,
            watch=_watch(watch, bool(history)),
            keep_population=checks.flag("keep_population", keep_population),
            recorder=_recorder(record, record_every),
            streams=streams_of(problem),
            lanes=_given(checks.whole, "lanes", lanes, 1, _MOST_LANES),
            workers=_workers(workers, problem, isinstance(algorithm, External)),
            checkpoint=None if checkpoint is None else Path(checkpoint).expanduser().absolute(),
            checkpoint_every=_given(checks.real, "checkpoint_every", checkpoint_every, 0),
            trust_objective=checks.flag("trust_objective", trust_objective or False),
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of settings, instances and seeds."""
        return self.sweep.count, len(self.problem.instances or [None]), len(self.seeds)

    @property
    def size(self) -> int:
        """The number of runs."""
        return math.prod(self.shape)

    @property
    def is_begun(self) -> bool:
        """Whether its checkpoint exists. Then it goes on, though it might be refused if new."""
        return self.checkpoint is not None and (self.checkpoint / "study.json").exists()

    def space(self) -> Space:
        return space_of(self.problem, self.dtype)

    def seed_words(self, seeds: np.ndarray, instances: np.ndarray) -> np.ndarray:
        """`Run.seed` for some runs, from the seed of each and the place of its instance."""
        return seed_words(seeds, np.array(self.streams)[instances])

    def require_true_targets(self) -> None:
        """Refuse targets that luck or rounding alone could reach."""
        problem = self.problem
        if problem.noisy and problem.dynamic and (self.target is not None or self.targets):
            raise ValueError(
                "one value of a noisy, dynamic problem does not show that a target is reached: "
                "leave target and targets out"
            )
        target = math.nan if self.target is None else self.target
        levels = self.instance_levels
        levels = np.array([[target, *self.targets]]) if levels is None else levels
        optimum = None if callable(problem.optimum) else problem.optimum
        precision.require_resolved(levels, optimum, self.dtype)

    @property
    def is_external(self) -> bool:
        return isinstance(self.algorithm, External)

    def description(self) -> dict[str, Any]:
        """All that sets the runs' outcome, but for the objective and the seeds, in JSON's types."""
        algorithm = self.algorithm
        problem = self.problem
        function = function_of(problem)
        guess = guess_of(problem)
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
            "period": problem.period,
            "kinds": function.variables.kinds(),
            "x0": None if guess is None else guess.tolist(),
            "equality_tol": problem.equality_tol if function.is_constrained else None,
            "noisy": problem.noisy or None,
            "residuals": problem.residuals or None,
            "on_error": None if problem.on_error == "raise" else problem.on_error,
            "max_evals": self.max_evals,
            "max_generations": self.max_generations,
            "target": self.target if self.instance_levels is None else None,
            "record_every": self.recorder and self.recorder.every,
            "dtype": self.dtype.name,
        }
        return json.loads(json.dumps(description))


def require_python_caller() -> None:
    """Refuse a process or a trace in which Python cannot drive runs."""
    require_unforked()
    if is_transforming():
        raise TypeError(
            "this call drives its runs from Python, so it cannot be traced by jit, vmap or grad: "
            "use jaxga.evolve there, or outside them seeds=, sweep= and jaxga.Each"
        )


def require_kinds(algorithm: Any, problem: Any) -> None:
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm={algorithm!r} is not an algorithm: give one, such as GGA()")
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem={problem!r} is not a Problem: "
            "give jaxga.Problem(fn, bounds) or jaxga.problems.get(name)"
        )
    if problem.noisy == SHARED and algorithm.needs_fresh_noise:
        raise ValueError(
            f"{type(algorithm).__name__} measures the noise within a generation, so it cannot take "
            "noisy='shared': give noisy=True, or another algorithm, such as CMAES()"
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


def _given(check: Callable[..., Any], name: str, value: Any, *bounds: float) -> Any:
    """The checked value of an option that may be `None`."""
    return None if value is None else check(name, value, *bounds)


def _levels(target: Any, targets: Any, problem: Problem) -> np.ndarray:
    """Rows of the target and the `targets`: one for each instance, or one if they all agree."""
    target = math.nan if target is None else for_instances("target", target, problem)
    ladder = _given(checks.listed, "targets", targets) or []
    if problem.instances is not None and ladder and np.ndim(ladder[0]):
        if len({len(row) for row in ladder}) > 1:
            raise ValueError("targets has rows of different lengths: give each instance as many")
        columns = [for_instances("targets", level, problem) for level in zip(*ladder, strict=True)]
    else:
        columns = [checks.real("targets", level) for level in ladder]
    if problem.noisy and np.ndim(target):
        raise ValueError("a noisy problem takes one target for all its instances: give a number")
    return np.column_stack(np.broadcast_arrays(target, *columns))


def _history(history: Any, most_evals: int) -> int | tuple[int, ...]:
    if isinstance(history, str) or not isinstance(checks.plain(history), Iterable):
        return checks.whole("history", history, 0, _MOST_MARKS)
    given = checks.listed("history", checks.limited("history", history, _MOST_MARKS))
    counts = sorted(checks.whole("history", count, low=1) for count in given)
    checks.distinct("history", counts)
    if counts[-1] > most_evals:
        raise ValueError(
            f"history has the count {counts[-1]}, and a run ends after {most_evals} evaluations: "
            "leave that count out, or raise max_evals"
        )
    return tuple(counts)


def _watch(watch: Any, has_history: bool) -> Callable[[Any], Any] | bool:
    if not (watch is None or callable(watch) or isinstance(watch, bool | np.bool_)):
        raise TypeError(f"watch={watch!r} is not allowed: give True, or a function of the state")
    if watch and not has_history:
        raise ValueError("watch notes its values where the history does: leave history=0 out")
    return watch if callable(watch) else bool(watch)


def _require_fit_for_external(problem: Problem, **options: Any) -> None:
    """It gets only `f` and the bounds, and shows no generations or population."""
    function = function_of(problem)
    given = {
        "constraints": function.is_constrained,
        "noisy": problem.noisy,
        "dynamic=True": problem.dynamic is True,
        "init_bounds": np.isfinite(function.variables.bounds).all()
        and not np.array_equal(problem.init_bounds, function.variables.bounds),
        **options,
    }
    for name in (name for name in given if given[name]):
        raise ValueError(
            f"an External optimiser gets only a function, bounds and a budget, so it cannot heed "
            f"{name}: leave that out, or give it only to the other algorithms"
        )


def _workers(workers: Any, problem: Problem, is_external: bool) -> int | Executor | None:
    if workers is None:
        return None
    if problem.host is False and not is_external:
        raise ValueError(
            f"workers={workers!r} is for host objectives, and {problem.label} runs in JAX on "
            "every core already: leave workers out"
        )
    if callable(workers) and not hasattr(workers, "submit"):  # as in SciPy
        workers = as_executor(workers)
    if not hasattr(workers, "submit"):
        from jaxga.engine.plan.devices import cores

        is_all = checks.plain(workers) == -1  # as in SciPy
        return cores() if is_all else checks.whole("workers", workers, low=1)
    if problem.eval_timeout is not None:
        raise ValueError(
            "eval_timeout ends a worker that takes too long, which an executor does not allow: "
            "give workers a number of processes"
        )
    return workers


def _recorder(record: Any, every: Any) -> Recorder | None:
    if not (record is None or callable(record) or isinstance(record, bool | np.bool_)):
        raise TypeError(
            f"record={record!r} is not callable: give True, or a function of population and fitness"
        )
    if not (callable(record) or record):
        return None
    every = checks.whole("record_every", every, low=1)
    return Recorder(record if callable(record) else _everyone, every, slots=0)


def _everyone(population: Any, fitness: Any) -> dict[str, Any]:
    return {RECORDED_POPULATION: population, RECORDED_FITNESS: fitness}
