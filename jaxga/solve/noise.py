"""Means of fresh evaluations after a noisy search, whose own best values are mostly luck."""

import math
import time
from collections.abc import Sequence

import numpy as np

from jaxga.engine.driver.job import Job
from jaxga.objective.evaluator import Evaluator
from jaxga.objective.points import Points, Tags
from jaxga.problem.problem import guess_of
from jaxga.solve.budget import Budget
from jaxga.solve.point import Point

_FINALISTS = 6  # of the population, few enough that each gets a useful mean in little time
_MOST_ROUNDS = 2500  # a mean of so many is within a fiftieth of the noise
_LEAST_ROUNDS = 16  # of a cheap JAX objective, even if compiling has taken all the time
_SURELY = 3  # standard errors


class Sampler:
    """Evaluates points again and again, and counts that in the job's results."""

    def __init__(self, job: Job, evaluator: Evaluator) -> None:
        self._job, self._evaluator, self._columns = job, evaluator, job.results.columns
        self._sign = -1 if job.plan.study.problem.maximize else 1

    def race(self, deadline: float) -> None:
        """Give each run that the deadline cut short a measured answer in the results.

        It compares the finalists for half of the time, and evaluates the winners for the rest.
        """
        columns = self._columns
        left = int(self._job.context.limits.max_evals) - columns["evals"]
        is_open = ~self._job.results.finished & np.isnan(columns["best_f_se"]) & (left > 0)
        open_runs = np.flatnonzero(is_open).tolist()
        finalists = {run: rows for run in open_runs if len(rows := self._finalists(run))}
        if not finalists:
            return
        runs, counts = np.array(list(finalists)), np.array([*map(len, finalists.values())])
        rows, owners = np.vstack(list(finalists.values())), runs.repeat(counts)
        most, halfway = (left[runs] // 2 // counts).min(), (time.monotonic() + deadline) / 2
        order = np.arange(len(rows))
        if counts.max() > 1 and len(values := self._samples(rows, owners, halfway, most)):
            means = values.mean(axis=0)
            order = np.lexsort((self._sign * means[:, 0], means[:, 1:].clip(min=0).sum(1), owners))
        winners = rows[order[counts.cumsum() - counts]]
        most = int(self._job.context.limits.max_evals) - columns["evals"][runs].max()
        values = self._samples(winners, runs, deadline, most).swapaxes(0, 1)
        for run, point in zip(runs, map(self._mean, winners, values), strict=True):
            answer = {"best_x": point.row, "best_f": self._sign * point.f, "best_f_se": point.se}
            answer |= {"violation": point.violation, "maxcv": point.maxcv}
            for name in () if math.isnan(point.f) else answer.keys() & columns.keys():
                columns[name][run] = answer[name]

    def means(
        self, rows: Sequence[np.ndarray], evals: int, deadline: float
    ) -> tuple[list[Point], float]:
        """The rows with their means, and the largest standard deviation of a single value.

        A row for which the `evals` or the time allow no mean has the value NaN.
        """
        points, noise = [Point(row, math.nan) for row in rows], 0.0
        if (count := min(len(rows), evals // 2)) > 0:
            most = min(evals // count, _MOST_ROUNDS)
            samples = self._samples(np.array(rows[:count]), np.zeros(count, int), deadline, most)
            points[:count] = map(self._mean, rows, samples.swapaxes(0, 1))
            noise = np.fmax.reduce([0, *(point.se for point in points)]) * math.sqrt(len(samples))
        return points, noise

    def _finalists(self, run: int) -> np.ndarray:
        columns, guess = self._columns, guess_of(self._job.plan.study.problem)
        order = np.argsort(self._sign * columns["fitness"][run])[:_FINALISTS]
        others = [columns["best_x"][run], *([] if guess is None else [guess])]
        rows = np.vstack([columns["population"][run][order], *others])
        return np.unique(rows[~np.isnan(rows).any(axis=1)], axis=0)

    def _mean(self, row: np.ndarray, values: np.ndarray) -> Point:
        """From the `(rounds, width)` values that did not fail, if there are at least two."""
        values = values[~np.isnan(values).any(axis=1)]
        if len(values) < 2:
            return Point(row, math.nan)
        with np.errstate(invalid="ignore"):
            means, se = values.mean(axis=0), values[:, 0].std(ddof=1) / np.sqrt(len(values))
        f, excess = float(self._job.plan.study.dtype.type(means[0])), means[1:].clip(min=0)
        return Point(row, self._sign * f, excess.sum(), excess.max(initial=0), float(se))

    def _samples(
        self, rows: np.ndarray, runs: np.ndarray, deadline: float, most: int
    ) -> np.ndarray:
        """`(rounds, rows, width)` fresh values, for rows of ascending `runs`, in `most` rounds."""
        plan, columns = self._job.plan, self._columns
        rows, width = rows.astype(plan.study.dtype), 1 + plan.context.space.constraints
        inputs = plan.inputs(plan.groups[0], runs)
        turns = np.arange(len(runs)) - np.searchsorted(runs, runs)
        least = 0 if plan.is_stepwise else min(most, _LEAST_ROUNDS)
        rounds: list[np.ndarray] = []
        while len(rounds) < least or (len(rounds) < most and time.monotonic() < deadline):
            tags = Tags(0 * runs, inputs.instance, inputs.seed, columns["evals"][runs] + 1 + turns)
            points = Points.of(rows, tags, width)
            with self._evaluator.settings.applied():
                self._evaluator.complete(points)
            rounds.append(points.buffer.values)
            np.add.at(columns["evals"], runs, 1)
            if "failures" in columns:
                np.add.at(columns["failures"], runs, points.buffer.failed)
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
