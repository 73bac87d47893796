"""Imports point one way, and every file and class has a name of its own."""

import ast
import collections
import graphlib
from pathlib import Path

import jaxga

ROOT = Path(jaxga.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.rglob("*.py")
}
LAYERS = [
    "version checks names precision files",
    "_jax",
    "draws parameters",
    "space operators engine.kernels",
    "problem algorithms",
    "objective",
    "problems engine.conformance",
    "engine.compiled",
    "engine.plan",
    "engine.results",
    "engine.driver",
    "optimize study",
    "analysis",
    "plot",
    "analysis.report",
    "cli",
    "__init__ __main__ engine",
]
LEVEL = {part: level for level, layer in enumerate(LAYERS) for part in layer.split()}


def part(module):
    words = module.split(".")
    return ".".join(words[:2]) if ".".join(words[:2]) in LEVEL else words[0]


def imported_by(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxga"):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}".removeprefix("jaxga.")
                yield whole if whole in TREES else whole.rpartition(".")[0] or "__init__"


def test_imports_point_one_way():
    pairs = {(part(module), part(other)) for module in TREES for other in imported_by(module)}
    assert [(a, b) for a, b in pairs if a != b and LEVEL[b] >= LEVEL[a]] == []


def test_no_modules_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({module: set(imported_by(module)) for module in TREES})
    assert set(order.static_order()) == TREES.keys()


def test_optimize_has_one_door_into_the_engine():
    within = "engine.compiled", "engine.plan", "engine.driver"
    own = [module for module in TREES if part(module) == "optimize"]
    doors = {module for module in own for other in imported_by(module) if part(other) in within}
    assert doors == {"optimize.gateway"}


def test_no_two_files_or_classes_share_a_name():
    files = [path.stem for path in ROOT.rglob("*.py") if path.stem != "__init__"]
    nodes = (node for tree in TREES.values() for node in tree.body)
    classes = [node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef)]
    assert [name for name, n in collections.Counter(files + classes).items() if n > 1] == []
