"""Options that several commands share, and what they stand for."""

import argparse
import contextlib
import dataclasses
import importlib.util
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jaxga
from jaxga import checks
from jaxga.cli import parsing
from jaxga.files import require_writable

ALGORITHM_HELP = "a name from `jaxga list`, or file.py:Name for an Algorithm or an External"
SWEEP_HELP = "add an axis to the grid: V1,V2 or, for N values, lin:LOW:HIGH:N or log:LOW:HIGH:N"
PROBLEM_HELP = "a name from `jaxga list`, or file.py:function with --bounds or --var"
SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
_CALL_OPTIONS = "max_evals max_seconds checkpoint trust_objective dtype progress workers"
_FLAGS = ("maximize", "host", "vectorized", "noisy", "residuals")
_SETTINGS = ("on_error", "eval_timeout")
OWN_FUNCTIONS_ONLY = ("bounds", "init_bounds", "var", "x0", "constraint", *_FLAGS, *_SETTINGS)


def add_problem_options(parser: argparse.ArgumentParser) -> None:
    """The options that `problem` reads."""
    add = parser.add_argument_group("problem").add_argument
    add("--dim", type=parsing.count, metavar="D", help="the number of variables")
    for name, purpose in {
        "--bounds": "one pair per variable, or one for all with --dim",
        "--init-bounds": "where the first population is drawn (default: --bounds)",
    }.items():
        add(name, **SEVERAL, metavar="LOW,HIGH", help=purpose)
    add(
        "--var",
        **SEVERAL,
        metavar="NAME=RANGE",
        help="variables by name, which the function gets as a dict: "
        "a=-1,1 b=log:0.001,10 n=int:1,8 kind=choice:flat,bell",
    )
    add("--x0", **SEVERAL, metavar="V", help="a guess: 1,2.5 or a=1 b=2.5")
    add(
        "--constraint",
        action="append",
        metavar="FILE.py:G",
        help="a function that is at most 0 where feasible, or one of SciPy's constraints; "
        "or `returned`, if the function returns (value, g)",
    )
    add("--noisy", action="store_true", help="the function is random")
    add("--residuals", action="store_true", help="it returns an array, whose squares are summed")
    add("--on-error", choices=("raise", "nan"), help="nan counts a failed call and carries on")
    add("--eval-timeout", type=parsing.number, metavar="SECONDS", help="end a longer call")
    add("--maximize", action="store_true", help="higher values are better")
    add("--host", action="store_true", help="the function is ordinary Python, not JAX")
    add("--vectorized", action="store_true", help="it takes (n, dim) points and returns (n,)")
    add(
        "--workers",
        type=parsing.count,
        metavar="N",
        help="processes for an ordinary Python function, or for an External",
    )


def add_call_options(add: Callable[..., Any]) -> None:
    """The options of both a study and a single search."""
    add("--max-seconds", type=parsing.number, metavar="SECONDS", help="stop after this time")
    add("--checkpoint", metavar="DIR", help="save progress there, and resume from it")
    add("--trust-objective", action="store_true", help="resume though the function was edited")
    add("--dtype", default="float64", help="float64 (default) or float32")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: in a terminal")


def call_options(options: argparse.Namespace, others: str) -> dict[str, Any]:
    """By name, the options that every call takes, and some `others`."""
    return {name: getattr(options, name) for name in f"{_CALL_OPTIONS} {others}".split()}


def require_output(path: str | Path, options: argparse.Namespace) -> None:
    """Fail now if this file could not be written once the command has run."""
    require_writable(path)
    file = Path(path).expanduser().resolve()
    folder = options.checkpoint
    if folder is not None and Path(folder).expanduser().resolve().is_relative_to(file):
        raise ValueError(f"--checkpoint would make {path} a folder: give the file another name")


def salvaging(
    attribute: str, finish: Callable[[Any], None]
) -> contextlib.AbstractContextManager[None]:
    """Hand what an interrupted call has found to `finish`. The exception then goes on."""
    from jaxga.engine.driver.stop import rescued

    def salvage(error: BaseException) -> None:
        if (found := getattr(error, attribute, None)) is not None:
            try:
                finish(found)
            except Exception as second:
                warnings.warn(f"the result so far is lost: {second}", stacklevel=1)

    return rescued(salvage)


def problem(text: str, options: argparse.Namespace) -> "jaxga.Problem":
    """A built-in problem, or a function or `Problem` from a file. Options override its own."""
    from jaxga.problem.problem import Problem, changed

    is_own = ":" in text or text.endswith(".py")
    files: dict[Path, dict[str, Any]] = {}  # a function and its constraints must share their data
    if is_own:
        found = _from_file(
            text, "function", lambda item: callable(item) or isinstance(item, Problem), files
        )
    elif flags := [name for name in OWN_FUNCTIONS_ONLY if getattr(options, name)]:
        flag = f"--{flags[0].replace('_', '-')}"
        raise ValueError(f"{flag} is for your own function, and {text} is built in: leave it out")
    else:
        found = jaxga.problems.get(text, options.dim)
    dim = found.dim if isinstance(found, Problem) and options.dim is None else options.dim
    given: dict[str, Any] = {
        name: _pairs(f"--{name.replace('_', '-')}", getattr(options, name), dim)
        for name in ("bounds", "init_bounds")
        if getattr(options, name)
    }
    if options.var:
        if options.bounds or options.dim is not None:
            raise ValueError("--var names every variable: leave --bounds and --dim out")
        variables = _by_name("--var", options.var, lambda _, text: parsing.variable(text))
        given |= {"bounds": variables, "names": None}
    if options.x0:
        given["x0"] = _guess(options.x0)
    if not (given or isinstance(found, Problem)):
        raise ValueError(f"{text} needs bounds: give them, as in --bounds -5,5 --dim 3")
    given |= {name: True for name in _FLAGS if getattr(options, name)}
    given |= {n: getattr(options, n) for n in _SETTINGS if getattr(options, n) is not None}
    if options.constraint:
        given["constraints"] = _constraints(options.constraint, found, files)
    if not isinstance(found, Problem):
        return Problem(found, **given)
    if dim != found.dim:
        raise ValueError(f"--dim {dim} does not fit {text}, which has {found.dim}: leave it out")
    if "bounds" in given:
        given.setdefault("init_bounds", None)
    return changed(found, **given)


def algorithm(name: str, settings: list[str] | None = None) -> "jaxga.Algorithm":
    """The algorithm of that name, with parameters given as NAME=VALUE."""
    from jaxga.algorithms.contract import parameter_name

    found = named_algorithm(name)
    cls = found if isinstance(found, type) else type(found)
    pairs = [_assignment("--set", setting) for setting in settings or []]
    names = [parameter_name(cls, name) for name, _ in pairs]
    checks.distinct("--set", names)
    given = {}
    for name, (_, text) in zip(names, pairs, strict=True):
        read = {int: parsing.count, float: parsing.number}.get(_kind(cls, name), parsing.value)
        with _reading(f"{name}="):
            given[name] = read(text)
    return cls(**given) if found is cls else dataclasses.replace(found, **given)


def named_algorithm(name: str) -> Any:
    """A built-in class, or a class or an instance from a file."""
    from jaxga.algorithms import BUILT_IN, Algorithm

    def is_algorithm(item: Any) -> bool:
        cls = item if isinstance(item, type) else type(item)
        return issubclass(cls, Algorithm) and cls is not Algorithm

    if ":" in name or name.endswith(".py"):
        return _from_file(name, "Algorithm", is_algorithm, {})
    return BUILT_IN[checks.known("algorithm", name, BUILT_IN)]


def sweep(
    columns: list[str] | None, of: Iterable["jaxga.Algorithm"]
) -> dict[str, list[Any]] | None:
    """The grid of options given as NAME=V1,V2, for some algorithms."""

    def read(name: str, text: str) -> list[Any]:
        return parsing.column(text, any(_kind(type(one), name) is int for one in of))

    return _by_name("--sweep", columns or [], read) or None


def _kind(cls: "type[jaxga.Algorithm]", name: str) -> Any:
    """`int` or `float`, if the parameter takes only such numbers."""
    with contextlib.suppress(ValueError):  # whoever uses the name will refuse it
        field = cls.__dataclass_fields__[checks.known("parameter", name, cls.__dataclass_fields__)]
        check = field.metadata.get("check", checks.real)
        kinds: dict[Any, type] = {checks.whole: int, checks.real: float}
        return kinds.get(getattr(check, "func", check))
    return None


@contextlib.contextmanager
def _reading(option: str) -> Iterator[None]:
    try:
        yield
    except parsing.Unclear as error:
        raise ValueError(f"{option}{error}") from None


def _assignment(flag: str, text: str) -> tuple[str, str]:
    name, equals, rest = text.partition("=")
    if not equals:
        raise ValueError(f"{flag} {text} has no value: write {flag} {text}=VALUE")
    return name, rest


def _pairs(flag: str, words: list[str], dim: Any) -> list[tuple[float, float]]:
    with _reading(f"{flag} "):
        pairs = parsing.pairs(" ".join(word.strip() for word in words))
    if dim is not None and len(pairs) not in (1, checks.whole("--dim", dim, low=1)):
        raise ValueError(f"{flag} has {len(pairs)} pairs for {dim} variables: give 1 or {dim}")
    return pairs * int(dim) if dim is not None and len(pairs) == 1 else pairs


def _by_name(flag: str, words: list[str], read: Callable[[str, str], Any]) -> dict[str, Any]:
    pairs = [_assignment(flag, word) for word in words]
    checks.distinct(flag, [name for name, _ in pairs])
    found = {}
    for name, text in pairs:
        with _reading(f"{flag} {name}="):
            found[name] = read(name, text)
    return found


def _guess(words: list[str]) -> Any:
    text = " ".join(word.strip() for word in words)
    if "=" in text:
        assignments = re.split(r"[,;\s]+(?=[^\s,;=]+=)", text)
        return _by_name("--x0", assignments, lambda _, text: parsing.number(text))
    with _reading("--x0 "):
        return parsing.numbers(text)


def _constraints(texts: list[str], found: Any, files: dict[Path, dict[str, Any]]) -> Any:
    def suits(item: Any) -> bool:
        return callable(item) or hasattr(item, "lb") or isinstance(item, dict | list | tuple)

    if getattr(found, "constraints", None) is not None:
        raise ValueError(f"{found.label} has constraints of its own: add yours to those")
    if texts == ["returned"]:
        return texts[0]
    each = [_from_file(text, "constraint", suits, files) for text in texts]
    return [one for item in each for one in (item if isinstance(item, list | tuple) else [item])]


def _from_file(
    text: str, kind: str, suits: Callable[[Any], bool], files: dict[Path, dict[str, Any]]
) -> Any:
    """`files` has the globals of those that have been run."""
    file, _, name = text.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(f"{text} names no {kind} in a Python file: write file.py:{kind}")
    path = Path(file).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}: check the path")
    if path.resolve() not in files:
        files[path.resolve()] = _executed(path)
    offered = {key: item for key, item in files[path.resolve()].items() if suits(item)}
    if name not in offered:
        name = checks.known(f"{kind} of {path}", name, offered)
    return offered[name]


def _executed(path: Path) -> dict[str, Any]:
    """A file's globals. It sees its neighbours, as a script does, and its arrays are float64."""
    import jax

    sys.path.insert(0, str(path.parent.resolve()))
    # No process can import this name, so functions travel to workers by value.
    spec = importlib.util.spec_from_file_location(f"<{path.stem}>", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        with jax.enable_x64(True):
            spec.loader.exec_module(module)
    except Exception as error:
        raise ImportError(f"{path} does not load ({type(error).__name__}: {error})") from error
    finally:
        del sys.modules[spec.name]
    return vars(module)
