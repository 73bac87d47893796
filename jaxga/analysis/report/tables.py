"""The report's tables. Each function returns the elements of a section."""

import json
import reprlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxga.analysis import facts, metrics, ranking
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.labels import BRIEF, decimals_for, percent, text, texts
from jaxga.analysis.peak_counts import peak_ratio
from jaxga.analysis.report.markup import Html, note, table, tag
from jaxga.analysis.summary import summary

_MOST_ROWS = 500
_MOST_RANKED = 20
_MOST_VALUES = 12
_DIGITS = 3
_TRAITS = "constraints", "noisy", "dynamic", "period", "residuals", "on_error", "host"
_LIMITS = {"max_evals": "evaluations", "max_generations": "generations"}


def what_was_run(ensemble: Ensemble, source: str) -> Iterator[Html]:
    runs = ensemble.runs
    studies = facts.studies(runs)
    lines = []
    for label, row in studies.items():
        study = next(iter(row.values()))
        call = f"{study.get('algorithm', '')}({_listed(json.loads(study.get('parameters', '{}')))})"
        lines.append(("Algorithm", call if label == study.get("algorithm") else f"{label}: {call}"))
    lines += [
        ("Problem", _problem(label, study, "target" in runs.coords)) for label, study in row.items()
    ]
    swept = [name for name in json.loads(runs.attrs.get("sweep", "[]")) if name in runs.coords]
    lines += [("Swept", f"{name}: {_values(runs[name])}") for name in swept]
    lines += [("Instances", _values(runs.instance))] if "instance" in runs.coords else []
    lines.append(("Seeds", _values(runs.seed)))
    endings = pd.Series(
        ensemble.matrix("status")[ensemble.finished | ensemble.unfinished]
    ).value_counts()
    lines.append(("Runs ended by", ", ".join(f"{word}: {n:,}" for word, n in endings.items())))
    machine = {"jaxga_version": "jaxga ", "jax_version": "JAX ", "dtype": "", "device": "on "}
    lines.append(("With", ", ".join(f"{machine[k]}{study[k]}" for k in machine if k in study)))
    lines.append(("Result", source))
    entries = []
    previous = None
    for term, fact in lines:
        entries += [tag("dt", term)] * (term != previous) + [tag("dd", fact)]
        previous = term
    yield tag("dl", *entries)


def results(runs: xr.Dataset) -> Iterator[Html]:
    runs = runs.transpose("problem", ..., missing_dims="ignore")  # rivals stand together
    ensemble = Ensemble(runs)
    found = summary(runs)
    labels = [*found.index.names, *ensemble.parameters]
    if len(found) > _MOST_ROWS:
        found = found.iloc[metrics.best_first(ensemble)[:_MOST_ROWS]]
        yield note(f"The best {_MOST_ROWS} of {ensemble.count:,} settings; jaxga.summary has all.")
    found = found.reset_index()
    if "successes" in found and (found.successes < found.runs).any():
        found["unsuccessful"] = found.runs - found.successes
    columns: list[Any] = [(name, "label", texts(found[name], _DIGITS)) for name in labels]
    for name, (title, spelt) in _COLUMNS.items():
        if name not in found:
            continue
        columns.append((title, "", map(spelt, found[name])))
        if name in _SPREADS:
            title, *ends = _SPREADS[name]
            spreads = [f"{spelt(a)} to {spelt(b)}" * bool(a < b) for a, b in found[ends].to_numpy()]
            columns += [(title, "spread", spreads)] * any(spreads)
    header, kinds, cells = zip(*columns, strict=True)
    yield table(header, zip(*cells, strict=True), kinds)
    timed = "ERT is the expected number of evaluations to the target, failed runs included. "
    since = " since the last change" * ("offline_error" in runs)
    value = f"A run's value is the best that it found{since}."
    value += " It is given less the optimum of the run's instance." * bool(ensemble.offset.any())
    value += " Without a feasible point, it is infinitely bad." * ("feasible_rate" in found)
    yield note(timed * ("ert" in found) + value)


def ranks(runs: xr.Dataset) -> Iterator[Html]:
    """A row for each problem, and a column for each of the best settings."""
    rivals, places = ranking.placed(runs, "ert")
    order = places.mean(axis=0).argsort(kind="stable")[:_MOST_RANKED]
    names = Ensemble(runs, rivals.arenas).labels()
    rows = ([name, *map(number, row)] for name, row in zip(names, places[:, order], strict=True))
    yield table(["problem", *rivals.labels(order, BRIEF)], rows)


def peak_ratios(runs: xr.Dataset) -> Iterator[Html]:
    """For the problems of CEC 2013, a row each, with a column for each of the best settings."""
    studies = next(iter(facts.studies(runs).values()))
    niching = {
        label: study["problem"]
        for label, study in studies.items()
        if study.get("built_in") and study["problem"].startswith("cec2013")
    }
    if not niching or "population" not in runs:
        yield from [note("Run the study with keep_population=True for peak ratios.")] * bool(
            niching
        )
        return
    rivals = Ensemble.of_rivals(runs)
    order = metrics.best_first(rivals)[:_MOST_RANKED]
    rows = {}
    for label, name in niching.items():
        part = (
            runs.sel(problem=label).assign_coords(problem=name)
            if "problem" in runs.coords
            else runs
        )
        try:
            ratios = peak_ratio(part).peak_ratio.to_numpy().reshape(rivals.count, -1)
        except ImportError as error:
            yield note(f"No peak ratios: {error}.")
            return
        has_members = Ensemble(part).matrix(part.fitness.notnull().any("member")).any(axis=1)
        rows[label] = np.where(has_members, ratios.mean(axis=1), np.nan)[order]
    rows |= {"mean": np.mean(list(rows.values()), axis=0)} if len(rows) > 1 else {}
    cells = (
        [label, *(f"{ratio:.{decimals_for(ratio, 3)}f}".replace("nan", "") for ratio in row)]
        for label, row in rows.items()
    )
    yield table(["problem", *rivals.labels(order, BRIEF)], cells)
    yield note("The share of the global optima that a last population holds, over five accuracies.")


def _problem(label: str, study: dict[str, Any], has_targets: bool) -> str:
    name = study.get("problem", label)
    parts = [f"{study['dim']}-D"] if "dim" in study else []
    parts.append("maximised" if study.get("maximize") else "minimised")
    if "target" in study or not has_targets:
        parts.append(f"target {study['target']:.10g}" if "target" in study else "no target")
    parts += [f"at most {study[key]:,} {unit}" for key, unit in _LIMITS.items() if key in study]
    if bounds := json.loads(study.get("bounds", "null")):
        is_cube = bounds.count(bounds[0]) == len(bounds)
        parts.append(f"within {reprlib.repr(bounds[0] if is_cube else bounds)}")
    parts += filter(None, [_listed({key: study[key] for key in _TRAITS if study.get(key)})])
    return f"{label}{f' ({name})' * (name != label)}: {', '.join(parts)}"


def _listed(arguments: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in arguments.items())


def _values(coord: xr.DataArray) -> str:
    values = list(dict.fromkeys(facts.listed(coord)))
    if len(values) <= _MOST_VALUES:
        return ", ".join(texts(values, _DIGITS))
    return (
        f"{len(values):,} values from {text(min(values), _DIGITS)} to {text(max(values), _DIGITS)}"
    )


def number(value: float) -> str:
    if np.isinf(value):
        return "∞" if value > 0 else "-∞"
    return f"{value:,.0f}" if 1e2 <= abs(value) < 1e9 else f"{value:.3g}".replace("nan", "NaN")


def _value(value: float) -> str:
    """Near 0, three digits tell settings apart. Elsewhere they may all end close to one number."""
    return f"{value:.6g}" if 1 <= abs(value) < 1e6 else number(value)


_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "runs": ("runs", number),
    "success_rate": ("success", percent),
    "unsuccessful": ("failures", lambda count: "" if np.isnan(count) else number(count)),
    "ert": ("ERT", number),
    "feasible_rate": ("feasible", percent),
    "violation_median": ("median violation", number),
    "f_median": ("median value", _value),
    "error_mean": ("mean error", number),
    "offline_error_mean": ("mean offline error", number),
    "error_before_change_mean": ("mean error before a change", number),
    "f_se": ("a value's standard error", number),
    "f_best": ("best value", _value),
    "failures": ("failed evaluations", number),
    "failed": ("failed", number),
    "only_nan": ("only NaN", number),
    "unfinished": ("unfinished", number),
    "left_out": ("left out", number),
}
_SPREADS = {
    "success_rate": ("95% interval", "success_low", "success_high"),
    "ert": ("95% interval", "ert_low", "ert_high"),
    "f_median": ("quartiles", "f_q25", "f_q75"),
}
