"""The instances that `Each` puts into a problem's `args`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.problem import trees
from jaxga.problem.kinds import Each

_INT32_LIMIT = 2**31  # a larger Python integer overflows in JAX's default precision
_MOST_DESCRIBED = 6  # leaves that an error message lists


def labels(args: tuple[Any, ...]) -> Sequence[Any] | None:
    """The labels that every `Each` in `args` shares, or `None` if there is no `Each`."""
    found = [leaf for leaf in _leaves_of(args) if isinstance(leaf, Each)]
    if not found:
        return None
    named = [each.labels for each in found if not isinstance(each.labels, range)]
    shared = named[0] if named else found[0].labels
    for each in found:
        if len(each.labels) != len(shared) or any(other != shared for other in named):
            raise ValueError(
                f"args has {found}, whose instances differ: give each the same ones, in one order"
            )
        _require_alike(each)
    return shared


def stacked(each: Each) -> Any:
    """The instances as one tree, with their leaves stacked; `None` if JAX cannot hold them.

    A leaf that is no number, such as a string, stays as it is if all the instances share it.
    """
    if is_numeric(each.values):
        return each.values
    contents = [trees.leaves(value) for value in each.values]
    columns = {path: [content[path] for content in contents] for path in contents[0]}
    for first, *others in columns.values():
        is_shared = all(
            other is first or (isinstance(first, str) and other == first) for other in others
        )
        if not (is_shared or all(map(is_numeric, (first, *others)))):
            return None
    return trees.mapped(
        lambda path, leaf: _stack(columns[path]) if is_numeric(leaf) else leaf, each.values[0]
    )


def is_numeric(leaf: Any) -> bool:
    """Whether JAX can convert it without loss, as it cannot a masked array or a `np.matrix`."""
    if type(leaf) is np.ndarray or isinstance(leaf, np.generic):
        return leaf.dtype.kind in "fiubc"
    if type(leaf) is int:
        return abs(leaf) < _INT32_LIMIT
    return type(leaf) in (float, bool, complex) or hasattr(leaf, "aval")


def _stack(leaves: list[Any]) -> Any:
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    return jnp.array(leaves) if is_traced else np.stack(leaves)


def _leaves_of(args: tuple[Any, ...]) -> list[Any]:
    return list(trees.leaves(args).values() if trees.is_tree(args) else args)


def _require_alike(each: Each) -> None:
    if hasattr(each.values, "shape"):
        return
    forms = [
        {path: getattr(leaf, "shape", ()) for path, leaf in trees.leaves(value).items()}
        for value in each.values
    ]
    for label, form in zip(each.labels, forms, strict=True):
        if form != forms[0]:
            raise ValueError(
                f"in Each, the instance {label!r} holds {_described(form)} and the first holds "
                f"{_described(forms[0])}: give all one structure and shape, with padding if need be"
            )


def _described(form: dict[trees.Path, tuple[int, ...]]) -> str:
    if len(form) > _MOST_DESCRIBED:
        return f"{len(form)} values"
    return ", ".join(
        f"{trees.label(path)} of shape {shape}".strip() for path, shape in form.items()
    )
