"""The problems that the words after `--problems` stand for."""

import argparse
import importlib
import re
from typing import Any

import jaxga
from jaxga import checks
from jaxga.cli import arguments
from jaxga.names import bbob_label

_MODULES = {name: f"{name}_suite" for name in ("bbob", "coco", "cec2022")} | {
    name: name for name in ("cec2013", "chaquet", "ballester", "cedeno", "tsutsui", "salah")
}
NAMES = tuple(_MODULES)


def suite(text: str) -> str | None:
    """The suite that a word such as bbob@5 names, if any."""
    name = re.sub(r"[-_]|@\d+$", "", text.lower())
    return name if name in _MODULES else None


def problems(options: argparse.Namespace) -> dict[str, "jaxga.Problem"]:
    """By label. A suite stands for all its problems."""
    labelled = []
    for text in options.problems:
        sized = re.fullmatch(r"(.+)@(\d+)", text)
        name, dim = (sized[1], int(sized[2])) if sized else (text, options.dim)
        if found := suite(text):
            is_repeated = [suite(other) for other in options.problems].count(found) > 1
            size = text.removeprefix(name) * is_repeated
            members = importlib.import_module(f"jaxga.problems.{_MODULES[found]}").ENTRIES
            labelled += [(member + size, _problem(member, dim, options)) for member in members]
        else:
            labelled.append((text, _problem(name, dim, options)))
    checks.distinct("--problems", [label for label, _ in labelled])
    return dict(labelled) if options.instances is None else _instances(labelled, options.instances)


def _problem(name: str, dim: Any, options: argparse.Namespace) -> "jaxga.Problem":
    own = argparse.Namespace(**vars(options) | {"dim": dim})
    if ":" not in name and any(":" in other for other in options.problems):
        vars(own).update(dict.fromkeys(arguments.OWN_FUNCTIONS_ONLY))  # meant for the others
    return arguments.problem(name, own)


def _instances(
    labelled: list[tuple[str, "jaxga.Problem"]], given: Any
) -> dict[str, "jaxga.Problem"]:
    from jaxga.problems import moving

    if isinstance(given, list):
        numbers = [
            checks.whole("--instances", n, low=1) for n in checks.listed("--instances", given)
        ]
    else:
        numbers = list(range(1, checks.whole("--instances", given, 1, 10**6) + 1))
    checks.distinct("--instances", numbers)
    found: dict[str, jaxga.Problem] = {}
    for label, problem in labelled:
        parts = bbob_label(problem.label)
        walk = moving.arguments_in(problem.label)
        if walk is not None and "instance" not in walk and ":" not in label:
            found[label] = moving.moving_peaks(problem.dim, **walk, instance=numbers)
            continue
        if parts is None or parts.instance > 1 or ":" in label:
            raise ValueError(
                f"--instances is for BBOB and moving peaks, and {label} is none: drop one"
            )
        size = "".join(label.partition("@")[1:])
        found[problem.label + size] = getattr(jaxga.problems, parts.suite)(
            parts.function, problem.dim, instance=numbers
        )
    return found
