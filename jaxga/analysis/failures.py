"""How rare failure is: inverse binomial sampling (Haldane, 1945) over fresh seeds."""

import bisect
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from jaxga import checks
from jaxga.analysis import estimates
from jaxga.analysis.matrices import Matrices

if TYPE_CHECKING:
    from jaxga.algorithms import Algorithm
    from jaxga.problem.problem import Problem
    from jaxga.study.rounds import Rounds

_FINEST_PRECISION = 1e-4
_MOST_RUNS = 10**15
_NOT_KEPT = ("history", "targets", "keep_population", "record", "record_every", "watch")


class FailureRates(NamedTuple):
    """What `failure_rate` returns: a row for each setting, and one for each of its failures."""

    table: pd.DataFrame
    failed: pd.DataFrame


def failure_rate(
    algorithm: "Algorithm",
    problem: "Problem",
    *,
    precision: float = 0.2,
    max_runs: float = 1e8,
    confidence: float = 0.95,
    **run_options: Any,
) -> FailureRates:
    """Run fresh seeds until it is known how often each setting misses the target.

    A setting runs the seeds 0, 1, 2 and so on, until it has the number of failures that the
    precision takes. That number is fixed beforehand, so the exact (Clopper-Pearson) interval holds
    although the runs decide when to stop. Only the counts are kept, so memory does not grow.

    Args:
        algorithm: It supplies the parameters that are not swept.
        problem: A `Problem`. Every seed runs on all of its instances, which are pooled.
        precision: The interval's half-width over the rate. 0.2 takes 102 failures, and 0.1
            takes 395.
        max_runs: The most runs of each setting. One that has no failure by then has the rate 0,
            and `failure_high` bounds it.
        confidence: The level of the intervals.
        run_options: Those of `run`, which needs `target` and a limit; but not `seeds`, nor those
            that note more of a run. A `checkpoint` also resumes with another precision or
            `max_runs`. If `max_seconds` runs out, a warning and `table.attrs["unfinished"]` say so.

    Returns:
        A `table` with `runs`, `failures`, and `failure_rate` with its interval from `failure_low`
        to `failure_high`. `failed` has the setting, any `instance` and the `seed` of each
        setting's first thousand failures. An exception carries both as `jaxga_rates`.

    Example:
        >>> import jaxga
        >>> de, sphere = jaxga.DE(population_size=8), jaxga.problems.get("sphere", 2)
        >>> table, failed = jaxga.analysis.failure_rate(de, sphere, max_evals=400, target=1e-6)
        >>> table.failures.item(), len(failed)
        (102, 102)
    """
    # Reading results should not have to load the engine.
    from jaxga.engine.driver.supervisor import Supervisor
    from jaxga.engine.plan.study import Study
    from jaxga.study.compare import read_options
    from jaxga.study.rounds import Rounds

    enough = failures_needed(precision, confidence)
    max_runs = checks.whole("max_runs", max_runs, 1, _MOST_RUNS)
    _require_fit(run_options)
    options = read_options(run_options | {"history": 0})
    progress = options.pop("progress", None)
    with Supervisor(options.pop("max_seconds", None)).watching() as supervisor:
        rounds = Rounds(supervisor, Study.of(algorithm, problem, **options), enough, max_runs)
        supervisor.salvage["jaxga_rates"] = functools.partial(_rates, rounds, confidence)
        rounds.play(progress)
    rates = _rates(rounds, confidence)
    if "unfinished" in rates.table.attrs:
        checks.warn(rates.table.attrs["unfinished"])
    return rates


def failures_needed(precision: float, confidence: float) -> int:
    """The fewest that give this precision at the lowest rates, where the interval is widest."""
    precision = checks.real("precision", precision, low=_FINEST_PRECISION, high=1)
    tail = estimates.tail(confidence)

    def suffices(failures: int) -> bool:
        low = scipy.special.gammaincinv(failures, tail)
        high = scipy.special.gammaincinv(failures + 1, 1 - tail)
        return (high - low) / 2 <= precision * failures

    candidates = range(1, 2**40)
    return candidates[bisect.bisect(candidates, False, key=suffices)]


def _require_fit(run_options: dict[str, Any]) -> None:
    if "seeds" in run_options:
        raise TypeError("failure_rate chooses the seeds itself: limit their number with max_runs")
    for name in (name for name in _NOT_KEPT if name in run_options):
        raise TypeError(
            f"failure_rate keeps only counts, so it takes no {name}: "
            "give that to jaxga.run, with the seeds that have failed"
        )
    if run_options.get("target") is None:
        raise ValueError("a run fails if it misses the target, and there is none: give target=")


def _rates(rounds: "Rounds", confidence: float) -> FailureRates:
    from jaxga.engine.results.table import Results

    counts = rounds.counts
    blank = Results(rounds.plan).dataset()  # which labels the settings as any result does
    settings = Matrices(blank)
    rate, low, high = estimates.proportion(counts.failures, counts.runs, confidence)
    columns = {"runs": counts.runs, "failures": counts.failures, "failure_rate": rate}
    table = settings.table(columns | {"failure_low": low, "failure_high": high})
    table.attrs = {name: blank.attrs[name] for name in ("engine", "device", "layout")}
    if counts.is_open.any():
        table.attrs["unfinished"] = (
            f"failure_rate was stopped with {counts.is_open.sum():,} of {len(table):,} settings "
            "short of the precision: allow more time, or give a checkpoint and repeat the call"
        )

    owners = np.repeat(np.arange(len(table)), [len(own) for own in counts.listed])
    failed = settings.table({}).iloc[owners].reset_index()
    seed, instance = np.concatenate(counts.listed).T
    if "instance" in blank.coords:
        failed["instance"] = blank.instance.values[instance]
    return FailureRates(table, failed.assign(seed=seed))
