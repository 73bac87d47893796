"""Choices inside the stages of `minimize`, which its answers show only now and then."""

import math

import numpy as np
import pytest

import jaxga
from jaxga.objective.tally import Point
from jaxga.optimize import distinct
from jaxga.optimize.multistart import Allowance, Multistart
from jaxga.optimize.sampling import Sampler
from tests.optimize.inside import solver_of

SEARCH = jaxga.RandomSearch(population_size=12)
LINE = jaxga.Problem(lambda x: x[0] ** 2, [(-1, 1)], host=True)


def at(place, f=0.0, violation=0.0):
    return Point(np.array([place]), f, violation)


@pytest.mark.parametrize(
    ("violation", "stop_after", "to_match"), [(0, None, 3), (1, None, math.inf), (0, 2, math.inf)]
)
def test_a_descent_may_give_up_only_on_a_feasible_record_that_needs_no_confirming(
    violation, stop_after, to_match
):
    budget = solver_of(SEARCH, LINE, 1000, polish=True).budgets[0]
    budget.best = at(0.5, 3.0, violation)
    multistart = Multistart(Allowance(1, 1), 1000, 0, False, stop_after)
    assert multistart.next_attempt(budget).to_match == to_match


def test_a_race_at_the_deadline_is_won_by_the_best_and_not_the_luckiest(monkeypatch, clock):
    def noisy(x, rng):
        clock.advance(1)
        return x[0] ** 2 + 0.1 * rng.normal()

    solver = solver_of(SEARCH, jaxga.Problem(noisy, [(-1, 1)], noisy=True), 10**6, polish=False)
    finalists = np.array([[-0.9], [0.0], [0.9]]), np.array([-3.0, -1.0, -2.0])
    found = solver.search.findings(0)._replace(best=at(-0.9, -3), optima=finalists)
    monkeypatch.setattr(solver.search, "findings", lambda instance: found)
    (winner,) = Sampler(solver).race(clock() + 120).values()
    assert winner.row.tolist() == [0]
    assert abs(winner.f) < 4 * winner.se < 0.1
    assert solver.spent() == pytest.approx(120, abs=4)


def test_without_evaluations_a_new_optimum_replaces_only_its_nearest_known_one():
    budget = solver_of(SEARCH, LINE, 1000, polish=False).budgets[0]
    new, known = at(0.5), [at(0.501), at(0.504), at(-0.5)]
    joined = distinct.joined(budget, [new], known, are_apart=True)
    assert [point.row[0] for point in joined] == [0.5, 0.504, -0.5]
    assert budget.evals == 0


def test_a_block_of_points_takes_less_than_half_of_the_memory(monkeypatch):
    problem = jaxga.Problem(lambda x: ((x[:, None] * x) @ x).sum(), [(-1, 1)] * 50)
    solver = solver_of(SEARCH, problem, 1000, polish=False)
    local = solver.case.local
    assert solver.search.in_blocks(local, 32)._block == 32
    monkeypatch.setenv("JAXGA_DEVICE_MEMORY", str(8 * local.traced.cost.scratch))
    assert solver.search.in_blocks(local, 32)._block == 3
