"""`jaxga run`."""

import argparse

import jaxga
from jaxga.cli import studies


def add_arguments(parser: argparse.ArgumentParser) -> None:
    studies.add_subject(parser)
    studies.add_options(parser)


def execute(options: argparse.Namespace) -> None:
    run_options = studies.prepare(options)
    algorithm, problem, sweep = studies.subject(options)
    studies.carry_out(lambda: jaxga.run(algorithm, problem, sweep=sweep, **run_options), options)
