"""Evaluators of a traced objective, outside the loop over lanes."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._jax.cache.executables import Executable, Key, executable
from jaxga._jax.compat import runtime
from jaxga.objective.evaluator import POLL_SECONDS, Evaluator
from jaxga.objective.points import Points, Tags
from jaxga.objective.settings import Settings
from jaxga.objective.tracing.traced import Traced, trace

_MOST_BLOCKS = 64  # in one task, so that a deadline need not wait long for it
_FEW_VALUES = 64  # up to here, a pass back from each value costs less than compiling another way


class InBlocks(Evaluator):
    """Evaluates `block` points at a time. Several `threads` share out the blocks."""

    def __init__(
        self, traced: Traced, settings: Settings, block: int, device: Any, threads: int = 1
    ) -> None:
        self.settings = settings
        self.size = threads
        self._traced = traced
        self._block = block
        self._device = device
        self._likes = jax.tree.map(lambda a: np.zeros((block, *a.shape), a.dtype), traced.inputs)
        self._batched = jax.vmap(traced.apply, (None, 0, 0))
        self._pool = concurrent.futures.ThreadPoolExecutor(threads, "jaxga")
        self._running: dict[concurrent.futures.Future[np.ndarray], Points] = {}

    def submit(self, points: Points) -> None:
        blocks = -(-len(points) // self._block)
        step = self._block * min(-(-blocks // self.size), _MOST_BLOCKS)
        for start in range(0, len(points), step):
            part = points[start : start + step]
            self._running[self._pool.submit(self.values, part.rows, part.tags)] = part

    def wait(self, is_over: Callable[[], bool]) -> None:
        first = concurrent.futures.FIRST_COMPLETED
        for future in concurrent.futures.wait(self._running, POLL_SECONDS, first).done:
            points = self._running.pop(future)
            points.buffer.fill(points.places, future.result())

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def values(self, rows: np.ndarray, tags: Tags | None = None) -> np.ndarray:
        """The `(n, width)` values, computed in this thread and in the study's precision."""
        rows, tags = jax.tree.map(
            lambda a, like: a.astype(like.dtype, copy=False),
            (rows, tags or Tags.blank(len(rows))),
            self._likes,
        )
        # A block is filled up with copies, so that every point is computed by the same code.
        places = np.arange(-(-len(rows) // self._block) * self._block).clip(max=len(rows) - 1)
        checks = self.settings.checks_values
        call = self._checking if checks else self.compiled
        with (self.settings if checks else self.settings.for_engine()).applied():
            values = [
                np.asarray(call(self._data, rows[own], Tags(*(tag[own] for tag in tags))))
                for own in places.reshape(-1, self._block)
            ]
        return np.concatenate(values)[: len(rows)]

    @functools.cached_property
    def compiled(self) -> Executable:
        key = Key(f"block {self._traced.key}", self._traced.revision)
        with self.settings.for_engine().applied():
            found = executable(self._batched, key, (self._traced.data, *self._likes), self._device)
        assert found is not None
        return found

    @functools.cached_property
    def _data(self) -> Any:
        with self.settings.for_engine().applied():
            return jax.device_put(self._traced.data, self._device)

    @functools.cached_property
    def _checking(self) -> Any:
        """Under JAX's own `jit`, which finds the operation that first gave a NaN."""
        return jax.jit(self._batched)


class OneByOne(Evaluator):
    """Evaluates one point after another in this thread, with the least delay for each."""

    def __init__(self, traced: Traced, settings: Settings, device: Any) -> None:
        self._traced = traced
        self.settings = settings.for_engine()
        self._device = device
        self._waiting: list[Points] = []

    def submit(self, points: Points) -> None:
        self._waiting.append(points)

    def wait(self, is_over: Callable[[], bool]) -> None:
        while self._waiting:
            points = self._waiting.pop(0)
            instance = np.int32(points.tags.instance[0] if points.tags else 0)
            for row, place in zip(points.rows, points.places, strict=True):
                if points.buffer.width is None:
                    points.buffer.fill([place], [self._compiled(row, instance)])
                else:  # which is quicker
                    points.buffer.values[place] = self._compiled(row, instance)
                    points.buffer.known[place] = True
                if is_over():
                    return

    def of_instance(self, instance: np.int32) -> Callable[[np.ndarray], np.ndarray]:
        """The function from a row to its values, for one thread. It is quicker than a buffer."""
        like = self._traced.inputs[0]
        slot, argument = runtime.shared(np.zeros(like.shape, like.dtype), self._device)
        _, placed = runtime.shared(np.array(instance), self._device)

        def at(row: np.ndarray) -> np.ndarray:
            slot[...] = row
            return np.asarray(self._compiled(argument, placed))

        return at

    @functools.cached_property
    def _compiled(self) -> Callable[[np.ndarray, np.int32], Any]:
        """Of the tags it takes only the instance, since each argument costs microseconds."""
        traced = self._traced
        device = self._device
        row, tags = traced.inputs

        def at(data: Any, row: jax.Array, instance: jax.Array) -> jax.Array:
            blank = Tags.blank(counter=tags.ordinal.dtype)
            return traced.apply(data, row, blank._replace(instance=instance))

        key = Key(f"point {traced.key}", traced.revision)
        call = executable(at, key, (traced.data, row, np.int32(0)), device)
        assert call is not None
        return functools.partial(call, jax.device_put(traced.data, device))


def with_jacobian(traced: Traced, settings: Settings) -> Traced | None:
    """The function whose values are followed by their flattened Jacobian.

    It is `None` if JAX has no reverse-mode gradient, as for a `while_loop` or a callback.
    """

    def differentiated(data: Any, row: jax.Array, tags: Tags) -> jax.Array:
        values, pull_back = jax.vjp(lambda row: traced.apply(data, row, tags), row)
        if len(values) <= max(len(row), _FEW_VALUES):
            (jacobian,) = jax.vmap(pull_back)(jnp.eye(len(values), dtype=values.dtype))
        else:  # a pass for each variable, which unlike `jvp` also works with a `custom_vjp`
            _, push = jax.vjp(lambda weights: pull_back(weights)[0], jnp.zeros_like(values))
            (jacobian,) = jax.vmap(push, out_axes=1)(jnp.eye(len(row), dtype=row.dtype))
        return jnp.concatenate([values, jacobian.ravel()])

    try:
        with settings.for_engine().applied():
            return trace(differentiated, traced.data, *traced.inputs)
    except Exception:
        return None
