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
from jaxga.calls.compare import compare
from jaxga.calls.ranges import announce_programs, drawn, spreads
from jaxga.engine.plan.sweep import labels
from jaxga.problem.problem import Problem

_FINALISTS, _FIRST_RUNS = 2, 16
_LARGEST_GRID, _SAMPLES = 256, 128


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
    **run_options: Any,
) -> Tuning:
    """Race settings on some problems, then score the winner on fresh seeds beside the default.

    Every setting runs one seed, or a few if the settings are few. Then the best third goes on and
    the seeds double, again and again. The runs that share a problem, an instance and a seed are
    ranked: feasible ones first, successes by their evaluations, and the others by their best
    value. The mean rank decides.

    Args:
        algorithm: The default setting. It supplies the parameters that are not tuned.
        problems: One problem, or several as in `compare`.
        ranges: By parameter, `(low, high)`, a `range`, a list of categories or a SciPy
            distribution, as in `analysis.sobol`.
        samples: The most settings that start. By default, all if there are at most 256, and else
            128 from a Sobol sequence. Those that the algorithm refuses are left out.
        seeds: How many seeds the last two settings have run when the race ends.
        test_seeds: How many further seeds score the winner and the default; by default as many.
        run_options: Those of `compare`, which needs `max_evals` or `max_generations`.

    Returns:
        The best `algorithm`, and a `table` with a row for each `stage`, `setting` and `problem`.
        `table.loc["test"]` has the settings "tuned" and "default" on the fresh seeds.
        `table.loc["race"]` has all that started, best first; its winner's scores flatter it.
        The columns are the parameters, `runs`, `mean_rank` (in the last round that the setting
        ran), `f_median` and the `evals` spent; with a target, `success_rate` and `ert`; and with
        constraints, `feasible_rate`.
    """
    if "sweep" in run_options:
        raise TypeError("tune draws the sweep itself: give the parameters in ranges")
    seeds = checks.whole("seeds", seeds, low=1)
    fresh = seeds if test_seeds is None else checks.whole("test_seeds", test_seeds, low=1)
    allowed = spreads(algorithm, ranges)
    starters = _starters(algorithm, allowed, samples)
    for name, values in _columns(starters | {"default": algorithm}, allowed).items():
        labels(values, f"the range of {name}")  # the default runs only after the race
    announce_programs(algorithm, _columns(starters, allowed), run_options.get("progress"))
    is_reusable = isinstance(problems, Problem | str | Mapping)
    tasks: Any = problems if is_reusable else checks.listed("problems", problems)

    def played(settings: dict[str, Algorithm], on: range) -> pd.DataFrame:
        options = {"history": 0, **run_options}
        if options.get("checkpoint") is not None:
            options["checkpoint"] = Path(options["checkpoint"], f"seeds-{on.start}-{on.stop}")
        sweep = pd.DataFrame(_columns(settings, allowed), dtype=object)
        runs = compare([algorithm], tasks, sweep=sweep, seeds=on, **options)
        return _outcomes(runs, list(settings))

    alive, so_far, done = starters, pd.DataFrame(), 0
    dropped: list[pd.DataFrame] = []
    while done < seeds:
        more = range(done, min(max(2 * done, _FIRST_RUNS // len(starters), 1), seeds))
        so_far, done = _ranked(pd.concat([so_far, played(alive, more)])), more.stop
        order = so_far.groupby("setting", sort=False).place.mean().sort_values(kind="stable").index
        kept = order[: max(math.ceil(len(order) / 3), _FINALISTS)]
        leaving = order if done == seeds else order[len(kept) :]
        dropped.insert(0, so_far.set_index("setting").loc[leaving].reset_index())
        alive, so_far = {name: starters[name] for name in kept}, so_far[so_far.setting.isin(kept)]

    last = {"tuned": starters[order[0]], "default": algorithm}
    test = _ranked(played(last, range(seeds, seeds + fresh)))
    stages = {"test": _scores(test), "race": _scores(pd.concat(dropped))}
    table = pd.concat(stages, names=["stage"])
    settings = [(starters | last)[name] for name in table.index.get_level_values("setting")]
    for place, name in enumerate(allowed):
        table.insert(place, name, [getattr(one, name) for one in settings], allow_duplicates=True)
    return Tuning(last["tuned"], table)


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
    found, refusal = [], None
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


def _outcomes(runs: xr.Dataset, settings: list[str]) -> pd.DataFrame:
    """A row for each run."""
    wanted = [name for name in ("best_f", "evals", "evals_to_target", "violation") if name in runs]
    facts = [name for name in ("maximize", "target") if name in runs.coords]
    table = runs.reset_coords()[wanted + facts].to_dataframe().reset_index().dropna(subset="evals")
    table["setting"] = np.array(settings)[table.config]
    return table.sort_values("config", kind="stable")


def _ranked(outcomes: pd.DataFrame) -> pd.DataFrame:
    """With each run's `place` among those on its problem, instance and seed. NaN comes last."""
    outcomes = outcomes.reset_index(drop=True)
    loss = outcomes.best_f * np.where(outcomes.maximize, -1, 1)
    keys = outcomes.filter(["violation", "evals_to_target"])
    keys = keys.assign(loss=loss.where(outcomes.evals_to_target.isna(), 0))
    order = keys.groupby(list(keys), dropna=False).ngroup()
    blocks = [outcomes[name] for name in ("problem", "instance", "seed") if name in outcomes]
    return outcomes.assign(place=order.groupby(blocks).rank())


def _scores(outcomes: pd.DataFrame) -> pd.DataFrame:
    """A row for each setting and problem, in the order of `outcomes`."""
    outcomes = outcomes.reset_index(drop=True)
    infeasible = outcomes.get("violation", 0 * outcomes.evals) > 0
    worst = np.where(outcomes.maximize, -np.inf, np.inf)
    grouped = outcomes.assign(
        value=outcomes.best_f.mask(infeasible | outcomes.best_f.isna(), worst),
        cost=outcomes.evals_to_target.fillna(outcomes.evals),
        feasible=~infeasible,
    ).groupby(["setting", "problem"], sort=False)
    scores = {"runs": grouped.size(), "mean_rank": grouped.place.mean()}
    if "target" in outcomes:
        successes = grouped.evals_to_target.count().where(grouped.target.count() > 0)
        scores |= {
            "success_rate": successes / grouped.size(),
            "ert": grouped.cost.sum() / successes,
        }
    if "violation" in outcomes:
        scores["feasible_rate"] = grouped.feasible.mean()
    return pd.DataFrame(scores | {"f_median": grouped.value.median(), "evals": grouped.evals.sum()})
