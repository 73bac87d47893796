"""What the commands that run a study have in common: their options, and their output."""

import argparse
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxga
from jaxga import files
from jaxga.cli import arguments, parsing

if TYPE_CHECKING:
    import pandas
    import xarray

DEFAULT_MAX_EVALS = 100_000
_MOST_VARIABLES = 20
_COMMON_OPTIONS = "max_generations target lanes checkpoint_every"
_RESULT_OPTIONS = "seeds targets history keep_population watch"


def add_subject(parser: argparse.ArgumentParser) -> None:
    """The arguments that `subject` reads."""
    add = parser.add_argument
    add("algorithm", metavar="ALGORITHM", help=arguments.ALGORITHM_HELP)
    add("problem", metavar="PROBLEM", help=arguments.PROBLEM_HELP)
    add("--set", action="append", metavar="NAME=V", help="set a parameter")
    add("--sweep", action="append", metavar="NAME=V1,V2", help=arguments.SWEEP_HELP)
    arguments.add_problem_options(parser)


def subject(options: argparse.Namespace) -> "tuple[jaxga.Algorithm, jaxga.Problem, Any]":
    """The one algorithm, the one problem, and the sweep."""
    algorithm = arguments.algorithm(options.algorithm, options.set)
    sweep = arguments.sweep(options.sweep, [algorithm])
    return algorithm, arguments.problem(options.problem, options), sweep


def add_options(parser: argparse.ArgumentParser) -> None:
    """The options that `prepare` and `carry_out` read."""
    add = parser.add_argument_group("study").add_argument
    add(
        "--seeds",
        type=parsing.count_or_list,
        default=1,
        metavar="N",
        help="a count, or the seeds: 3,5,8 or 10-19",
    )
    add("--targets", type=parsing.numbers, metavar="F1,F2", help="values whose first hit is noted")
    add(
        "--history",
        type=parsing.count_or_list,
        default=64,
        metavar="N",
        help="points kept of each run's curve, or their evaluation counts: 1000,2000",
    )
    add("--keep-population", action="store_true", help="keep each run's last population")
    add(
        "--watch",
        action="store_true",
        help="follow the algorithm's own quantities, such as its step",
    )
    add("--out", metavar="FILE.nc", help="save the result")
    add("--report", metavar="FILE.html", help="write the report too")
    add_common_options(parser)


def add_common_options(parser: argparse.ArgumentParser) -> None:
    """The options that `prepare_common` reads."""
    add = parser.add_argument_group("runs").add_argument
    add(
        "--max-evals",
        type=parsing.count,
        metavar="N",
        help=f"per run (default without --max-generations: {DEFAULT_MAX_EVALS:,})",
    )
    add("--max-generations", type=parsing.count, metavar="N", help="per run")
    add("--target", type=parsing.number, metavar="F", help="a run ends when it reaches this value")
    add("--lanes", type=parsing.count, metavar="N", help="runs side by side on each core or device")
    arguments.add_call_options(add)
    add("--checkpoint-every", type=parsing.number, metavar="SECONDS", help="time between saves")

    add = parser.add_argument_group("several hosts").add_argument
    add("--distributed", action="store_true", help="join the processes of a SLURM or MPI job")
    add("--coordinator", metavar="HOST:PORT", help="or join by hand: where process 0 listens")
    add("--processes", type=int, metavar="N", help="how many processes there are")
    add("--process-id", type=int, metavar="I", help="which one this is, from 0")


def prepare(options: argparse.Namespace) -> dict[str, Any]:
    """`prepare_common`, for a command whose result is a Dataset."""
    given = prepare_common(options, "report")
    return given | {name: getattr(options, name) for name in _RESULT_OPTIONS.split()}


def prepare_common(options: argparse.Namespace, second_file: str) -> dict[str, Any]:
    """Join other processes and check the paths, before JAX computes. Returns options of `run`.

    `second_file` is the option that names the command's other output, beside `--out`.
    """
    _join(options)
    names = options.out, getattr(options, second_file)
    paths = [Path(name).expanduser() for name in names if name is not None]
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(
            f"--out and --{second_file} are both {options.out}: give each a file of its own"
        )
    for path in paths if files.is_writer() else ():
        arguments.require_output(path, options)
    given = arguments.call_options(options, _COMMON_OPTIONS)
    if not has_limit(options):
        given["max_evals"] = DEFAULT_MAX_EVALS
    return given


def has_limit(options: argparse.Namespace) -> bool:
    return options.max_evals is not None or options.max_generations is not None


def carry_out(
    call: Callable[[], "xarray.Dataset"], options: argparse.Namespace
) -> "xarray.Dataset":
    """Print the summary, and save the result and its report if that was asked for.

    A study that is cut short shows and saves what it has, unless it has evaluated nothing.
    """

    def salvage(runs: "xarray.Dataset") -> None:
        if runs.evals.sum() > 0:
            _finish(runs, options)

    with arguments.salvaging("jaxga_runs", salvage):
        runs = call()
    _finish(runs, options)
    return runs


def _finish(runs: "xarray.Dataset", options: argparse.Namespace) -> None:
    from jaxga.engine.driver.stop import Stop

    if not files.is_writer():
        return
    stop = Stop()
    with stop.on_signals(), stop.held():  # a first signal waits until the result is safe
        _save_and_print(runs, options)
    if options.report is not None:
        jaxga.write_report(runs, options.report, source=Path(options.out or "runs.nc").name)


def _save_and_print(runs: "xarray.Dataset", options: argparse.Namespace) -> None:
    try:
        if options.out is not None:
            jaxga.save(runs, options.out)
    finally:  # a full disk should not cost the table too
        print_table(jaxga.summary(runs))
    if "optimum" in runs.coords and runs.optimum.sizes.get("instance", 1) > 1:
        print("Where instances have different optima, each value is given less its optimum.")
    if cut := int((runs.status == "unfinished").sum()):
        print(f"The table leaves out {cut:,} unfinished run{'s' * (cut > 1)}.{_best_so_far(runs)}")
    sys.stdout.flush()


def print_table(table: "pandas.DataFrame") -> None:
    labelled = any(table.index.names)
    print(table.reset_index(drop=not labelled).to_string(index=False, float_format=_number))


def _best_so_far(runs: "xarray.Dataset") -> str:
    """In words, if the study has one problem and one instance."""
    values = runs.best_f.where(runs.get("violation", 0) == 0)
    if runs.sizes.get("problem", 1) * runs.sizes.get("instance", 1) > 1 or values.isnull().all():
        return ""
    best = runs.isel((values.argmax if runs.attrs.get("maximize") else values.argmin)(...))  # type: ignore
    point = ", ".join(f"{number:.10g}" for number in best.best_x.values[:_MOST_VARIABLES])
    more = ", ..." * (runs.sizes["variable"] > _MOST_VARIABLES)
    return f" The best value so far is {best.best_f.item():.10g}, at ({point}{more})."


def _number(number: float) -> str:
    from jaxga.analysis.labels import significant

    return f"{number:.0f}" if 1e3 <= abs(number) < 1e9 else significant(number, 3)


def _join(options: argparse.Namespace) -> None:
    by_hand = options.coordinator, options.processes, options.process_id
    missing = [item is None for item in by_hand]
    if all(missing) and not options.distributed:
        return
    if any(missing) and not options.distributed:
        raise ValueError("--coordinator, --processes and --process-id go together: give all three")
    import jax

    is_local = (options.coordinator or "").startswith(("localhost:", "127.", "[::1]:"))
    try:
        jax.distributed.initialize(
            *by_hand,
            cluster_detection_method=None if options.distributed else "deactivate",
            # By default JAX listens on every interface.
            coordinator_bind_address=options.coordinator if is_local else None,
        )
    except ValueError as error:
        raise ValueError(
            f"cannot join the other processes ({error}): "
            "check --coordinator, --processes and --process-id"
        ) from error
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # JAX's own handler would swallow it
