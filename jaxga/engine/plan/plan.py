"""A study laid out for the machine: its programs, its devices, and which runs each one takes."""

import contextlib
import dataclasses
import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxga._jax.cache.executables import Key, calling_cpu, tracing
from jaxga._jax.eager import relaxed
from jaxga._jax.target import compiling_for, for_accelerator, is_chosen
from jaxga.algorithms import Algorithm
from jaxga.algorithms.contract import stack, structure
from jaxga.engine.compiled.lane import Context, Run
from jaxga.engine.compiled.layout import Layout
from jaxga.engine.compiled.loop import Request
from jaxga.engine.compiled.program import Program
from jaxga.engine.compiled.steps import Steps
from jaxga.engine.kernels.translation import Kernel
from jaxga.engine.plan import devices, forecast, lane_counts, memory, users_code
from jaxga.engine.plan.context import context_of, marks, most_evals, most_generations, with_optima
from jaxga.engine.plan.shapes import Shapes, shapes_of, size_of, zeros
from jaxga.engine.plan.study import Study
from jaxga.objective.digests import digest_of_data
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.objective import Objective
from jaxga.objective.tracing.fidelity import same_contents
from jaxga.objective.tracing.traced import Traced, trace
from jaxga.space import Space

IDLE = -1
"""Stands for the run in a lane that has none."""


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """The settings that share a compiled program."""

    settings: np.ndarray
    """Their places in the sweep, ascending."""
    algorithms: Algorithm
    """Their parameters, stacked."""
    shapes: Shapes
    program: Program
    observers: dict[str, Traced]
    """The user's `record` and `watch`, by those names."""
    kernel: Kernel | None = None
    """If it has one, that evolves its runs, and XLA compiles nothing."""


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    study: Study
    objective: Objective
    code: Traced | None
    """The objective as the programs contain it, or `None` if Python steps the runs."""
    context: Context
    groups: list[Group]
    seeds: np.ndarray
    marks: np.ndarray
    """The evaluation counts of the result's history."""
    devices: list[Any]
    reason_for_cpu: str | None = None
    """Why an accelerator is left unused, if the planner has decided that."""
    reason_for_xla: str | None = None
    """Why its groups have no kernels, if they were wanted."""

    @classmethod
    def of(cls, study: Study, objective: Objective) -> "Plan":
        """Check all that is left to check. No program is compiled."""
        assert objective.constraints is not None
        context = context_of(study, objective.constraints)
        require_fit(study.algorithm, context.space)
        with objective.settings.for_engine().applied():
            groups = _groups(study, objective, context)
            memory.require_room(study.shape, [group.shapes for group in groups])
        most = max(most_evals(study, group.shapes) for group in groups)
        with objective.settings.applied():
            context = with_optima(context_of(study, objective.constraints, most), study, most)
        seeds = np.array(study.seeds, np.int64)
        plan = cls(study, objective, None, context, groups, seeds, marks(most, study.history), [])
        return plan._placed()

    def on_the_cpu(self, reason: str) -> "Plan":
        """The same study, kept from the accelerator for this reason."""
        return dataclasses.replace(self._laid_out([calling_cpu()]), reason_for_cpu=reason)

    def on_accelerators(self, places: list[Any]) -> "Plan":
        """The same study, through XLA on these devices."""
        return dataclasses.replace(self._laid_out(places, on_cpu=False), reason_for_cpu=None)

    def with_budget(self, max_evals: int, spent: int) -> "Plan":
        """The same study with fewer evaluations, after so many were `spent` elsewhere."""
        study = self.study
        limits: Any = self.context.limits
        counter = limits.max_evals.dtype
        limits = limits._replace(max_evals=np.array(max_evals, counter), marks=limits.marks - spent)
        (group,) = self.groups
        if spent:  # a schedule must fit what is left
            fitted = study.algorithm.for_budget(max_evals, None, study.problem.dim)
            group = dataclasses.replace(group, algorithms=stack([fitted], study.dtype))
        context = self.context._replace(limits=limits)
        return dataclasses.replace(self, context=context, groups=[group])

    def loads(self, work: Sequence[float]) -> list[forecast.Load]:
        """Of its groups, on objectives whose points cost so much work each."""
        return [forecast.Load(self.study, g.shapes, self.count(g), work) for g in self.groups]

    def _placed(self) -> "Plan":
        """On the devices that suit this study alone, if XLA compiles it."""
        places = devices.local_devices()
        traced = self.objective.traced
        if self.study.is_external:
            return self._laid_out([calling_cpu()])
        if traced is None or not for_accelerator():
            return self._laid_out(places)
        loads = self.loads([traced.cost.work])
        if reason := None if is_chosen() else forecast.reason_for_cpu(loads, len(places)):
            return self.on_the_cpu(reason)
        return self.on_accelerators(places)

    def _laid_out(self, places: list[Any], on_cpu: bool = True) -> "Plan":
        """With a layout for each group: a CPU's or an accelerator's."""
        study = self.study
        traced = self.objective.traced
        lanes = study.lanes
        cpu_lanes = study.algorithm.cpu_lanes
        fewest = min(group.shapes.candidates for group in self.groups)
        is_stepwise = traced is None or self.objective.settings.checks_values or study.is_external
        if traced is not None:
            devices.require_dtype(places[0], study.dtype)
            with self.objective.settings.for_engine().applied():
                room = memory.require_room_for(
                    self.objective, places[0], devices.room_on(places[0])
                )
            is_stepwise |= on_cpu and lane_counts.is_shared(
                traced.cost.work, fewest, study.problem.dim
            )

        def laid_out(group: Group) -> Group:
            shapes = group.shapes
            needed = memory.LANE_COPIES * size_of(group.shapes.lane)
            if traced is not None and needed > room:
                raise memory.too_large("a single run", needed, room)
            if is_stepwise or traced is None:
                chosen = lane_counts.stepwise_layout(shapes, cpu_lanes, lanes)
            elif on_cpu:
                chosen = lane_counts.cpu_layout(shapes, cpu_lanes, lanes, traced.cost, room)
            else:
                share = -(-self.count(group) // (len(places) * jax.process_count()))
                chosen = lane_counts.accelerator_layout(shapes, lanes, share, traced.cost, room)
            program = dataclasses.replace(group.program, layout=chosen)
            return dataclasses.replace(group, program=program)

        code = None if is_stepwise else traced
        return dataclasses.replace(
            self,
            code=code,
            context=self.context._replace(data=code.data if code else ()),
            groups=[laid_out(group) for group in self.groups],
            devices=[calling_cpu()] if is_stepwise else places,
        )

    def count(self, group: Group) -> int:
        """Of a group's runs."""
        return len(group.settings) * self.study.size // self.study.sweep.count

    @property
    def is_stepwise(self) -> bool:
        """Whether Python steps the runs, and has their candidates evaluated between the steps."""
        return self.code is None

    @property
    def on_cpu(self) -> bool:
        return self.groups[0].program.layout.on_cpu

    @property
    def has_kernels(self) -> bool:
        return self.groups[0].kernel is not None

    def evaluator(self) -> Evaluator:
        """What evaluates the runs' candidates if Python steps them, and any other points."""
        objective = self.objective
        cpu = calling_cpu()
        if objective.traced is None:
            workers = None if self.study.is_external else self.study.workers
            return objective.evaluator(cpu, workers=workers or 1)
        if not self.is_stepwise:
            return objective.evaluator(self.devices[0])
        room = devices.room_on(cpu) // devices.cores()
        block = lane_counts.cpu_block(self.groups[0].shapes, objective.traced.cost, room)
        return objective.evaluator(cpu, block, devices.cores())

    def device_for_one(self, traced: Traced) -> Any:
        """Where to compute single points. A cheap one takes less time than reaching a GPU."""
        is_costly = traced.cost.work >= lane_counts.COSTLY_GENERATION
        return self.devices[0] if is_costly or is_chosen() else calling_cpu()

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """In which a thread may compile and call this plan's programs."""
        with self.objective.settings.for_engine().applied(), compiling_for(not self.on_cpu):
            yield

    def segment(
        self, group: Group, chosen: Layout | None = None
    ) -> tuple[Program, tuple[Any, ...]]:
        """A group's program, in its own layout or another, and arguments with no run in them."""
        chosen = chosen or group.program.layout
        runs = self.inputs(group, np.full(chosen.lanes + chosen.reserves, IDLE))
        zero = np.int32(0)
        request = Request(runs, zero, np.zeros(chosen.lanes, bool), zero, zero)
        program = dataclasses.replace(group.program, layout=chosen, objective=self.code)
        return program, (self.context, request, zeros(group.shapes.lane, chosen.lanes))

    def part(self, settings: np.ndarray, seeds: range) -> "Plan":
        """The same programs and layouts, for these ascending settings and for any seeds."""
        sweep = self.study.sweep
        if len(settings) < sweep.count:
            sweep = sweep.part(settings.tolist())
        groups = [
            dataclasses.replace(
                group,
                settings=np.searchsorted(settings, group.settings[rows]),
                algorithms=jax.tree.map(operator.itemgetter(rows), group.algorithms),
            )
            for group in self.groups
            if (rows := np.isin(group.settings, settings)).any()
        ]
        return dataclasses.replace(
            self,
            study=dataclasses.replace(self.study, sweep=sweep, seeds=seeds),
            groups=groups,
            seeds=np.arange(seeds.start, seeds.stop, seeds.step),
        )

    def runs(self, group: Group) -> np.ndarray:
        """The indices of a group's runs."""
        each = self.study.size // self.study.sweep.count
        return (group.settings[:, None] * each + np.arange(each)).ravel()

    def inputs(self, group: Group, runs: np.ndarray) -> Run:
        """What sets some runs of a group apart. An idle lane gets those of any run."""
        setting, instance, seed = np.unravel_index(runs % self.study.size, self.study.shape)
        row = np.searchsorted(group.settings, setting).clip(max=len(group.settings) - 1)
        words = self.study.seed_words(self.seeds[seed], instance)
        algorithms = jax.tree.map(lambda leaf: leaf[row], group.algorithms)
        return Run(algorithms, words, instance.astype(np.int32))


def _groups(study: Study, objective: Objective, context: Context) -> list[Group]:
    """Their layouts are yet to be chosen."""

    def group(members: dict[int, Algorithm]) -> Group:
        algorithms = stack(list(members.values()), study.dtype)
        run = one_run(algorithms)
        steps = Steps(study.keep_population, None, study.problem.on_error == "nan")
        # Two of the user's classes or functions may have one name, but never one structure.
        as_it_is_now = study.revision, jax.tree.structure(algorithms)
        revision = None if users_code.is_known_by_name(algorithms) else as_it_is_now
        observers = {}
        if (recorder := study.recorder) is not None:
            showing = dataclasses.replace(steps, keep_population=True)
            shown = shapes_of(showing, Key(_words(showing, {}), revision), context, run)
            seen = shown.outputs["population"], shown.outputs["fitness"]
            record = observers["record"] = _traced("record", recorder.fn, objective, *seen)
            recorder = recorder._replace(
                fn=functools.partial(record.apply, record.data),
                slots=most_generations(study, shown) // recorder.every + 1,
            )
            steps = dataclasses.replace(steps, recorder=recorder)
        if callable(study.watch):
            with tracing(Key("", revision)):
                state = Steps().dry_run(context, run)[2].state
            watch = observers["watch"] = _traced("watch", study.watch, objective, state)
            steps = dataclasses.replace(steps, watcher=lambda _, now: watch.apply(watch.data, now))
        elif study.watch:
            steps = dataclasses.replace(steps, watcher=_own_quantities)
        revision = as_it_is_now if any(own.revision for own in observers.values()) else revision
        key = Key(_words(steps, observers), revision)
        shapes = shapes_of(steps, key, context, run)
        if study.is_external:
            counted = {"diagnostic/out_of_bounds": shapes.outputs["evals"]}
            shapes = shapes._replace(outputs=shapes.outputs | counted)
        program = Program(steps, Layout(1, 0, shapes.candidates, True), key)
        return Group(np.array(list(members)), algorithms, shapes, program, observers)

    # One setting is enough to refuse a sweep that is too large even to list.
    settings = (
        setting.for_budget(study.max_evals, study.max_generations, context.space.dim)
        for setting in study.sweep.settings(study.algorithm)
    )
    first = next(settings)
    if study.sweep.count > 1:
        memory.require_room(study.shape, [group({0: first}).shapes])
    alike: dict[Any, dict[int, Algorithm]] = defaultdict(dict)
    for index, setting in enumerate(itertools.chain([first], settings)):
        alike[structure(setting)][index] = setting
    return [group(members) for members in alike.values()]


def one_run(algorithms: Algorithm) -> Run:
    """A run of the first of some stacked algorithms, for its shapes."""
    first = jax.tree.map(lambda leaf: leaf[0], algorithms)
    return Run(first, np.zeros(3, np.uint32), np.int32(0))


def _own_quantities(algorithm: Algorithm, state: Any) -> Any:
    return relaxed(algorithm.watched)(state)


def _traced(option: str, fn: Callable[..., Any], objective: Objective, *args: Any) -> Traced:
    def observe(_: Any, *args: Any) -> Any:
        return fn(*args)

    with objective.settings.applied():
        traced = trace(observe, [], *args)
        if not same_contents(traced.jaxpr, trace(observe, [], *args, after=traced).jaxpr):
            raise ValueError(
                f"{option} changes from one call to the next, as it would with NumPy's random "
                "numbers or a counter. It is traced once: make it a function of its arguments alone"
            )
    return traced


def _words(steps: Steps, observers: dict[str, Traced]) -> str:
    """What tells these steps from others of the same algorithm."""
    words = f"{steps.keep_population} {steps.counts_failures} {steps.watcher is None}"
    for name, traced in observers.items():
        words += f" {name} {traced.key} {digest_of_data(traced.data)}"
    return f"{words} {steps.recorder[1:]}" if steps.recorder else words


def require_fit(algorithm: Algorithm, space: Space) -> None:
    name = type(algorithm).__name__
    if algorithm.needs_box and not space.bounded:
        index = np.isfinite(space.width).argmin()
        raise ValueError(
            f"{name} needs a box, but variable {index} has the infinite bounds "
            f"({space.low[index]}, {space.high[index]}): give finite bounds, or use SPC"
        )
    if space.dynamic and not algorithm.follows_change:
        raise ValueError(
            f"{name} keeps old values, so it cannot follow a dynamic problem: "
            "use PeakTracker, MQSO, MultiNiche, GGA or RealGA"
        )
