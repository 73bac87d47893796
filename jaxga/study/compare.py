"""`jaxga.compare`."""

import dataclasses
import inspect
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxga import checks, files
from jaxga import problems as built_in
from jaxga._jax.cache import fresh
from jaxga.algorithms import Algorithm, External
from jaxga.engine.driver.job import Job, blamed
from jaxga.engine.driver.progress import ProgressBar
from jaxga.engine.driver.supervisor import Supervisor
from jaxga.engine.plan.placement import placed
from jaxga.engine.plan.streams import in_comparison, streams_of
from jaxga.engine.plan.study import Study
from jaxga.engine.plan.sweep import require_storable
from jaxga.engine.results.migration import has_streams
from jaxga.engine.results.pair_labels import (
    problem_labels,
    require_free_names,
    require_same_instances,
)
from jaxga.engine.results.table import variable_names
from jaxga.names import as_text, safe_name
from jaxga.objective.tracing import traced
from jaxga.problem.problem import Problem, is_built_in
from jaxga.study.run import run

if TYPE_CHECKING:
    import xarray

Pair = tuple[str, str]
Keywords = dict[str, Any]

_BY_PROBLEM = ("max_evals", "max_generations", "target", "targets", "record")


def compare(
    algorithms: Mapping[str, Algorithm] | Iterable[Algorithm],
    problems: Mapping[str, Problem | str] | Iterable[Problem | str],
    **run_options: Any,
) -> "xarray.Dataset":
    """Run every algorithm on every problem. All pairs are checked before the first one runs.

    Args:
        algorithms: By label, or a list, which is labelled by class.
        problems: By label, or a list. A built-in problem may be given by its name. In a list, a
            function that comes in several dimensions is labelled "sphere@2", "sphere@5" and so on.
        run_options: Those of `run`. Each of `max_evals`, `max_generations`, `target` and `targets`
            may also be a function of the problem, and these and `record` a dict by the problems'
            labels. A `sweep` applies to every algorithm, unless it is a dict of sweeps by the
            algorithms' labels. Each of those settings is then an algorithm of the result, such as
            "DE, mutation=0.5". `watch` may be a dict by those labels too. A `checkpoint` has a
            subfolder for each pair, so a later call may add algorithms and problems.

    Returns:
        What `run` returns, with the dimensions `algorithm` and `problem` in front. A problem's
        `dim`, `maximize`, `optimum`, target and limits are coordinates. What a pair lacks is NaN:
        variables past its `dim`, and its `history` at the counts that only others noted. If the
        comparison is cut short by an exception, that carries the Dataset so far as `jaxga_runs`.

    Example:
        >>> import jaxga
        >>> rivals = {f"F={f}": jaxga.DE(population_size=8, mutation=f) for f in (0.5, 0.9)}
        >>> runs = jaxga.compare(rivals, [jaxga.problems.get("sphere", 2)], seeds=3, max_evals=400)
        >>> runs.best_f.dims
        ('algorithm', 'problem', 'seed')
    """
    options = read_options(run_options)
    progress = options.pop("progress", None)
    with Supervisor(options.pop("max_seconds", None)).watching() as supervisor:
        jobs = _jobs(supervisor, algorithms, problems, options)

        def dataset() -> "xarray.Dataset":
            from jaxga.engine.results import joining

            parts: dict[str, dict[str, Any]] = defaultdict(dict)
            for (rival, task), job in jobs.items():
                runs = job.results.dataset()
                split = (
                    joining.by_setting(rival, runs)
                    if _is_by_algorithm(options.get("sweep"))
                    else {rival: runs}
                )
                for label, part in split.items():
                    parts[label][task] = part
            return joining.joined({(a, p): part for a in parts for p, part in parts[a].items()})

        supervisor.salvage["jaxga_runs"] = dataset
        if options.get("checkpoint") is not None:
            files.allow_open(len(jobs))  # each pair holds a lock
        supervisor.open(list(jobs.values()), ProgressBar(progress))
        supervisor.execute()
        with supervisor.stop.held():  # joining many results takes a while
            for job in {task: job for (_, task), job in reversed(jobs.items())}.values():
                job.warn_of_equality_tol()
            return dataset()


def jobs_of(algorithms: Any, problems: Any, **options: Any) -> dict[Pair, Job]:
    """What `compare` makes of these arguments. It checks them, and compiles no algorithm."""
    with Supervisor().watching() as supervisor:
        return _jobs(supervisor, algorithms, problems, read_options(options))


def _jobs(
    supervisor: Supervisor, algorithms: Any, problems: Any, given: Keywords
) -> dict[Pair, Job]:
    """A job for each pair. Each problem is traced once, and so is each of the user's algorithms."""
    rivals = labelled("algorithms", algorithms)
    tasks = labelled("problems", problems)
    options = {label: _options_for(label, given, tasks) for label in tasks}
    has_external = any(isinstance(rival, External) for rival in rivals.values())
    for problem in tasks.values():
        require_storable(problem)
    require_same_instances({label: problem.instances for label, problem in tasks.items()})
    planned = {}
    objectives = {}
    revision = fresh.new_revision()
    scope = traced.fresh_scope() if sum(map(is_built_in, tasks.values())) > 1 else None
    for pair in itertools.product(rivals, tasks):
        rival, task = pair
        with blamed(_note(pair)):
            own = _for_rival(rival, options[task], rivals, tasks, task)
            study = Study.of(rivals[rival], tasks[task], **own)
            folder = study.checkpoint and Path(study.checkpoint, *map(safe_name, pair))
            streams = _streams(study.problem, task, folder)
            study = dataclasses.replace(
                study, checkpoint=folder, streams=streams, revision=revision
            )
            require_free_names(study.sweep.values)
            if task not in objectives:
                # An External's workers take whole runs, so they move no objective to the host.
                alone = dataclasses.replace(study, workers=None) if has_external else study
                with traced.sharing(scope if is_built_in(study.problem) else None):
                    objectives[task] = supervisor.objective(alone)
            planned[pair] = supervisor.plan(study, objectives[task])
            require_free_names(variable_names(planned[pair][0]))
    jobs = {}
    plans = placed([plan for plan, _ in planned.values()])
    for pair, plan in zip(planned, plans, strict=True):
        with blamed(_note(pair)):
            jobs[pair] = Job(plan, planned[pair][1], _note(pair))
    return jobs


def _streams(problem: Problem, label: str, folder: Path | None) -> tuple[int, ...]:
    """A problem's own, unless its checkpoint was begun with those that it has in `run`."""
    alone = streams_of(problem, label)
    return alone if has_streams(folder, alone) else in_comparison(alone, label, problem.dim)


def _note(pair: Pair) -> str:
    return f"This was the algorithm {pair[0]!r} on the problem {pair[1]!r}"


def read_options(given: Keywords) -> Keywords:
    """`run`'s options, from a call that takes them as keywords."""
    names = list(inspect.signature(run).parameters)[2:]
    for name in given.keys() - names:
        spelt = checks.known("option", name, names)
        raise TypeError(f"the option {name!r} is spelt {spelt!r}: use that name")
    return {name: _reusable(value) for name, value in given.items()}


def labelled(kind: str, given: Any) -> dict[str, Any]:
    """The "algorithms" or the "problems" of a comparison, by their labels."""
    if isinstance(given, Algorithm | Problem | str):
        given = [given]
    items = checks.listed(kind, given.values() if isinstance(given, Mapping) else given)
    if kind == "problems":
        items = [built_in.get(item) if isinstance(item, str) else item for item in items]
    if isinstance(given, Mapping):
        labels = list(given)
    elif kind == "problems":
        named = [(getattr(item, "label", "?"), getattr(item, "dim", 0)) for item in items]
        labels = problem_labels(named)
    else:
        labels = [getattr(item, "label", type(item).__name__) for item in items]
    labels = [as_text(kind, label) for label in labels]
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f"two {kind} are called {label!r}: give a dict with a label for each")
    return dict(zip(labels, items, strict=True))


def _reusable(value: Any) -> Any:
    """An option that each pair can read again: an iterator would be spent on the first."""
    if isinstance(value, Mapping):
        return {key: _reusable(item) for key, item in value.items()}
    return list(value) if isinstance(value, Iterator) else value


def _options_for(label: str, options: Keywords, problems: dict[str, Any]) -> Keywords:
    """With the values that are meant for one problem."""
    problem = problems[label]
    own: dict[str, Any] = {}
    if not isinstance(problem, Problem):
        raise TypeError(
            f"the problem {label!r} is not a Problem: give jaxga.Problem(fn, bounds) or a name"
        )
    for name in _BY_PROBLEM:
        given = options.get(name)
        if callable(given) and name != "record":
            own[name] = _reusable(given(problem))
        elif isinstance(given, Mapping):
            by_label = {str(key): value for key, value in given.items()}
            if label not in by_label:
                raise ValueError(f"{name} has no entry for the problem {label!r}: add one, or None")
            own[name] = by_label[label]
    return options | own


def _for_rival(
    label: str, options: Keywords, rivals: dict[str, Any], problems: dict[str, Problem], task: str
) -> Keywords:
    """With the values that are meant for one algorithm on a problem."""
    own: dict[str, Any] = {}
    for name in ("sweep", "watch"):
        given: Any = options.get(name)
        if _is_by_algorithm(given) or (name == "watch" and isinstance(given, Mapping)):
            by_label = {
                checks.known(f"algorithm in {name}", key, rivals): given[key] for key in given
            }
            own[name] = by_label.get(label)
    is_external = {name: isinstance(rival, External) for name, rival in rivals.items()}
    if is_external[label] and not all(is_external.values()):
        # It has no population or state, and a comparison holds NaN for what a pair lacks.
        own = {"keep_population": False, "watch": None} | own
    has_use = any(is_external.values()) or any(p.host is not False for p in problems.values())
    if problems[task].host is False and has_use and not is_external[label]:
        own["workers"] = None  # they are meant for the others
    return options | own


def _is_by_algorithm(sweep: Any) -> bool:
    own = list(sweep.values()) if isinstance(sweep, Mapping) else []
    return any(isinstance(each, Mapping) or hasattr(each, "columns") for each in own)
