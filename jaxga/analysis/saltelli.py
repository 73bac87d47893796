"""Which parameters matter over continuous ranges: Sobol indices, by Saltelli et al. (2010)."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from jaxga import checks
from jaxga.analysis import estimates, metrics
from jaxga.analysis.cautions import warns_once
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.variance import standardised, subject

if TYPE_CHECKING:
    from jaxga.algorithms import Algorithm
    from jaxga.problem.problem import Problem

_RESAMPLES = 1000
_RESAMPLES_AT_ONCE = 50


class Sensitivity(NamedTuple):
    """What `sobol` returns: the table of `sobol_indices`, and the runs that it came from."""

    indices: pd.DataFrame
    runs: xr.Dataset


def sobol(
    algorithm: "Algorithm",
    problem: "Problem | Mapping[str, Problem | str] | Iterable[Problem | str]",
    ranges: Mapping[str, Any],
    *,
    samples: int = 256,
    seeds: Any = 4,
    metric: metrics.Metric = "rank",
    confidence: float = 0.95,
    **run_options: Any,
) -> Sensitivity:
    """Draw a Sobol design over some parameters, run it as one study, and estimate their indices.

    Args:
        algorithm: It supplies the other parameters.
        problem: A `Problem`, or several as in `compare`, over which the metric is averaged.
        ranges: By parameter, `(low, high)` for a uniform value, which is a whole number with both
            ends included if the parameter is one; a `range`; a list of categories (two numbers
            go in a set); or a SciPy distribution, such as `scipy.stats.loguniform(0.001, 1)`.
        samples: A power of two. The study has `samples * (len(ranges) + 2)` settings.
        seeds: The seeds of every setting, over which the metric is averaged.
        metric: As in `sobol_indices`. For "peak_ratio" the populations are kept.
        confidence: The level of the intervals.
        run_options: Passed to `run` or `compare`, which need `max_evals` or `max_generations`.

    Returns:
        `indices`, as from `sobol_indices`, and the `runs`. If the study or the estimate fails, the
        exception carries the runs as `jaxga_runs`.
    """
    # Reading results should not have to load the engine.
    from jaxga.analysis.planned_metric import options_for
    from jaxga.analysis.ranges import announce_programs
    from jaxga.study.compare import compare, labelled
    from jaxga.study.run import run

    estimates.tail(confidence)
    if "sweep" in run_options:
        raise TypeError("sobol draws the sweep itself: give the parameters in ranges")
    design = _design(algorithm, ranges, samples)
    problems = labelled("problems", problem) if isinstance(problem, Iterable) else {"": problem}
    run_options = options_for(metric, algorithm, problems.values(), run_options)
    _require_common_scale(metric, len(problems))
    announce_programs(algorithm, design, run_options.get("progress"))
    run_options |= {"sweep": pd.DataFrame(design, dtype=object), "seeds": seeds}
    if isinstance(problem, Iterable):
        runs = compare([algorithm], problems, **run_options)
    else:
        runs = run(algorithm, problem, **run_options)
    try:
        return Sensitivity(sobol_indices(runs, metric=metric, confidence=confidence), runs)
    except Exception as error:
        vars(error)["jaxga_runs"] = runs
        error.add_note("The runs are this exception's jaxga_runs: give them to sobol_indices")
        raise


@warns_once
def sobol_indices(
    runs: xr.Dataset, *, metric: metrics.Metric = "rank", confidence: float = 0.95
) -> pd.DataFrame:
    """Sobol indices of the runs that `sobol` made, for the mean of a metric over their seeds.

    Args:
        runs: All the settings of the study, in their order. Of several problems, the metric's mean
            over them is taken; select one for its own indices.
        metric: As in `variance_shares`.
        confidence: The level of the intervals.

    Returns:
        For each `parameter`, the share of variance that it explains alone (`first`) and with all
        its interactions (`total`), and the ends of their bootstrap intervals, as `first_low` and so
        on. They are those of the mean over endless seeds. The last row, `noise`, is the share of
        the variance among the settings that was only their seeds' luck. With one seed it is NaN,
        and the luck stays in the indices.
    """
    ensemble = Ensemble(runs)
    tail = estimates.tail(confidence)
    if not is_sobol_design(ensemble):
        raise ValueError(
            "runs is not a whole Sobol design: give the runs of jaxga.analysis.sobol, "
            "or use variance_shares on a grid"
        )
    names = list(ensemble.parameters)
    samples = ensemble.runs.sizes["config"] // (len(names) + 2)
    problems = ensemble.runs.sizes.get("problem", 1)
    _require_common_scale(metric, problems)
    cells = Ensemble(runs, ["config", *ensemble.arenas])
    values = standardised(cells, metric).reshape(len(names) + 2, samples, problems, -1)
    terms = _terms(values.mean(axis=2))
    draws = np.random.default_rng(0).integers(samples, size=(_RESAMPLES, samples))
    batches = np.split(draws, _RESAMPLES // _RESAMPLES_AT_ONCE)
    resampled = np.concatenate([_indices(terms[:, batch]) for batch in batches], axis=1)
    columns: dict[str, np.ndarray] = {}
    for order, estimate, spread in zip(
        ("first", "total"), _indices(terms[:, None])[:, 0], resampled, strict=True
    ):
        low, high = np.quantile(spread, [tail, 1 - tail], axis=0)
        columns |= {order: estimate, f"{order}_low": low, f"{order}_high": high}
    table = pd.DataFrame(columns, pd.Index([*names, "noise"], name="parameter"))
    if ensemble.finished.shape[1] == 1:
        table.iloc[-1] = np.nan
    table.attrs = subject(ensemble, metric)
    return table


def is_sobol_design(ensemble: Ensemble) -> bool:
    """Whether the settings are blocks A and B, then A with each column in turn taken from B."""
    sizes = ensemble.runs.sizes
    others = [dim for dim in ensemble.dims if dim not in ("config", "problem") and sizes[dim] > 1]
    if others or not ensemble.parameters:
        return False
    ensemble = Ensemble(ensemble.runs, "config")
    samples, rest = divmod(ensemble.count, len(ensemble.parameters) + 2)
    if rest or samples < 2 or samples.bit_count() != 1:
        return False
    for place, column in enumerate(ensemble.parameters.values()):
        a, b = column.reshape(-1, samples)[:2]
        if not np.array_equal(column, _blocks(a, b, place, len(ensemble.parameters))):
            return False
    return True


def _require_common_scale(metric: metrics.Metric, problems: int) -> None:
    if problems > 1 and isinstance(metric, str) and metric in metrics.VALUES:
        raise ValueError(
            f"metric={metric!r} is in each problem's own units, so it has no mean over several: "
            "use 'rank', or one problem at a time"
        )


def _blocks(a: np.ndarray, b: np.ndarray, place: int, count: int) -> np.ndarray:
    """The design's column for the parameter at `place`, out of `count`."""
    return np.concatenate([a, b, *(b if other == place else a for other in range(count))])


def _terms(blocks: np.ndarray) -> np.ndarray:
    """From `(blocks, samples, seeds)` to what each sample adds to the estimators' sums.

    The rows are the variance without noise and with it, then each parameter's first-order term
    (Saltelli), then its total one (Jansen).
    """
    blocks = blocks - blocks[:2].mean(axis=(0, 1))
    a = blocks[0]
    b = blocks[1]
    mixed = blocks[2:]
    variances = _product(blocks[:2], blocks[:2]), blocks[:2].mean(axis=-1) ** 2
    first = _product(b, mixed - a)
    total = _product(mixed - a, mixed - a) / 2
    return np.vstack([np.mean(variances, axis=1), first, total])


def _product(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The product of two means over the seeds. Only different seeds meet, so noise adds nothing."""
    seeds = x.shape[-1]
    same = np.sum(x * y, axis=-1)
    return same if seeds == 1 else (x.sum(axis=-1) * y.sum(axis=-1) - same) / (seeds * (seeds - 1))


def _indices(terms: np.ndarray) -> np.ndarray:
    """From `(terms, resamples, samples)` to `(2, resamples, parameters and noise)`."""
    signal, observed, *effects = terms.mean(axis=-1)
    noise = (observed - signal).clip(0, observed)
    # A variance within the error of its estimate would make any index as large as it likes.
    variance = np.maximum(signal, noise / np.sqrt(terms.shape[-1]))
    shares = np.reshape(estimates.ratio(np.array(effects), variance), (2, -1, len(variance)))
    luck = np.broadcast_to(estimates.ratio(noise, observed), shares[:, :1].shape)
    return np.nan_to_num(np.concatenate([shares, luck], axis=1).swapaxes(1, 2), posinf=1, neginf=0)


def _design(algorithm: "Algorithm", ranges: Any, samples: int) -> dict[str, list[Any]]:
    from jaxga.analysis.ranges import drawn, spreads

    allowed = spreads(algorithm, ranges)
    samples = checks.whole("samples", samples, 2, 2**20)
    if samples.bit_count() != 1:
        raise ValueError(
            f"samples={samples} is not a power of two: give {2 ** samples.bit_length()}"
        )
    count = len(allowed)
    design = {}
    unit = scipy.stats.qmc.Sobol(2 * count, bits=64, rng=0).random(samples)
    for place, (name, spread) in enumerate(allowed.items()):
        quantiles = _blocks(unit[:, place], unit[:, count + place], place, count)
        design[name] = drawn(algorithm, name, spread, quantiles)
    return design
