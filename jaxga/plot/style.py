"""The look that all figures share. It changes none of Matplotlib's global settings."""

import re
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from jaxga.analysis import metrics
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.labels import told_apart

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Properties of every text that may hold a user's label."""

# Okabe and Ito's, which colour-blind readers can tell apart, with a darker yellow.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333", "#9a9a20")
GREY = "#777777"
_MARKERS = "osD^vPX*"
_LONGEST = 48
_LEGEND_WIDTH = 26
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def axes(ax: Axes | None, size: tuple[float, float] = (7.5, 4.2)) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise TypeError(f"ax is a {type(ax).__name__}: give one Matplotlib Axes, or leave it out")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def short(label: Any, longest: int = _LONGEST) -> str:
    """A label on one line, of a length that leaves room for the figure."""
    line = "".join(letter if letter.isprintable() else " " for letter in str(label))
    half = longest // 2
    return line if len(line) <= longest else f"{line[:half]}…{line[1 - half :]}"


def line(place: int, x: np.ndarray) -> dict[str, Any]:
    """A colour for a curve on a log axis, and a few markers, which survive printing in grey."""
    shares = (np.arange(3) + (place + 1) / (len(COLOURS) + 1)) / 3
    marked = x.searchsorted(x[0] * (x[-1] / x[0]) ** shares).clip(0, len(x) - 1) if len(x) else []
    return {"color": COLOURS[place], "marker": _MARKERS[place], "ms": 4, "markevery": list(marked)}


def named(ensemble: Ensemble, rows: np.ndarray) -> tuple[list[str], str]:
    """Labels for some rows. Long ones have only values, and then come with a heading of names."""
    settings = ensemble.settings(rows)
    labels = told_apart(settings)
    if len(settings) == 1 or max(map(len, labels)) <= _LEGEND_WIDTH:
        return labels, ""
    return told_apart(settings, named=False), ", ".join(map(str, settings))


def name_axes(ax: Axes, x: str, y: str, title: str) -> None:
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)
    ax.set_title(title, loc="left", fontsize="medium", **LITERAL)


def name_rows(ax: Axes, labels: list[str]) -> None:
    ax.set_yticks(range(len(labels)), [_wrapped(label, _LONGEST, 2) for label in labels], **LITERAL)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    grid(ax, "x")


def grid(ax: Axes, axis: Any = "both") -> None:
    ax.grid(axis=axis, color="#e6e6e6", linewidth=0.8)
    ax.set_axisbelow(True)
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)


def plain_ticks(axis: Axis) -> None:
    """Few ticks on a log axis, in plain text. Matplotlib's own take most of a figure's time."""
    if axis.get_scale() not in ("log", "symlog"):
        return
    if axis.get_scale() == "log":
        decades = np.ptp(np.log10(axis.get_view_interval()))
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2 else (1,), numticks=10))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: _power(value))


def _power(value: float) -> str:
    if value == 0 or 1e-3 <= abs(value) < 1e6:
        return f"{value:,g}"
    factor, exponent = f"{value:.0e}".split("e")
    lead = {"1": "", "-1": "-"}.get(factor, f"{factor}\N{MULTIPLICATION SIGN}")
    return f"{lead}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def colour_bar(ax: Axes, image: Any, **options: Any) -> None:
    bar: Any = ax.figure.colorbar(image, ax=ax, pad=0.02, **options)
    bar.outline.set_visible(False)
    bar.minorticks_off()
    plain_ticks(bar.ax.yaxis)


def legend(where: Axes | Figure, handles: list[Any], labels: Iterable[str], *titles: str) -> None:
    """A narrow legend beside the axes, or a flat one below a figure, where it hides nothing."""
    labels = [_wrapped(label, _LEGEND_WIDTH, 3) for label in labels]
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
    if not isinstance(where, Axes):
        place = {"loc": "outside lower center", "ncols": 8 if max(map(len, labels)) < 13 else 4}
    box = where.legend(
        handles,
        [""] * len(handles),  # Matplotlib drops labels that begin with an underscore
        title="\n".join(_wrapped(title, _LEGEND_WIDTH, 5) for title in titles if title),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        **place,
    )
    box.get_title().set(**LITERAL)
    for entry, label in zip(box.get_texts(), labels, strict=True):
        entry.set(text=label, **LITERAL)


def _wrapped(label: str, width: int, lines: int) -> str:
    """Broken after commas and colons, where it has no spaces."""
    label = short(label, width * lines)
    if len(label) <= width:
        return label
    return textwrap.fill(re.sub(r"([,:])(?=[^\W\d])", r"\1 ", label), width)


def scale_for(values: np.ndarray) -> dict[str, Any]:
    """Arguments of `set_xscale`: logarithmic, if the values have one sign and span decades."""
    values = values[np.isfinite(values) & (values != 0)]
    sizes = np.abs(values)
    if not len(values) or sizes.max() / 30 < sizes.min() or values.min() < 0 < values.max():
        return {"value": "linear"}
    return {"value": "log"} if values[0] > 0 else {"value": "symlog", "linthresh": sizes.min()}


def chosen(ensemble: Ensemble, most: int, losses: Any = None) -> tuple[np.ndarray, str]:
    """The rows to draw: all, or else a spread from the best to the worst and a note to say so.

    Given a loss for each row, they come in its order, and their runs' ranks only settle ties.
    """
    rows = np.flatnonzero(ensemble.finished.any(axis=1))
    if not len(rows):
        raise ValueError("too few runs have finished to draw anything: resume the study")
    if losses is not None or len(rows) > most:
        rows = metrics.best_first(ensemble)[: len(rows)]
    if losses is not None:
        rows = rows[np.argsort(losses[rows], kind="stable")]
    if len(rows) <= most:
        return rows, ""
    spread = np.linspace(0, len(rows) - 1, most).round().astype(int)
    return rows[spread], f"{most} of {len(rows):,}, best to worst"


def problem_name(ensemble: Ensemble) -> str:
    return short(ensemble.problems())


def require_one_problem(ensemble: Ensemble) -> None:
    if ensemble.runs.sizes.get("problem", 1) > 1:
        example = ensemble.runs.problem.values.tolist()[0]
        raise ValueError(
            f"the values of different problems do not share an axis: "
            f"select one, as in runs.sel(problem={example!r})"
        )
