"""Functions on pytrees. Unlike JAX's own, they keep a dict's order and work without JAX."""

import dataclasses
import sys
from collections.abc import Callable, Iterable
from typing import Any

Path = tuple[Any, ...]

_DEEPEST = 100  # well within Python's limit on recursion
_MOST_REPEATS = 100_000  # a shared part is walked once per reference, which can grow exponentially


@dataclasses.dataclass(frozen=True)
class Node:
    """A registered pytree, taken apart, since its class may accept only arrays for its leaves."""

    children: dict[Any, Any]
    structure: Any


def mapped(fn: Callable[[Path, Any], Any], tree: Any, path: Path = ()) -> Any:
    """`tree` with `fn(path, leaf)` in place of each leaf. `None` is a leaf too."""
    if type(tree) is dict:
        return {key: mapped(fn, item, (*path, key)) for key, item in tree.items()}
    children, structure = children_of(tree)
    if structure is None:
        return fn(path, tree)
    items = [mapped(fn, item, (*path, key)) for key, item in children]
    return structure(items) if isinstance(structure, type) else structure.unflatten(items)


def leaves(tree: Any) -> dict[Path, Any]:
    """The leaves by path, in the order in which `mapped` meets them."""
    found: dict[Path, Any] = {}
    mapped(lambda path, leaf: found.setdefault(path, leaf), tree)
    return found


def is_tree(tree: Any) -> bool:
    """Whether `mapped` can walk it: it has no cycle, and is not too deep or too widely shared."""
    waiting = [(tree, 0)]
    seen = set()
    repeats = 0
    while waiting:
        node, depth = waiting.pop()
        children = (
            list(node.values()) if type(node) is dict else [c for _, c in children_of(node)[0]]
        )
        repeats += len(children) * (id(node) in seen)
        seen.add(id(node))
        if depth > _DEEPEST or repeats > _MOST_REPEATS:
            return False
        waiting += ((child, depth + 1) for child in children)
    return True


def label(path: Path, index: Iterable[int] = ()) -> str:
    """A place in a tree, and in the array there, as in `layers[0].weight[1,2]`."""
    words = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path)
    inner = ",".join(map(str, index))
    return words.removeprefix(".") + (f"[{inner}]" if inner else "")


def children_of(tree: Any) -> tuple[Iterable[tuple[Any, Any]], Any]:
    """A node's children by key, and its sequence type or JAX's structure. A leaf has neither."""
    if isinstance(tree, Node):
        return tree.children.items(), tree.structure
    if type(tree) in (list, tuple):
        return enumerate(tree), type(tree)
    jax = sys.modules.get("jax")  # without it, nothing else can be a pytree
    if jax is None or tree is None or not jax.tree_util.is_tree_node(type(tree)):
        return (), None
    children, node = jax.tree.flatten_with_path(tree, is_leaf=lambda item: item is not tree)
    keys = (
        getattr(key, "name", getattr(key, "idx", getattr(key, "key", 0))) for (key,), _ in children
    )
    return zip(keys, (child for _, child in children), strict=True), node
