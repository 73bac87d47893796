"""What worker processes need from loky, `pickle` and NumPy."""

import multiprocessing
import pickle
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxga._jax.compat import falls_back_to


@falls_back_to(lambda: multiprocessing.get_context("spawn"))
def process_context() -> Any:
    """Starts processes that need no fork and, unlike the fallback's, no `__main__` guard."""
    from loky.backend import get_context

    return get_context("loky")


def set_environment(process: Any, environment: dict[str, str]) -> None:
    """loky sets these before its process imports anything. The fallback ignores them."""
    process.env = environment


@falls_back_to(lambda unpickler: ())
def unpickled_objects(unpickler: pickle.Unpickler) -> Iterable[Any]:
    """All that it has loaded. The fallback knows of none."""
    return unpickler.memo.copy().values()


@falls_back_to(lambda legacy: getattr(np.random, legacy.get_state(legacy=False)["bit_generator"]))
def bit_generator_class(legacy: np.random.RandomState) -> Any:
    """The class of the source of its bits. The fallback knows only NumPy's own."""
    return type(legacy._bit_generator)
