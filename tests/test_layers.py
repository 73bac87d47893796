import ast
from pathlib import Path

import jaxga

ROOT = Path(jaxga.__file__).parent
LAYERS = [
    "trace_contexts",
    "version provenance checks names precision files target keys",
    "compat",
    "arrays eager",
    "draws parameters cache",
    "space operators kernels",
    "problem algorithms",
    "objective",
    "problems conformance",
    "engine.compiled",
    "engine.plan",
    "results",
    "engine.driver",
    "optimize calls",
    "analysis",
    "plot",
    "report",
    "cli",
    "__init__ __main__ engine.__init__",
]
LEVEL = {part: level for level, layer in enumerate(LAYERS) for part in layer.split()}


def part(words):
    return ".".join(words[: 2 if words[0] == "engine" else 1]).removesuffix(".py")


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxga"):
            yield from (part(f"{node.module}.{alias.name}".split(".")[1:]) for alias in node.names)


def test_imports_point_one_way():
    upward = []
    for path in ROOT.rglob("*.py"):
        own = part(path.relative_to(ROOT).parts)
        others = set(imported_parts(path)) - {own}
        upward += [(path, other) for other in others if LEVEL[other] >= LEVEL[own]]
    assert upward == []


def test_optimize_has_one_door_into_the_engine():
    paths = (ROOT / "optimize").glob("*.py")
    doors = {path.name for path in paths for own in imported_parts(path) if "engine" in own}
    assert doors == {"gateway.py"}
