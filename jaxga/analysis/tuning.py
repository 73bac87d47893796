"""`jaxga.tune`: a race in the manner of successive halving (Jamieson and Talwalkar, 2016)."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from jaxga import checks
from jaxga.algorithms import Algorithm
from jaxga.analysis import metrics
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.planned_metric import options_for
from jaxga.analysis.pooling import by_instance
from jaxga.analysis.ranges import announce_programs, drawn, spreads
from jaxga.analysis.summary import ert_estimate, feasibility_columns, value_columns
from jaxga.analysis.union import has_ended
from jaxga.engine.driver.stop import Stop
from jaxga.engine.plan.sweep import labels
from jaxga.names import OPTIONAL_OUTCOMES
from jaxga.problem.problem import Problem
from jaxga.study.compare import compare, labelled

_ONE_IN = 3  # so many settings for each that goes on; as the seeds double, rounds get cheaper
_FINALISTS = 2  # the last rounds must still have something to decide
_FIRST_RUNS = 16  # few settings start with several seeds, so that one unlucky run drops none
# These keep the first round to a few hundred runs.
_LARGEST_GRID = 256
_SAMPLES = 128
_OUTCOMES = {"best_f", "evals", "evals_to_target", "status", "random_stream", *OPTIONAL_OUTCOMES}
_NO_ROWS = pd.MultiIndex.from_tuples([], names=["setting", "problem"])


class Tuning(NamedTuple):
    """What `tune` returns: the algorithm at the winning setting, and the table."""

    algorithm: Algorithm
    table: pd.DataFrame


def tune(
    algorithm: Algorithm,
    problems: Problem | str | Mapping[str, Problem | str] | Iterable[Problem | str],
    ranges: Mapping[str, Any],
    *,
    samples: int | None = None,
    seeds: int = 16,
    test_seeds: int | None = None,
    metric: metrics.Metric = "rank",
    **run_options: Any,
) -> Tuning:
    """Race settings on some problems, then score the winner on fresh seeds beside the default.

    Every setting runs one seed, or a few if the settings are few. Then the best third goes on and
    the seeds double, again and again. The runs that share a problem, an instance and a seed are
    ranked: feasible ones first, successes by their evaluations, and the others by their best
    value, or by their offline error where the optimum moves. The mean rank decides.

    Args:
        algorithm: The default setting. It supplies the parameters that are not tuned.
        problems: One problem, or several as in `compare`.
        ranges: By parameter, `(low, high)`, a `range`, a list of categories or a SciPy
            distribution, as in `analysis.sobol`.
        samples: The most settings that start. By default, all if there are at most 256, and else
            128 from a Sobol sequence. Those that the algorithm refuses are left out.
        seeds: How many seeds the last two settings have run when the race ends.
        test_seeds: How many further seeds score the winner and the default; by default as many.
        metric: What ranks the runs instead: a name as in `analysis.pairwise`, such as "peak_ratio",
            or a function from a comparison's runs to a number for each. Less is better, unless it
            comes from `analysis.higher_is_better`.
        run_options: Those of `compare`, which needs `max_evals` or `max_generations`.
            `max_seconds` is for the whole call. A round that it cuts short counts for nothing.

    Returns:
        The best `algorithm`, and a `table` with a row for each `stage`, `setting` and `problem`.
        `table.loc["test"]` has the settings "tuned" and "default" on the fresh seeds.
        `table.loc["race"]` has all that started, best first; its winner's scores flatter it.
        The columns are the parameters, `runs`, `mean_rank` (in the last round that the setting
        ran), `f_median` and the `evals` spent; with a target, `success_rate` and `ert`; and with
        constraints, `feasible_rate`. Another metric adds its mean, such as `peak_ratio_mean`.

        If the time runs out, the table has no "test", and `algorithm` is the leader after the last
        whole round, or the default if there was none. A warning says what was decided, and so does
        `table.attrs["unfinished"]`.

    Example:
        >>> import jaxga
        >>> de, sphere = jaxga.DE(population_size=8), jaxga.problems.get("sphere", 2)
        >>> best, table = jaxga.tune(de, sphere, {"mutation": {0.6, 1.9}}, seeds=4, max_evals=400)
        >>> best.mutation
        0.6
    """
    if "sweep" in run_options:
        raise TypeError("tune draws the sweep itself: give the parameters in ranges")
    stop = Stop(run_options.get("max_seconds"))
    seeds = checks.whole("seeds", seeds, low=1)
    fresh = seeds if test_seeds is None else checks.whole("test_seeds", test_seeds, low=1)
    allowed = spreads(algorithm, ranges)
    starters = _starters(algorithm, allowed, samples)
    for name, values in _columns(starters | {"default": algorithm}, allowed).items():
        labels(values, f"the range of {name}")  # the default runs only after the race
    announce_programs(algorithm, _columns(starters, allowed), run_options.get("progress"))
    is_reusable = isinstance(problems, Problem | str | Mapping)
    tasks: Any = problems if is_reusable else checks.listed("problems", problems)
    if isinstance(metric.values if isinstance(metric, metrics.Gain) else metric, xr.DataArray):
        raise TypeError("tune's runs are yet to be made: give metric as a function of the runs")
    is_by_rank = isinstance(metric, str) and metric == "rank"
    if not is_by_rank:
        run_options = options_for(
            metric, algorithm, labelled("problems", tasks).values(), run_options
        )

    def played(settings: dict[str, Algorithm], on: range) -> xr.Dataset | None:
        """`None` if a run is unfinished. Short runs finish first, so the rest are no sample."""
        options = {"history": 0, **run_options}
        if options.get("checkpoint") is not None:
            options["checkpoint"] = Path(options["checkpoint"], f"seeds-{on.start}-{on.stop}")
        if options.get("max_seconds") is not None:
            options["max_seconds"] = stop.seconds_left()
        sweep = pd.DataFrame(_columns(settings, allowed), dtype=object)
        runs = compare([algorithm], tasks, sweep=sweep, seeds=on, **options)
        if not has_ended(runs).all():
            return None
        outcomes = runs[[name for name in runs.data_vars if name in _OUTCOMES]]
        if not is_by_rank:
            outcomes = outcomes.assign(_measures(by_instance(runs), metric))
        outcomes = outcomes.drop_vars(list(allowed), errors="ignore")
        return by_instance(outcomes.assign_coords(config=list(settings)))

    alive = starters
    rounds = []
    done = 0
    best = algorithm
    race = pd.DataFrame(index=_NO_ROWS)
    while done < seeds:
        more = range(done, min(max(2 * done, _FIRST_RUNS // len(starters), 1), seeds))
        if (latest := played(alive, more)) is None:
            break
        rounds.append(latest)
        done = more.stop
        names = [name for name in starters if name in alive]
        so_far = [runs.sel(config=names) for runs in rounds]
        mean_ranks, scores = _scored(xr.concat(so_far, "seed", data_vars="minimal"))
        order = [names[place] for place in mean_ranks.argsort(kind="stable")]
        dropped = [race.drop(index=names, level="setting")] if len(race) else []
        best = starters[order[0]]
        race = pd.concat([scores.loc[order], *dropped])
        kept = order[: max(math.ceil(len(order) / _ONE_IN), _FINALISTS)]
        alive = {name: starters[name] for name in kept}

    last = {"tuned": best, "default": algorithm}
    test = played(last, range(seeds, seeds + fresh)) if done == seeds else None
    stages = {"race": race} if test is None else {"test": _scored(test)[1], "race": race}
    table = pd.concat(stages, names=["stage"])
    settings = [(starters | last)[name] for name in table.index.get_level_values("setting")]
    for place, name in enumerate(allowed):
        table.insert(place, name, [getattr(one, name) for one in settings], allow_duplicates=True)
    if test is None:
        table.attrs["unfinished"] = _what_was_decided(stop.seconds, done, seeds, len(alive))
        checks.warn(table.attrs["unfinished"])
    return Tuning(best, table)


def _what_was_decided(max_seconds: float, done: int, seeds: int, alive: int) -> str:
    """For a call that ran out of time after `done` seeds, with `alive` settings in the race."""
    if done == 0:
        outcome = "in the first round, so nothing was decided and the algorithm is the default"
    elif done < seeds:
        outcome = (
            f"after {done} of {seeds} seeds, with {alive} settings still in the race. The "
            "algorithm is only the leader so far, and was not tested against the default"
        )
    else:
        outcome = "after the race. The algorithm won it, but was not tested against the default"
    return (
        f"tune's max_seconds={max_seconds:g} ran out {outcome}: "
        "allow more time, or give a checkpoint and repeat the call to go on"
    )


def _starters(algorithm: Algorithm, allowed: dict[str, Any], samples: Any) -> dict[str, Algorithm]:
    """The settings that enter the race, by name."""
    samples = None if samples is None else checks.whole("samples", samples, 1, 2**20)
    sizes = [
        len(spread) if isinstance(spread, Sequence) else math.inf for spread in allowed.values()
    ]
    rows: Iterable[tuple[Any, ...]]
    if math.prod(sizes) <= (samples or _LARGEST_GRID):
        rows = itertools.product(*allowed.values())
    else:
        count = samples or _SAMPLES
        sobol = scipy.stats.qmc.Sobol(len(allowed), rng=0)
        units = sobol.random_base2((count - 1).bit_length())[:count].T
        columns = map(drawn, itertools.repeat(algorithm), allowed, allowed.values(), units)
        rows = dict.fromkeys(zip(*columns, strict=True))
    found = []
    refusal = None
    for row in rows:
        try:
            found.append(dataclasses.replace(algorithm, **dict(zip(allowed, row, strict=True))))
        except ValueError as error:  # each value is valid alone, but they do not fit together
            refusal = error
    if not found:
        raise ValueError(f"no setting within the ranges is allowed: {refusal}")
    return {f"#{number}": setting for number, setting in enumerate(found, 1)}


def _columns(settings: dict[str, Algorithm], names: Iterable[str]) -> dict[str, list[Any]]:
    return {name: [getattr(setting, name) for setting in settings.values()] for name in names}


def _measures(runs: xr.Dataset, metric: metrics.Metric) -> dict[str, xr.DataArray]:
    """Each run's `measure`, and the `loss` that ranks it."""
    title = metrics.title_of(metric, "metric")
    runs, name = metrics.attached(runs, metric)
    ensemble = Ensemble(runs)
    return {
        "measure": ensemble.labelled(metrics.measured(ensemble, name)).assign_attrs(title=title),
        "loss": ensemble.labelled(metrics.losses(ensemble, name)),
    }


def _scored(runs: xr.Dataset) -> tuple[np.ndarray, pd.DataFrame]:
    """Each setting's mean rank over all problems, and a row of scores for each of its problems."""
    cells = Ensemble(runs, ["config", "problem"])
    settings = runs.sizes["config"]
    # Runs meet if they share a problem, an instance and a seed.
    groups = np.arange(cells.ended.size).reshape(cells.ended.shape) % (cells.ended.size // settings)
    ranks = metrics.run_ranks(cells, groups, cells.matrix("loss") if "loss" in runs else None)
    count = cells.finished.sum(axis=1)
    hits = cells.first_hits()
    scores = {"runs": count, "mean_rank": metrics.means(ranks)}
    if "measure" in runs:
        scores[f"{runs.measure.title}_mean"] = metrics.means(cells.matrix("measure"))
    if "target" in runs.coords:
        has_target = ~np.isnan(cells.fact("target")[:, 0])
        scores["success_rate"] = np.where(has_target, np.isfinite(hits).sum(axis=1) / count, np.nan)
        scores["ert"] = np.where(has_target, ert_estimate(cells, hits), np.nan)
    if "violation" in runs:
        scores["feasible_rate"] = feasibility_columns(cells)["feasible_rate"]
    median = value_columns(cells, cells.best)["f_median"]
    scores["f_median"] = np.where(np.isnan(median), cells.sign[:, 0] * np.inf, median)
    scores["evals"] = np.nansum(cells.matrix("evals"), axis=1)
    table = pd.DataFrame(scores, cells.index.rename(["setting", "problem"]))
    return metrics.means(ranks.reshape(settings, -1)), table
