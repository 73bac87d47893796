"""`jaxga check`."""

import argparse

import jaxga
from jaxga.cli import arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("algorithm", metavar="ALGORITHM", help=arguments.ALGORITHM_HELP)
    parser.add_argument("--set", action="append", metavar="NAME=V", help="set a parameter")


def execute(options: argparse.Namespace) -> None:
    algorithm = arguments.algorithm(options.algorithm, options.set)
    jaxga.check_algorithm(algorithm)
    print(f"{type(algorithm).__name__} passes every check.")
