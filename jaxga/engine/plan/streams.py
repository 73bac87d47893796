"""Gives each instance, and each problem of a comparison, random numbers from its label alone."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxga.engine.plan.sweep import labels
from jaxga.names import bbob_label, function_label
from jaxga.problem.problem import Problem

_STREAM_BYTES = 6  # a float64 holds these exactly, as it must where a comparison has gaps


def streams_of(problem: Problem, label: str | None = None) -> tuple[int, ...]:
    """A stream for each instance. `label` is what a comparison calls the problem.

    The analysis pools problems such as `bbob-f1-i2` by their labels, so they are instances too.
    """
    if problem.instances is not None:
        return tuple(map(_stream, labels(list(problem.instances)).tolist()))
    bbob = bbob_label(label) or bbob_label(problem.label)
    return (_stream(bbob.instance) if bbob else 0,)


def in_comparison(streams: Sequence[int], label: str, dim: int) -> tuple[int, ...]:
    """A problem's streams, made its own. Tests over problems need their runs to be independent."""
    function = _stream(f"{function_label(label, dim)} in {dim} variables")
    return tuple(stream ^ function for stream in streams)


def seed_words(seeds: Any, streams: Any) -> np.ndarray:
    """`Run.seed` for some runs, from the seed and the stream of each."""
    high, low = np.divmod(seeds ^ np.asarray(streams, np.int64), 2**32)
    return np.stack([high, low, np.zeros_like(low)], axis=-1).astype(np.uint32)


def _stream(label: Any) -> int:
    """The label 1 has stream 0, so that `bbob-f1` runs alike alone and among other instances."""
    is_whole = not isinstance(label, str) and float(label).is_integer()
    text = str(int(label) if is_whole else label)
    digest = hashlib.blake2b(text.encode(errors="backslashreplace"), digest_size=_STREAM_BYTES)
    return 0 if text == "1" else int.from_bytes(digest.digest())
