"""The processes of `jax.distributed`. Runs are independent, so they exchange only results.

With one process, every method here does nothing.
"""

import concurrent.futures
import contextlib
import enum
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxga.engine.results.table import Results
from jaxga.objective.digests import digest_of_data

_BEAT_SECONDS = 0.5  # how soon a process learns that another has failed
_EXIT_SECONDS = 3  # for the program's own handlers to finish, before its exit is cut short
_EXCHANGE_BYTES = 2**26  # in one collective, which bounds the memory for its copies


class _Condition(enum.IntEnum):
    WORKING = 0
    DONE = 1
    FAILED = 2


class Cluster:
    def __init__(self) -> None:
        self.index = jax.process_index()
        self.size = jax.process_count()

    @property
    def is_first(self) -> bool:
        return self.index == 0

    def share(self, runs: np.ndarray, index: int | None = None) -> np.ndarray:
        """The runs that fall to a process. Taking turns gives each a like mix of settings."""
        return runs[self.index if index is None else index :: self.size]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Wait for all processes at the end of the block, and fail if any of them did."""
        try:
            yield
        except BaseException:
            with contextlib.suppress(RuntimeError):
                self._report(_Condition.FAILED)
            raise
        self._report(_Condition.DONE)

    @contextlib.contextmanager
    def in_step(self, stop: Callable[[], None], tend: Callable[[], None]) -> Iterator[None]:
        """Like `together`, for long work: `stop` is called once another process fails or dies.

        The processes report from a thread twice a second, so that no collective waits for a slow
        one long enough to time out.
        """
        if self.size == 1:
            yield
            return
        phase = _Condition.WORKING
        pause = threading.Event()

        def beat() -> None:
            try:
                while not self._report(phase):
                    pause.wait(_BEAT_SECONDS)
            except BaseException:
                stop()
                raise

        with concurrent.futures.ThreadPoolExecutor(1, "jaxga-heartbeat") as pool:
            heartbeat = pool.submit(beat)
            try:
                yield
                phase = _Condition.DONE
                pause.set()  # from now on, the processes that still work set the pace
                while concurrent.futures.wait([heartbeat], _BEAT_SECONDS).not_done:
                    tend()
            except BaseException:
                phase = _Condition.FAILED
                raise
        heartbeat.result()

    def require_agreement(self, results: Results) -> None:
        """Fail unless all processes have the same study, and the same runs left to do."""
        if self.size > 1:
            plan = results.plan
            self.require_same([plan.study.description(), plan.seeds, results.finished])

    def require_same(self, facts: list[Any]) -> None:
        """Fail unless all processes have these facts of their study and its checkpoint."""
        digests = self._gather(np.frombuffer(digest_of_data(facts).encode(), np.uint8))
        if (digests != digests[0]).any():
            raise ValueError(
                "the processes differ in their study, or do not see the same checkpoint folder"
            )

    def least(self, number: int) -> int:
        """Of the numbers that the processes give."""
        return int(self._gather(np.array([number], np.int64)).min())

    def exchange(self, results: Results, runs: np.ndarray) -> None:
        """Give every process the others' shares of `runs`."""
        if self.size == 1:
            return
        step = self.size * max(1, _EXCHANGE_BYTES // (results.row_bytes * self.size))
        for start in range(0, len(runs), step):
            shares = [self.share(runs[start : start + step], index) for index in range(self.size)]
            padded = np.resize(shares[self.index], len(shares[0]))
            rows = {name: self._gather(values) for name, values in results.rows(padded).items()}
            for index, share in enumerate(shares):
                results.store(share, {name: rows[name][index, : len(share)] for name in rows})

    def _report(self, phase: _Condition) -> bool:
        """Whether all are done. Raises if any has failed."""
        phases = self._gather(np.array([phase], np.uint8))[:, 0]
        if (phases == _Condition.FAILED).any():
            raise RuntimeError(f"process {phases.argmax()} of this study stopped: see its output")
        return bool((phases == _Condition.DONE).all())

    def _gather(self, array: np.ndarray) -> np.ndarray:
        """Every process's array, stacked. It travels as bytes, whatever JAX's precision."""
        if self.size == 1 or array.size == 0:
            return np.broadcast_to(array, (self.size, *array.shape))
        try:
            raw = _all_rows(array.reshape(1, -1).view(np.uint8))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            threading.Thread(target=_cut_exit_short, daemon=True).start()
            raise RuntimeError(
                "lost contact with another process of this study: "
                "start them all again, and a checkpoint will resume"
            ) from error
        return np.ascontiguousarray(raw).view(array.dtype).reshape(self.size, *array.shape)


def _all_rows(row: np.ndarray) -> np.ndarray:
    """The row of every process, in their order.

    It travels between CPUs, whose collectives fail when a process dies. Those of GPUs would hang.
    """
    try:
        everyone = jax.devices("cpu")
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        everyone = jax.devices()
    by_process = {device.process_index: device for device in reversed(everyone)}
    mesh = Mesh([by_process[index] for index in sorted(by_process)], "processes")
    rows = jax.make_array_from_process_local_data(NamedSharding(mesh, P("processes")), row)
    gathered = jax.jit(_same, out_shardings=NamedSharding(mesh, P()))(rows)
    return np.asarray(gathered.addressable_data(0))


def _same(rows: jax.Array) -> jax.Array:
    return rows


def _cut_exit_short() -> None:
    """When the program ends, JAX would wait minutes for the dead process and then abort."""
    threading.main_thread().join()
    time.sleep(_EXIT_SECONDS)
    sys.stdout.flush()
    os._exit(1)
