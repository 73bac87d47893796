"""Where descents get their values: from compiled code, with or without slopes, or from the host."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga.cache.executables import Key, calling_cpu, executable
from jaxga.engine.driver.job import Job
from jaxga.objective.objective import Objective
from jaxga.objective.points import Points, Tags
from jaxga.objective.tracing.traced import Traced, trace
from jaxga.solve.threads import one_blas_thread

_FEW_VALUES = 64  # up to here, a pass back from each value costs less than compiling another way


@dataclasses.dataclass
class Readings:
    """The numbers of some rows, as they come in."""

    numbers: np.ndarray
    known: np.ndarray
    failed: np.ndarray

    @classmethod
    def blank(cls, count: int, size: int) -> "Readings":
        return cls(np.full((count, size), np.nan), np.zeros(count, bool), np.zeros(count, bool))

    def fill(self, places: Any, values: Any, failed: bool = False) -> None:
        if len(places):
            self.numbers[places] = np.nan if failed else np.asarray(values).reshape(len(places), -1)
            self.known[places], self.failed[places] = True, failed


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    job: Job
    with_slopes: Traced | None
    """From a row and its tags to its values, followed by their flattened Jacobian."""

    def read(
        self,
        rows: np.ndarray,
        instance: int,
        readings: Readings,
        is_over: Callable[[], bool],
    ) -> None:
        """Fill in the unknown rows: at least one, and no more once the search `is_over`."""
        objective, places = self.job.plan.objective, (~readings.known).nonzero()[0]
        if objective.traced is not None:
            for place in places:
                readings.numbers[place] = self._compiled(rows[place], np.int32(instance))
                readings.known[place] = True
                if is_over():
                    break
            return
        tags = None
        if objective.function.has_instances:
            tags = Tags.blank(len(places))._replace(instance=np.full(len(places), instance))
        evaluator = self.job.evaluator
        evaluator.submit(Points(rows[places], tags, places, readings))
        evaluator.wait(is_over)
        while not (readings.known.all() or is_over()):
            evaluator.wait(is_over)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """In which it may be read. Entering takes as long as several evaluations."""
        objective = self.job.plan.objective
        if objective.traced is None:  # it may need BLAS's threads itself
            with objective.settings.applied():
                yield
        else:
            with objective.settings.for_engine().applied(), one_blas_thread():
                yield

    @functools.cached_property
    def _compiled(self) -> Callable[[np.ndarray, np.int32], Any]:
        traced, device = self.with_slopes or self.job.plan.objective.traced, calling_cpu()
        assert traced is not None
        row, tags = traced.inputs

        def at(data: Any, row: jax.Array, instance: jax.Array) -> jax.Array:
            blank = Tags.blank(counter=tags.ordinal.dtype)
            return traced.apply(data, row, blank._replace(instance=instance))

        key = Key(f"point {traced.key}", traced.revision)
        call = executable(at, key, (traced.data, row, np.int32(0)), device)
        assert call is not None
        return functools.partial(call, jax.device_put(traced.data, device))


def differentiated(objective: Objective) -> Traced | None:
    """`None` unless JAX has a reverse-mode gradient; a `while_loop` or a callback has none."""
    traced = objective.traced
    if traced is None:
        return None

    def with_slopes(data: Any, row: jax.Array, tags: Tags) -> jax.Array:
        values, pull_back = jax.vjp(lambda row: traced.apply(data, row, tags), row)
        if len(values) <= max(len(row), _FEW_VALUES):
            (slopes,) = jax.vmap(pull_back)(jnp.eye(len(values), dtype=values.dtype))
        else:  # a pass for each variable, which unlike `jvp` also works with a `custom_vjp`
            _, push = jax.vjp(lambda weights: pull_back(weights)[0], jnp.zeros_like(values))
            (slopes,) = jax.vmap(push, out_axes=1)(jnp.eye(len(row), dtype=row.dtype))
        return jnp.concatenate([values, slopes.ravel()])

    try:
        with objective.settings.for_engine().applied():
            return trace(with_slopes, traced.data, *traced.inputs)
    except Exception:
        return None
