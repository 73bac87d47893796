"""`jaxga.compare`."""

import dataclasses
import inspect
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxga import checks, files
from jaxga import problems as built_in
from jaxga.algorithms import Algorithm
from jaxga.cache import fresh
from jaxga.calls.launch import parts, salvaged
from jaxga.calls.run import arguments, run
from jaxga.engine.driver import scheduler
from jaxga.engine.driver.job import Job
from jaxga.engine.driver.progress import ProgressBar
from jaxga.engine.driver.stop import Stop
from jaxga.engine.plan.sharing import with_shared_programs
from jaxga.engine.plan.streams import streams_of
from jaxga.engine.plan.sweep import require_storable
from jaxga.names import as_text, safe_name
from jaxga.problem.problem import Problem
from jaxga.results.table import variable_names

if TYPE_CHECKING:
    import xarray

Pair = tuple[str, str]

_BY_PROBLEM = ("max_evals", "max_generations", "target", "targets", "record")


def compare(
    algorithms: Mapping[str, Algorithm] | Iterable[Algorithm],
    problems: Mapping[str, Problem | str] | Iterable[Problem | str],
    **run_options: Any,
) -> "xarray.Dataset":
    """Run every algorithm on every problem. All pairs are checked before the first one runs.

    Args:
        algorithms: By label, or a list, which is labelled by class.
        problems: By label, or a list. A built-in problem may be given by its name.
        run_options: Those of `run`. Each of `max_evals`, `max_generations`, `target` and `targets`
            may also be a function of the problem, and these and `record` a dict by the problems'
            labels. A `sweep` applies to every algorithm. A `checkpoint` has a subfolder for each
            pair, so a later call may add algorithms and problems.

    Returns:
        What `run` returns, with the dimensions `algorithm` and `problem` in front. A problem's
        `dim`, `maximize`, `optimum`, target and limits are coordinates. What a pair lacks is NaN:
        variables past its `dim`, and its `history` at the counts that only others noted. If the
        comparison is cut short by an exception, that carries the Dataset so far as `jaxga_runs`.
    """
    from jaxga.results import joining

    for name in run_options.keys() - inspect.signature(run).parameters.keys():
        spelt = checks.known("option", name, list(inspect.signature(run).parameters)[2:])
        raise TypeError(f"the option {name!r} is spelt {spelt!r}: use that name")
    rivals, tasks = _labelled("algorithms", algorithms), _labelled("problems", problems)
    run_options = {name: _reusable(value) for name, value in run_options.items()}
    options = {label: _options(run_options, label, tasks) for label in tasks}
    for problem in tasks.values():
        require_storable(problem)
    joining.require_same_instances({label: problem.instances for label, problem in tasks.items()})
    stop = Stop(run_options.get("max_seconds"))
    jobs: dict[Pair, Job] = {}
    objectives, revision = {}, fresh.new_revision()
    for pair in ((rival, task) for rival in rivals for task in tasks):
        rival, task = pair
        own = options[task] | {"checkpoint": _subfolder(run_options.get("checkpoint"), pair)}
        label = f"This was the algorithm {rival!r} on the problem {task!r}"
        with scheduler.blamed(label):
            study, launch = parts(arguments(rivals[rival], tasks[task], **own))
            streams = streams_of(study.problem, task)
            study = dataclasses.replace(study, streams=streams, revision=revision)
            joining.require_free_names(study.sweep.values)
            if task not in objectives:
                objectives[task] = launch.objective(study)
            jobs[pair] = launch.job(study, objectives[task])
            joining.require_free_names(variable_names(jobs[pair].plan))
        jobs[pair].label = label
    for job, plan in zip(
        jobs.values(), with_shared_programs([job.plan for job in jobs.values()]), strict=True
    ):
        job.plan = plan

    if run_options.get("checkpoint") is not None:
        files.allow_open(len(jobs))  # each pair holds a lock

    def dataset() -> "xarray.Dataset":
        return joining.joined({pair: job.results.dataset() for pair, job in jobs.items()})

    with salvaged(jaxga_runs=dataset):
        scheduler.execute(list(jobs.values()), stop, ProgressBar(run_options.get("progress")))
        with stop.on_signals(), stop.held():  # joining many results takes a while
            for task in tasks:
                jobs[next(iter(rivals)), task].warn_of_equality_tol()
            return dataset()


def _labelled(kind: str, given: Any) -> dict[str, Any]:
    if isinstance(given, Algorithm | Problem | str):
        given = [given]
    items = checks.listed(kind, given.values() if isinstance(given, Mapping) else given)
    if kind == "problems":
        items = [built_in.get(item) if isinstance(item, str) else item for item in items]
    if isinstance(given, Mapping):
        labels = list(given)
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


def _options(options: dict[str, Any], label: str, problems: dict[str, Any]) -> dict[str, Any]:
    """The options of `run` for one problem."""
    own, problem = dict(options), problems[label]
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
    if problem.host is False and any(
        getattr(p, "host", None) is not False for p in problems.values()
    ):
        own.pop("workers", None)  # they are meant for the others
    return own


def _subfolder(folder: str | os.PathLike[str] | None, pair: Pair) -> Path | None:
    return None if folder is None else Path(folder, *map(safe_name, pair))
