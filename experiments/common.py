"""What the experiment scripts share: their options, intervals, tables and figures."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats


class Experiment:
    """Reads `--quick`, `--out` and the names of parts to run, and keeps what the parts produce.

    Each part is a function of the experiment: `Experiment(__doc__).run(first_part, second_part)`.
    """

    def __init__(self, description, minutes=None):
        """With `minutes`, it also reads `--minutes`, of which that is the default."""
        self.parser = argparse.ArgumentParser(description=description)
        self.parser.add_argument("parts", nargs="*", help="the parts to run (default: all)")
        self.parser.add_argument(
            "--quick", action="store_true", help="a few short runs, to check that the script works"
        )
        self.parser.add_argument(
            "--out",
            type=Path,
            default=Path(__file__).parent / "output" / Path(self.parser.prog).stem,
            help="the folder for tables and figures (default: in experiments/output)",
        )
        if minutes is not None:
            purpose = f"the time for each part (default: {minutes})"
            self.parser.add_argument("--minutes", type=float, default=minutes, help=purpose)
        self.options = self.parser.parse_args()
        self.quick, self.out = self.options.quick, self.options.out
        try:
            self.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            self.parser.error(f"cannot write to {self.out} ({error.strerror}): give another --out")

    def run(self, *parts, full_only=()):
        """Run the parts that the command line names, or all; `--quick` leaves out `full_only`."""
        by_name = {part.__name__: part for part in (*parts, *full_only)}
        for name in set(self.options.parts) - set(by_name):
            self.parser.error(f"there is no part {name!r}: choose from {', '.join(by_name)}")
        if self.quick:
            print("Quick mode: these runs are too few and too short to compare with anything.")
        for name in self.options.parts or list(by_name)[: len(parts) if self.quick else None]:
            by_name[name](self)

    def pick(self, full, quick):
        """One value for the full experiment and another for `--quick`."""
        return quick if self.quick else full

    def table(self, name, title, rows):
        """Print a DataFrame or a list of dicts, and save it as NAME.csv."""
        frame = pd.DataFrame(rows)
        if not isinstance(frame.index, pd.RangeIndex):
            frame = frame.reset_index()
        text = frame.to_string(index=False, float_format="{:.4g}".format)
        print(f"\n{title}\n{text}", flush=True)
        frame.to_csv(self.out / f"{name}.csv", index=False)

    def figure(self, name, drawing):
        """Save a matplotlib figure, or the figure of some axes, as NAME.png."""
        drawing.figure.savefig(self.out / f"{name}.png", dpi=130, bbox_inches="tight")


def mean_interval(values, form=".1f"):
    """The mean of the values that are not NaN, with its 95% t interval."""
    values = _numbers(values)
    if len(values) < 2:
        return format(values[0], form) if len(values) else "-"
    reach = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return f"{values.mean():{form}} ± {reach:{form}}"


def median_interval(values, form=",.0f"):
    """The median of the values that are not NaN, with a 95% interval from their ranks."""
    values = np.sort(_numbers(values))
    if len(values) < 6:  # too few for any such interval
        return format(np.median(values), form) if len(values) else "-"
    rank = int(stats.binom.ppf(0.025, len(values), 0.5))
    return f"{np.median(values):{form}} [{values[rank - 1]:{form}}, {values[-rank]:{form}}]"


def rate_interval(outcomes):
    """The share of true outcomes, with its 95% Wilson interval."""
    outcomes = np.asarray(outcomes, bool)
    test = stats.binomtest(int(outcomes.sum()), outcomes.size)
    low, high = test.proportion_ci(method="wilson")
    return f"{outcomes.mean():.0%} [{low:.0%}, {high:.0%}]"


def _numbers(values):
    values = np.asarray(values, float).ravel()
    return values[~np.isnan(values)]
