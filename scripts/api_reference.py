"""Writes docs/api.md from the signatures and docstrings of the public names."""

import dataclasses
import inspect
import math
import textwrap
from pathlib import Path

import jaxga
from jaxga import checks
from jaxga.algorithms import BUILT_IN

PAGE = Path(__file__).parents[1] / "docs/api.md"
INTRODUCTION = """# API reference

These names and the command line are public, and later releases keep them working. Anything else
may change. `help(name)` gives each one's full text; `scripts/api_reference.py` writes this page.
"""
IN_FULL = ("run", "Problem", "compare", "minimize", "find_optima", "Algorithm", "Candidates")
ALLOWED_VALUES = """
## Allowed values

These tables give the values that each algorithm's parameters accept. [Algorithms](algorithms.md)
and [finding optima](optima.md) say what the parameters mean. Each value
of a parameter in **bold** compiles a program. Where the default is `None`, the algorithm derives a
value. Numbers must be finite, and whole numbers below 2^31. Values that do not fit together, such
as an `nrep` above `population_size`, are refused too."""
OWN_CHECKS = {
    "population_sizes": "three or more whole numbers, each at least 2, from the largest down",
    "schedule": "a function from the generation to a deviation, such as an optax schedule",
}


def call(name, item):
    """The signature without its annotations."""
    parameters = inspect.signature(item.__init__ if inspect.isclass(item) else item).parameters
    if inspect.isclass(item) and issubclass(item, tuple):
        parameters = inspect.signature(item).parameters
    bare = [
        parameter.replace(annotation=parameter.empty, default=shown(parameter.default))
        for parameter in parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(bare)}"


def shown(default):
    class Name(str):
        __repr__ = str.__str__

    is_named = callable(default) and default is not inspect.Parameter.empty
    return Name(default.__name__) if is_named else default


def purpose(item):
    return " ".join(inspect.getdoc(item).split("\n\n")[0].split())


def methods(item):
    members = vars(item).items() if inspect.isclass(item) else ()
    for name, member in members:
        if not name.startswith("_") and inspect.isroutine(member) and member.__doc__:
            method = getattr(item, name)
            yield f"  - `{call('.' + name, method)}`: {purpose(method)}"


def section(module):
    items = {name: getattr(module, name) for name in module.__all__}
    items = {name: item for name, item in items.items() if callable(item)}
    yield f"\n## {module.__name__}\n"
    in_full = IN_FULL if module is jaxga else ()
    for name, item in items.items():
        if name not in in_full:
            yield f"- `{call(name, item)}`: {purpose(item)}"
            if not (inspect.isclass(item) and issubclass(item, jaxga.Algorithm)):
                yield from methods(item)
    for name in in_full:
        signature = textwrap.fill(call(name, items[name]), 100, subsequent_indent="    ")
        yield f"\n### {name}\n\n```text\n{signature}\n\n{inspect.getdoc(items[name])}\n```\n"
        yield from (line.strip() for line in methods(items[name]))


def span(low=-math.inf, high=math.inf, above=-math.inf):
    limits = {"above": above, "at least": low, "at most": high}
    return [f"{word} {limit}" for word, limit in limits.items() if abs(limit) < 2**31 - 1]


def allowed(field):
    """In words, what a parameter's check lets through."""
    check = field.metadata["check"]
    kind, limits = getattr(check, "func", check), getattr(check, "keywords", {})
    if kind is checks.known:
        return " or ".join(f'`"{name}"`' for name in limits["names"])
    if kind is checks.flag:
        return "`True` or `False`"
    if kind in (checks.real, checks.whole):
        return ", ".join(["a number" if kind is checks.real else "a whole number", *span(**limits)])
    return OWN_CHECKS[field.name]


def parameter_tables():
    yield ALLOWED_VALUES
    for algorithm in BUILT_IN.values():
        yield f"\n| `{algorithm.__name__}` | allowed values |\n|---|---|"
        for field in dataclasses.fields(algorithm):
            name = f"**`{field.name}`**" if field.metadata.get("static") else f"`{field.name}`"
            yield f"| {name} | {allowed(field)}{', or `None`' if field.default is None else ''} |"


def page():
    names = "problems", "analysis", "plot", "operators", "draws", "parameters"
    modules = jaxga, *(getattr(jaxga, name) for name in names)
    lines = [line for module in modules for line in section(module)]
    lines += parameter_tables()
    return (INTRODUCTION + "\n".join(lines)).replace("\n\n\n", "\n\n").rstrip() + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
