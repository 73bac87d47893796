"""A traced objective on its own, outside the loop over lanes."""

import functools
from typing import Any

import jax
import numpy as np

from jaxga.cache.executables import Executable, Key, executable
from jaxga.objective.points import Points, Tags
from jaxga.objective.settings import Settings
from jaxga.objective.tracing.traced import Traced


class Blocks:
    """Computes the `(n, width)` values of any points, `size` at a time and from any thread."""

    def __init__(self, traced: Traced, settings: Settings, size: int, device: Any) -> None:
        self._traced, self._settings, self._size, self._device = traced, settings, size, device
        self._likes = jax.tree.map(lambda a: np.zeros((size, *a.shape), a.dtype), traced.inputs)
        self._block = jax.vmap(traced.apply, (None, 0, 0))

    @functools.cached_property
    def compiled(self) -> Executable:
        key = Key(f"block {self._traced.key}", self._traced.revision)
        args = self._traced.data, *self._likes
        with self._settings.for_engine().applied():
            found = executable(self._block, key, args, self._device)
        assert found is not None
        return found

    @functools.cached_property
    def _data(self) -> Any:
        with self._settings.for_engine().applied():
            return jax.device_put(self._traced.data, self._device)

    @functools.cached_property
    def _checking(self) -> Any:
        """Under JAX's own `jit`, which finds the operation that first gave a NaN."""
        return jax.jit(self._block)

    def __call__(self, points: Points) -> np.ndarray:
        inputs = points.rows, points.tags or Tags.blank(len(points))
        inputs = jax.tree.map(lambda a, like: a.astype(like.dtype, copy=False), inputs, self._likes)
        # A block is filled up with copies, so that every point is computed by the same code.
        places = np.arange(-(-len(points) // self._size) * self._size).clip(max=len(points) - 1)
        checks = self._settings.checks_values
        call = self._checking if checks else self.compiled
        with (self._settings if checks else self._settings.for_engine()).applied():
            values = [
                np.asarray(call(self._data, inputs[0][own], Tags(*(tag[own] for tag in inputs[1]))))
                for own in places.reshape(-1, self._size)
            ]
        return np.concatenate(values)[: len(points)]
