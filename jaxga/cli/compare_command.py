"""`jaxga compare`."""

import argparse
import re
from typing import Any

import jaxga
from jaxga import checks, files
from jaxga.cli import arguments, parsing, studies, suites

_MOST_COLUMNS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--algorithms",
        **arguments.SEVERAL,
        required=True,
        metavar="NAME[:P=V,...]",
        help=f"each {arguments.ALGORITHM_HELP}, as in gga spc:eta=1.5,nrep=3",
    )
    add(
        "--problems",
        **arguments.SEVERAL,
        required=True,
        metavar="PROBLEM[@DIM]",
        help=f"each {arguments.PROBLEM_HELP}, as in ackley sphere@5; "
        f"or a suite: {', '.join(suites.NAMES)}",
    )
    add(
        "--instances",
        type=parsing.count_or_list,
        metavar="N",
        help="of each BBOB function, or of moving peaks: a count, or their numbers: 1-5,71-80",
    )
    add("--sweep", action="append", metavar="NAME=V1,V2", help=arguments.SWEEP_HELP)
    add(
        "--precision",
        type=parsing.number,
        metavar="F",
        help="aim this close to each built-in problem's optimum, and note first hits on the way "
        "(default for the suites coco, bbob and cec2022: 1e-8)",
    )
    arguments.add_problem_options(parser)
    studies.add_options(parser)


def execute(options: argparse.Namespace) -> None:
    checks.distinct("--algorithms", options.algorithms)
    run_options = studies.prepare(options) | _aims(options)
    algorithms = _algorithms(options.algorithms)
    sweep = arguments.sweep(options.sweep, algorithms.values())
    problems = suites.problems(options)
    if any(map(suites.suite, options.problems)) and not studies.has_limit(options):
        run_options["max_evals"] = _budget
    runs = studies.carry_out(
        lambda: jaxga.compare(algorithms, problems, sweep=sweep, **run_options), options
    )
    has_ranks = len(problems) > 1 and (len(algorithms) > 1 or sweep)
    if has_ranks and files.is_writer() and (runs.status != "unfinished").all():
        table = jaxga.analysis.ranks(runs)
        table = table if table.shape[1] <= 1 + _MOST_COLUMNS else table.iloc[:, :1]
        table = table.reset_index(allow_duplicates=True)
        print(f"\n{table.to_string(index=False, float_format='{:g}'.format)}")


def _algorithms(texts: list[str]) -> dict[str, "jaxga.Algorithm"]:
    """By label, which leaves out the file unless that tells two apart."""
    labels = [text.rpartition(".py:")[2] for text in texts]
    return {
        label if labels.count(label) == 1 else text: _algorithm(text)
        for label, text in zip(labels, texts, strict=True)
    }


def _algorithm(text: str) -> "jaxga.Algorithm":
    file, mark, rest = text.rpartition(".py:")
    name, _, settings = rest.partition(":")
    # A comma within a value, as in (50,20), is followed by no name.
    each = re.split(r"[,;]\s*(?=[\w-]+=)", settings) if settings else []
    return arguments.algorithm(file + mark + name, each)


def _budget(problem: "jaxga.Problem") -> int:
    """What the problem's source allows."""
    return getattr(problem, "max_evals", None) or studies.DEFAULT_MAX_EVALS


def _aims(options: argparse.Namespace) -> dict[str, Any]:
    """The target and the targets that `--precision` stands for, as functions of the problem."""
    from jaxga.precision import cut_of  # `--help` should not wait for NumPy

    precision = options.precision
    if precision is None:
        precision = min(cut_of(f"{suites.suite(text)}-f1") for text in options.problems)
        if not precision or options.target is not None:
            return {}
    if options.target is not None:
        raise ValueError("--precision and --target both set the target: give one of them")
    precision = checks.real("--precision", precision, above=0)

    def ladder(problem: "jaxga.Problem") -> Any:
        return jaxga.analysis.target_ladder(problem, easiest=max(1e2, precision), hardest=precision)

    return {
        "target": lambda problem: ladder(problem)[..., -1],
        "targets": options.targets or ladder,
    }
