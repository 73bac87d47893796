"""Whether a study's floats can hold the variables as they were declared."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxga import checks
from jaxga.problem import trees
from jaxga.problem.variables import Slot, Variables

_FEWEST_VALUES = 100  # a range with fewer floats in it is a coarse grid, and no longer a real
_BELOW_ONE = 1 - 2**-24  # the last float32 below 1, so that no bound rounds up to an overflow


def largest_whole(dtype: np.dtype) -> float:
    """The largest integer that `dtype` holds exactly and tells from the next one."""
    return 2.0 ** (np.finfo(dtype).nmant + 1) - 1


def narrow_leaves(x0: Any) -> dict[trees.Path, np.dtype]:
    """By path, the types of the leaves that are floats of less than 64 bits."""
    dtypes = {path: getattr(leaf, "dtype", None) for path, leaf in trees.leaves(x0).items()}
    return {
        path: dtype
        for path, dtype in dtypes.items()
        if isinstance(dtype, np.dtype)
        and jnp.issubdtype(dtype, jnp.floating)
        and dtype.itemsize < 8
    }


def require_representable(variables: Variables, dtype: np.dtype) -> None:
    """Refuse integers and options that `dtype` cannot hold, and warn of ranges that it limits."""
    widen = "pass dtype='float64', or " if dtype == np.float32 else ""
    floats = np.finfo(dtype)
    box = variables.bounds
    sizes = np.where(np.isinf(box), 0, np.abs(box)).max(axis=1)
    is_choice = np.isin(np.arange(len(box)), list(variables.choices))
    is_integer = variables.whole & ~is_choice
    is_real = ~variables.whole

    def described(index: Any) -> str:
        return f"the variable {variables.name(index)} has the bounds {box[index].tolist()}"

    # If only its far end exceeds the exact integers, a range can be searched, with gaps there.
    has_gaps = is_integer & (sizes > largest_whole(dtype))
    is_all_inexact = np.abs(np.clip(0, *box.T)) > largest_whole(dtype)
    overflows = sizes > 2.0 ** (floats.bits - 1) * _BELOW_ONE
    for index in np.flatnonzero(has_gaps & (overflows | ~variables.log)):
        fault = (
            f"{described(index)}, and {dtype} holds each whole number only up to "
            f"{int(largest_whole(dtype)):,}: {widen}search a smaller Integer and scale or shift it "
            "in the objective"
        )
        if overflows[index] or is_all_inexact[index]:
            raise ValueError(fault)
        checks.warn(fault)
    is_array = variables.form is None or (
        isinstance(variables.form, Slot) and variables.form.options is None
    )
    for slot in variables.choices.values():
        with np.errstate(over="ignore"):
            is_merged = len(np.unique(slot.numbers.astype(dtype))) < len(set(slot.numbers))
        if is_merged or (is_array and is_rounded(slot, dtype)):
            raise ValueError(
                f"{dtype} cannot hold each option of the Choice {variables.name(slot.start)}: "
                f"{widen}choose an index into them"
            )
    with np.errstate(all="ignore"):
        genes = variables.gene_box(box)
        largest = np.maximum(np.abs(genes).max(axis=1), variables.log)
        count = (genes[:, 1] - genes[:, 0]) / np.maximum(largest * floats.eps, floats.tiny)
        wanted = np.where(is_real, _FEWEST_VALUES, np.minimum(_FEWEST_VALUES, np.ptp(box, axis=1)))
    is_coarse = (is_real | variables.log) & (box[:, 0] < box[:, 1]) & (count < wanted)
    for index in np.flatnonzero(is_coarse)[:1]:
        checks.warn(
            f"{described(index)}, between which {dtype} has few numbers or none: "
            f"{widen}shift and scale it in the objective"
        )
    is_cut = (sizes > float(floats.max)) | (variables.log & (box[:, 0] < float(floats.tiny)))
    for index in np.flatnonzero(is_real & is_cut)[:1]:
        checks.warn(
            f"{described(index)}, of which {dtype} holds only a part: {widen}narrow or rescale them"
        )


def is_rounded(slot: Slot, dtype: np.dtype) -> bool:
    """Whether `dtype` changes an integer option, or rounds a tiny real one away."""
    exact = slot.numbers
    with np.errstate(over="ignore"):
        is_changed = exact.astype(dtype) != exact
    is_whole = np.array([isinstance(option, int | np.integer) for option in slot.options or ()])
    is_beyond = slot.is_integer & (np.abs(exact) >= 2.0 ** (8 * dtype.itemsize - 1))
    is_lost = is_whole | (np.abs(exact) < np.finfo(dtype).tiny)
    return bool((is_beyond | (is_changed & is_lost)).any())
