"""`jaxga export`."""

import argparse

import jaxga
from jaxga.cli.report_command import destination

_SUFFIXES = {"csv": ".csv", "iohprofiler": ".ioh", "coco": ".coco"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="FILE.nc", help="what `jaxga run` or `jaxga compare` saved")
    add(
        "--format",
        choices=_SUFFIXES,
        default="csv",
        help="csv (default), or a folder for IOHprofiler or cocopp",
    )
    add("--out", metavar="PATH", help="the file or folder (default: beside the result)")
    add("--history", action="store_true", help="in CSV, a row for each point of each run's curve")


def execute(options: argparse.Namespace) -> None:
    runs = jaxga.load(options.result)
    out = destination(options.result, options.out, _SUFFIXES[options.format])
    if options.format == "csv":
        jaxga.analysis.to_csv(runs, out, history=options.history)
    elif options.format == "coco":
        jaxga.analysis.to_coco(runs, out)
    else:
        jaxga.analysis.to_iohprofiler(runs, out)
    print(out)
