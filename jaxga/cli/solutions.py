"""What `minimize` and `find-optima` have in common: their options, and their output."""

import argparse
import json
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jaxga
from jaxga import files
from jaxga.cli import arguments, parsing

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


_COLUMNS = ("fun_se", "maxcv", "failures")


def add_options(parser: argparse.ArgumentParser, budget: str) -> None:
    """The options that `carry_out` reads."""
    parser.add_argument("problem", metavar="PROBLEM", help=arguments.PROBLEM_HELP)
    arguments.add_problem_options(parser)
    add = parser.add_argument_group("search").add_argument
    add("--max-evals", type=parsing.count, metavar="N", help=f"default: {budget}")
    add("--seed", type=parsing.count, default=0, metavar="N", help="default: 0")
    add("--no-polish", dest="polish", action="store_false", help="use no gradients")
    arguments.add_call_options(add)
    add("--json", action="store_true", help="print the result as JSON, with every digit")
    add("--out", metavar="FILE.json", help="save the result as JSON")


def carry_out(call: Callable[..., Any], options: argparse.Namespace, **own: Any) -> None:
    """Print the call's result, or else the best so far, and save it if that was asked for."""
    if options.out is not None:
        arguments.require_output(options.out, options)
    problem = arguments.problem(options.problem, options)

    def salvage(result: "OptimizeResult") -> None:
        if _has_value(result):
            _finish(result, problem, options)

    with arguments.salvaging("jaxga_result", salvage):
        result = call(problem, **own, **arguments.call_options(options, "seed polish"))
    _finish(result, problem, options)
    if not _has_value(result):
        reason = "gave only NaN: check it, and the bounds"
        if not any(_listed(result.nfev)):
            reason = "gave no value in the time: raise --max-seconds"
        raise RuntimeError(f"{problem.label} {reason}")


def _has_value(result: "OptimizeResult") -> bool:
    return not all(map(math.isnan, _listed(result.fun)))


def _finish(
    result: "OptimizeResult", problem: "jaxga.Problem", options: argparse.Namespace
) -> None:
    labels = {} if problem.instances is None else {"instance": list(problem.instances)}
    document = json.dumps(_plain(labels | {k: v for k, v in result.items() if k != "evaluations"}))
    try:
        if options.out is not None:
            with files.replacing(options.out) as draft:
                draft.write_text(document + "\n")
    finally:  # a full disk should not cost the table too
        print(document if options.json else _table(result, problem), flush=True)


def _table(result: "OptimizeResult", problem: "jaxga.Problem") -> str:
    """A row for each optimum or instance, and then what the search has to say."""
    values = _listed(result.get("funl", result.fun))
    columns = [] if problem.instances is None else [["instance", *problem.instances]]
    columns.append(["f", *values])
    extras = {name: _listed(result[name]) for name in _COLUMNS if name in result}
    if "xl" in result:
        points = [row for point in result.xl for row in _rows(point, problem, 1)]
    else:
        points = _rows(result.x, problem, len(values))
        columns += [[name, *extras.pop(name)] for name in list(extras)]
    names = problem.names or [f"x{index}" for index in range(problem.dim)]
    columns += map(list, zip(names, *points, strict=True))
    columns = [list(map(_cell, column)) for column in columns]
    columns = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]

    messages = _listed(result.message)
    labels = problem.instances or [None]
    remarks = list(dict.fromkeys(messages))
    for place, remark in enumerate(remarks if len(remarks) > 1 else ()):
        own = (str(label) for label, said in zip(labels, messages, strict=True) if said == remark)
        remarks[place] = f"{', '.join(own)}: {remark}"
    if "x_se" in result and problem.instances is None:
        errors = (
            f"{name} ± {variance**0.5:.2g}"
            for name, variance in zip(names, result.cov.diagonal(), strict=True)
        )
        remarks.insert(0, f"Standard errors: {', '.join(errors)}.")
    counts = "".join(f" {name}: {_cell(*own)}." for name, own in extras.items())
    lines = [*map("  ".join, zip(*columns, strict=True)), *remarks]
    return "\n".join(lines) + f" Evaluations: {sum(_listed(result.nfev)):,}.{counts}"


def _rows(point: Any, problem: "jaxga.Problem", count: int) -> list[list[Any]]:
    """The variables' values in a point, which has `count` instances if the problem has any."""
    import numpy as np

    from jaxga.problem.problem import function_of

    parts = []
    for slot, part in function_of(problem).variables.parts(point).values():
        is_option = slot.options is not None and problem.instances is None and not slot.shape
        parts.append(np.asarray(_cell(part) if is_option else part, object).reshape(count, -1))
    return np.hstack(parts).tolist()


def _listed(field: Any) -> list[Any]:
    return field.tolist() if getattr(field, "ndim", 0) else [field]


def _cell(item: Any) -> str:
    return f"{item:.10g}" if isinstance(item, float) else str(getattr(item, "__name__", item))


def _plain(item: Any) -> Any:
    """In JSON's types, with null for a number that it cannot hold."""
    from jaxga.problem import trees

    if hasattr(item, "coords"):
        return _plain({name: item[name].values for name in item.dims} | {"value": item.values})
    item = item.tolist() if hasattr(item, "tolist") and not callable(item) else item
    if isinstance(item, Mapping):
        return {str(name): _plain(entry) for name, entry in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(entry) for entry in item]
    if isinstance(item, float):
        return item if math.isfinite(item) else None
    if item is None or isinstance(item, int | str):
        return item
    leaves = trees.leaves(item)  # a module's arrays go by name, and any other object by its own
    return _cell(item) if () in leaves else {trees.label(p): _plain(leaves[p]) for p in leaves}
