"""Which parameters matter."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxga.analysis.cautions import warns_once
from jaxga.analysis.ensemble import Ensemble
from jaxga.analysis.saltelli import Sensitivity, is_sobol_design, sobol_indices
from jaxga.analysis.variance import variance_shares
from jaxga.plot import style

_MOST_TERMS = 12


@warns_once
def sensitivity(table: pd.DataFrame | Sensitivity | xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Bars of how much each parameter matters, largest first.

    Args:
        table: What `variance_shares`, `sobol` or `sobol_indices` returned, or runs for them.
        ax: Where to draw.
    """
    if isinstance(table, Sensitivity):
        table = table.indices
    elif isinstance(table, xr.Dataset):
        table = (sobol_indices if is_sobol_design(Ensemble(table)) else variance_shares)(table)
    if not (isinstance(table, pd.DataFrame) and {"share", "total"} & set(table)):
        raise TypeError("this is no table of sensitivities: give one of variance_shares or sobol")
    ax = style.axes(ax, (7.5, 1.4 + 0.45 * min(len(table), _MOST_TERMS)))
    (_variance_bars if "share" in table else _sobol_bars)(ax, table)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    problem = table.attrs.get("problem")
    metric = table.attrs.get("metric", "the metric")
    title = f"{style.short(problem)}: " * bool(problem) + f"what makes the difference to {metric}"
    style.name_axes(ax, "share of variance", "", title.replace("to rank", "to a run's rank"))
    return ax


def _variance_bars(ax: Axes, table: pd.DataFrame) -> None:
    table = table.sort_values("share", ascending=False)
    if len(table) > _MOST_TERMS:
        rest = table[_MOST_TERMS - 1 :]
        rest = rest.sum().to_frame(f"{len(rest)} other terms").T
        table = pd.concat([table[: _MOST_TERMS - 1], rest])
    shades = [style.GREY if term == "seed" else style.COLOURS[0] for term in table.index]
    bars = ax.barh(range(len(table)), table.share, 0.7, color=shades)
    ax.bar_label(bars, [f"{share:.1%}" for share in table.share], padding=3, fontsize="small")
    if table.noise.any():
        luck = np.minimum(table.noise.fillna(0), table.share)
        noise = ax.barh(range(len(table)), luck, 0.7, color=style.COLOURS[5])
        style.legend(ax, [noise], ["expected from luck alone"])
    ax.margins(x=0.12)
    style.name_rows(
        ax, [str(term).replace(":", " \N{MULTIPLICATION SIGN} ") for term in table.index]
    )


def _sobol_bars(ax: Axes, table: pd.DataFrame) -> None:
    table = table.dropna(subset="total").sort_values("total", ascending=False)
    bars = []
    for order, shift, colour in (("first", -0.19, 0), ("total", 0.19, 4)):
        places = np.arange(len(table)) + shift
        bars.append(ax.barh(places, table[order], 0.38, color=style.COLOURS[colour]))
        ax.hlines(places, table[f"{order}_low"], table[f"{order}_high"], color="black", lw=1)
    ax.axvline(0, color="black", linewidth=0.8)
    style.legend(ax, bars, ["alone (first order)", "with interactions (total)"])
    style.name_rows(ax, list(table.index))
