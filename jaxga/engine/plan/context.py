"""A study's limits and variables, as the arrays that its programs take."""

import dataclasses
from typing import Any

import numpy as np

from jaxga.engine.compiled.account import Limits
from jaxga.engine.compiled.lane import Context
from jaxga.engine.compiled.race import RaceBudget
from jaxga.engine.plan.shapes import Shapes
from jaxga.engine.plan.study import Study, counter_dtype
from jaxga.problem.coding import Coding
from jaxga.problem.problem import space_of

_RACE_SHARE, _LEAST_RACE = 10, 8


def context_of(study: Study, constraints: int, most_evals: int = 1) -> Context:
    """`most_evals` is how many evaluations a run can come to. It changes no array's shape."""
    problem, dtype = study.problem, study.dtype
    counter, sign = counter_dtype(dtype), -1 if problem.maximize else 1
    unlimited = np.iinfo(counter).max // 2
    generations = unlimited if study.max_generations is None else study.max_generations
    target = sign * np.array(np.nan if study.target is None else study.target, dtype)
    race_budget: Any = None
    if problem.noisy:
        evals = max(most_evals // _RACE_SHARE, min(_LEAST_RACE, most_evals // 2))
        kept = 0 if study.max_generations is None else -(-generations // _RACE_SHARE)
        race_budget = RaceBudget(
            np.array(evals, counter), np.array(kept, counter), np.array(target, dtype)
        )
    limits: Any = (
        np.array(study.max_evals or unlimited, counter),
        np.array(generations, counter),
        np.array([np.nan if problem.noisy else target, *(sign * t for t in study.targets)], dtype),
        np.resize(marks(most_evals, study.history), study.history).astype(counter),
    )
    loose = False if study.old_format == 1 else None  # which took every bound at its word
    space = dataclasses.replace(space_of(problem, dtype), constraints=constraints, loose=loose)
    return Context(
        space, Limits(*limits), np.array(sign, dtype), Coding.of(problem, dtype), race_budget
    )


def most_evals(study: Study, shapes: Shapes) -> int:
    most = np.iinfo(counter_dtype(study.dtype)).max // 2
    if study.max_generations is not None:
        most = min(most, shapes.first_count + study.max_generations * shapes.candidates)
    return min(most, study.max_evals or most)


def marks(most: int, count: int) -> np.ndarray:
    """Up to `count` whole numbers from 1 to `most`, as evenly spaced in the log as they can be."""
    count = min(count, most)
    marks = np.geomspace(most, 1, count)[::-1].round().astype(np.int64)
    marks[-1:] = most
    return np.maximum.accumulate(marks - np.arange(count)) + np.arange(count)
