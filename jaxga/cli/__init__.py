"""The `jaxga` command. Each subcommand is a module that imports what is heavy only when it runs."""

import argparse
import atexit
import gc
import importlib
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxga.version import __version__

__all__ = ["main"]

_COMMANDS = {
    "run": "run an algorithm over seeds and a parameter grid",
    "compare": "run several algorithms on several problems",
    "failure-rate": "run fresh seeds until it is known how often the target is missed",
    "minimize": "find the lowest point of a function",
    "find-optima": "find every optimum of a function",
    "check": "try an algorithm of your own against the contract",
    "report": "write a result as one HTML page",
    "merge": "join the results of a study's parts",
    "export": "write a result as CSV, or for IOHprofiler or cocopp",
    "list": "show the algorithms and the built-in problems",
}
_REFUSALS = (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError)
_NEGATIVE = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)


def main(argv: Sequence[str] | None = None) -> int:
    """Carry out a command line, and return its exit code."""
    atexit.register(gc.freeze)  # Python would spend half a second on JAX's objects as it exits
    # argparse takes -1e-3 and -5,5 for options, unless they begin with a space.
    words = [f" {w}" if _NEGATIVE.match(w) else w for w in (sys.argv[1:] if argv is None else argv)]
    try:
        options = _parser().parse_args(words or ["--help"])
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            options.execute(options)
    except (KeyboardInterrupt, SystemExit) as stop:
        code = stop.code if isinstance(stop, SystemExit) else 128 + signal.SIGINT
        if code not in (128 + signal.SIGINT, 128 + signal.SIGTERM):
            raise
        saved = getattr(options, "checkpoint", None)
        _say("stopped", "the same command resumes" if saved else "interrupted")
        return int(code)
    except BrokenPipeError:  # as in `jaxga list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if options.traceback:
            raise
        _say("error", _explained(error))
        return 1
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxga: error: {message} (see `{self.prog} --help`)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxga", description="Genetic algorithms for multimodal real functions.")
    parser.add_argument("--version", action="version", version=f"jaxga {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, purpose in _COMMANDS.items():
        module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}_command")
        # Abbreviations would stop working whenever an option is added.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
        command.set_defaults(execute=module.execute)
    return parser


def _explained(error: Exception) -> str:
    notes = getattr(error, "__notes__", [])
    is_ours = isinstance(error, _REFUSALS) and not hasattr(error, "jaxga_point")
    message = getattr(error, "filename", None) is None and getattr(error, "strerror", None)
    text = str(message or error) if is_ours else f"{type(error).__name__}: {error}"
    return ". ".join([text, *(note for note in notes if "JAX has removed" not in note)])


def _say(kind: str, message: Any) -> None:
    print(f"jaxga: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
