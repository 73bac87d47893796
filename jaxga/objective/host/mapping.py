"""A function such as `pool.map`, as an executor."""

import operator
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from multiprocessing.pool import Pool
from typing import Any

_GATHER_SECONDS = 0.002  # for the other tasks of a batch to come in


def as_executor(given: Callable[..., Any]) -> Executor:
    owner = getattr(given, "__self__", None)
    if isinstance(owner, Executor):
        return owner
    return _InPool(owner) if isinstance(owner, Pool) else _ByMap(given)


class _InPool(Executor):
    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    def submit(self, fn: Callable[..., Any], /, *args: Any, **named: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()
        self._pool.apply_async(fn, args, named, future.set_result, future.set_exception)
        return future


class _ByMap(Executor):
    """One thread maps over all the tasks that wait, since the function may not be thread-safe."""

    def __init__(self, map_: Callable[..., Any]) -> None:
        self._map = map_
        self._lock = threading.Lock()
        self._waiting: list[tuple[Future[Any], Callable[[], Any]]] = []

    def submit(self, fn: Callable[..., Any], /, *args: Any, **named: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._waiting.append((future, partial(fn, *args, **named)))
        threading.Thread(target=self._work, name="jaxga-map", daemon=True).start()
        return future

    def _work(self) -> None:
        with self._lock:
            time.sleep(_GATHER_SECONDS * bool(self._waiting))
            taken = [self._waiting.pop(0) for _ in range(len(self._waiting))]
            taken = [
                (future, task) for future, task in taken if future.set_running_or_notify_cancel()
            ]
            try:
                results = (
                    list(self._map(operator.call, [task for _, task in taken])) if taken else []
                )
            except BaseException as error:
                for future, _ in taken:
                    future.set_exception(error)
            else:
                for (future, _), result in zip(taken, results, strict=True):
                    future.set_result(result)
