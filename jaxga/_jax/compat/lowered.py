"""Identifies a lowered function, so that one that has not changed is not compiled again.

Its text is not all of it: JAX 0.12 passes large constants as hidden arguments, and the text does
not say what a callback runs. Where those cannot be found, it has no digest and is always compiled.
"""

import hashlib
import re
from typing import Any

import jax
import numpy as np

from jaxga._jax.compat import falls_back_to
from jaxga._jax.keys import as_numpy


def digest(lowered: Any) -> str | None:
    """Equal only for functions that compute the same, but for the code of their callbacks."""
    text = lowered.as_text()
    constants = hidden_arguments(lowered, text)
    if constants is None:
        return None
    hasher = hashlib.sha256(f"{text}{lowered.out_tree}".encode())
    for constant in constants:
        hasher.update(constant.tobytes())
    return hasher.hexdigest()


def count_callbacks(text: str) -> int:
    """How many calls into Python it has."""
    return len(re.findall(r"custom_call @\w*callback", text))


def hidden_arguments(lowered: Any, text: str) -> list[np.ndarray] | None:
    """What its executable takes before its own arguments, or `None` if that is unclear."""
    constants = _constants(lowered)
    main = re.search(r"func.* @main\(.*", text)
    count = len(constants) + len(jax.tree.leaves(lowered.args_info))
    if main is None or len(re.findall(r"%\w+: tensor<", main[0])) != count:
        return None
    return [as_numpy(array) for array in constants]


@falls_back_to(lambda lowered: [])
def _constants(lowered: Any) -> list[Any]:
    return list(lowered._lowering.const_args)
