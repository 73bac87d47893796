"""A study laid out for the machine: its compiled programs, and which runs each one takes."""

import dataclasses
import itertools
from collections import defaultdict
from typing import Any

import jax
import numpy as np

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.algorithms.contract import stack, structure
from jaxga.engine.compiled import program
from jaxga.engine.compiled.account import Limits
from jaxga.engine.compiled.program import Program
from jaxga.engine.compiled.steps import Context, Run, Shapes, Steps
from jaxga.engine.plan import memory
from jaxga.engine.plan.layout import choose_layout
from jaxga.engine.plan.study import Study, counter_dtype
from jaxga.objective.constants import copied
from jaxga.objective.traced import Objective, traced
from jaxga.space import Space


@dataclasses.dataclass(frozen=True)
class Group:
    """The settings that share a compiled program."""

    settings: np.ndarray
    """Their places in the sweep, ascending."""
    algorithms: Algorithm
    """Their parameters, stacked."""
    shapes: Shapes
    program: Program


@dataclasses.dataclass(frozen=True)
class Plan:
    study: Study
    objective: Objective | None
    """`None` for an objective that runs on the host."""
    context: Context
    groups: list[Group]
    seeds: np.ndarray
    marks: np.ndarray
    """The evaluation counts of the result's history."""

    @classmethod
    def of(cls, study: Study, lanes: int | None, on_host: bool) -> "Plan":
        """Check all that is left to check. Nothing is compiled."""
        lanes = None if lanes is None else checks.whole("lanes", lanes, 1, 2**20)
        space = study.problem.space(study.dtype)
        _require_fit(study.algorithm, space)
        objective = None if on_host else traced(study.problem, space)

        def shapes_of(algorithms: Algorithm) -> Shapes:
            job = Run(jax.tree.map(lambda leaf: leaf[0], algorithms), np.zeros(2, np.uint32))
            context = _context(study, space, np.ones(1, int), ())
            return Steps(study.keep_population, study.recorder).shapes(context, job)

        # One setting is enough to refuse a sweep that is too large even to list.
        settings = (
            setting.for_budget(study.max_evals, study.max_generations, space.dim)
            for setting in study.sweep.settings(study.algorithm)
        )
        first = next(settings)
        memory.require_room(study, [shapes_of(stack([first], study.dtype))])
        alike: dict[Any, dict[int, Algorithm]] = defaultdict(dict)
        for index, setting in enumerate(itertools.chain([first], settings)):
            alike[structure(setting)][index] = setting

        groups = []
        for members in alike.values():
            algorithms = stack(list(members.values()), study.dtype)
            shapes = shapes_of(algorithms)
            layout = choose_layout(shapes, algorithms.cpu_lanes, lanes, on_host=objective is None)
            built = program.program(objective, layout, study.keep_population, study.recorder)
            groups.append(Group(np.array(list(members)), algorithms, shapes, built))
        memory.require_room(study, [group.shapes for group in groups])

        marks = _marks(max(_most_evals(study, group.shapes) for group in groups), study.history)
        context = _context(study, space, marks, copied(study.problem.args) if objective else ())
        return cls(study, objective, context, groups, np.array(study.seeds, np.int64), marks)

    def runs(self, group: Group) -> np.ndarray:
        """The indices of a group's runs."""
        return (group.settings[:, None] * len(self.seeds) + np.arange(len(self.seeds))).ravel()

    def jobs(self, group: Group, runs: np.ndarray) -> Run:
        """The jobs of some runs of a group. An idle lane, -1, gets an arbitrary one."""
        setting, seed = np.divmod(runs, len(self.seeds))
        row = np.searchsorted(group.settings, setting)
        words = np.stack(np.divmod(self.seeds[seed], 2**32), axis=-1).astype(np.uint32)
        return Run(jax.tree.map(lambda leaf: leaf[row], group.algorithms), words)


def _require_fit(algorithm: Algorithm, space: Space) -> None:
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
            "use MultiNiche, GGA or RealGA"
        )


def _most_evals(study: Study, shapes: Shapes) -> int:
    most = np.iinfo(counter_dtype(study.dtype)).max // 2
    if study.max_generations is not None:
        most = min(most, len(shapes.first.x) + study.max_generations * len(shapes.asked.x))
    return min(most, study.max_evals or most)


def _marks(most: int, count: int) -> np.ndarray:
    """Up to `count` whole numbers from 1 to `most`, as evenly spaced in the log as they can be."""
    count = min(count, most)
    marks = np.geomspace(most, 1, count)[::-1].round().astype(np.int64)
    marks[-1:] = most
    return np.maximum.accumulate(marks - np.arange(count)) + np.arange(count)


def _context(study: Study, space: Space, marks: np.ndarray, args: Any) -> Context:
    counter, sign = counter_dtype(study.dtype), -1 if study.problem.maximize else 1
    unlimited = np.iinfo(counter).max // 2
    generations = unlimited if study.max_generations is None else study.max_generations
    levels = [np.nan if study.target is None else study.target, *study.targets]
    limits: Any = (
        np.array(study.max_evals or unlimited, counter),
        np.array(generations, counter),
        sign * np.array(levels, study.dtype),
        np.resize(marks, study.history).astype(counter),  # one shape for every budget
    )
    return Context(space, Limits(*limits), np.array(sign, study.dtype), args)  # type: ignore[arg-type]
