"""A noisy search that a deadline has cut short still owes an answer that is not mostly luck."""

import time

import numpy as np

from jaxga.engine.driver.job import Job
from jaxga.objective.host import Points, Tags
from jaxga.objective.problem import guess_of

SHARE_OF_TIME = 0.1
_FINALISTS = 6


def race(job: Job, deadline: float) -> None:
    """Compare the finalists for half of the time, and evaluate the winner afresh for the rest."""
    columns, study = job.results.columns, job.plan.study
    sign, guess = -1 if study.problem.maximize else 1, guess_of(study.problem)
    members = columns["population"][0][np.argsort(sign * columns["fitness"][0])[:_FINALISTS]]
    rows = np.vstack([members, columns["best_x"][0], *([] if guess is None else [guess])])
    rows = np.unique(rows[~np.isnan(rows).any(axis=1)], axis=0).astype(study.dtype)
    if not len(rows) or np.isfinite(columns["best_f_se"][0]):
        return
    winner = 0
    if len(rows) > 1 and len(values := _samples(job, rows, (time.monotonic() + deadline) / 2, 2)):
        means = values.mean(axis=0)
        winner = np.lexsort((sign * means[:, 0], means[:, 1:].clip(min=0).sum(axis=1)))[0]
    values = _samples(job, rows[winner][None], deadline, 1)[:, 0]
    values = values[~np.isnan(values).any(axis=1)]
    if len(values) > 1:
        excess = values[:, 1:].mean(axis=0).clip(min=0)
        answer = {
            "best_x": rows[winner],
            "best_f": values[:, 0].mean(),
            "best_f_se": values[:, 0].std(ddof=1) / np.sqrt(len(values)),
            "violation": excess.sum(),
            "maxcv": excess.max(initial=0),
        }
        for name in answer.keys() & columns.keys():
            columns[name][0] = answer[name]


def _samples(job: Job, rows: np.ndarray, deadline: float, parts: int) -> np.ndarray:
    """`(rounds, rows, width)` fresh values, for one of so many `parts` of the budget left."""
    plan, evals = job.plan, job.results.columns["evals"]
    rounds: list[list[np.ndarray]] = []
    width, seed = (
        1 + plan.context.space.constraints,
        plan.inputs(plan.groups[0], np.zeros(1, int)).seed,
    )
    most = (int(plan.context.limits.max_evals) - evals[0]) // (parts * len(rows))
    while len(rounds) < most and time.monotonic() < deadline:
        places = np.arange(len(rows))
        tags = Tags.blank(len(rows))._replace(
            seed=seed.repeat(len(rows), 0), ordinal=evals[0] + 1 + places
        )
        each = [job.values_at(Points(rows, tags, places)[place : place + 1])[0] for place in places]
        rounds.append([np.broadcast_to(values, width) for values in each])
        evals[0] += len(rows)
    return np.array(rounds).reshape(-1, len(rows), width)
