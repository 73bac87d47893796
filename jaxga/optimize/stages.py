"""The stages that come before a call's answer, and the table that chooses them."""

import math
from collections.abc import Callable

import numpy as np

from jaxga.optimize.batched_fits import fit_side_by_side
from jaxga.optimize.case import Case
from jaxga.optimize.sampling import Sampler
from jaxga.optimize.small_budget import MODELLED, by_models, exhaustively
from jaxga.optimize.solver import Solver
from jaxga.optimize.verdict import End

Stage = Callable[[Solver], None]

_RACE_SHARE = 0.1  # of the time, for measuring the answer of a noisy search
_USUAL_WORKERS = 4  # of an executor, which need not tell its size


def every_point(solver: Solver) -> None:
    """Evaluate each combination of the whole variables once."""
    for instance, budget in solver.open_budgets():
        budget.limit = solver.case.max_evals
        is_through = exhaustively(budget, solver.task.seed, _at_once(solver))
        solver.openings[instance] = End(budget.best, True, is_through)


def models(solver: Solver) -> None:
    """Spend the first evaluations on quadratic models."""
    case = solver.case
    known = solver.case.wants.known
    points = known.points(solver.task.sign) if known else []
    for instance, budget in solver.open_budgets():
        share = MODELLED * len(solver.scaling.movable)
        budget.limit = min(case.max_evals - case.final_evals, share)
        has_converged = by_models(budget, points, solver.task.seed, _at_once(solver))
        solver.openings[instance] = End(budget.best, True, has_converged)


def multistart(solver: Solver) -> None:
    """Make descents from many starts, for one instance after another or for all at once."""
    for instance, budget in enumerate(solver.budgets):
        budget.limit = solver.share - solver.spent(instance) + budget.evals
    every = range(len(solver.budgets))
    for instance in fit_side_by_side(solver) if solver.case.is_batched else every:
        if solver.interruption is None:
            solver.multistarts[instance].run(solver.budgets[instance])
    if solver.is_over() and solver.budgets[0].evals:
        solver.time_out()


def search(solver: Solver) -> None:
    """Give the engine what is left, for each instance that is not settled."""
    stop = solver.search.stop
    instances = range(len(solver.budgets))
    wanted = np.array([not solver.is_settled(instance) for instance in instances])
    spent = int(np.max([budget.evals for budget in solver.budgets], where=wanted, initial=0))
    left = solver.share - spent
    if solver.interruption or not wanted.any() or left <= 0:
        return
    for_race = _RACE_SHARE * stop.seconds if solver.task.problem.noisy else 0
    for_race = for_race if math.isfinite(for_race) else 0
    stop.deadline -= for_race
    if not solver.run_search(wanted, left, spent):
        if for_race and solver.interruption is None:
            for_means = for_race / 2 if solver.case.wants.all else 0
            solver.raced = Sampler(solver).race(solver.deadline - for_means)
        solver.time_out()


_STAGES: list[tuple[Stage, Callable[[Case], object]]] = [
    (every_point, lambda case: case.suits_every_point),
    (models, lambda case: case.suits_models),
    (multistart, lambda case: case.allowance),
    (search, lambda case: True),
]


def stages_of(case: Case) -> list[Stage]:
    return [stage for stage, applies in _STAGES if applies(case)]


def _at_once(solver: Solver) -> int:
    workers = solver.task.workers or 1
    return workers if isinstance(workers, int) else _USUAL_WORKERS
