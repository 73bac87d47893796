"""`jaxga failure-rate`."""

import argparse
import functools
from typing import TYPE_CHECKING

import jaxga
from jaxga import files
from jaxga.cli import arguments, parsing, studies

if TYPE_CHECKING:
    from jaxga.analysis.failures import FailureRates

_MOST_SHOWN = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    studies.add_subject(parser)
    add = parser.add_argument_group("failure rate").add_argument
    add(
        "--precision",
        type=parsing.number,
        default=0.2,
        metavar="SHARE",
        help="the interval's half-width over the rate (default: 0.2)",
    )
    add(
        "--max-runs",
        type=parsing.count,
        default=1e8,
        metavar="N",
        help="per setting (default: 1e8)",
    )
    add("--confidence", type=parsing.number, default=0.95, metavar="LEVEL", help="default: 0.95")
    add("--out", metavar="FILE.csv", help="save the table")
    add("--failed", metavar="FILE.csv", help="save the seeds that failed")
    studies.add_common_options(parser)


def execute(options: argparse.Namespace) -> None:
    if options.target is None:
        raise ValueError("a run fails if it misses the target, and there is none: give --target")
    given = studies.prepare_common(options, "failed")
    given |= {name: getattr(options, name) for name in ("precision", "max_runs", "confidence")}
    algorithm, problem, sweep = studies.subject(options)
    with arguments.salvaging("jaxga_rates", functools.partial(_finish, options)):
        rates = jaxga.analysis.failure_rate(algorithm, problem, sweep=sweep, **given)
    _finish(options, rates)


def _finish(options: argparse.Namespace, rates: "FailureRates") -> None:
    table, failed = rates
    if not (files.is_writer() and (table.runs.any() or options.max_seconds is not None)):
        return
    studies.print_table(table)
    if len(failed) and options.failed is None:
        print("\nThe first failures, of which --failed FILE.csv saves more:")
        studies.print_table(failed.head(_MOST_SHOWN))
    for path, frame in ((options.out, table.reset_index()), (options.failed, failed)):
        if path is not None:
            with files.replacing(path) as draft:
                frame.to_csv(draft, index=False)
