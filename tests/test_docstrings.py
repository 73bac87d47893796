"""The examples in the package's docstrings run as written, after `import jaxga`."""

import doctest
import importlib
from pathlib import Path

import pytest

import jaxga
from jaxga.algorithms import BUILT_IN

ROOT = Path(jaxga.__file__).parent
MODULES = [
    importlib.import_module(".".join(path.relative_to(ROOT.parent).with_suffix("").parts))
    for path in sorted(ROOT.rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]
DOCSTRINGS = [
    docstring
    for module in MODULES
    for docstring in doctest.DocTestFinder().find(module, globs={"jaxga": jaxga})
    if docstring.examples
]


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=lambda docstring: docstring.name)
def test_examples_print_what_they_show(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert runner.run(docstring, out=report.append).failed == 0, "".join(report)


def test_every_algorithm_has_an_example():
    names = {docstring.name for docstring in DOCSTRINGS}
    assert {f"{cls.__module__}.{cls.__name__}" for cls in BUILT_IN.values()} <= names
