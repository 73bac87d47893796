import ast
from pathlib import Path

import jaxga
from jaxga import algorithms


def test_type_checkers_see_the_names_that_load_on_first_use():
    source = Path(jaxga.__file__).read_text(encoding="utf-8")
    (block,) = (node for node in ast.parse(source).body if isinstance(node, ast.If))
    seen = {}
    exec(ast.unparse(ast.Module(block.body, [])), {}, seen)
    assert seen == {name: getattr(jaxga, name) for name in set(jaxga.__all__) - {"__version__"}}
    assert set(algorithms.__all__) < set(seen)
