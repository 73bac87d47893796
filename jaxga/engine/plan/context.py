"""A study's limits and variables, as the arrays that its programs take."""

import dataclasses
import math
from typing import Any, cast

import numpy as np

from jaxga import checks
from jaxga.engine.compiled.account import Limits
from jaxga.engine.compiled.lane import Context
from jaxga.engine.compiled.race import RaceBudget
from jaxga.engine.compiled.tracking import Changes
from jaxga.engine.plan.shapes import Shapes
from jaxga.engine.plan.study import Study, counter_dtype
from jaxga.problem.coding import Coding
from jaxga.problem.problem import function_of

_RACE_SHARE = 10
_LEAST_RACE = 8
_SPARSEST_BATCHES = 8  # empirical: on average over a run, one candidate in so many is unmasked
_RACE_GENERATIONS = 48  # a race may take so many small steps, however short it is
_MOST_OPTIMA = 10**7  # calls from Python, which take some seconds at the least


def context_of(study: Study, constraints: int, most_evals: int = 1) -> Context:
    """`most_evals` is how many evaluations a run can come to. It changes no array's shape."""
    problem = study.problem
    dtype = study.dtype
    counter = counter_dtype(dtype)
    sign = -1 if problem.maximize else 1
    unlimited = np.iinfo(counter).max // 2
    generations = unlimited if study.max_generations is None else study.max_generations
    target = sign * np.array(np.nan if study.target is None else study.target, dtype)
    race_budget: Any = None
    if problem.noisy and not problem.dynamic:
        evals = max(most_evals // _RACE_SHARE, min(_LEAST_RACE, most_evals // 2))
        kept = 0 if study.max_generations is None else -(-generations // _RACE_SHARE)
        race_budget = RaceBudget(
            np.array(evals, counter), np.array(kept, counter), np.array(target, dtype)
        )
    slots = study.history if isinstance(study.history, int) else len(study.history)
    limits: Any = (
        np.array(study.max_evals or unlimited, counter),
        np.array(generations, counter),
        np.array([np.nan if problem.noisy else target, *(sign * t for t in study.targets)], dtype),
        np.resize(marks(most_evals, study.history), slots).astype(counter),
    )
    space = dataclasses.replace(study.space(), constraints=constraints)
    changes: Any = None
    if problem.period is not None:
        optima: Any = np.zeros((1, 1), dtype) if callable(problem.optimum) else None
        changes = Changes(cast(Any, np.array(problem.period, counter)), optima)
    coding = Coding.of(problem, dtype)
    context = Context(
        space, Limits(*limits), np.array(sign, dtype), coding, race_budget, (), changes
    )
    if study.instance_levels is None:
        return context
    levels = (sign * study.instance_levels).astype(dtype)
    levels[:, 0] = np.nan if problem.noisy else levels[:, 0]
    return context._replace(instance_levels=levels)


def with_optima(context: Context, study: Study, most_evals: int) -> Context:
    """With the optimum of each period that a run can reach, if the problem says what that is."""
    problem = study.problem
    if context.changes is None or problem.period is None or not callable(problem.optimum):
        return context
    starts = range(1, most_evals + 1, problem.period)
    instances = study.shape[1]
    if len(starts) * instances > _MOST_OPTIMA:
        raise ValueError(
            f"with period={problem.period}, these runs would need optimum(t) "
            f"{len(starts) * instances:,} times: lower max_evals, or leave optimum out"
        )
    # A power of two, so that other budgets share the program.
    table = np.zeros((instances, 2 ** math.ceil(math.log2(len(starts)))), study.dtype)
    for instance, row in enumerate(table):
        args = function_of(problem).args_of(instance)
        row[: len(starts)] = [
            checks.real(f"optimum({t})", problem.optimum(t, *args)) for t in starts
        ]
    return context._replace(changes=context.changes._replace(optima=context.sign * table))


def most_evals(study: Study, shapes: Shapes) -> int:
    most = np.iinfo(counter_dtype(study.dtype)).max // 2
    if study.max_generations is not None:
        most = min(most, shapes.first_count + study.max_generations * shapes.candidates)
    return min(most, study.max_evals or most)


def most_generations(study: Study, shapes: Shapes) -> int:
    """How many a record needs room for. Without a limit or full batches, it is a generous guess."""
    if study.max_generations is not None:
        return study.max_generations
    later_evals = max(most_evals(study, shapes) - shapes.first_count, 0)
    full = -(-later_evals // shapes.candidates)
    if shapes.has_full_batches:
        return full
    return min(_SPARSEST_BATCHES * full + _RACE_GENERATIONS, most_evals(study, shapes))


def marks(most: int, history: int | tuple[int, ...]) -> np.ndarray:
    """Those given, or up to so many from 1 to `most`, as evenly spaced in the log as can be."""
    if isinstance(history, tuple):
        return np.array(history, np.int64)
    count = min(history, most)
    marks = np.geomspace(most, 1, count)[::-1].round().astype(np.int64)
    marks[-1:] = most
    return np.maximum.accumulate(marks - np.arange(count)) + np.arange(count)
