"""`jaxga report`."""

import argparse
from pathlib import Path

import jaxga


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="FILE.nc", help="what `jaxga run` or `jaxga compare` saved")
    add("--out", metavar="FILE.html", help="the page (default: beside the result)")


def execute(options: argparse.Namespace) -> None:
    runs = jaxga.load(options.result)
    out = destination(options.result, options.out, ".html")
    jaxga.write_report(runs, out, source=Path(options.result).name)
    print(out)


def destination(result: str, out: str | None, suffix: str) -> Path:
    """Where to write what is made of a result, which must not be over the result itself."""
    source = Path(result).expanduser()
    path = source.with_suffix(suffix) if out is None else Path(out).expanduser()
    if path.exists() and path.samefile(source):
        raise ValueError(f"writing {path} would destroy the result: give another --out")
    return path
