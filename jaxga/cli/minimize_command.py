"""`jaxga minimize`."""

import argparse

import jaxga
from jaxga.cli import arguments, parsing, solutions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--target", type=parsing.number, metavar="F", help="stop on reaching this value")
    add("--stop-after", type=parsing.count, metavar="N", help="stop once N descents agree")
    add("--algorithm", metavar="NAME", help=f"{arguments.ALGORITHM_HELP} (default: niche-search)")
    add("--set", action="append", metavar="NAME=V", help="set a parameter of --algorithm")
    solutions.add_options(parser, "10,000 per variable")


def execute(options: argparse.Namespace) -> None:
    if options.set and options.algorithm is None:
        raise ValueError("--set needs to know whose parameter it is: give --algorithm")
    algorithm = options.algorithm and arguments.algorithm(options.algorithm, options.set)
    own = {"target": options.target, "stop_after": options.stop_after, "algorithm": algorithm}
    solutions.carry_out(jaxga.minimize, options, **own)
