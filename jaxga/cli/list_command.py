"""`jaxga list`."""

import argparse
import dataclasses
import inspect
import textwrap
from collections import defaultdict
from collections.abc import Iterable

from jaxga.cli import arguments, suites


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("algorithm", nargs="?", help="explain this algorithm's parameters instead")


def execute(options: argparse.Namespace) -> None:
    from jaxga.algorithms import BUILT_IN
    from jaxga.problems.catalogue import CATALOGUE

    if options.algorithm:
        print(inspect.getdoc(arguments.named_algorithm(options.algorithm)))
        return
    print("Algorithms, with their parameters' defaults (`jaxga list NAME` explains them)")
    for name, cls in BUILT_IN.items():
        print(f"\n  {name}: {(inspect.getdoc(cls) or '').splitlines()[0]}")
        _print_wrapped(f"{field.name}={field.default}" for field in dataclasses.fields(cls))

    print("\nProblems, with their number of variables (* where --dim can change it)")
    by_source = defaultdict(list)
    for name, entry in CATALOGUE.items():
        by_source[entry.source].append(f"{name}({entry.dim}{'*' if entry.min_dim else ''})")
    for source, names in by_source.items():
        print(f"\n  {source}")
        _print_wrapped(names)
    print(f"\nSuites, for `jaxga compare --problems`: {' '.join(suites.NAMES)}")


def _print_wrapped(items: Iterable[str]) -> None:
    text = "  ".join(item.replace(" ", "") for item in items)
    print(textwrap.indent(textwrap.fill(text, 92, break_on_hyphens=False), " " * 6))
