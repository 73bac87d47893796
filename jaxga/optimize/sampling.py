"""Means of fresh evaluations after a noisy search, whose own best values are mostly luck."""

import math
import time
from collections.abc import Sequence

import numpy as np

from jaxga.objective.points import Points, Tags
from jaxga.objective.tally import Point
from jaxga.optimize.budget import Budget
from jaxga.optimize.gateway import Findings
from jaxga.optimize.solver import Solver
from jaxga.problem.problem import guess_of

_FINALISTS = 6  # of the population, few enough that each gets a useful mean in little time
_MOST_ROUNDS = 2500  # a mean of so many is within a fiftieth of the noise
_LEAST_ROUNDS = 16  # of a cheap JAX objective, even if compiling has taken all the time
_SURELY = 3  # standard errors


class Sampler:
    """Evaluates points again and again, and counts that in the instances' budgets."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._task = solver.task
        self._evaluator = solver.logged(solver.search.evaluator())

    def race(self, deadline: float) -> dict[int, Point]:
        """A measured answer for each instance whose search the deadline has cut short.

        It compares the finalists for half of the time, and evaluates the winners for the rest.
        """
        every = map(self._solver.search.findings, range(self._task.instances))
        finalists = {
            run: rows
            for run, found in enumerate(every)
            if found.is_open and math.isnan(found.best.se) and self._left(run) > 0
            if len(rows := self._finalists(found))
        }
        if not finalists:
            return {}
        runs = np.array(list(finalists))
        counts = np.array([*map(len, finalists.values())])
        rows = np.vstack(list(finalists.values()))
        owners = runs.repeat(counts)
        most = min(self._left(run) // 2 // len(own) for run, own in finalists.items())
        halfway = (time.monotonic() + deadline) / 2
        order = np.arange(len(rows))
        if counts.max() > 1 and len(values := self._samples(rows, owners, halfway, most)):
            means = values.mean(axis=0)
            violations = means[:, 1:].clip(min=0).sum(axis=1)
            order = np.lexsort((self._task.sign * means[:, 0], violations, owners))
        winners = rows[order[counts.cumsum() - counts]]
        values = self._samples(winners, runs, deadline, min(map(self._left, finalists)))
        points = zip(finalists, map(self._mean, winners, values.swapaxes(0, 1)), strict=True)
        return {run: point for run, point in points if not math.isnan(point.f)}

    def means(
        self, rows: Sequence[np.ndarray], evals: int, deadline: float
    ) -> tuple[list[Point], float]:
        """The rows with their means, and the largest standard deviation of a single value.

        A row for which the `evals` or the time allow no mean has the value NaN.
        """
        points = [Point(row, math.nan) for row in rows]
        noise = 0.0
        if (count := min(len(rows), evals // 2)) > 0:
            most = min(evals // count, _MOST_ROUNDS)
            samples = self._samples(np.array(rows[:count]), np.zeros(count, int), deadline, most)
            points[:count] = map(self._mean, rows, samples.swapaxes(0, 1))
            noise = np.fmax.reduce([0, *(point.se for point in points)]) * math.sqrt(len(samples))
        return points, noise

    def _left(self, run: int) -> int:
        return self._solver.share - self._solver.spent(run)

    def _finalists(self, found: Findings) -> np.ndarray:
        (population, fitness) = found.optima
        guess = guess_of(self._task.problem)
        others = [found.best.row, *([] if guess is None else [guess])]
        rows = np.vstack([population[np.argsort(fitness)[:_FINALISTS]], *others])
        return np.unique(rows[~np.isnan(rows).any(axis=1)], axis=0)

    def _mean(self, row: np.ndarray, values: np.ndarray) -> Point:
        """From the `(rounds, width)` values that did not fail, if there are at least two."""
        values = values[~np.isnan(values).any(axis=1)]
        if len(values) < 2:
            return Point(row, math.nan)
        with np.errstate(invalid="ignore"):
            means = values.mean(axis=0)
            se = values[:, 0].std(ddof=1) / np.sqrt(len(values))
        f = float(self._task.dtype.type(means[0]))
        excess = means[1:].clip(min=0)
        return Point(row, self._task.sign * f, excess.sum(), excess.max(initial=0), float(se))

    def _samples(
        self, rows: np.ndarray, runs: np.ndarray, deadline: float, most: int
    ) -> np.ndarray:
        """`(rounds, rows, width)` fresh values, for rows of ascending `runs`, in `most` rounds."""
        solver = self._solver
        task = self._task
        rows = rows.astype(task.dtype)
        width = 1 + (task.objective.constraints or 0)
        seeds = solver.search.seed_words(runs)
        turns = np.arange(len(runs)) - np.searchsorted(runs, runs)
        least = 0 if solver.search.is_stepwise else min(most, _LEAST_ROUNDS)
        rounds: list[np.ndarray] = []
        while len(rounds) < least or (len(rounds) < most and time.monotonic() < deadline):
            ordinals = np.array([solver.spent(run) for run in runs]) + 1 + turns
            points = Points.of(rows, Tags(0 * runs, runs.astype(np.int32), seeds, ordinals), width)
            with self._evaluator.settings.applied():
                self._evaluator.complete(points)
            rounds.append(points.buffer.values)
            for row, run, failed in zip(rows, runs, points.buffer.failed.tolist(), strict=True):
                solver.budgets[run].count(Point(row, math.nan), failed)  # one value is no record
        return np.array(rounds).reshape(-1, len(rows), width)


def measured(
    sampler: Sampler,
    budget: Budget,
    optima: list[Point],
    winner: Point,
    margin: float,
    evals: int,
    deadline: float,
) -> list[Point]:
    """The race's `winner` and the search's other `optima`, best first, by means of fresh values.

    The winner stands in for the optimum of its own basin. An optimum that proves infeasible or
    outside the `margin` is dropped.
    """
    if not optima:
        return [winner] * winner.is_usable
    scaling = budget.scaling
    genes = scaling.genes([winner, *optima])
    distances = scaling.distances(genes[0], genes[1:])
    nearest = distances.argmin()
    others = [point.row for place, point in enumerate(optima) if place != nearest]
    # The search may not have listed the winner's basin, and then a ridge lies half way.
    between = scaling.rows(scaling.clip((genes[0] + genes[1 + nearest]) / 2))
    is_tested = distances[nearest] > 0 or not winner.is_usable
    rows = [*others, *([optima[nearest].row, between] if is_tested else [])]
    points, noise = sampler.means(rows, evals, deadline)
    if is_tested:
        *points, neighbour, middle = points
        ridge = middle.f - max(neighbour.f, winner.f)
        is_apart = ridge > noise + _SURELY * math.hypot(middle.se, neighbour.se)
        is_apart |= (neighbour.row != winner.row)[scaling.variables.whole].any()
        if is_apart or not winner.is_usable:
            points.append(neighbour)
    points = [winner] * winner.is_usable + [point for point in points if point.violation == 0]
    points.sort(key=lambda point: point.rank)
    if not points or math.isnan((best := points[0]).f):
        return []
    ceiling = budget.tolerance.ceiling(best.f) + margin + noise
    return [p for p in points if not p.f > ceiling + _SURELY * math.hypot(p.se, best.se)]
