"""`jaxga run`."""

import argparse

import jaxga
from jaxga.cli import arguments, studies


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("algorithm", metavar="ALGORITHM", help=arguments.ALGORITHM_HELP)
    add("problem", metavar="PROBLEM", help=arguments.PROBLEM_HELP)
    add("--set", action="append", metavar="NAME=V", help="set a parameter")
    add("--sweep", action="append", metavar="NAME=V1,V2", help=arguments.SWEEP_HELP)
    arguments.add_problem_options(parser)
    studies.add_options(parser)


def execute(options: argparse.Namespace) -> None:
    run_options = studies.prepare(options)
    algorithm = arguments.algorithm(options.algorithm, options.set)
    sweep = arguments.sweep(options.sweep, [algorithm])
    problem = arguments.problem(options.problem, options)
    studies.carry_out(lambda: jaxga.run(algorithm, problem, sweep=sweep, **run_options), options)
