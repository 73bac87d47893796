"""How arrays lie in a kernel's memory: side by side, as the fields of a NumPy record."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxga._jax.keys import as_numpy, is_key
from jaxga.engine.kernels.ir import Unsupported

Fields = list[tuple[str, str, tuple[int, ...]]]
"""The name, the dtype and the shape of each array in a record."""


def stored_dtype(array: Any) -> np.dtype:
    """The dtype of an array in a kernel. A random key is one integer, with its first word low."""
    dtype = getattr(array, "dtype", type(array).__name__)
    if is_key(array) and str(dtype) == "key<fry>":
        return np.dtype(np.uint64)
    if isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype in (np.float32, np.float64)):
        return dtype
    raise Unsupported(f"a kernel has no values of the type {dtype}")


def as_stored(value: Any) -> np.ndarray:
    if not is_key(value):
        return as_numpy(value)
    return np.ascontiguousarray(as_numpy(value)).view(stored_dtype(value))[..., 0]


def fields_of(arrays: Mapping[str, Any]) -> Fields:
    return [(name, stored_dtype(array).name, tuple(array.shape)) for name, array in arrays.items()]


def record(fields: Fields) -> np.dtype:
    """Its last field keeps it from being empty, and aligns the next record."""
    members = [(name, dtype, tuple(shape)) for name, dtype, shape in fields]
    return np.dtype([*members, ("end of record", np.uint64)], align=True)


def offset(fields: Fields, name: str) -> int:
    members: Any = record(fields).fields
    return members[name][1]


def packed(arrays: Mapping[str, Any], fields: Fields, count: int = 1) -> np.ndarray:
    """`count` records, from arrays that have a row for each or are the same for all."""
    records = np.zeros(count, record(fields))
    for name, _, _ in fields:
        records[name] = as_stored(arrays[name])
    return records


def unpacked(records: np.ndarray) -> dict[str, np.ndarray]:
    """Views of the fields, with a row for each record."""
    return {name: records[name] for name in (records.dtype.names or ())[:-1]}
