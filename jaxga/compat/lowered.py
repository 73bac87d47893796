"""A lowered function's text is not all of it: JAX 0.12 passes large constants as arguments."""

import hashlib
import re
import uuid
from typing import Any

import jax
import numpy as np

from jaxga.keys import as_numpy


def digest(lowered: Any) -> str:
    """Equal only for functions that compute the same."""
    constants = hidden_arguments(lowered)
    if constants is None:
        return uuid.uuid4().hex
    hasher = hashlib.sha256(f"{lowered.as_text()}{lowered.out_tree}".encode())
    for constant in constants:
        hasher.update(constant.tobytes())
    return hasher.hexdigest()


def count_callbacks(text: str) -> int:
    """How many calls into Python a lowered function has. Its text does not say what they run."""
    return len(re.findall(r"custom_call @\w*callback", text))


def hidden_arguments(lowered: Any) -> list[np.ndarray] | None:
    """What its executable takes before its own arguments, or `None` if that is unclear."""
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", ())
    (main,) = (
        op
        for op in lowered.compiler_ir().body.operations
        if '"main"' in str(op.attributes["sym_name"])
    )
    own = [kind for kind in main.type.inputs if "token" not in str(kind)]
    if len(own) != len(constants) + len(jax.tree.leaves(lowered.args_info)):
        return None
    return [as_numpy(array) for array in constants]
