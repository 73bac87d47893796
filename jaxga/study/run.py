"""`jaxga.run`."""

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from jax import Array
from jax.typing import DTypeLike

from jaxga.algorithms import Algorithm
from jaxga.engine.driver.job import Job
from jaxga.engine.driver.progress import ProgressBar
from jaxga.engine.driver.supervisor import Supervisor
from jaxga.engine.plan.placement import placed
from jaxga.engine.plan.study import Study
from jaxga.problem.problem import Problem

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
    max_seconds: float | None = None,
    target: float | Iterable[float] | None = None,
    targets: Iterable[Any] | None = None,
    history: int | Iterable[int] = 64,
    keep_population: bool = False,
    record: Callable[[Array, Array], Any] | bool | None = None,
    record_every: int = 1,
    watch: Callable[[Any], Mapping[str, Any]] | bool | None = None,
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
        algorithm: Such as `GGA()`, or an `External`. It supplies the parameters that are not swept.
        problem: A `Problem`.
        seeds: A count, for the seeds 0 to n - 1, or the seeds themselves.
        sweep: A dict of value lists, for the full grid, or a DataFrame with a row per setting.
        max_evals: The most evaluations of a run, its first population included.
        max_generations: The most generations after the first population. One of the two limits
            is required.
        max_seconds: The time after which the call returns, compiling included. Runs that it cuts
            short are "unfinished", and resume from a checkpoint.
        target: A run ends with the generation in which it reaches this value. A noisy run goes
            on, and succeeds if the mean at its answer reaches it.
        targets: Values whose first hit is noted, in `hit_evals` and `hit_f`. They end nothing.
            With instances, `target` may be a list with a value for each, and `targets` a row.
        history: At how many evaluation counts, evenly spaced in the log, the best value is noted.
            Or a list of the counts themselves.
        keep_population: Whether to return each run's last population and its fitness.
        record: A JAX function of `(population, fitness)` that returns an array, or a dict of them
            by variable name. `True` keeps both, as `recorded_population` and `recorded_fitness`.
        record_every: Generations between calls of `record`.
        watch: A JAX function of the algorithm's state that returns a dict of scalars. Each becomes
            a variable over `evaluation`, like `history`. `True` takes the algorithm's own
            `diagnostics` and natural quantities, such as its step.
        checkpoint: A folder in which progress is saved, and from which the same call resumes. It
            also accepts other seeds, and further values in the sweep.
        checkpoint_every: Seconds between saves. By default a tenth of the time so far, between
            a second and a minute.
        trust_objective: Resume a checkpoint even though the objective seems to have changed.
        workers: For a host objective, a number of processes (-1 for one per core) or a
            `concurrent.futures.Executor`, or a function such as `pool.map`.
            They also take the runs of an `External`.
        dtype: "float64" or "float32".
        lanes: Runs evolved side by side on each core or device. The default suits most studies.
            Another number may round differently, except in a kernel.
        progress: Whether to show a bar. By default, in terminals and notebooks.

    Returns:
        A Dataset over the sweep's dimensions, any `instance`, and `seed`, in the problem's own
        units and sign. If the study is cut short by an exception, that carries the Dataset so far
        as `jaxga_runs`, with the best point of every run in flight.

    Example:
        >>> import jaxga
        >>> sphere = jaxga.problems.get("sphere", 2)
        >>> runs = jaxga.run(jaxga.DE(population_size=8), sphere, seeds=3, max_evals=400)
        >>> runs.best_x.shape
        (3, 2)
    """
    with Supervisor(max_seconds).watching() as supervisor:
        study = Study.of(
            algorithm,
            problem,
            seeds=seeds,
            sweep=sweep,
            max_evals=max_evals,
            max_generations=max_generations,
            target=target,
            targets=targets,
            history=history,
            keep_population=keep_population,
            record=record,
            record_every=record_every,
            watch=watch,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            trust_objective=trust_objective,
            workers=workers,
            dtype=dtype,
            lanes=lanes,
        )
        job = _job(supervisor, study)
        supervisor.salvage["jaxga_runs"] = job.results.dataset
        supervisor.open([job], ProgressBar(progress))
        supervisor.execute()
    job.warn_of_equality_tol()
    return job.results.dataset()


def job_of(algorithm: Algorithm, problem: Problem, **options: Any) -> Job:
    """What `run` makes of these arguments. It checks them, and compiles no algorithm."""
    with Supervisor().watching() as supervisor:
        return _job(supervisor, Study.of(algorithm, problem, **options))


def _job(supervisor: Supervisor, study: Study) -> Job:
    plan, prepaid = supervisor.plan(study, supervisor.objective(study))
    return Job(placed([plan])[0], prepaid)
