"""An objective in another process: how it gets there, and how its values and errors get back."""

import contextlib
import dataclasses
import functools
import io
import itertools
import os
import pickle
import platform
import sys
import threading
import time
import traceback
import uuid
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple, Self

import cloudpickle
import numpy as np

from jaxga._jax.compat import forks, workers
from jaxga.objective.host import generators
from jaxga.objective.host.caller import Caller
from jaxga.objective.points import Points
from jaxga.objective.settings import Settings
from jaxga.problem.function import Function

_REMEDY = (
    "Create such things as open files, locks and connections inside the function, "
    "or give workers=concurrent.futures.ThreadPoolExecutor(), or leave workers out"
)
_MOST_RECEIVED = 2  # objectives that a worker of the user's keeps, since their data may be large

# By token: the objectives that were packed in this process, and those that were sent to it.
_local: dict[str, tuple[int, Caller, Settings]] = {}
_received: dict[str, tuple[Caller, Settings, generators.Streams]] = {}
_locks: dict[int, threading.Lock] = {}  # by process, since a forked child may inherit one locked
_busy_slots: dict[Hashable, object] = {}


class Parcel:
    """An objective to be sent. Threads of this process find it by its `token`, unpickled."""

    def __init__(self, function: Function, settings: Settings) -> None:
        self._function = function
        self._settings = settings
        self.token = uuid.uuid4().hex
        self.content = functools.cache(self._pickled)
        _local[self.token] = os.getpid(), Caller(function), settings

    def close(self) -> None:
        _local.pop(self.token, None)

    def _pickled(self) -> bytes:
        try:
            return pickle.dumps(self._settings.for_process()) + cloudpickle.dumps(self._function)
        except Exception as error:
            raise TypeError(
                f"the objective or its args cannot be pickled for worker processes "
                f"({error}). {_REMEDY}"
            ) from error


class _RemoteTraceback(Exception):
    """Shows where in a worker an exception arose."""


@dataclasses.dataclass(frozen=True)
class Failure:
    """An exception that can be pickled. It carries several forms, of which one should load."""

    forms: list[bytes]
    text: str
    traceback: str
    original: BaseException | None

    @classmethod
    def of(cls, error: BaseException) -> Self:
        forms = []
        # A constructor may take other arguments than the exception keeps.
        for form in (
            error,
            (type(error), error.args, vars(error)),
            (type(error), (str(error),), {}),
        ):
            with contextlib.suppress(Exception):
                forms.append(cloudpickle.dumps(form))
        lines = "".join(traceback.format_exception(error))
        return cls(forms, f"{type(error).__name__}: {error}", lines, error)

    def __reduce__(self) -> tuple[Any, ...]:
        return Failure, (self.forms, self.text, self.traceback, None)

    def error(self) -> BaseException:
        if self.original is not None:
            return self.original
        error: BaseException = RuntimeError(self.text)
        for form in self.forms:
            with contextlib.suppress(Exception):
                found = _rebuilt(pickle.loads(form))
                if f"{type(found).__name__}: {found}" == self.text:
                    error = found
                    break
        error.__cause__ = _RemoteTraceback(f"in a worker:\n{self.traceback}")
        return error


class Report(NamedTuple):
    """The values of a task's points, up to the one that failed if any did."""

    values: Any
    seconds: float
    failure: Failure | None
    slot: Hashable = None
    """Tells apart the tasks that an executor runs at the same time."""

    def error(self) -> BaseException | None:
        return None if self.failure is None else self.failure.error()


def unpacked(content: bytes, is_ours: bool) -> tuple[Caller, Settings]:
    """Unpickle an objective and reseed its random generators.

    Only in a process that `is_ours` are the environment and the other generators changed too.
    """
    stream = io.BytesIO(content)
    settings = pickle.load(stream)
    if is_ours:
        settings.export()
    unpickler = pickle.Unpickler(stream)
    try:
        with settings.applied(), forks.guarded():
            function = unpickler.load()
    except forks.ForkError:
        raise
    except Exception as error:
        raise TypeError(
            f"a worker process cannot unpickle the objective or its args ({error!r}). {_REMEDY}"
        ) from error
    generators.reseed(generators.among(workers.unpickled_objects(unpickler)))
    if is_ours:
        generators.reseed([*generators.reached_by(function), *generators.GLOBAL])
    elif not _is_only_thread():  # or else `Streams` will see to them
        generators.reseed(generators.reached_by(function))
    return Caller(function), settings


def evaluated(caller: Caller, settings: Settings, points: Points) -> Report:
    """Evaluate the points in order, until one raises."""
    began = time.perf_counter()
    values = []
    failure = None
    try:
        with settings.applied(), forks.guarded():
            if caller.function.vectorized:
                values = list(caller.batch(points))
            else:
                value_of = caller.by_index(points)
                for index in range(len(points)):
                    values.append(value_of(index))
    except BaseException as error:
        failure = Failure.of(error)
    return Report(np.array(values, float), time.perf_counter() - began, failure)


def task(token: str, content: bytes | None, points: Points, name: str) -> Report | None:
    """What an executor runs. It returns `None` if it needs the task again with the `content`."""
    with _slot() as slot:
        if (own := _local.get(token)) and own[0] == os.getpid():
            return evaluated(own[1], own[2], points)._replace(slot=slot)
        with _locks.setdefault(os.getpid(), threading.Lock()):
            if token in _received:
                received = _received.pop(token)
            elif own and _is_only_thread():  # a forked worker has the objective already
                received = own[1], own[2], _streams(own[1])
            elif content is not None:
                caller, settings = unpacked(content, is_ours=False)
                received = caller, settings, _streams(caller)
            else:
                return None
            _received[token] = caller, settings, streams = received
            for old in list(_received)[:-_MOST_RECEIVED]:
                del _received[old]
        with streams.applied():
            lacked_jax = "jax" not in sys.modules
            report = evaluated(caller, settings, points)
            if lacked_jax and "jax" in sys.modules:  # which has computed in its own precision
                report = evaluated(caller, settings, points)
        return report._replace(slot=slot)


def probe(name: str) -> None:
    """A task that only shows when the executor has a free slot."""


@contextlib.contextmanager
def _slot() -> Iterator[Hashable]:
    """This process, with the lowest number that no other running task has."""
    mine = object()
    slots = ((platform.node(), os.getpid(), number) for number in itertools.count())
    slot = next(slot for slot in slots if _busy_slots.setdefault(slot, mine) is mine)
    try:
        yield slot
    finally:
        del _busy_slots[slot]


def _is_only_thread() -> bool:
    return threading.active_count() == 1


def _streams(caller: Caller) -> generators.Streams:
    """Fresh streams for the worker's generators, unless another thread may be drawing from them."""
    reached = [*generators.reached_by(caller.function), *generators.GLOBAL]
    return generators.Streams(generators.among(reached) if _is_only_thread() else [])


def _rebuilt(form: Any) -> BaseException:
    if isinstance(form, BaseException):
        return form
    kind, args, attributes = form
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error
