"""`jaxga.run`."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jax import Array
from jax.typing import DTypeLike

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.engine.driver import scheduler
from jaxga.engine.plan.plan import Plan
from jaxga.engine.plan.study import Study
from jaxga.objective import host
from jaxga.objective.problem import Problem
from jaxga.results.checkpoint import Checkpoint
from jaxga.results.table import Results

if TYPE_CHECKING:
    import pandas
    import xarray


def run(
    algorithm: Algorithm,
    problem: Problem,
    *,
    seeds: int | Iterable[int] = 1,
    sweep: "Mapping[str, Iterable[Any]] | pandas.DataFrame | None" = None,
    max_evals: float | None = None,
    max_generations: float | None = None,
    target: float | None = None,
    targets: Iterable[float] | None = None,
    history: int = 64,
    keep_population: bool = False,
    record: Callable[[Array, Array], Any] | None = None,
    record_every: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float | None = None,
    trust_objective: bool = False,
    workers: int | Executor | None = None,
    dtype: DTypeLike = "float64",
    lanes: int | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Run an algorithm on a problem, for every seed at every setting of a sweep.

    Args:
        algorithm: Such as `GGA()`. It supplies the parameters that are not swept.
        problem: A `Problem`.
        seeds: A count, for the seeds 0 to n - 1, or the seeds themselves.
        sweep: A dict of value lists, for the full grid, or a DataFrame with a row per setting.
        max_evals: The most evaluations of a run, its first population included.
        max_generations: The most generations after the first population. One of the two limits
            is required.
        target: A run ends with the generation in which it reaches this value.
        targets: Values whose first hit is noted, in `hit_evals` and `hit_f`. They end nothing.
        history: At how many evaluation counts, evenly spaced in the log, the best value is noted.
        keep_population: Whether to return each run's last population and its fitness.
        record: A JAX function of `(population, fitness)` that returns an array, or a dict of them
            by variable name. It needs `max_generations`.
        record_every: Generations between calls of `record`.
        checkpoint: A folder in which progress is saved, and from which the same call resumes.
        checkpoint_every: Seconds between saves. By default a tenth of the time so far, between
            a second and a minute.
        trust_objective: Resume a checkpoint even though the objective's code has changed.
        workers: For a host objective, a number of processes (-1 for one per core) or a
            `concurrent.futures.Executor`.
        dtype: "float64" or "float32".
        lanes: Runs evolved side by side on each core or device. The default suits an ensemble;
            1 is faster for a single run. Another number may round differently.
        progress: Whether to show a bar. By default, in terminals and notebooks.

    Returns:
        A Dataset over the sweep's dimensions and `seed`, with values in the problem's own sign.
        If the study is cut short by an exception, that carries the Dataset so far as `jaxga_runs`.
    """
    study = Study.of(
        algorithm,
        problem,
        seeds=seeds,
        sweep=sweep,
        dtype=dtype,
        max_evals=max_evals,
        max_generations=max_generations,
        target=target,
        targets=targets,
        history=history,
        keep_population=keep_population,
        record=record,
        record_every=record_every,
    )
    if checkpoint_every is not None:
        checkpoint_every = checks.real("checkpoint_every", checkpoint_every, low=0)
    workers = _workers(workers, problem)

    with study.precision():
        plan = Plan.of(study, lanes, on_host=workers is not None)
        results, store = Results(plan), None
        if checkpoint is not None:
            folder = Path(checkpoint).expanduser().absolute()
            store = Checkpoint(folder, plan, results, checkpoint_every, trust_objective)
        try:
            with host.evaluator(problem, workers) as evaluate:
                scheduler.execute(plan, results, evaluate, store, progress)
        except (Exception, KeyboardInterrupt) as error:
            vars(error)["jaxga_runs"] = results.dataset()
            raise
    return results.dataset()


def planned(*args: Any, **options: Any) -> Plan:
    """What `run` would make of these arguments. It checks them, and compiles nothing."""
    call = inspect.signature(run).bind(*args, **options)
    call.apply_defaults()
    given = call.arguments
    study = Study.of(**{name: given[name] for name in inspect.signature(Study.of).parameters})
    with study.precision():
        return Plan.of(study, given["lanes"], on_host=given["workers"] is not None)


def _workers(workers: Any, problem: Problem) -> int | Executor | None:
    if workers is None:
        return None
    if problem.host is False:
        raise ValueError(
            f"workers={workers!r} is for host objectives, and {problem.label} runs in JAX on every "
            "core already: leave workers out"
        )
    if checks.plain(workers) == -1:  # as in SciPy
        return scheduler.cores()
    return workers if hasattr(workers, "submit") else checks.whole("workers", workers, low=1)
