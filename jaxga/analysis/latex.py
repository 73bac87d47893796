"""Tables for papers."""

import numbers
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxga import checks, files
from jaxga.analysis import labels, metrics
from jaxga.analysis.cautions import warns_once
from jaxga.analysis.contests import pairwise
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.summary import mean_columns

_CONTEXTS = ("problem", "instance", "group", "target", "evaluation", "accuracy", "stage")
_LESS_IS_BETTER = (
    "ert",
    "mean_rank",
    "violation_median",
    "error_mean",
    "offline_error_mean",
    "error_before_change_mean",
)
_ROUNDING = 2e-15  # relative, of a mean
_LEVEL = r"\approx"
_MORE_IS_BETTER = ("success_rate", "feasible_rate", "fraction", "peak_ratio", "precision")
_VALUES = re.compile(r"f_(best|median|worst|q\d+)|q[\d.]+")
_ESCAPES = str.maketrans(
    {letter: f"\\{letter}" for letter in "&%$#_{}"}
    | {letter: f"{{{letter}}}" for letter in "[]*`"}  # `\\` would take the first three for its own
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def to_latex(
    table: pd.DataFrame | pd.Series | xr.Dataset,
    path: str | os.PathLike[str] | None = None,
    *,
    best: str | bool = True,
    digits: int = 3,
    baseline: Any = None,
    metric: str | None = None,
) -> str:
    """A table as a LaTeX `tabular` for the package booktabs, escaped, with the best in bold.

    Settings compete within each problem (and target or budget), whether these are rows or columns.

    Args:
        table: A table of `summary` or `analysis`, a part of one, or your own. Or a result, for the
            field's table of mean ± standard deviation, with a row for each problem.
        path: A file to write it to as well.
        best: By default, the best is bold in the columns that jaxga knows, such as `ert`,
            `success_rate`, `f_median` and ranks. "min" or "max" says what is best in every
            column, and False makes nothing bold.
        digits: Significant digits. Whole numbers, and those below a million, keep all before the
            decimal point.
        baseline: For a result, the setting that the others are tested against, by `pairwise`. They
            are marked + if better, - if worse and ≈ if no difference shows, and the last row
            counts these marks.
        metric: For a result, the variable to show. By default "offline_error" if there is one,
            "error" if the optimum is known, and else "best_f".
    """
    digits = checks.whole("digits", digits, 1, 17)
    if isinstance(table, xr.Dataset):
        return _written(_means(table, metric, baseline, digits, bool(best)), path)
    if baseline is not None or metric is not None:
        raise ValueError("baseline and metric need the runs: give the result instead of a table")
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise TypeError(f"table is a {type(table).__name__}: give a DataFrame, such as a summary")
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    best = best if isinstance(best, bool) else checks.known("best", best, ("min", "max"))
    bold = set(_best_cells(frame, best)) if best else set()

    rows = _row_labels(frame.index)
    for row, cells in enumerate(frame.itertuples(index=False, name=None)):
        rows[row] += [_cell(cell, digits, (row, at) in bold) for at, cell in enumerate(cells)]
    kinds = "".join("r" if dtype.kind in "iuf" else "l" for dtype in frame.dtypes)
    lines = [f"\\begin{{tabular}}{{{'l' * frame.index.nlevels}{kinds}}}", r"\toprule"]
    lines += [*_header(frame), r"\midrule"]
    has_blocks = not all(cells[0] for cells in rows)
    for row, cells in enumerate(rows):
        lines += [r"\addlinespace"] * bool(has_blocks and row and cells[0]) + [_line(cells)]
    return _written(lines, path)


@warns_once
def _means(
    runs: xr.Dataset, metric: str | None, baseline: Any, digits: int, bold: bool
) -> list[str]:
    rivals = Ensemble.of_rivals(runs)
    cells = Ensemble(rivals.runs, rivals.arenas + rivals.by)
    names = rivals.labels()
    known = metrics.metric_names(cells)
    usual = next(name for name in ("offline_error", "error", "best_f") if name in known)
    metric = metrics.metric_name(cells, metric or usual)
    found = mean_columns(cells, metric, metrics.measured(cells, metric)).values()
    means, deviations = (column.reshape(-1, len(names)) for column in found)
    signs = metrics.sign_of(cells, metric)[:: len(names), :1]
    losses = np.where(np.isnan(means), np.inf, signs * means)
    marks = np.full(means.shape, "", object)
    is_whole = cells.finished.sum(axis=1).reshape(means.shape).min(axis=1) > 0
    if baseline is not None:
        tests = pairwise(runs, metric=metric, baseline=baseline).reset_index()
        for place, test in enumerate(tests.itertuples()):
            other = test.b
            mark = _LEVEL if pd.isna(test.winner) else "+" if test.winner == other else "-"
            marks[place // (len(names) - 1), names.index(other)] = mark * (not np.isnan(test.p))
    lines = [f"\\begin{{tabular}}{{l{'r' * len(names)}}}", r"\toprule"]
    lines += [_line([_escaped(metric), *map(_escaped, names)]), r"\midrule"]
    problems = (
        Ensemble(rivals.runs, rivals.arenas).labels() if rivals.arenas else [cells.name("problem")]
    )
    for row, problem in enumerate(problems):
        is_best = bold & is_whole[row] & _are_best(losses[row], 0)
        entries = (
            rf"{_cell(mean, digits, best)} $\pm$ {_cell(sd, digits, False)}"
            + f" ${mark}$" * bool(mark)
            for mean, sd, best, mark in zip(
                means[row], deviations[row], is_best, marks[row], strict=True
            )
        )
        lines.append(_line([_escaped(problem), *entries]))
    if baseline is not None:
        counts = [
            "/".join(str(list(own).count(m)) for m in ("+", _LEVEL, "-")) * any(own)
            for own in marks.T
        ]
        lines += [r"\midrule", _line([f"$+/{_LEVEL}/-$", *counts])]
    return lines


def _written(lines: list[str], path: str | os.PathLike[str] | None) -> str:
    written = "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])
    if path is not None:
        with files.replacing(path) as draft:
            draft.write_text(written, encoding="utf-8")
    return written


def _best_cells(frame: pd.DataFrame, best: str | bool) -> Iterator[tuple[int, int]]:
    """The row and the column of each cell that none of its rivals beats, and that beats some."""
    contests: dict[Any, list[Any]] = defaultdict(list)
    steps: dict[Any, float] = {}
    rows, columns = (
        [dict(zip(axis.names, _parts(key), strict=True)) for key in axis] for axis in frame.axes
    )
    is_ranks = frame.columns.nlevels == 1 and list(frame.columns[:1]) == ["mean_rank"]
    for (row, column), cell in np.ndenumerate(frame.to_numpy(object)):
        if checks.is_number(cell) and not np.isnan(cell):
            where = rows[row] | columns[column]
            score = columns[column].get(None)
            sign = {"min": 1, "max": -1, True: int(is_ranks)}[best] or _sign(frame, score, where)
            contest = score, *(where.get(name) for name in _CONTEXTS)
            if sign and (_VALUES.fullmatch(str(score)) or score == "error_mean"):
                rounding = frame.attrs.get("resolution", 0) * np.nan_to_num(abs(cell), posinf=0)
                steps[contest] = max(rounding, _fact(frame, "least_difference", where) or 0)
            if sign and _VALUES.fullmatch(str(score)) and _fact(frame, "floor", where) is not None:
                cell = sign * np.fmax(sign * cell, sign * _fact(frame, "floor", where))
            contests[contest] += [(sign * cell, row, column)] if sign else []
    if best is True and None not in frame.columns.names:
        checks.warn(
            "the table does not say what its numbers are, so none is bold: "
            "give best='min' or best='max'"
        )
    for contest, cells in contests.items():
        are_best = _are_best(np.array([cell[0] for cell in cells], float), steps.get(contest, 0))
        yield from (cell[1:] for cell, is_best in zip(cells, are_best, strict=True) if is_best)


def _are_best(losses: np.ndarray, least_difference: float) -> np.ndarray:
    """Whether each is as good as any, while some are worse."""
    ties = np.isclose(losses, losses.min(initial=np.inf), _ROUNDING, least_difference)
    return ties & ~ties.all()


def _fact(frame: pd.DataFrame, name: str, where: dict[Any, Any]) -> Any:
    """What `Ensemble.table` has noted of a cell's problem, or `None`."""
    fact = frame.attrs.get(name)
    return fact.get(where.get("problem")) if isinstance(fact, dict) else fact


def _sign(frame: pd.DataFrame, score: Any, where: dict[Any, Any]) -> int:
    """1 if less is better, -1 if more is, and 0 if that is not known."""
    if not _VALUES.fullmatch(str(score)):
        return (score in _LESS_IS_BETTER) - (score in _MORE_IS_BETTER)
    maximize = _fact(frame, "maximize", where)
    return 0 if maximize is None else -1 if maximize else 1


def _header(frame: pd.DataFrame) -> Iterator[str]:
    keys = [_parts(key) for key in frame.columns]
    left = frame.index.nlevels
    for level in range(1, frame.columns.nlevels):
        cells = [""] * left
        rules = []
        for lead, places in groupby(range(len(keys)), lambda place: keys[place][:level]):  # noqa: B023
            span = [left + place + 1 for place in places]
            cells.append(f"\\multicolumn{{{len(span)}}}{{c}}{{{_escaped(labels.text(lead[-1]))}}}")
            rules.append(f"\\cmidrule(lr){{{span[0]}-{span[-1]}}}")
        yield from (_line(cells), " ".join(rules))
    names = ["" if name is None else name for name in frame.index.names]
    yield _line([*map(_escaped, [*names, *labels.texts(key[-1] for key in keys)])])


def _row_labels(index: pd.Index) -> list[list[str]]:
    """Outer labels stand only where they change."""
    levels = [labels.texts(index.get_level_values(level)) for level in range(index.nlevels)]
    rows = list(zip(*levels, strict=True))
    return [
        [
            _escaped(label) if depth == len(row) or row[:depth] != above[:depth] else ""
            for depth, label in enumerate(row, 1)
        ]
        for above, row in zip([(), *rows], rows, strict=False)
    ]


def _cell(value: Any, digits: int, is_bold: bool) -> str:
    if pd.isna(value) is True:
        return "--"
    if not checks.is_number(value):
        return _escaped(value)
    if np.isinf(value):
        spelt = r"-\infty" if value < 0 else r"\infty"
    elif isinstance(value, numbers.Integral) or 10 ** (digits - 1) <= abs(value) < 1e6:
        spelt = f"{round(value):,}".replace(",", "{,}")
    else:
        spelt = re.sub(r"e\+?(-?)0?(\d+)", r"\\times10^{\1\2}", labels.significant(value, digits))
    return f"\\textbf{{\\boldmath${spelt}$}}" if is_bold else f"${spelt}$"


def _line(cells: Any) -> str:
    return " & ".join(cells) + r" \\"


def _escaped(label: Any) -> str:
    line = "".join(letter if letter.isprintable() else " " for letter in str(label))
    return line.translate(_ESCAPES).replace("--", "-{}-")


def _parts(key: Any) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else (key,)
