"""`jaxga merge`."""

import argparse

import jaxga
from jaxga.files import require_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", nargs="+", metavar="FILE.nc", help="the parts, as from a job array")
    add("--out", required=True, metavar="FILE.nc", help="save the whole result")
    add("--report", metavar="FILE.html", help="write the report too")
    add("--trust-objective", action="store_true", help="join parts whose code seems to differ")


def execute(options: argparse.Namespace) -> None:
    if options.out == options.report:
        raise ValueError(f"--out and --report are both {options.out}: give each a file of its own")
    for path in filter(None, (options.out, options.report)):
        require_writable(path)
    runs = jaxga.merge(options.results, trust_objective=options.trust_objective)
    jaxga.save(runs, options.out)
    missing = int((runs.status == "missing").sum())
    gaps = f", and no part has the other {missing:,}" * bool(missing)
    print(f"{options.out} holds {runs.status.size - missing:,} runs{gaps}")
    if options.report is not None:
        jaxga.write_report(runs, options.report, source=options.out)
