"""Writes docs/api.md from the signatures and docstrings of the public names."""

import inspect
import textwrap
from pathlib import Path

import jaxga

PAGE = Path(__file__).parents[1] / "docs/api.md"
INTRODUCTION = """# API reference

These names and the command line are public, and later releases keep them working. Anything else
may change. `help(name)` gives each one's full text; `scripts/api_reference.py` writes this page.
"""
IN_FULL = ("run", "Problem", "compare", "minimize", "find_optima", "Algorithm", "Candidates")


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


def page():
    names = "problems", "analysis", "plot", "operators", "draws", "parameters"
    modules = jaxga, *(getattr(jaxga, name) for name in names)
    lines = [line for module in modules for line in section(module)]
    return (INTRODUCTION + "\n".join(lines)).replace("\n\n\n", "\n\n").rstrip() + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
