"""What the commands that run a study have in common: their options, and their output."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxga import files
from jaxga.cli import values
from jaxga.results import netcdf

if TYPE_CHECKING:
    import xarray

DEFAULT_MAX_EVALS = 100_000


def add_options(parser: argparse.ArgumentParser) -> None:
    """The options that `prepare` and `finish` read."""
    add = parser.add_argument_group("study").add_argument
    add(
        "--seeds",
        type=values.count_or_list,
        default=1,
        metavar="N",
        help="a count, or the seeds: 3,5,8 or 10-19",
    )
    add(
        "--max-evals",
        type=values.count,
        metavar="N",
        help=f"per run (default without --max-generations: {DEFAULT_MAX_EVALS:,})",
    )
    add("--max-generations", type=values.count, metavar="N", help="per run")
    add("--target", type=values.number, metavar="F", help="a run ends when it reaches this value")
    add("--targets", type=values.numbers, metavar="F1,F2", help="values whose first hit is noted")
    add(
        "--history",
        type=values.count,
        default=64,
        metavar="N",
        help="points kept of each run's curve",
    )
    add("--keep-population", action="store_true", help="keep each run's last population")
    add("--dtype", default="float64", help="float64 (default) or float32")
    add("--lanes", type=values.count, metavar="N", help="runs side by side on each core or device")
    add("--out", metavar="FILE.nc", help="save the result")
    add("--report", metavar="FILE.html", help="write the report too")
    add("--checkpoint", metavar="DIR", help="save progress there, and resume from it")
    add("--checkpoint-every", type=values.number, metavar="SECONDS", help="time between saves")
    add("--trust-objective", action="store_true", help="resume though the function was edited")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: in a terminal")

    add = parser.add_argument_group("several hosts").add_argument
    add("--distributed", action="store_true", help="join the processes of a SLURM or MPI job")
    add("--coordinator", metavar="HOST:PORT", help="or join by hand: where process 0 listens")
    add("--processes", type=int, metavar="N", help="how many processes there are")
    add("--process-id", type=int, metavar="I", help="which one this is, from 0")


def prepare(options: argparse.Namespace) -> dict[str, Any]:
    """Join other processes and check the paths, before JAX computes. Returns `run`'s options."""
    _join(options)
    paths = [Path(path).expanduser() for path in (options.out, options.report) if path is not None]
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(f"--out and --report are both {options.out}: give each a file of its own")
    for path in paths if netcdf.is_writer() else ():
        files.require_writable(path)
    names = (
        "seeds max_evals max_generations target targets history keep_population dtype lanes "
        "checkpoint checkpoint_every trust_objective progress workers"
    )
    given = {name: getattr(options, name) for name in names.split()}
    if not has_limit(options):
        given["max_evals"] = DEFAULT_MAX_EVALS
    return given


def has_limit(options: argparse.Namespace) -> bool:
    return options.max_evals is not None or options.max_generations is not None


def finish(runs: "xarray.Dataset", options: argparse.Namespace) -> None:
    """Print the summary, and save the result and its report if that was asked for."""
    from jaxga.analysis.summary import summary

    if not netcdf.is_writer():
        return
    try:
        if options.out is not None:
            netcdf.save(runs, options.out)
    finally:  # a full disk should not cost the table too
        table = summary(runs)
        labelled = any(table.index.names)
        print(table.reset_index(drop=not labelled).to_string(index=False, float_format=_number))
    if options.report is not None:
        from jaxga.report import write_report

        write_report(runs, options.report, source=Path(options.out or "runs.nc").name)


def _number(number: float) -> str:
    return f"{number:.0f}" if 1e3 <= abs(number) < 1e9 else f"{number:.3g}"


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
