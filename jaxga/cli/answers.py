"""What `minimize` and `find-optima` have in common: their options, and their output."""

import argparse
import json
import math
from typing import TYPE_CHECKING, Any

from jaxga import files
from jaxga.cli import arguments, values

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

    from jaxga.objective.problem import Problem


def add_options(parser: argparse.ArgumentParser, budget: str) -> None:
    """The options that `prepare` and `finish` read."""
    parser.add_argument("problem", metavar="PROBLEM", help=arguments.PROBLEM_HELP)
    arguments.add_problem_options(parser)
    add = parser.add_argument_group("search").add_argument
    add("--max-evals", type=values.count, metavar="N", help=f"default: {budget}")
    add("--seed", type=values.count, default=0, metavar="N", help="default: 0")
    add("--no-polish", dest="polish", action="store_false", help="use no gradients")
    add("--dtype", default="float64", help="float64 (default) or float32")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: in a terminal")
    add("--json", action="store_true", help="print the result as JSON, with every digit")
    add("--out", metavar="FILE.json", help="save the result as JSON")


def prepare(options: argparse.Namespace) -> tuple["Problem", dict[str, Any]]:
    """The problem, and the options for the call. `--out` is checked before anything computes."""
    if options.out is not None:
        files.require_writable(options.out)
    names = ("max_evals", "seed", "polish", "dtype", "progress", "workers")
    return arguments.problem(options.problem, options), {n: getattr(options, n) for n in names}


def finish(result: "OptimizeResult", problem: "Problem", options: argparse.Namespace) -> None:
    """Print the result, and save it if that was asked for."""
    document = json.dumps({name: _plain(item) for name, item in result.items()})
    print(document if options.json else _table(result, problem))
    if options.out is not None:
        with files.replacing(options.out) as draft:
            draft.write_text(document + "\n")
    if math.isnan(result.fun):
        raise RuntimeError(f"{problem.label} gave only NaN: check it, and the bounds")


def _table(result: "OptimizeResult", problem: "Problem") -> str:
    points = zip(result.get("funl", [result.fun]), result.get("xl", [result.x]), strict=True)
    rows = [["f", *(problem.names or (f"x{index}" for index in range(problem.dim)))]]
    rows += [[f"{number:.10g}" for number in (f, *x)] for f, x in points]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join([*lines, f"{result.message} Evaluations: {result.nfev:,}."])


def _plain(item: Any) -> Any:
    """Arrays as lists, and null for a number that JSON cannot hold."""
    item = item.tolist() if hasattr(item, "tolist") else item
    if isinstance(item, list):
        return [_plain(entry) for entry in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item
