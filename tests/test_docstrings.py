"""The examples in the package's docstrings run as written, after `import jaxga`."""

import doctest
import importlib
import types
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
ALGORITHMS = {f"{cls.__module__}.{cls.__name__}": cls for cls in BUILT_IN.values()}
# The algorithms' examples differ only in their first line, and each would compile a program.
DISTINCT = [own for own in DOCSTRINGS if ALGORITHMS.get(own.name, jaxga.DE) is jaxga.DE]


@pytest.mark.slow
@pytest.mark.parametrize("docstring", DISTINCT, ids=lambda docstring: docstring.name)
def test_examples_print_what_they_show(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert runner.run(docstring, out=report.append).failed == 0, "".join(report)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithm_has_an_example_that_sets_it_up(name):
    (docstring,) = (each for each in DOCSTRINGS if each.name == name)
    studies = []

    class Started(Exception):
        pass

    def run(algorithm, problem, **options):
        studies.append((type(algorithm), isinstance(problem, jaxga.Problem)))
        raise Started

    public = {
        key: getattr(jaxga, key) for key in (ALGORITHMS[name].__name__, "Problem", "problems")
    }
    source = "".join(example.source for example in docstring.examples)
    with pytest.raises(Started):
        exec(source, {"jaxga": types.SimpleNamespace(**public, run=run)})
    assert studies == [(ALGORITHMS[name], True)]
