"""`jaxga find-optima`."""

import argparse

import jaxga
from jaxga.cli import parsing, solutions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--margin",
        type=parsing.number,
        default=0.0,
        metavar="F",
        help="also list local optima within this much of the best; inf lists all",
    )
    add("--max-optima", type=parsing.count, default=512, metavar="N", help="default: 512")
    solutions.add_options(parser, "50,000 per variable, or 20,000 for ordinary Python")


def execute(options: argparse.Namespace) -> None:
    own = {"margin": options.margin, "max_optima": options.max_optima}
    solutions.carry_out(jaxga.find_optima, options, **own)
