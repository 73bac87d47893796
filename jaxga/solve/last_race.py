"""Fresh evaluations after a noisy search: if a deadline cut it short, and of all its optima."""

import math
import time

import numpy as np

from jaxga.engine.driver.job import Job
from jaxga.objective.points import Points, Tags
from jaxga.problem.problem import guess_of
from jaxga.solve.budget import Meter, Point

SHARE_OF_TIME = 0.1
MEASURING_SHARE = 20
"""One in so many evaluations is kept for the means of all optima."""
_FINALISTS = 6
_MOST_ROUNDS = 2500  # a mean of so many is within a fiftieth of the noise
_SURELY = 3  # standard errors


def race(job: Job, deadline: float) -> None:
    """Compare the finalists for half of the time, and evaluate the winner afresh for the rest."""
    columns, study = job.results.columns, job.plan.study
    sign, guess = -1 if study.problem.maximize else 1, guess_of(study.problem)
    members = columns["population"][0][np.argsort(sign * columns["fitness"][0])[:_FINALISTS]]
    rows = np.vstack([members, columns["best_x"][0], *([] if guess is None else [guess])])
    rows = np.unique(rows[~np.isnan(rows).any(axis=1)], axis=0).astype(study.dtype)
    if not len(rows) or np.isfinite(columns["best_f_se"][0]):
        return
    winner, budget = 0, int(job.plan.context.limits.max_evals)
    halfway, most = (time.monotonic() + deadline) / 2, (budget - columns["evals"][0]) // 2
    if len(rows) > 1 and len(values := _samples(job, rows, halfway, most // len(rows))):
        means = values.mean(axis=0)
        winner = np.lexsort((sign * means[:, 0], means[:, 1:].clip(min=0).sum(axis=1)))[0]
    values = _samples(job, rows[winner][None], deadline, budget - columns["evals"][0])
    if mean := _mean(values[:, 0]):
        f, se, excess = mean
        answer = {
            "best_x": rows[winner],
            "best_f": f,
            "best_f_se": se,
            "violation": excess.sum(),
            "maxcv": excess.max(initial=0),
        }
        for name in answer.keys() & columns.keys():
            columns[name][0] = answer[name]


def measured(
    job: Job,
    meter: Meter,
    optima: list[Point],
    winner: Point,
    margin: float,
    evals: int,
    deadline: float,
) -> list[Point]:
    """The race's `winner` and the search's other `optima`, best first, by means of fresh values.

    The winner stands in for the optimum of its own basin. An optimum that proves infeasible or
    outside the `margin` is dropped. If the `evals` or the time allow no mean, its value is NaN.
    """
    if not optima:
        return [winner] * winner.is_usable
    scaling = meter.scaling
    genes = scaling.variables.genes(np.array([point.row for point in (winner, *optima)]))
    distances = scaling.distances(genes[0], genes[1:])
    nearest = distances.argmin()
    others = [point.row for place, point in enumerate(optima) if place != nearest]
    # The search may not have listed the winner's basin, and then a ridge lies half way.
    between = scaling.rows(scaling.clip((genes[0] + genes[1 + nearest]) / 2))
    is_tested = distances[nearest] > 0 or not winner.is_usable
    rows = [*others, *([optima[nearest].row, between] if is_tested else [])]
    points, noise = _means(job, rows, evals, deadline)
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
    level = best.f + margin + noise + meter.tie(best.f)
    return [p for p in points if not p.f > level + _SURELY * math.hypot(p.se, best.se)]


def _means(
    job: Job, rows: list[np.ndarray], evals: int, deadline: float
) -> tuple[list[Point], float]:
    """The rows with their means, and the largest standard deviation of a single value."""
    sign, dtype = -1 if job.plan.study.problem.maximize else 1, job.plan.study.dtype
    points, noise = [Point(row, math.nan) for row in rows], 0.0
    count = min(len(rows), evals // 2)
    if count > 0:
        most = min(evals // count, _MOST_ROUNDS)
        samples = _samples(job, np.array(rows[:count], dtype), deadline, most)
        for place in range(count):
            if mean := _mean(samples[:, place]):
                f, se, excess = float(dtype.type(mean[0])), mean[1], mean[2]
                points[place] = Point(
                    rows[place], sign * f, excess.sum(), excess.max(initial=0), se
                )
                noise = max(noise, se * math.sqrt(len(samples)))
    return points, noise


def _mean(values: np.ndarray) -> tuple[float, float, np.ndarray] | None:
    """Of at least two values that did not fail: the mean, its standard error and the violations."""
    values = values[~np.isnan(values).any(axis=1)]
    if len(values) < 2:
        return None
    with np.errstate(invalid="ignore"):
        means, se = values.mean(axis=0), values[:, 0].std(ddof=1) / np.sqrt(len(values))
    return float(means[0]), float(se), means[1:].clip(min=0)


def _samples(job: Job, rows: np.ndarray, deadline: float, most: int) -> np.ndarray:
    """`(rounds, rows, width)` fresh values, from at `most` so many rounds."""
    plan, columns, places = job.plan, job.results.columns, np.arange(len(rows))
    width = 1 + plan.context.space.constraints
    seed = plan.inputs(plan.groups[0], np.zeros(1, int)).seed
    rounds: list[list[np.ndarray]] = []
    while len(rounds) < most and time.monotonic() < deadline:
        tags = Tags.blank(len(rows))._replace(
            seed=seed.repeat(len(rows), 0), ordinal=columns["evals"][0] + 1 + places
        )
        if plan.objective.traced is None:
            with plan.objective.settings.applied():
                each = list(job.evaluator.now(Points(rows, tags, places)))
        else:
            each = list(job.values_at(Points(rows, tags, places)))
        rounds.append([np.broadcast_to(np.nan if v is None else v, width) for v in each])
        columns["evals"][0] += len(rows)
        if "failures" in columns:
            columns["failures"][0] += sum(values is None for values in each)
    return np.array(rounds, float).reshape(-1, len(rows), width)
